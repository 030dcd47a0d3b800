# Each target makes the virtual environment that it needs, and rebuilds the extension when csrc/ changes.
PYTHON ?= python3
VENV ?= .venv
# Another torch to test on, as in: make test VENV=.venv-2.13 TORCH=torch==2.13.0 EXTRAS=test
TORCH ?= torch
EXTRAS ?= test,lint,examples

BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
BUILD := $(BIN)/python setup.py -q build_ext --inplace
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist loadgroup

.PHONY: demo test test-plain lint sanitize test-install clean

# The demo runs on the CPU, and without a compiler too. The tests insist on every library.
demo: $(VENV)/.demo
	TORCH_SPLITTING_NO_CUDA=1 $(BUILD) >/dev/null
	$(BIN)/python -m examples.demo
	@echo "To watch them: $(VENV)/bin/tensorboard --logdir runs"

test: $(VENV)/.test
	TORCH_SPLITTING_REQUIRE_EXTENSION=1 $(BUILD)
	$(PYTEST)

test-plain: $(VENV)/.test
	TORCH_SPLITTING_DISABLE_EXTENSION=1 $(PYTEST)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Builds an instrumented copy apart from the working one. Python itself leaks by design.
sanitize: $(VENV)/.test
	rm -rf build/sanitize && mkdir -p build/sanitize
	cp -r README.md LICENSE setup.py setup.cfg pyproject.toml conftest.py benchmarks csrc examples tests torch_splitting build/sanitize
	cd build/sanitize && TORCH_SPLITTING_SANITIZE=1 TORCH_SPLITTING_NO_CUDA=1 TORCH_SPLITTING_REQUIRE_EXTENSION=1 \
		$(BUILD) --force
	cd build/sanitize && TORCH_SPLITTING_NO_CUDA=1 ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
		$(BIN)/python -m pytest -q --capture=sys -m extension tests/kernels tests/prox tests/linear tests/optim/test_proximal.py

test-install: $(VENV)/.test
	$(BIN)/python tests/install/check_installs.py

clean:
	rm -rf .venv* build dist *.egg-info torch_splitting/*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# This leaves the compiling to the targets, which redo only what has changed.
$(VENV)/.demo: override EXTRAS = demo
$(VENV)/.demo $(VENV)/.test: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet "$(TORCH)" "setuptools>=77" ninja
	TORCH_SPLITTING_NO_EXTENSION=1 $(BIN)/python -m pip install --quiet --no-build-isolation "$(TORCH)" -e ".[$(EXTRAS)]"
	touch $@
