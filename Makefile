PYTHON ?= python3
BIN := .venv/bin
# Even on two cores: tests of live nodes mostly wait.
WORKERS := --numprocesses 3 --dist worksteal

# The tests start hundreds of processes, each of which would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test lint lowest

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pairlock needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[plot,test,lint]'
	$(BIN)/python -m compileall -q pairlock
	touch $@

demo: install
	$(BIN)/pairlock demo

test: install
	$(BIN)/pytest $(WORKERS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --platform linux
	$(BIN)/mypy --platform darwin
	$(BIN)/mypy --platform win32
	$(BIN)/lint-imports

FLOORS := import tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	print(*(need.replace(">=", "==") for need in project["dependencies"] + project["optional-dependencies"]["plot"] if ";" not in need))

lowest:
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python -m pip install --quiet --editable '.[plot,test]' $$($(PYTHON) -c '$(FLOORS)')
	.venv-lowest/bin/pytest $(WORKERS)
