PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: study flow test test-slurm lint docs notebooks run-notebooks

# Options go in ARGS, as in: make study ARGS="--seeds 1000000"
study: $(VENV)/.base
	$(BIN)/jaxenopt study $(ARGS)

# Optimises a waterflood in OPM Flow, and writes its report. Made again, it resumes.
flow:
	@command -v flow >/dev/null || { echo "OPM Flow is missing. On Debian or Ubuntu, install it" \
	    "with: sudo apt-get install libopm-simulators-bin"; exit 1; }
	@$(MAKE) --no-print-directory --silent $(VENV)/.with-cases
	$(BIN)/python -m examples.opm_waterflood
	$(BIN)/jaxenopt report results/flow/run.npz

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n auto --dist worksteal $(ARGS)

# On a real queue, which needs root. tests/slurm.sh says what to install.
test-slurm: $(VENV)/.with-test
	tests/slurm.sh $(BIN)/python -m pytest -q $(ARGS) tests/simulators/test_slurm.py

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.with-dev
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.with-notebooks
	$(BIN)/jupyter lab notebooks

# Rewrites their outputs. With ARGS=--quick it only tries them, at reduced sizes.
run-notebooks: $(VENV)/.with-dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python notebooks/run.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
