PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# One BLAS thread for each of the processes that share the cores.
SHARED_CORES := OPENBLAS_NUM_THREADS=1
PYTEST := $(SHARED_CORES) $(BIN)/python -m pytest --quiet --numprocesses 2 --dist worksteal

.PHONY: setup demo test test-slow test-generated lint docs paper gallery calibration search pdes terms suites published pinn bench fuzz

setup: $(VENV)/installed

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: setup
	$(BIN)/python examples/demo.py

test: setup
	$(PYTEST) -m "not slow"

test-slow: setup
	$(PYTEST) -m slow

test-generated: setup
	PIGP_CASES=$(or $(CASES),1000) $(PYTEST) -m generated

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: setup
	$(BIN)/mkdocs build --strict

paper: setup
	$(SHARED_CORES) $(BIN)/python -m benchmarks.gallery paper

gallery: setup
	$(SHARED_CORES) $(BIN)/python -m benchmarks.gallery other

calibration: setup
	$(SHARED_CORES) $(BIN)/python -m benchmarks.calibration
	$(SHARED_CORES) $(BIN)/python -m benchmarks.bands
	$(SHARED_CORES) $(BIN)/python -m benchmarks.false_alarms
	$(SHARED_CORES) $(BIN)/python -m benchmarks.new_groups
	$(SHARED_CORES) $(BIN)/python -m benchmarks.nonlinear_coverage
	$(SHARED_CORES) $(BIN)/python -m benchmarks.as_written coverage
	$(SHARED_CORES) $(BIN)/python -m benchmarks.functions coverage forcing
	$(SHARED_CORES) $(BIN)/python -m benchmarks.pdes coverage

search: setup
	$(SHARED_CORES) $(BIN)/python -m benchmarks.ode_search 20 5
	$(SHARED_CORES) $(BIN)/python -m benchmarks.textbook
	$(SHARED_CORES) $(BIN)/python -m benchmarks.as_written search scaling

# A peer that cannot be installed is reported as such in the table.
.venv-%/installed: benchmarks/peers/%.txt
	$(PYTHON) -m venv .venv-$*
	-.venv-$*/bin/python -m pip install --quiet --requirement $< && touch $@

pdes: setup .venv-pypde/installed
	$(SHARED_CORES) $(BIN)/python -m benchmarks.pdes recovery speed scaling

terms: setup .venv-pysindy/installed
	$(SHARED_CORES) $(BIN)/python -m benchmarks.terms

suites: setup
	$(SHARED_CORES) $(BIN)/python -m benchmarks.suites

published: setup .venv-amici/installed
	$(SHARED_CORES) $(BIN)/python -m benchmarks.published gradients scaling fits

pinn: setup .venv-deepxde/installed .venv-diffrax/installed
	$(SHARED_CORES) $(BIN)/python -m benchmarks.pinn
	$(SHARED_CORES) $(BIN)/python -m benchmarks.functions speed network

bench: setup $(patsubst %,.venv-%/installed,numpyro nutpie gpflow gpytorch tinygp)
	$(BIN)/python -m benchmarks.run $(SECTIONS)

fuzz: setup
	$(BIN)/python -m pip install --quiet atheris
	$(BIN)/python -m benchmarks.fuzz_parser -max_total_time=600 -timeout=5 -max_len=400
