# Each target installs what it needs in a virtual environment, .venv by default.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNEL_SOURCES := $(shell find cpp -type f) src/bvi/include/bvi.h
SANITIZED_DIRECTORY := $(abspath $(VENV))/sanitized
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4

# The tests whose outcome can depend on round-off, and so on the SIMD build.
NUMERICAL_TESTS := $(addprefix tests/,ipm linalg problems reductions methods solve analysis model \
	formats examples)

.PHONY: demo test test-simd lint sanitize docs bench

demo: $(VENV)/built
	$(BIN)/bvi demo

test: $(VENV)/built $(VENV)/group-test
	$(PYTEST) $(TESTS)

# `make test` covers the widest build that this CPU supports, and this target covers the others.
test-simd: $(VENV)/built $(VENV)/group-test
	builds=$$($(BIN)/python -c "from bvi._native import find_available_builds; \
	print(*find_available_builds()[:-1])") && for build in $$builds; do \
	echo "BVI_SIMD=$$build" && BVI_SIMD=$$build $(PYTEST) $(or $(TESTS),$(NUMERICAL_TESTS)) \
	|| exit; done

lint: $(VENV)/built $(VENV)/group-test $(VENV)/group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	@$(BIN)/clang-format --dry-run -Werror $(KERNEL_SOURCES) $(wildcard bench/*.cpp)

# This needs Linux and GCC. Python is not instrumented, so the sanitizers' libraries are preloaded.
sanitize: $(VENV)/built-sanitized $(VENV)/group-test
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 PYTHONPATH=$(SANITIZED_DIRECTORY) \
	$(PYTEST) --capture=sys $(TESTS)

docs: $(VENV)/built $(VENV)/group-docs
	$(BIN)/sphinx-build -q -W --keep-going docs build/docs
	@echo "The manual is in build/docs/index.html."

# OSQP is installed only if it has a wheel for this Python. The benchmarks say if it did not run.
bench: $(VENV)/built $(VENV)/group-bench
	@$(BIN)/pip install -q --only-binary :all: --group osqp 2>/dev/null || true
	$(BIN)/python -m bench.run $(SECTIONS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/built: pyproject.toml setup.py $(KERNEL_SOURCES) | $(BIN)/python
	@echo "Compiling the kernels, which takes a few minutes."
	$(BIN)/pip install -q -e .
	@touch $@

$(VENV)/built-sanitized: pyproject.toml setup.py $(KERNEL_SOURCES) \
		$(shell find src/bvi -name '*.py') | $(VENV)/built
	BVI_SANITIZE=1 $(BIN)/pip install -q --no-deps --upgrade --target $(SANITIZED_DIRECTORY) .
	@touch $@

$(VENV)/group-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q --group $*
	@touch $@
