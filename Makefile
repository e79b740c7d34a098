# Every target but gpu sets up its own environment. Override as in `make test PYTHON=python3.12 TORCH=torch==2.6.0`.
PYTHON ?= python3
TORCH ?= torch==2.13.0
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal
DEVICE ?= cuda
OUTPUT ?= results/gpu

.PHONY: demo test test-slow lint docs api extras gpu

demo: $(VENV)/.library
	$(BIN)/torchl1l2 demo

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

api: $(VENV)/.dev
	$(BIN)/python docs/api_page.py

# Installs nothing, so that it needs no network: it uses .venv if that has been set up, and else PYTHON.
# The race runs even if a test has failed.
GPU_PYTHON ?= $(if $(wildcard $(VENV)/.library),$(BIN)/python,$(PYTHON))
gpu:
	$(GPU_PYTHON) -c "import torch; torch.ones(1, device='$(DEVICE)')"
	mkdir -p $(OUTPUT)
	if $(GPU_PYTHON) -c "import pytest" 2>/dev/null; then \
		DEVICE=$(DEVICE) $(GPU_PYTHON) -m pytest tests/gpu -rfs --tb=short --junitxml=$(OUTPUT)/tests.xml; \
	else echo "Skipped the tests: they need pytest."; fi; \
	tests=$$?; $(GPU_PYTHON) -m benchmarks.gpu --device $(DEVICE) --output $(OUTPUT) && exit $$tests

# deepinv needs the torchvision that matches torch, so it and the benchmarks' peers get their own environment.
# adelie asks for NumPy 1, which PyLops refuses, but runs on NumPy 2. The extra has its other dependencies.
extras:
	$(PYTHON) -m venv .venv-extras
	.venv-extras/bin/pip install --quiet --editable ".[test,deepinv,benchmarks]"
	.venv-extras/bin/pip install --quiet --no-deps adelie
	.venv-extras/bin/pytest tests/test_deepinv.py tests/benchmarks

# Editable, because the source folder would shadow any other install when Python starts here.
$(VENV)/.library: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet "$(TORCH)" --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.library
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
