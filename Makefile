# Every target sets up what it needs in .venv. Pass flags as: make run ARGS="case6 --algorithm sweep"
PYTHON ?= python3
ARGS ?= case3
BIN := .venv/bin
PIP := -m pip install --quiet --disable-pip-version-check
OLDEST_PYTHON := $(shell sed -n 's/^requires-python = ">=\(.*\)"/\1/p' pyproject.toml)
NEWER_PYTHON ?= 3.13
# Hundreds of the tests' processes would each compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-slow test-lowest test-bits lint bench compose-check constraints

run: .venv/has-varmesh
	$(BIN)/varmesh run $(ARGS)

test: .venv/has-test
	$(BIN)/pytest -n 2

test-slow: .venv/has-test
	$(BIN)/pytest -n 2 -m slow

# The tests again, at the lowest versions that pyproject.toml allows.
test-lowest: .venv/lowest/ready
	.venv/lowest/bin/pytest -n 2 --disable-warnings

# The oldest Python and a newer one, with the same libraries, give the same bits.
test-bits: .venv/has-test .venv/with-$(NEWER_PYTHON)/ready
	$(BIN)/python -m tests.versions.bits .venv/with-$(NEWER_PYTHON)/bin/python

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
	$(BIN)/python $(PIP) -c constraints.txt -e .
	touch $@

.venv/has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python $(PIP) -c constraints.txt -e '.[$*]'
	touch $@

.venv/lowest/ready: pyproject.toml tests/versions/lowest.py
	python=$$(.ci/python.sh $(OLDEST_PYTHON)) && "$$python" -m venv --clear $(@D)
	$(@D)/bin/python tests/versions/lowest.py > $(@D)/requirements.txt
	$(@D)/bin/python $(PIP) -r $(@D)/requirements.txt editables
	$(@D)/bin/python $(PIP) --no-deps -c constraints.txt distopf
	$(@D)/bin/python $(PIP) --no-deps --no-build-isolation -e .
	touch $@

.venv/with-%/ready: pyproject.toml constraints.txt
	python=$$(.ci/python.sh $*) && "$$python" -m venv --clear $(@D)
	$(@D)/bin/python $(PIP) --no-compile -c constraints.txt -e '.[opendss]'
	touch $@
