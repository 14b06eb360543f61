site_name: jaxenopt
theme:
  name: readthedocs
nav:
  - index.md
  - Estimators:
      - guides/estimators.md
      - guides/own-estimator.md
  - Studies:
      - guides/studies.md
      - guides/large-studies.md
      - guides/prototyping.md
      - guides/compiling.md
  - Optimising:
      - guides/optimising.md
      - guides/constraints.md
      - guides/validation.md
      - guides/checkpoints.md
  - Simulators:
      - guides/simulators.md
      - guides/programs.md
      - guides/everest.md
  - Explanation:
      - explanation/paper.md
      - explanation/automatic.md
      - explanation/kernel-stosag.md
      - explanation/surrogate.md
      - explanation/enopt.md
      - explanation/architecture.md
  - Reference:
      - api.md
      - command.md
      - performance.md
      - limits.md
      - formats.md
      - contributing.md
exclude_docs: "*.py*"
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
