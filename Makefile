PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test s3 heavy browser lint bench crash fuzz
.SILENT:
# Set-up reads nothing from stdin and writes only to stderr: both belong to the protocol's client.
MAKEFLAGS += --no-print-directory
ASIDE := </dev/null >&2
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --editable
# An editable install has no bytecode, and with PYTHONDONTWRITEBYTECODE would never get any.
COMPILE := $(BIN)/python -m compileall -q pbranch persistence

run: $(VENV)/.run
	exec $(BIN)/python -m pbranch

test: $(VENV)/.with-test
	$(COMPILE)
	$(BIN)/python -m pytest --numprocesses=auto --dist=worksteal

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
