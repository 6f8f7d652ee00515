PYTHON ?= python3
# smoke, quick or paper. Without one, the book draws from the stored run.
PRESET ?=
# Further flags for ris-siso, such as ARGS="--recompute --workers 4".
ARGS ?=
# Without a browser, or if you leave this empty, nbval runs the notebooks and no book is built.
BROWSER_TEST ?= $(if $(shell command -v chromium || command -v chromium-browser),tests/book/build/test_book.py)
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
READY := .venv/.installed
# The range of requires-python in pyproject.toml. It is checked before anything is installed.
SUPPORTED = $(shell $(PYTHON) -c "import sys; print('yes' if (3, 11) <= sys.version_info[:2] <= (3, 14) else '')")
UNSUPPORTED = $(PYTHON) is not Python 3.11 to 3.14, which the pinned packages need. Get one of those, from python.org \
	or with `uv python install 3.14`, and name it, as in `$(strip make $(MAKECMDGOALS)) PYTHON=python3.14`
# The notebooks get no store, so that what they compute tests today's code. Two processes fill the cores, so a sweep
# starts workers only where a test asks for them.
TESTING := RIS_SISO_STORE= LOKY_MAX_CPU_COUNT=1 OPENBLAS_NUM_THREADS=1
PYTEST := $(TESTING) $(BIN)/pytest -q -n 2
BY_FILE := --dist loadfile --no-loadscope-reorder

.PHONY: book test lint bench results

book: $(READY)
	@$(BIN)/ris-siso book $(if $(PRESET),--preset $(PRESET)) $(ARGS)

# The unit tests come first, so that a failure shows before any notebook runs. Each notebook runs once, with its
# defaults and its claims, whether for nbval or for the book.
test: $(READY)
	$(BIN)/python -m compileall -q ris_siso
	$(PYTEST) $(BY_FILE) tests --ignore tests/book/build/test_book.py
ifeq ($(BROWSER_TEST),)
	$(PYTEST) $(BY_FILE) --nbval-lax --nbval-current-env $(sort $(wildcard notebooks/*.ipynb))
else
	rm -rf _build/test
	$(TESTING) $(BIN)/ris-siso book --out _build/test
	RIS_SISO_BOOK=_build/test/html $(PYTEST) $(BROWSER_TEST)
endif

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

bench: $(READY)
	@$(BIN)/python benchmarks/speed.py $(ARGS)

results: $(READY)
	@$(BIN)/ris-siso results $(ARGS)

$(READY): requirements.txt pyproject.toml
	$(if $(SUPPORTED),,$(error $(UNSUPPORTED)))
	@echo "Installing the pinned requirements into .venv (once; a few minutes)"
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --requirement requirements.txt
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	@touch $@
