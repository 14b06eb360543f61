PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: study test lint docs notebooks run-notebooks

# Options go in ARGS, as in: make study ARGS="--seeds 1000000"
study: $(VENV)/.base
	$(BIN)/jaxenopt study $(ARGS)

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n auto $(ARGS)

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
