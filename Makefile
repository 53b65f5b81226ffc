PYTHON ?= python3
BIN := .venv/bin
# The matrices are small, and the test workers already fill the cores.
export OPENBLAS_NUM_THREADS ?= 1
# Modules are compiled as they are first used, which is quicker than pip compiling all of them.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint kernels bench verify papers speed endurance

demo: .venv/installed
	$(BIN)/rotorwatch demo

test: .venv/installed-dev
	$(MAKE) -j 2 lint kernels
	$(BIN)/pytest -n 2 -q -m "not slow" --dist worksteal

# Once, so that the tests' workers and their children do not each compile them.
kernels: .venv/installed-dev
	$(BIN)/python -c "from rotorwatch.runtime.findings.watched_engine import WatchedEngine as Compile; Compile([])"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks.comparison

verify: .venv/installed-dev
	$(BIN)/pytest -n 2 -q -m slow
	$(BIN)/python -m benchmarks.verification
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.air_gap_models
	$(BIN)/python -m benchmarks.mostar
	$(BIN)/python -m benchmarks.stability_findings
	$(BIN)/python -m benchmarks.oscillations

papers: .venv/installed-dev
	$(BIN)/python -m benchmarks.reproduction

speed: .venv/installed-dev
	for name in first_run step_cost fleet single_messages latency replay_speed day_report live_page; do $(BIN)/python -m benchmarks.$$name || exit; done

endurance: .venv/installed-dev
	$(BIN)/python -m benchmarks.endurance

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q --no-compile -e .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q --no-compile -e '.[dev]'
	touch $@ .venv/installed
