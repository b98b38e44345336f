# The release that the project is tested with. `make TORCH=torch` takes the newest.
TORCH ?= torch==2.13.0
PYTHON ?= python3
VENV := .venv
LOWEST := .venv-lowest
# Arguments for pytest, as in `make test TESTS=tests/cli`.
TESTS :=
BIN := $(VENV)/bin
PYTEST := -m pytest -q -n auto --maxprocesses 4 --dist worksteal $(TESTS)

# Nothing is byte-compiled on installing, so Python must be free to cache the modules that it does import.
unexport PYTHONDONTWRITEBYTECODE

# Installs in the environment of the target. uv is several times quicker than pip, but does not read pip's
# settings, so pip does the work wherever those replace the default index.
INSTALL = $(if $(shell $(@D)/bin/python -m pip config list | grep -E '\.(index-url|no-index)='), \
	$(@D)/bin/python -m pip install --no-compile, $(@D)/bin/uv pip install --python $(@D)) --quiet "$(TORCH)"

.PHONY: demo test test-lowest lint docs

demo: $(VENV)/installed
	$(BIN)/sparsegp demo

test: $(VENV)/installed-dev
	$(BIN)/python $(PYTEST)

test-lowest: $(LOWEST)/installed-lowest
	$(LOWEST)/bin/python $(PYTEST) --ignore tests/test_botorch.py -k "not optimisation"

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# From scratch, since Sphinx does not warn again of a page that it has cached.
docs: $(VENV)/installed-dev
	rm -rf build/site build/doctrees build/jupyter_execute
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/site
	@echo "The site is at build/site/index.html"

# pip fetches torch, because a machine's pip settings often name the build that suits it.
$(VENV)/created $(LOWEST)/created:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile --no-deps "$(TORCH)" uv
	touch $@

$(VENV)/installed: $(VENV)/created pyproject.toml
	$(INSTALL) --editable .
	touch $@

$(VENV)/installed-dev: $(VENV)/created pyproject.toml
	$(INSTALL) --editable ".[dev]"
	touch $@

# The BoTorch of our extra needs a newer GPyTorch, so the tests that need that one are left out.
# A newer pyparsing warns about an old Matplotlib, which the tests would blame on the plots.
$(LOWEST)/installed-lowest: $(LOWEST)/created pyproject.toml .ci/lowest.py
	$(@D)/bin/python .ci/lowest.py > $(@D)/pins.txt
	$(INSTALL) --constraint $(@D)/pins.txt --editable ".[test]" botorch "pyparsing<3.3"
	touch $@
