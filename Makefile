# Each target first creates the virtual environment and installs what it needs.
VENV ?= .venv
PYTHON ?= python3
DEVICE ?= cpu
NAME ?= weight_map
BIN = $(VENV)/bin
# Installing skips bytecode, to compile only what gets imported; that must then be kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo example test lint benchmarks gpu-check

demo: $(VENV)/has-demo
	$(BIN)/python examples/demo.py $(if $(PHOTO),"$(PHOTO)")

example: $(VENV)/has-examples
	$(BIN)/python examples/$(NAME).py $(ARGS)

# pytest takes a separate FOLDER after --data for a test path, and then misses conftest.py.
test: $(VENV)/has-test
	$(BIN)/pytest -n 2 --device $(DEVICE) $(subst --data ,--data=,$(ARGS))

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: $(VENV)/has-benchmarks
	$(BIN)/python -m benchmarks --device $(DEVICE) $(ARGS)

gpu-check: $(VENV)/has-test
	$(BIN)/python -m benchmarks.device_report $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-demo $(VENV)/has-examples $(VENV)/has-test: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable ".[$(subst has-,,$(@F))]"
	touch $@

# qpth pins an old NumPy that it does not need; prox-tv builds only with LAPACKE's headers.
$(VENV)/has-benchmarks: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[benchmarks]"
	$(BIN)/pip install --quiet --no-deps qpth
	$(BIN)/pip install --quiet prox-tv || echo "prox-tv is left out; install liblapacke-dev for it"
	touch $@
