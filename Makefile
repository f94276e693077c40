PYTHON ?= python3
BIN := .venv/bin
LOWEST ?= .venv-lowest
# A file's tests stay on one worker, because they share fitted filters.
WORKERS ?= -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-lowest

demo: .venv/installed
	$(BIN)/pbkn demo -o pbkn-demo

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest $(WORKERS)

# torch goes first, so that nothing else picks its version.
.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

# The tests, with every dependency at its lower bound. It downloads several GB.
test-lowest:
	test -d $(LOWEST) || $(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python .ci/lower_bounds.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/constraints.txt --editable ".[dev]"
	$(LOWEST)/bin/pytest $(WORKERS) $(PYTEST_ARGS)
