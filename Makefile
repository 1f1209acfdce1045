PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FLOORS ?= .venv-floors
CONDA ?= micromamba

.PHONY: demo test test-floors bench

demo: $(VENV)/.has-experiments
	$(BIN)/python -m experiments.unmix.demo --data.steps_per_epoch 300

test: $(VENV)/.has-experiments $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4

# The library's tests on the oldest releases that pyproject.toml allows. The others need packages beyond the library's.
# Under conda's PyTorch, Inductor finds its headers through CONDA_PREFIX.
test-floors: $(FLOORS)/.has-floors
	CONDA_PREFIX=$(abspath $(FLOORS)) $(FLOORS)/bin/python -m pytest --ignore=tests/experiments --ignore=tests/releases \
		--ignore=tests/test_peers.py --ignore=tests/test_notebooks.py --ignore=tests/test_package.py -k 'not migrating' $(ARGS)

# These two variables pin OpenBLAS to a slow kernel on some machines, which would handicap the NumPy peers.
bench: $(VENV)/.has-bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m experiments.benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@

# PyTorch comes from conda-forge, which has builds without CUDA.
$(FLOORS)/.has-floors: floors.txt
	$(CONDA) create --yes --quiet --prefix $(abspath $(FLOORS)) --override-channels --channel conda-forge \
		python=3.11 pip "pytorch=$$(sed -n 's/^torch==//p' floors.txt)=cpu*"
	$(FLOORS)/bin/python -m pip install --quiet -c floors.txt numpy scipy numba tqdm pytest POT torchmetrics
	touch $@
