site_name: jaxenopt
theme:
  name: readthedocs
nav:
  - index.md
  - Optimisation:
      - optimising.md
      - constraints.md
      - validation.md
      - simulators.md
      - programs.md
      - checkpoints.md
      - surrogate.md
      - enopt.md
      - everest.md
  - Gradients:
      - estimators.md
      - kernel-stosag.md
      - studies.md
      - paper.md
  - Reference:
      - performance.md
      - compatibility.md
      - formats.md
      - architecture.md
      - api.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
