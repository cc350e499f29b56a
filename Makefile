# Each target makes the virtual environment that it needs. PYTHON must be 3.11 or later.
PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
OLDEST_JAX := $(shell sed -n 's/^ *"jax>=\(.*\)",/\1/p' pyproject.toml)
SIZE ?= full
PAPER := against_sdp table1 table2 rank_effect small_ranks distribution convergence sensitivity arcsin
CONTRACTS := tests/api/test_contract.py tests/algorithms/test_pure_contract.py
PAPER_PYTHON ?= .venv/bin/python

# Modules are compiled to bytecode as they are first imported, which is far less work than compiling all at install.
unexport PYTHONDONTWRITEBYTECODE

# pytest starts a worker for each core. BLAS's idle threads would spin on the cores of the others.
pytest thorough array-form test-newest: export OPENBLAS_NUM_THREADS = 1

.PHONY: demo docs test lint pytest thorough array-form test-all test-newest paper gpu notebooks

demo: .venv/installed
	.venv/bin/dem-jax solve examples/torus.mc --prove

test: lint docs pytest

lint: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports

# Any broken link or faulty docstring fails the build. Open site/index.html afterwards.
docs: .venv-test/installed
	.venv-test/bin/mkdocs build --strict

pytest: .venv-test/installed
	.venv-test/bin/pytest -q -n auto --maxprocesses 8 -m "not thorough"

thorough: .venv-test/installed
	.venv-test/bin/pytest -q -n auto --maxprocesses 8 -m thorough

# The contract suites once more, on the kernels that an accelerator runs.
array-form: .venv-test/installed
	DEM_JAX_KERNELS=array .venv-test/bin/pytest -q -n auto --maxprocesses 8 $(CONTRACTS)

test-all: test
	$(MAKE) thorough array-form

# `test` runs the oldest JAX that the project supports. This runs the newest, which needs a newer Python.
test-newest:
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/pip install --quiet --no-compile --upgrade jax jaxlib -e ".[test]"
	.venv-newest/bin/pytest -q -n auto --maxprocesses 8

notebooks: .venv-test/installed
	PATH="$(CURDIR)/.venv-test/bin:$$PATH" python notebooks/refresh.py

# One failed experiment does not stop the others. Run it again to finish what is missing.
paper: .venv/with-paper
	@status=0; for name in $(PAPER); do \
		echo "== $$name"; $(PAPER_PYTHON) experiments/$$name.py size=$(SIZE) || status=1; \
	done; exit $$status

# Checks each algorithm on an NVIDIA GPU, and then times it. The peer comes with its own build of PyTorch.
gpu: .venv/installed
	.venv/bin/pip install --quiet -e ".[cuda]" "simulated-bifurcation>=2"
	.venv/bin/python experiments/gpu.py

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet -e .
	touch $@

.venv/with-paper: .venv/installed
	.venv/bin/pip install --quiet -e ".[paper]"
	touch $@

.venv-test/installed: pyproject.toml
	$(PYTHON) -m venv .venv-test
	.venv-test/bin/pip install --quiet --no-compile -e ".[test]" jax==$(OLDEST_JAX) jaxlib==$(OLDEST_JAX)
	touch $@
