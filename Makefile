PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := -m pip install --quiet --no-compile
EVERYTHING := ".[peers,dask,dev]"

# On Linux pip's usual torch is the CUDA build, several gigabytes that nothing here uses.
# TORCH_INDEX=URL takes torch from another index, and TORCH=installed uses the one that PYTHON has.
TORCH ?= $(shell sed -n "s/^torch==//p" constraints.txt)
# The oldest torch that pyproject.toml admits, and the newest that has been run.
TORCH_ENDS := 2.9.0 2.14.1
TORCH_TESTS ?= tests/layer tests/native tests/reference

.PHONY: bench test lint install test-unset test-torch-range

# Without ARGS, a first look that takes under two minutes.
bench: install
	$(BIN)/lqpbench bench $(or $(ARGS),--sizes 10 50 100 --budget 0.15)

# Compile the kernels once, before two workers both try. Idle BLAS threads would spin.
test: install
	@$(BIN)/python -m lqpbench compile
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile $(ARGS)
	$(if $(ARGS),,@$(MAKE) --no-print-directory test-unset)

# Users set no thread variable, and some faults show only then.
test-unset: install
	env -u OMP_NUM_THREADS -u OPENBLAS_NUM_THREADS -u MKL_NUM_THREADS $(BIN)/python -m pytest -q \
		tests/native/test_threads_leave_blas_as_it_was.py tests/layer/test_ordinary_torch_citizen.py \
		-k "blas or threads"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-torch-range: $(addprefix test-torch-,$(TORCH_ENDS))

test-torch-%: .venvs/torch-%/installed
	$(<D)/bin/python -m lqpbench compile
	$(<D)/bin/python -m pytest -q $(TORCH_TESTS) $(ARGS)

install: .venv/installed

# $(call install_into,folder,torch's version,what else)
define install_into
	$(PYTHON) -m venv $1
	@echo "Installing into $1; the first time takes a few minutes."
	@grep -v "^torch==" constraints.txt > $1/constraints.txt
	$(if $(filter installed,$2),$(call borrow_torch,$1),$(call fetch_torch,$1,$2))
	$1/bin/python $(PIP_INSTALL) --constraint $1/constraints.txt $3
endef
fetch_torch = echo "torch==$2" >> $1/constraints.txt \
	$(if $(TORCH_INDEX),&& $1/bin/python $(PIP_INSTALL) --no-deps --index-url "$(TORCH_INDEX)" torch==$2)
# Unlike --system-site-packages, a .pth file also reaches into another virtual environment.
borrow_torch = $(PYTHON) -c "import os, torch; print(os.path.dirname(torch.__path__[0]))" \
	> "$$($1/bin/python -c "import site; print(site.getsitepackages()[0])")/borrowed-torch.pth"

# qpth declares numpy<2 but runs on numpy 2, which cvxpylayers needs.
# Compiling bytecode on every core, and not for packages' own tests, is quicker than pip's way.
# A few files that packages ship are for newer Pythons, and do not compile.
.venv/installed: pyproject.toml constraints.txt
	$(call install_into,.venv,$(TORCH),--editable $(EVERYTHING))
	$(BIN)/python $(PIP_INSTALL) --constraint constraints.txt --no-deps qpth
	@$(BIN)/python -m compileall -qq -j 0 -x "/tests/" .venv/lib || true
	touch $@

.PRECIOUS: .venvs/torch-%/installed
.venvs/torch-%/installed: pyproject.toml constraints.txt
	$(call install_into,$(@D),$*,--editable . pytest)
	touch $@

-include benchmarks/tracking.mk benchmarks/reports.mk
