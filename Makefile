PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo bytecode quick test lint bench bench-long paper population

demo: $(READY)
	$(BIN)/hmirt simulate docs/demo.toml --subjects 250 --seed 1 --out out/demo-cohort.zarr --overwrite
	$(BIN)/hmirt fit out/demo-cohort.zarr --seed 1 --out out/demo-fit.zarr --overwrite
	$(BIN)/hmirt summary out/demo-fit.zarr

# The tests start many processes. Where Python may not write bytecode, each would compile it anew.
bytecode: .venv/.dev
	$(BIN)/python -m compileall -q hmirt_dask

quick: bytecode
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder -m "not slow"

test: bytecode
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.benchmarks
	$(BIN)/python -m benchmarks.iteration
	$(BIN)/python -m benchmarks.small
	$(BIN)/python -m benchmarks.real_exams
	$(BIN)/python -m benchmarks.real_tests cost --seeds 1
	$(BIN)/python -m benchmarks.marginal sizes passes
	$(BIN)/python -m benchmarks.mirt
	$(BIN)/python -m benchmarks.theta_irt
	$(BIN)/python -m benchmarks.peer

bench-long: .venv/.benchmarks .venv/.dev
	$(BIN)/python -m benchmarks.real_exams --against-paper
	$(BIN)/python -m benchmarks.marginal agreement real
	$(BIN)/python -m benchmarks.real_tests
	$(BIN)/python -m benchmarks.scoring
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.scaling_fast
	$(BIN)/python -m benchmarks.enem_import
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.groups
	$(BIN)/python -m benchmarks.estimates
	$(BIN)/python -m benchmarks.dif
	$(BIN)/python -m benchmarks.sample_sizes
	$(BIN)/python -m benchmarks.kinds
	$(BIN)/python -m benchmarks.sparse cost
	$(BIN)/python -m benchmarks.sparse assistments
	$(BIN)/python -m benchmarks.peer_kinds

paper: $(READY)
	$(BIN)/python -m benchmarks.paper

population: $(READY)
	$(BIN)/python -m benchmarks.population
	$(BIN)/python -m benchmarks.states enem-simple
	$(BIN)/python -m benchmarks.sparse million

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.dev .venv/.benchmarks: .venv/.%: $(READY)
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

-include deploy/targets.mk
