PYTHON ?= python3
PYTHON313 ?= python3.13
BIN := .venv/bin
LOCK := $(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate
QUICK := not bigquery and not install and not long and not postgres and not mysql and not cluster

.PHONY: demo test test-long test-postgres test-mysql test-cluster test-bigquery test-install lint generate bench lock

demo: .venv/installed
	$(BIN)/ampfill demo

test: .venv/installed-dev
	$(BIN)/pytest -n 2 -m "$(QUICK)"

test-long: .venv/installed-dev
	$(BIN)/pytest -n 2 -m "long or ($(QUICK))" --beam

test-postgres: .venv/installed-dev
	$(BIN)/pytest -m postgres

test-mysql: .venv/installed-dev
	$(BIN)/pytest -m mysql

test-cluster: .venv/installed-dev .cluster/jars/fetched .cluster/venv/installed
	.cluster/venv/bin/pip install --quiet --no-deps --force-reinstall .
	unshare -rn $(BIN)/python -m tests.cluster.on_loopback $(BIN)/pytest -m cluster tests/cluster

test-bigquery: .venv/installed-dev .venv-bigquery/installed
	$(BIN)/pytest -m bigquery

test-install: .venv/installed-dev
	$(BIN)/pytest -m install

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

generate: .venv/installed
	$(BIN)/python -m ampfill.pipeline.config.reference

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks.run $(SUITES)

lock: .venv/installed-dev
	$(LOCK) --all-extras setup.py requirements.in -o requirements.txt
	$(LOCK) requirements-dev.in --override tests/emulators/overrides.txt -o requirements-dev.txt

.venv/installed: requirements.txt setup.py
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("ampfill needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-deps -r requirements.txt
	$(BIN)/pip install --quiet --no-deps -e .
	touch $@

.venv/installed-dev: .venv/installed requirements-dev.txt
	$(BIN)/pip install --quiet --no-deps -r requirements-dev.txt
	touch $@

.cluster/jars/fetched: tests/cluster/pom.xml
	rm -rf .cluster/jars
	mvn --quiet --batch-mode -f $< dependency:copy-dependencies -DoutputDirectory=$(CURDIR)/.cluster/jars
	touch $@

.cluster/venv/installed: requirements.txt .venv/installed-dev
	$(PYTHON) -m venv .cluster/venv
	.cluster/venv/bin/pip install --quiet --no-deps -r $<
	touch $@

# The emulator needs Python 3.13, and a DuckDB older than it asks for (hence --no-deps).
.venv-bigquery/installed: tests/emulators/requirements-bigquery.txt
	$(PYTHON313) -m venv .venv-bigquery
	.venv-bigquery/bin/pip install --quiet --no-deps -r $<
	touch $@
