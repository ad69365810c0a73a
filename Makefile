# Each target sets up what it needs in .venv, at the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

# Without cached bytecode, each of the many processes that the tests start compiles our source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test packaging lint bench constraints

demo: .venv/demo.ok
	$(BIN)/bodybus demo $(ARGS)

test: .venv/dev.ok
	$(BIN)/pytest --numprocesses 4 --dist worksteal --ignore tests/packaging -m "not calm"
	$(BIN)/pytest --numprocesses 3 tests/end_to_end/test_real_ecg.py tests/gateway/test_delivery.py -m calm

packaging: .venv/dev.ok
	$(BIN)/pytest tests/packaging

lint: .venv/dev.ok
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/dev.ok
	$(BIN)/python -m tests.benchmarks.peers $(ARGS)

# Needs uv. The result holds for every platform and every Python from 3.11.
constraints:
	uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 --no-header --no-annotate \
		--quiet --output-file constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/demo.ok: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[ble,demo]"
	touch $@

.venv/dev.ok: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[dev]"
	touch $@
