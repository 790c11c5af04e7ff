# `make` installs tipcal into .venv and runs config.yaml. `make test` runs the quick tests.
PYTHON ?= python3
CORES ?= all
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4

.PHONY: run install test test-all lint benchmarks docs

run: install
	$(BIN)/snakemake --cores $(CORES)
	@echo "Open results/report.html. For snakemake and tipcal themselves: source $(BIN)/activate"

install: .venv/.installed

test: .venv/.installed-dev
	$(PYTEST) -m "not slow"

test-all: test
	$(PYTEST) -m slow

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/snakefmt --check Snakefile workflow
	$(BIN)/mypy

# What the scripts in benchmarks/ need besides.
benchmarks: .venv/.installed-dev
	$(PIP) -r envs/requirements-benchmark.txt

# The generated parts of the pages in docs/reference.
docs: install
	$(BIN)/python docs/generate.py

.venv/.installed: envs/requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tipcal needs Python 3.11 or later: make PYTHON=python3.12")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) -r envs/requirements.txt
	$(PIP) --no-deps --no-build-isolation --editable .
	touch $@

.venv/.installed-dev: envs/requirements-dev.txt .venv/.installed
	$(PIP) -r envs/requirements-dev.txt
	touch $@
