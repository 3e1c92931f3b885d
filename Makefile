# Each target installs what it needs into .venv, once.
PYTHON ?= python3
VENV ?= .venv
GPU_VENV ?= .venv-gpu
BIN := $(VENV)/bin
# XLA allocates a great deal while it compiles. These settings of glibc's malloc save some time.
MALLOC := glibc.malloc.hugetlb=1:glibc.malloc.tcache_count=4000:glibc.malloc.mxfast=0
PYTEST := GLIBC_TUNABLES=$(MALLOC) $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: run test test-all lint docs benchmark gpu-cost experiments

run: $(VENV)/.core
	$(BIN)/jaxdet compare $(ARGS)

test: $(VENV)/.extra-test
	$(PYTEST) @tests/quick.txt $(ARGS)

test-all: $(VENV)/.extra-test $(VENV)/.extra-bench
	$(PYTEST) $(ARGS)

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.extra-docs
	$(BIN)/mkdocs build --strict

experiments: $(VENV)/.core
	$(BIN)/python -m experiments $(RECORDING) $(ARGS)

benchmark: $(VENV)/.extra-bench
	$(BIN)/python -m experiments.benchmarks $(ARGS)

gpu-cost: $(GPU_VENV)/.gpu-cost
	$(GPU_VENV)/bin/python -m experiments.benchmarks.gpu_cost $(ARGS)

# CUDA takes 4.5 GB and makes JAX look for a GPU, so it has an environment of its own.
$(GPU_VENV)/.gpu-cost: pyproject.toml
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/pip install --quiet --editable ".[gpu-cost]"
	touch $@

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.extra-%: $(VENV)/.core
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
