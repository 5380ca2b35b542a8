PYTHON ?= python3
BIN := .venv/bin
# Half of pip's time would go on compiling modules that are never imported. Importing compiles the
# rest, provided that Python may write its bytecode.
unexport PYTHONDONTWRITEBYTECODE
PIP := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt

.PHONY: install demo test test-slow test-cluster test-gpu lint docs

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) --editable .
	$(BIN)/python -c "import mixmix.experiments.text.text_comparison, mixmix.experiments.tables.table_comparison, mixmix.report"
	touch $@

.venv/installed-dev: .venv/installed
	$(PIP) --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/mixmix train --config markov.yaml

test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m "not slow"

test-slow: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m slow

# DeepSpeed is kept apart, since transformers would import it in every other test.
.venv/deepspeed: .venv/installed-dev tests/cluster/requirements.txt
	DS_ACCELERATOR=cpu $(PIP) --upgrade --no-deps --no-build-isolation --target $@ -r tests/cluster/requirements.txt
	touch $@

# s3fs is kept apart too, since it needs an older dateutil than the other tests run with.
.venv/ray-s3: .venv/installed-dev
	$(PIP) --upgrade --target $@ ray s3fs
	touch $@

test-cluster: .venv/deepspeed .venv/ray-s3
	PYTHONPATH=$(abspath .venv/deepspeed):$(abspath .venv/ray-s3) $(BIN)/python -m pytest tests/cluster

# Nothing is downloaded: the ZeRO rows are skipped unless .venv/deepspeed exists.
test-gpu: .venv/installed-dev
	PYTHONPATH=$(abspath tests):$(abspath .venv/deepspeed) $(BIN)/python tests/cluster/on_gpus.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/python scripts/reference.py
