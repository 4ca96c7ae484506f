PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# One more than the cores, because tests on real processes spend much of their time waiting.
WORKERS ?= $(shell expr $$(nproc 2>/dev/null || echo 2) + 1)

.PHONY: run test test-release test-lowest test-system lint bench

run: $(VENV)/.installed
	$(BIN)/sensemble run

test: $(VENV)/.test
	$(BIN)/pytest -q -n $(WORKERS) --dist worksteal

# Today's code against the first release, which is installed from the history.
test-release: $(VENV)/.test
	$(BIN)/pytest -q -n auto -m release tests/release

# The tests again, with every dependency at the lowest version that pyproject.toml allows.
test-lowest: $(VENV)/.installed
	$(PYTHON) -m venv $(VENV)/lowest
	$(BIN)/python .ci/lowest.py > $(VENV)/lowest/constraints.txt
	$(VENV)/lowest/bin/python -m pip install --quiet -c $(VENV)/lowest/constraints.txt -e '.[test]'
	$(VENV)/lowest/bin/pytest -q -n auto --dist worksteal

# Containers and network namespaces. Needs root, and what .ci/system installs.
test-system: $(VENV)/.test
	PATH="$(abspath $(BIN)):$$PATH" pytest -q -m system tests/system

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.test
	$(BIN)/python -m benchmarks $(ONLY)

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("sensemble needs Python 3.11 or later; try: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python -m compileall -q sensemble protocol node fusion launcher
	@touch $@

$(VENV)/.test $(VENV)/.lint: $(VENV)/.%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
