VENV ?= .venv
PYTHON ?= python3
VERSIONS ?= .venv-versions

COMMA := ,
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.epijax-installed
PIP_INSTALL := pip install --disable-pip-version-check
JAX := $(shell sed -n 's/^jax==//p' constraints.txt)
# The benchmarks have an environment of their own, with CUDA if there is a card. GPU=0 keeps to the CPU.
GPU ?= $(shell nvidia-smi -L 2>/dev/null | grep -c '^GPU')
BENCH_VENV := $(if $(filter-out 0,$(GPU)),$(VERSIONS)/cuda,$(VERSIONS)/bench)
# Some benchmarks keep two processes alive, so neither may reserve most of the card.
BENCH := XLA_PYTHON_CLIENT_PREALLOCATE=false $(BENCH_VENV)/bin/python
BATCHES := $(if $(filter-out 0,$(GPU)),--batches 1 100 10000 65536)

.PHONY: demo docs experiments test test-slow test-all test-oldest test-newest test-versions lint bench gpu-check robustness install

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

# Open build/site/index.html. Any warning, such as a dead link or anchor, is an error.
docs: $(VENV)/.epijax-docs-installed
	rm -rf build/site build/site-sources build/site-cache
	mkdir -p build/site-sources
	$(BIN)/python -m sphinx -q -W -n -c docs/site -d build/site-cache build/site-sources build/site

bench: $(BENCH_VENV)/.epijax-installed
	$(BENCH) -m experiments.bench.simulation $(BATCHES)
	$(BENCH) -m experiments.bench.gradients $(BATCHES)
	$(BENCH) -m experiments.bench.optimization $(BATCHES) --sample 200 --repeats 2
	$(BENCH) -m experiments.bench.tiers
	$(BENCH) -m experiments.bench.regions
	$(BENCH) -m experiments.bench.stochastic
	$(BENCH) -m experiments.bench.startup --repeats 1
	$(BENCH) -m experiments.bench.last_release --repeats 2
	$(BENCH) -m experiments.scale_benchmark
	$(BENCH) -m experiments.tuning_benchmark
	$(BENCH) -m experiments.structure_benchmark
	$(BENCH) -m experiments.value_benchmark

# FILES=... checks these problem files in place of those in configs/.
gpu-check: $(VERSIONS)/gpu-check/.epijax-installed
	$(<D)/bin/python -m experiments.gpu_check $(FILES)

# Each study takes one core, so make -j2 runs two at a time.
STUDIES := robustness-optimize robustness-jumps robustness-levels robustness-tune
.PHONY: $(STUDIES)
robustness: $(STUDIES)

robustness-optimize: $(INSTALLED)
	$(BIN)/python -m experiments.robustness --first 2000

robustness-jumps: $(INSTALLED)
	$(BIN)/python -m experiments.discontinuities

robustness-levels: $(INSTALLED)
	$(BIN)/python -m experiments.discrete_plans

robustness-tune: $(INSTALLED)
	$(BIN)/python -m experiments.tuning_robustness tests/problems/*.toml

experiments: $(INSTALLED)
	$(BIN)/python -m experiments.papers.sir_icu
	$(BIN)/python -m experiments.papers.sir_value
	$(BIN)/python -m experiments.papers.svir
	$(BIN)/python -m experiments.papers.siri
	$(BIN)/python -m experiments.papers.age_of_infection
	$(BIN)/python -m experiments.vaccine_priority
ifdef EPIJAX_DATA
	$(BIN)/python -m experiments.papers.italy "$(EPIJAX_DATA)/italy_national.csv" "$(EPIJAX_DATA)/italy_doses.csv"
	$(BIN)/python -m experiments.vaccine_priority "$(EPIJAX_DATA)/contacts_italy" --r0 1.5
endif
	$(BIN)/python -m experiments.contact_settings
	$(BIN)/python -m experiments.uncertain_r0
	$(BIN)/python -m experiments.towns
	$(BIN)/python -m experiments.gallery
	$(BIN)/python -m experiments.synthetic_outbreaks

install: $(INSTALLED)

# The stamp is written last, so an install that fails is tried again.
$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m $(PIP_INSTALL) -q -c constraints.txt -e ".[dev]"
	touch $@

$(VENV)/.epijax-docs-installed: $(INSTALLED)
	$(BIN)/python -m $(PIP_INSTALL) -q -c constraints.txt -e ".[docs]"
	touch $@

# Each "name>=version" of pyproject.toml is installed as name==version.
$(VERSIONS)/oldest/.epijax-installed: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	grep -oE '[A-Za-z0-9_.-]+>=[0-9.]+' $< | sed 's/>=/==/' > $(@D)/constraints.txt
	$(@D)/bin/python -m $(PIP_INSTALL) -c $(@D)/constraints.txt -e ".[dev]"
	touch $@

$(BENCH_VENV)/.epijax-installed: pyproject.toml constraints.txt
	test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m $(PIP_INSTALL) -q -c constraints.txt -e ".[peers$(if $(filter-out 0,$(GPU)),$(COMMA)cuda)]"
	touch $@

# XLA's compiler for GPUs and NVIDIA's assembler, without the libraries that only a card needs.
$(VERSIONS)/gpu-check/.epijax-installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m $(PIP_INSTALL) -q -c constraints.txt -e . \
		jax-cuda12-plugin==$(JAX) jax-cuda12-pjrt==$(JAX) nvidia-cuda-nvcc-cu12
	touch $@
