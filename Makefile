PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo --preserve-env=CI,NINES_DATASETS)

.PHONY: install system demo test quick lint format protos constraints

install: system $(VENV)/installed

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	touch $@

system:
	@deploy/setup.sh

demo: install
	$(SUDO) $(BIN)/nines-testbed demo

test: install lint
	deploy/setup.sh --tests
	$(BIN)/pytest -m 'not emulation' --numprocesses auto --dist loadfile
	$(SUDO) $(BIN)/pytest -m emulation -p no:cacheprovider

quick: lint
	$(BIN)/pytest -m 'not emulation and not slow' --numprocesses auto --dist loadfile

lint: $(VENV)/installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

format:
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format

protos:
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m grpc_tools.protoc -Iprotos \
		--python_out=protos --grpc_python_out=protos --mypy_out=protos --mypy_grpc_out=protos \
		protos/nines_protos/v1/*.proto

constraints:
	$(BIN)/pip freeze --exclude-editable > constraints.txt
