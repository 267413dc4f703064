PYTHON ?= python3
export PYTHON
BIN := .venv/bin

.PHONY: demo install test test-all lint bench accuracy

demo: install
	@$(BIN)/fedinla demo

install: .venv/.installed

# The tests start many processes, which would fight over BLAS threads.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist loadfile

test: .venv/.installed-dev
	$(PYTEST) -m "not slow" $(ARGS)

test-all: .venv/.installed-dev
	$(PYTEST) $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	PATH="$(CURDIR)/$(BIN):$$PATH" proto/generate --check

# `make bench ARGS=--full` adds the 873,762-row workload.
bench: .venv/.installed
	$(BIN)/python -m benchmarks.speed $(ARGS)

accuracy: .venv/.installed
	$(BIN)/python -m benchmarks.simulated $(ARGS)

INSTALLED_FROM := pyproject.toml common/fedinla/linalg/kernel.c

.venv/.installed: $(INSTALLED_FROM)
	@scripts/install console
	@touch $@

.venv/.installed-dev: $(INSTALLED_FROM)
	@scripts/install dev
	@touch $@ .venv/.installed
