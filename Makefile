PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-lowest lint constraints

demo: .venv/.package
	$(BIN)/ckt demo

# The two test processes already use two cores, and BLAS's own threads would only spin.
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# The tests start many processes, each of which would otherwise compile every module that it imports.
CACHED = PYTHONDONTWRITEBYTECODE=

test: .venv/.dev
	$(ONE_THREAD) $(CACHED) $(BIN)/python -m pytest -q -n 2 --dist loadfile

test-lowest: | $(BIN)/python
	$(BIN)/python -m pip install -q uv
	$(BIN)/uv venv -q --clear --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install -q --python .venv/lowest --resolution lowest-direct -e ".[dev]"
	.venv/lowest/bin/python -m pytest -q -n 2 --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Pins the newest versions that pyproject.toml allows. Commit the file once `make test` passes on it.
constraints: | $(BIN)/python
	$(BIN)/python -m pip install -q uv
	$(BIN)/uv pip compile -q pyproject.toml --extra dev --universal --python-version 3.11 --upgrade \
		--no-annotate --custom-compile-command "make constraints" --output-file constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.package: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -c constraints.txt -e ".[dev]"
	touch $@ .venv/.package
