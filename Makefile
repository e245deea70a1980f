PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install demo test test-more test-slow test-oldest test-docs docs lint bench listing notebooks

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[test,lint,notebooks,docs]"
	touch $@

demo: install
	$(BIN)/carrierzoo compare examples/wander.py:wander --out demo.html

test: install
	$(BIN)/pytest -n 2 --dist loadfile $(TESTS)

test-more: install
	$(BIN)/pytest -n 2 --dist loadfile -m "more and not slow" $(TESTS)

test-slow: install
	$(BIN)/pytest -n 2 -m slow $(TESTS)

test-docs: install
	$(BIN)/pytest -n 2 -m docs $(TESTS)

# With the lowest version of each dependency that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -nE 's/^    "([a-z0-9-]+)>=([0-9.]+).*/\1==\2.*/p' pyproject.toml > .venv-oldest/bounds.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/bounds.txt --editable ".[test]"
	.venv-oldest/bin/pytest -n 2 --dist loadfile -m "not slow and not docs" $(TESTS)

docs: install
	$(BIN)/mkdocs build

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

listing: install
	$(BIN)/python -c "from carrierzoo.cli._models import describe_models as d; \
	open('cli/models.txt', 'w', encoding='utf-8').write(d())"

notebooks: install
	$(BIN)/python notebooks/refresh.py

# The peers are no dependencies, and `particles` needs NumPy 1.
export PEERS ?= .

$(PEERS)/.venv-particles/installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet particles "numpy<2"
	touch $@

$(PEERS)/.venv-peers/installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet cuthbert numba OptiCommPy
	touch $@

# dynestyx needs Python 3.12. With an older one, its row is left out.
$(PEERS)/.venv-dynestyx/installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet dynestyx || rm -r $(@D)/bin
	touch $@

BENCHMARKS ?= best locking guided learning grid methods first_answer survivors wiener growth ofdm slots posterior phase_noise mimo_ofdma coded

bench: install $(PEERS)/.venv-particles/installed $(PEERS)/.venv-peers/installed $(PEERS)/.venv-dynestyx/installed
	for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py || exit; done
