PYTHON ?= python3
VENV ?= .venv
SITE ?= site
GPU_VENV ?= .venv-gpu
CUDA ?= cuda
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --dist loadfile --no-loadscope-reorder
# The mathematics, the reading of arguments, and one solve of each kind.
QUICK := tests/linalg tests/matrices tests/globalisation tests/api/test_bad_input.py \
	tests/api/test_minimize.py tests/constraints/test_limits.py tests/constraints/test_projection.py \
	$(addprefix tests/methods/test_,bfgs.py corrected.py invariant.py projective.py sr1.py)

.PHONY: demo test test-more check lint docs benchmark gpu

demo: $(VENV)/has-examples
	$(BIN)/python examples/bootstrap.py

test: $(VENV)/has-examples $(VENV)/has-dev
	$(PYTEST) -m "not slow and not as_users" $(ARGS)

test-more: $(VENV)/has-examples $(VENV)/has-dev
	$(PYTEST) -m "slow and not as_users" $(ARGS)
	$(PYTEST) -m as_users --as-users $(ARGS)

check: lint
	$(PYTEST) --quiet $(QUICK) $(ARGS)

# A warning, such as that of a broken link, is an error.
docs: $(VENV)/has-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env docs $(SITE)

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/has-benchmarks
	$(BIN)/python -m benchmarks.batches $(ARGS)

# Tests and timings on an NVIDIA GPU. CUDA=cuda12 suits an older driver.
gpu:
	@nvidia-smi --list-gpus 2>/dev/null || { echo "No NVIDIA GPU was found here." >&2; exit 1; }
	$(MAKE) VENV=$(GPU_VENV) $(addprefix $(GPU_VENV)/has-,$(CUDA) device)
	$(GPU_VENV)/bin/python -m benchmarks.device $(ARGS)

# One marker for each extra of pyproject.toml that is installed.
$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable ".[$*]"
	@touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
