PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt

.PHONY: demo test lint install-test model bench

demo: $(VENV)/.core
	$(BIN)/python examples/demo.py

# Two workers fill the cores, so the thread pools of PyTorch and BLAS would only spin against each other.
test: $(VENV)/.test
	$(BIN)/l2qp compile
	MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# Installs a wheel and a git URL outside the checkout, and runs the main job from each.
install-test: $(VENV)/.core
	$(BIN)/python scripts/check_install.py

# Trains the general model that ships in the wheel.
model: $(VENV)/.core
	$(BIN)/python scripts/train_general.py

# Installs the other solvers for benchmarks/. qpth's pin of NumPy is out of date.
bench: $(VENV)/.bench
	$(INSTALL) --no-deps qpth

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.%: $(VENV)/.core
	$(INSTALL) --editable '.[$*]'
	touch $@
