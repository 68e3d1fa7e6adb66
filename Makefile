PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
# Where to get torch, if not from PyPI, whose build for Linux brings gigabytes of CUDA. See docs/install.md.
TORCH_INDEX ?=
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint $(CONSTRAINTS)

.DELETE_ON_ERROR:
.PHONY: demo test test-lowest mutation lint docs bench

demo: $(VENV)/.demo  ## Train on Tennessee Eastman, detect a fault, and say where the report is
	$(BIN)/nbtorch train data=tep out=runs/demo/train overwrite=true
	$(BIN)/nbtorch detect ckpt=runs/demo/train/model.ckpt data=tep data.fault=4 out=runs/demo/detect overwrite=true
	@echo "Open $(CURDIR)/runs/demo/detect/report.html"

test: $(VENV)/.dev  ## Run the tests, the examples in the docs and the notebooks
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

test-lowest: build/lowest.txt  ## The same, in .venv-lowest, with the oldest versions that pyproject.toml allows
	$(MAKE) test VENV=.venv-lowest CONSTRAINTS=$<

mutation: $(VENV)/.dev  ## Count how many of 150 small changes to the source the tests notice; about an hour
	$(BIN)/python scripts/mutate.py

lint: $(VENV)/.dev  ## Check style, format and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev  ## Build the manual in build/site; a broken link or docstring fails
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.bench  ## Measure speed and memory beside the peers
	$(BIN)/python -m benchmarks.speed

build/lowest.txt: pyproject.toml .ci/lowest.py
	@mkdir -p $(@D)
	$(PYTHON) .ci/lowest.py >$@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: EXTRAS := tep
$(VENV)/.dev: EXTRAS := tep,onnx,ray,sql,sweep,docs,dev
$(VENV)/.bench: EXTRAS := bench
$(VENV)/.demo $(VENV)/.dev $(VENV)/.bench: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	@echo "Installing into $(VENV); the first time takes a few minutes."
	$(if $(TORCH_INDEX),$(INSTALL) --no-deps --index-url $(TORCH_INDEX) torch)
	$(INSTALL) --editable ".[$(EXTRAS)]"
	@touch $@
