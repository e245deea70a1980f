PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install demo test test-slow lint

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[test,lint,notebooks]"
	touch $@

demo: install
	$(BIN)/carrierzoo compare blind-cfo --out demo.html

test: install
	$(BIN)/pytest -n 2 --dist loadfile $(TESTS)

test-slow: install
	$(BIN)/pytest -n 2 -m slow $(TESTS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
