PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs notebooks bench

demo: $(VENV)/.package
	$(BIN)/bayes-pjsb demo

test: $(VENV)/.tools
	$(BIN)/pytest -n 2 --dist loadfile

test-slow: $(VENV)/.tools
	$(BIN)/pytest -n 2 -m slow

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.tools
	$(BIN)/sphinx-build -q -W --keep-going docs build/docs

notebooks: $(VENV)/.tools
	$(BIN)/python notebooks/execute.py

bench: $(VENV)/.tools
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.tools: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[test,lint,docs]'
	touch $@ $(VENV)/.package
