PYTHON ?= python3
BIN := .venv/bin
# uv resolves the test tools in seconds, where pip takes minutes; pip knows a site's own mirrors.
install = $(BIN)/uv pip install --quiet --native-tls --compile-bytecode --python $(BIN)/python --editable "$(1)" \
	|| $(BIN)/python -m pip install --quiet --editable "$(1)"
run_tests = $(BIN)/python -m compileall -q onlinekrig workers \
	&& OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -m "$(1)"

.PHONY: demo test test-long lint bench-tools

demo: .venv/.product
	$(BIN)/onlinekrig demo

test: .venv/.test
	$(call run_tests,not long)

test-long: .venv/.test
	$(call run_tests,long)

lint: .venv/.test .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench-tools: .venv/.bench

$(BIN)/python:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv

.venv/.product: pyproject.toml | $(BIN)/python
	$(call install,.)
	touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	$(call install,.[$*])
	touch $@
