PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt

# Two workers fill the cores, so the thread pools of PyTorch and BLAS would only spin against each other.
PYTEST := MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python -m pytest --numprocesses 2 --dist loadfile
WITHOUT_TORCH := tests/problem/test_presolve.py tests/linalg tests/solver/working_set tests/solver/test_drift.py \
	tests/adapters/test_qpsolvers.py tests/adapters/test_cvxpy.py tests/test_pickles.py

.PHONY: demo test test-lowest test-lowest-quick lint install-test model bench

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	. $(BIN)/activate && l2qp compile && $(PYTEST)

# The tests on the lowest version of every dependency. That PyTorch is a download of several gigabytes.
test-lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	. $(VENV)-lowest/bin/activate && python scripts/lowest_versions.py > $(VENV)-lowest/pins.txt \
		&& pip install --quiet --constraint $(VENV)-lowest/pins.txt --editable '.[test]' \
		&& l2qp compile && $(PYTEST)

# The same without PyTorch: it compiles every kernel, and runs some tests that need none.
test-lowest-quick:
	$(PYTHON) -m venv $(VENV)-quick
	. $(VENV)-quick/bin/activate && python scripts/lowest_versions.py torch > $(VENV)-quick/pins.txt \
		&& pip install --quiet --no-compile --requirement $(VENV)-quick/pins.txt hypothesis pytest pytest-xdist \
		&& pip install --quiet --no-deps --editable . \
		&& l2qp compile && $(PYTEST) $(WITHOUT_TORCH)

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
