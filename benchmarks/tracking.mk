# Regression tracking; docs/regressions.md describes each target.
.PHONY: regress gate baseline asv-smoke dashboard

COMMITS ?= 5

regress: install
	$(if $(BASE),,$(error name the commit to compare with, as in: make regress BASE=main))
	@$(BIN)/python -m lqpbench gate --git $(BASE) $(ARGS)

gate: install
	@$(BIN)/python -m benchmarks.deterministic results/gate
	@$(BIN)/python -m lqpbench gate benchmarks/baseline results/gate

baseline: install
	$(BIN)/python -m benchmarks.deterministic benchmarks/baseline

asv-smoke: install
	LQPBENCH_GRID=smoke $(BIN)/asv run --python=same --dry-run --show-stderr

dashboard: install
	$(BIN)/asv run --show-stderr --skip-existing-commits $(ARGS) -- "--max-count=$(COMMITS) HEAD"
	$(BIN)/asv publish
