# Each target makes the virtual environment that it needs, and rebuilds the extension when csrc/ changes.
PYTHON ?= python3
VENV ?= .venv
# Another torch to test on, as in: make test VENV=.venv-2.10 TORCH=torch==2.10.0 EXTRAS=test
TORCH ?= torch
EXTRAS ?= test,lint,examples

BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
BUILD := $(BIN)/python setup.py -q build_ext --inplace
CXX_SOURCES := $(shell find csrc tests -name "*.cpp" -o -name "*.cu" -o -name "*.h")
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist loadgroup

.PHONY: demo test test-plain test-clang lint sanitize wheel test-install docs clean

# The demo runs on the CPU, and without a compiler too. The tests insist on every library.
demo: $(VENV)/.demo
	@echo "Compiling the CPU kernels. That takes about a minute, the first time."
	@TORCH_SPLITTING_NO_CUDA=1 $(BUILD) >/dev/null
	@echo "Training five small models."
	@$(BIN)/python -m examples.demo
	@echo "To watch them: $(VENV)/bin/tensorboard --logdir runs"

test: $(VENV)/.test
	TORCH_SPLITTING_REQUIRE_EXTENSION=1 $(BUILD)
	$(PYTEST)

test-plain: $(VENV)/.test
	TORCH_SPLITTING_DISABLE_EXTENSION=1 $(PYTEST)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES)
	$(BIN)/mypy

# These two build a copy apart from the working one, and run the tests that reach the kernels.
COPY = rm -rf $(1) && mkdir -p $(1) && cp -r README.md LICENSE setup.py setup.cfg pyproject.toml conftest.py \
	benchmarks csrc examples tests torch_splitting $(1) && rm -f $(1)/torch_splitting/*.so
CPU_ONLY := TORCH_SPLITTING_NO_CUDA=1 TORCH_SPLITTING_REQUIRE_EXTENSION=1
KERNEL_TESTS := -m extension tests/kernels tests/prox tests/linear tests/solvers/test_lasso.py tests/optim/test_proximal.py

# Python itself leaks by design.
sanitize: $(VENV)/.test
	$(call COPY,build/sanitize)
	cd build/sanitize && $(CPU_ONLY) TORCH_SPLITTING_SANITIZE=1 $(BUILD)
	cd build/sanitize && $(CPU_ONLY) ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
		$(BIN)/python -m pytest -q --capture=sys $(KERNEL_TESTS)

test-clang: $(VENV)/.test
	$(call COPY,build/clang)
	cd build/clang && $(CPU_ONLY) CC=clang CXX=clang++ CXXFLAGS=-Werror CFLAGS=-Werror $(BUILD)
	objdump -d build/clang/torch_splitting/_kernels_cpu*.so | grep -c "vmulps.*ymm"
	cd build/clang && $(CPU_ONLY) $(PYTEST) $(KERNEL_TESTS)

# torch's own libraries stay out of the wheel: they are loaded before it is.
wheel: $(VENV)/.wheel
	rm -rf build/wheel
	$(CPU_ONLY) $(BIN)/python -m build -qq --no-isolation --outdir build/wheel
	$(BIN)/auditwheel repair --exclude "libtorch*" --exclude "libc10*" --wheel-dir build/wheel/portable build/wheel/*.whl
	$(BIN)/abi3audit --strict --summary build/wheel/portable/*.whl
	mkdir -p dist && cp build/wheel/portable/*.whl dist/ && ls dist/*.whl

test-install: $(VENV)/.test wheel
	$(BIN)/python tests/install/check_installs.py build/wheel/portable/*.whl

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

clean:
	rm -rf .venv* build dist site *.egg-info torch_splitting/*.so

$(BIN)/python:
	@echo "Making a virtual environment in $(VENV)."
	@$(PYTHON) -m venv $(VENV)

# This leaves the compiling to the targets, which redo only what has changed.
$(VENV)/.demo $(VENV)/.docs $(VENV)/.wheel: override EXTRAS = $(subst .,,$(@F))
$(VENV)/.demo $(VENV)/.docs $(VENV)/.wheel $(VENV)/.test: setup.cfg | $(BIN)/python
	@echo "Installing $(TORCH). It is large, so the first time this takes a few minutes."
	@$(BIN)/python -m pip install --quiet "$(TORCH)" "setuptools>=77" ninja
	@echo "Installing torch_splitting[$(EXTRAS)]."
	@TORCH_SPLITTING_NO_EXTENSION=1 $(BIN)/python -m pip install --quiet --no-build-isolation "$(TORCH)" -e ".[$(EXTRAS)]"
	@touch $@
