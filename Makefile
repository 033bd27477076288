# Every target sets up what it needs in .venv. Pass flags as: make run ARGS="case6 --algorithm sweep"
PYTHON ?= python3
ARGS ?= case3
BIN := .venv/bin

.PHONY: run test test-slow lint bench compose-check constraints

run: .venv/has-varmesh
	$(BIN)/varmesh run $(ARGS)

test: .venv/has-test
	$(BIN)/pytest -n 2

test-slow: .venv/has-test
	$(BIN)/pytest -n 2 -m slow

lint: .venv/has-test .venv/has-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/has-bench
	$(BIN)/python -m benchmarks $(ONLY)

compose-check:
	sh deploy/compose-check.sh

# Pins the newest releases that work together.
constraints:
	$(PYTHON) -m venv --clear .venv/newest
	.venv/newest/bin/pip install --quiet '.[test,lint,bench]'
	.venv/newest/bin/pip freeze --exclude varmesh > constraints.txt
	rm -r .venv/newest

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-varmesh: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e .
	touch $@

.venv/has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[$*]'
	touch $@
