PYTHON ?= python3
BIN := .venv/bin
LOWEST ?= .venv-lowest
# A file's tests stay on one worker, because they share fitted filters.
WORKERS ?= -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-ros test-lowest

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

# DDS looks for peers by multicast, so the node's tests run where no packet can leave.
test-ros: .venv-ros/installed
	unshare --map-root-user --net sh -c 'ip link set lo up && \
		ROS_AUTOMATIC_DISCOVERY_RANGE=OFF .venv-ros/bin/python -m pytest tests/ros/test_node.py'

# ROS's wheels restart every Python that finds them, so they get an environment on top of .venv.
.venv-ros/installed: .venv/installed .ci/ros.txt
	$(PYTHON) -m venv .venv-ros
	$(BIN)/python -c "import site; print('import site; site.addsitedir(%r)' % site.getsitepackages()[0])" \
		> "$$(.venv-ros/bin/python -c 'import site; print(site.getsitepackages()[0])')/pbkn.pth"
	.venv-ros/bin/pip install --quiet --requirement .ci/ros.txt
	touch $@

# The tests, with every dependency at its lower bound. It downloads several GB.
test-lowest:
	test -d $(LOWEST) || $(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python .ci/lower_bounds.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/constraints.txt --editable ".[dev]"
	$(LOWEST)/bin/pytest $(WORKERS) $(PYTEST_ARGS)
