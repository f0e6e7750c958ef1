# Every target sets up what it needs in VENV. None needs root.

PYTHON ?= python3
VENV ?= .venv

BIN := $(abspath $(VENV))/bin
BUILT_FROM := pyproject.toml $(wildcard setup.py $(foreach package,agent sketches, \
	$(package)/*.[ch] $(package)/*/*.[ch]))

.PHONY: demo test test-install lint bench
.NOTPARALLEL:

demo: $(VENV)/.has-collector
	@"$(BIN)/sketchtap" demo
	@echo "To explore a scan and a flood on the dashboard: $(VENV)/bin/sketchtap demo --serve"

test: $(VENV)/.has-test
	"$(BIN)/python" -m pytest

# Installs from a wheel, an sdist and a git URL into new environments, so it needs the network.
test-install: $(VENV)/.has-test
	"$(BIN)/python" -m pytest tests/packaging

lint: $(VENV)/.has-lint $(VENV)/.has-postgres
	"$(BIN)/ruff" check
	"$(BIN)/ruff" format --check
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"

bench: $(VENV)/.has-bench
	"$(BIN)/python" -m benchmarks.peers
	"$(BIN)/python" -m benchmarks.accuracy
	"$(BIN)/python" -m benchmarks.theta

$(VENV)/.has-%: $(BUILT_FROM) | $(VENV)/bin/pip
	@echo "Installing sketchtap[$*] into $(VENV)"
	@"$(BIN)/python" -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@

.PRECIOUS: $(VENV)/bin/pip
$(VENV)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit( \
		"error: sketchtap needs Python 3.11 or later: run make PYTHON=/path/to/python3.11")'
	$(PYTHON) -m venv $(VENV)
