PYTHON ?= python3
BIN := .venv/bin
# Node comes from the dev extra. It only checks the review page's script.
REVIEW := sleepfc_jax/review
NPM := PATH="$(CURDIR)/$(BIN):$$PATH" npm --prefix $(REVIEW)
KERNELS := $(wildcard sleepfc_jax/models/layers/kernels/*.cc)
# The first source includes the others, so that XLA's large headers are read only once.
CLANG_FLAGS = -std=c++17 -Wall -Wextra -march=native $(addprefix -include ,$(wordlist 2,$(words $(KERNELS)),$(KERNELS))) \
	-isystem "$$($(BIN)/python -c 'import jax; print(jax.ffi.include_dir())')"

PYTEST := pytest --numprocesses 2 --dist loadfile

.PHONY: demo docs lint quick test test-all test-oldest

demo: .venv/.installed
	$(BIN)/python launch/train.py --config configs/demo.py --workdir runs/demo

# Any warning fails it, such as a broken link or a public name without a docstring.
docs: .venv/.installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site

# The linters use the core that would wait while the tests' first model is compiled.
test: .venv/.installed-dev $(REVIEW)/node_modules/.installed
	$(MAKE) --jobs 2 quick lint

quick:
	$(BIN)/$(PYTEST) -m "not slow"

lint:
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(NPM) test --silent
	$(BIN)/clang-format --dry-run --Werror $(KERNELS) $(wildcard sleepfc_jax/models/layers/kernels/*.h)

# Everything. With --old-file=test, it is only what `test` leaves out.
test-all: test docs
	$(BIN)/clang-tidy --quiet $(firstword $(KERNELS)) -- $(CLANG_FLAGS)
	$(BIN)/$(PYTEST) -m slow

# The tests alone, with each dependency at its lower bound.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^install_requires/,/^$$/s/>=\([0-9]\)/==\1/p' setup.cfg > .venv-oldest/bounds.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/bounds.txt --editable '.[test]'
	.venv-oldest/bin/$(PYTEST)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-dev: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/.installed

$(REVIEW)/node_modules/.installed: $(REVIEW)/package-lock.json | .venv/.installed-dev
	$(NPM) ci --silent --ignore-scripts
	touch $@
