PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt

.PHONY: bench test lint install

bench: install
	$(BIN)/lqpbench bench $(ARGS)

# Compile the kernels once, before two workers both try. Idle BLAS threads would spin.
test: install
	@$(BIN)/python -m lqpbench compile
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/installed

# qpth declares numpy<2 but runs on numpy 2, which cvxpylayers needs.
# Compiling bytecode on every core, and not for packages' own tests, is quicker than pip's way.
# A few files that packages ship are for newer Pythons, and do not compile.
.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	@echo "Installing into .venv; the first time takes a few minutes."
	$(PIP) --editable ".[peers,dask,dev]"
	$(PIP) --no-deps qpth
	@$(BIN)/python -m compileall -qq -j 0 -x "/tests/" .venv/lib || true
	touch $@

-include benchmarks/tracking.mk
