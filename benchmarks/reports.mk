# Repeats the published speed reports; docs/benchmarking.md describes it.
.PHONY: reports optional-peers

RUNS := results/reports
DATA := $(abspath $(LQPBENCH_DATA))
PEERS := qpth,cvxpylayers,proxsuite,moreau
PAPER_LAYERS := lqp,admm-fp,admm-kkt,admm-unroll,$(PEERS)
QUICK := --trials 6 --budget 0.1 --timeout 15
FILES := --tol 1e-8 --trials 1 --threads 1

workloads := --suite workloads --layers lqp,$(PEERS),osqp,dqp,elastiqp \
	--threads 1 --trials 3 --budget 0.2 --timeout 5
experiment-1 := --layers $(PAPER_LAYERS) --sizes 10,50,100,250,500,1000 $(QUICK)
one-thread := --layers lqp,proxsuite,moreau,cvxpylayers-moreau,osqp,dqp,elastiqp,qpax \
	--sizes 10,50,250 --threads 1 $(QUICK)
tolerances := --layers admm-fp,admm-kkt,admm-unroll --sizes 50,250 --tol 1e-1,1e-3,default $(QUICK)
batch-of-one := --layers lqp,proxsuite,moreau,qpth --sizes 10,50,100,250,500,1000 --batch 1 $(QUICK)
inequality := --suite inequality --layers lqp,$(PEERS) $(QUICK)
shared-q := --suite shared-q --layers lqp,admm-fp,$(PEERS) $(QUICK)
ill-conditioned := --suite ill-conditioned --layers lqp,admm-fp,$(PEERS) $(QUICK)
against-qpth := --layers lqp,admm-fp,qpth --sizes 100,250,500 --batch 8 --trials 3 --budget 15
torch-engine := --layers benchmarks.limits:torch_engine,admm-fp --sizes 250,500,1000 --batch 16 \
	--trials 3 --budget 5
n-4000 := --layers lqp --sizes 4000 --batch 2 --trials 3 --budget 5
portfolio := --suite portfolio --prices $(DATA)/market/us252_weekly_prices.csv \
	--layers lqp,admm-fp,$(PEERS) $(QUICK)
problem-files := --problems $(DATA)/maros_meszaros $(DATA)/mpc --layers lqp,$(PEERS) $(FILES) \
	--timeout 5

GENERATED := workloads experiment-1 one-thread tolerances batch-of-one inequality shared-q \
	ill-conditioned against-qpth torch-engine n-4000
FROM_DATA := portfolio problem-files
REPORTS ?= $(GENERATED) $(if $(DATA),$(FROM_DATA))

# Two timings must not overlap, even under `make -j`.
reports: install
	@$(if $(DATA),,echo "LQPBENCH_DATA is not set, so these are left as they are: $(FROM_DATA).")
	$(BIN)/python -m lqpbench compile
	@$(MAKE) --no-print-directory -j1 $(REPORTS:%=$(RUNS)/%/published)
	$(BIN)/python -m lqpbench report $$(ls -d reports/*/results.json)

$(RUNS)/%/published:
	$(if $(filter $*,$(GENERATED) $(FROM_DATA)),,$(error REPORTS names $*; choose from $(GENERATED) $(FROM_DATA)))
	$(if $(filter $*,$(FROM_DATA)),$(if $(DATA),,$(error $* needs LQPBENCH_DATA)))
	$(BIN)/python -m lqpbench bench $($*) --out $(@D)
	mkdir -p reports/$*
	cp $(@D)/results.json reports/$*/results.json
	touch $@

# dQP declares a dozen solvers, some of them commercial.
optional-peers: install
	$(BIN)/python $(PIP_INSTALL) --constraint constraints.txt \
		elastiqp==0.2.0 qpax==0.1.4 jax==0.10.2 qpsolvers==4.13.0 joblib osqp
	$(BIN)/python $(PIP_INSTALL) --no-deps libdqp==0.1.2
