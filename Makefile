# Each target makes the virtual environment that it needs. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
DEMO_VENV ?= .venv-demo
BIN := $(VENV)/bin

.PHONY: demo test examples simulations lint notebooks docs bench validate

demo: $(DEMO_VENV)/.ready
	$(DEMO_VENV)/bin/python docs/demo.py

test: $(VENV)/.ready
	$(BIN)/python -m pytest -n 2 --dist loadfile -q $(ARGS)

examples: $(VENV)/.ready
	$(BIN)/python -m pytest -n 2 -q -m examples $(ARGS)

simulations: $(VENV)/.ready
	$(BIN)/python -m pytest -n 2 -q -m simulations tests/test_validation.py $(ARGS)

lint: $(VENV)/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# Runs the notebooks. With ARGS=--write it also stores their new outputs.
notebooks: $(VENV)/.ready
	$(BIN)/python notebooks/run.py $(ARGS)

# Builds the manual's site in build/manual/html. It runs no example, and needs no network.
docs: $(VENV)/.ready
	$(BIN)/python -m docs.site.build

bench: $(VENV)/.ready
	$(BIN)/python -m benchmarks $(ARGS)

validate: $(VENV)/.ready
	$(BIN)/python -m validation $(ARGS)

$(VENV)/.ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -qq --disable-pip-version-check -e ".[dev]"
	touch $@

$(DEMO_VENV)/.ready: pyproject.toml
	$(PYTHON) -m venv $(DEMO_VENV)
	$(DEMO_VENV)/bin/python -m pip install -qq --disable-pip-version-check -e .
	touch $@
