PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
FOLDERS := agent analyses cli common coordinator launch models optim protocol runs shards stats topologies

.PHONY: demo test test-slow lint bench schedules live-schedules bytecode clean

demo: $(VENV)/.installed
	$(BIN)/anylag demo

test: bytecode
	$(BIN)/pytest -n 2 --dist worksteal -m 'not slow'

# Three workers on two cores, since many of these wait for timers.
test-slow: bytecode
	$(BIN)/pytest -n 3 --dist worksteal -m slow

# mypy and import-linter cannot follow the package-dir mapping, so they check a fresh copy of the
# source, laid out as it is installed.
lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/tree && mkdir -p build/tree
	cp -R api build/tree/anylag && cp -R $(FOLDERS) build/tree/anylag
	cd build/tree && $(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../mypy -p anylag
	cd build/tree && $(BIN)/lint-imports --config ../../pyproject.toml --no-cache

schedules: bytecode
	$(BIN)/python tests/schedules.py $(if $(SEED),--seed $(SEED),10000)

live-schedules: bytecode
	$(BIN)/python tests/live_schedules.py $(if $(SEED),--seed $(SEED),2000)

bench: bytecode
	$(BIN)/pip install --quiet --editable '.[bench]'
	$(BIN)/python -m benchmarks $(ONLY)

# As an installed wheel has it. Tests and benchmarks start hundreds of processes.
bytecode: $(VENV)/.installed-dev
	$(BIN)/python -m compileall -q api $(FOLDERS)

clean:
	rm -rf $(VENV) build *.egg-info

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/pip install --quiet --editable .
	touch $@

# pip would compile on one core, and the libraries' own tests too. That is most of its time.
$(VENV)/.installed-dev: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	$(BIN)/pip install --quiet --no-compile --no-deps lifelines
	-$(BIN)/python -m compileall -qq -j 0 -x '/tests?/' $(VENV)/lib
	touch $@ $(VENV)/.installed
