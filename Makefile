PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Holds what the tests need on other Pythons and platforms.
PLATFORMS := .platforms

.PHONY: run test test-oldest test-newest windows s3 heavy browser lint bench crash fuzz
.SILENT:
.DELETE_ON_ERROR:
# Set-up reads nothing from stdin and writes only to stderr: both belong to the protocol's client.
MAKEFLAGS += --no-print-directory
ASIDE := </dev/null >&2
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check \
	$(addprefix --constraint=,$(PINS)) --editable
# An editable install has no bytecode, and with PYTHONDONTWRITEBYTECODE would never get any.
COMPILE := $(BIN)/python -m compileall -q pbranch persistence
# The overrides keep Wine from downloading Mono and Gecko, editing menus and opening a debugger.
WINE := WINEPREFIX="$(abspath $(PLATFORMS)/wine)" WINEDEBUG=-all \
	WINEDLLOVERRIDES='mscoree,mshtml,winemenubuilder.exe,winedbg.exe=' wine

run: $(VENV)/.run
	exec $(BIN)/python -m pbranch

test: $(VENV)/.with-test
	$(COMPILE)
	$(BIN)/python -m pytest --numprocesses=auto --dist=worksteal $(ARGS)

test-oldest: $(PLATFORMS)/lowest.txt
	python=$$($(PYTHON) .ci/find_python.py oldest) && \
		$(MAKE) test PYTHON="$$python" VENV=$(PLATFORMS)/oldest PINS=$<

test-newest:
	python=$$($(PYTHON) .ci/find_python.py newest) && \
		$(MAKE) test PYTHON="$$python" VENV=$(PLATFORMS)/newest

# The output goes through a pipe, since Python cannot start under Wine if it goes to a file.
windows: SHELL := bash
windows: $(PLATFORMS)/windows/.installed
	set -o pipefail; $(WINE) $(<D)/python.exe -m pytest $(ARGS) </dev/null 2>&1 | cat

s3: $(VENV)/.with-test $(VENV)/.with-test-s3
	PBRANCH_S3=$(or $(S3),moto) $(BIN)/python -m pytest tests/remotes/test_interruptions.py tests/remotes/test_s3_files.py

heavy: $(VENV)/.with-test $(VENV)/.with-heavy
	$(BIN)/python -m pytest -m heavy

browser: $(VENV)/.with-test
	PBRANCH_NEED_BROWSER=1 $(BIN)/python -m pytest tests/render/test_page_in_a_browser.py

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.with-bench
	$(BIN)/python -m pytest benchmarks $(ARGS)

crash: $(VENV)/.with-test
	PBRANCH_KILLS=1000 $(BIN)/python -m pytest tests/storage/test_kill.py

fuzz: $(VENV)/.with-fuzz
	for target in protocol csv node; do \
		$(BIN)/python -m tests.fuzz $$target -max_total_time=$(or $(SECONDS),180) || exit; done

$(VENV)/.run: pyproject.toml
	$(PYTHON) -m venv $(VENV) $(ASIDE)
	$(INSTALL) . $(ASIDE)
	$(COMPILE) $(ASIDE) || true
	touch $@

$(VENV)/.with-%: $(VENV)/.run
	$(INSTALL) '.[$*]' $(ASIDE)
	touch $@

$(PLATFORMS)/lowest.txt: pyproject.toml .ci/lowest_pins.py
	mkdir -p $(@D)
	$(PYTHON) .ci/lowest_pins.py >$@

$(PLATFORMS)/windows/.installed: $(VENV)/.run .ci/install-windows
	.ci/install-windows $(@D) $(BIN)/python
	$(WINE) winecfg -v win10
	touch $@
