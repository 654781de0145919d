PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint format schemas kafka

demo: .venv/.run  ## Watch Satchel learn on simulated traffic
	$(BIN)/satchel demo

test: .venv/.test  ## Every test; those on a real Kafka broker need Java 17 and Maven
	$(BIN)/pytest $(ARGS)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/.lint
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

schemas: .venv/.run  ## Write schemas/ again from the models
	$(BIN)/python -m satchel.contract.schemas schemas

kafka:  ## A throw-away broker on 127.0.0.1:9092
	$(PYTHON) tests/support/broker.py

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Satchel needs Python 3.11 or newer: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
