VENV ?= .venv
PYTHON ?= python3
VERSIONS ?= .venv-versions

BIN := $(VENV)/bin
INSTALLED := $(VENV)/.epijax-installed
PIP_INSTALL := pip install --disable-pip-version-check

.PHONY: demo experiments test test-slow test-all test-oldest test-newest test-versions lint bench robustness install

demo: $(INSTALLED)
	$(BIN)/python -m experiments.demo

test: $(INSTALLED)
	$(BIN)/python -m pytest -n 2

test-slow: $(INSTALLED)
	$(BIN)/python -m pytest -n 2 -m slow

test-all: test test-slow

# TESTS=... passes other arguments to pytest.
TESTS ?= -n 2

test-oldest: $(VERSIONS)/oldest/.epijax-installed
	$(VERSIONS)/oldest/bin/python -m pytest $(TESTS)

# What is newest changes without any file here changing, so this environment is always built anew.
test-newest:
	$(PYTHON) -m venv --clear $(VERSIONS)/newest
	$(VERSIONS)/newest/bin/python -m $(PIP_INSTALL) -e ".[dev]"
	$(VERSIONS)/newest/bin/python -m pytest $(TESTS)

test-versions: test-oldest test-newest

lint: $(INSTALLED)
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy epijax
	$(BIN)/lint-imports --no-cache --no-logo

bench: $(INSTALLED)
	$(BIN)/python -m experiments.bench.simulation
	$(BIN)/python -m experiments.bench.gradients
	$(BIN)/python -m experiments.bench.optimization
	$(BIN)/python -m experiments.bench.tiers
	$(BIN)/python -m experiments.bench.startup
	$(BIN)/python -m experiments.bench.last_release
	$(BIN)/python -m experiments.scale_benchmark
	$(BIN)/python -m experiments.tuning_benchmark
	$(BIN)/python -m experiments.structure_benchmark
	$(BIN)/python -m experiments.value_benchmark

robustness: $(INSTALLED)
	$(BIN)/python -m experiments.robustness
	$(BIN)/python -m experiments.discontinuities
	$(BIN)/python -m experiments.discrete_plans

experiments: $(INSTALLED)
	$(BIN)/python -m experiments.papers.sir_icu
	$(BIN)/python -m experiments.papers.sir_value
	$(BIN)/python -m experiments.papers.svir
	$(BIN)/python -m experiments.papers.siri
	$(BIN)/python -m experiments.papers.age_of_infection
	$(BIN)/python -m experiments.vaccine_priority
	$(BIN)/python -m experiments.uncertain_r0
	$(BIN)/python -m experiments.synthetic_outbreaks

install: $(INSTALLED)

# The stamp is written last, so an install that fails is tried again.
$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m $(PIP_INSTALL) -q -c constraints.txt -e ".[dev]"
	touch $@

# Each "name>=version" of pyproject.toml is installed as name==version.
$(VERSIONS)/oldest/.epijax-installed: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	grep -oE '[A-Za-z0-9_.-]+>=[0-9.]+' $< | sed 's/>=/==/' > $(@D)/constraints.txt
	$(@D)/bin/python -m $(PIP_INSTALL) -c $(@D)/constraints.txt -e ".[dev]"
	touch $@
