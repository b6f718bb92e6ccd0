PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
DEBIAN_PACKAGES = cmake g++ libopenblas-dev libopenmpi-dev libsuitesparse-dev openmpi-bin pkg-config

.PHONY: demo test lint dune system-packages

demo: $(VENV)/.product
	$(BIN)/python -m ddfem_app.run poisson

# One thread a process: the tests already run side by side.
test: $(VENV)/.tools
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal $(TESTS)

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p ddfem_app

dune: $(VENV)/.dune
	$(BIN)/python -m ddfem_app.solvers.dune

# Installs as root, or through a sudo that needs no password. Otherwise it says what is missing.
system-packages:
	@if ! command -v apt-get >/dev/null; then \
	    echo "Dune needs a C++20 compiler, CMake, pkg-config, MPI, BLAS and SuiteSparse; going on as if they are here."; \
	elif [ "$$(dpkg-query -W -f '$${db:Status-Status}\n' $(DEBIAN_PACKAGES) 2>&1 | sort -u)" != installed ]; then \
	    if [ "$$(id -u)" = 0 ]; then as=env; elif sudo -n true 2>/dev/null; then as="sudo env"; else \
	        echo "Dune needs system packages. Run this, then make dune again:"; \
	        echo "    sudo apt-get install $(DEBIAN_PACKAGES)"; \
	        echo "If they come from elsewhere, as on a cluster, run: make dune SYSTEM="; \
	        exit 1; \
	    fi; \
	    $$as apt-get update -qq && $$as DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $(DEBIAN_PACKAGES); \
	fi

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("ddfem-app needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e .
	@touch $@

$(VENV)/.tools: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e '.[dev]'
	@touch $@

SYSTEM ?= system-packages
$(VENV)/.dune: pyproject.toml | $(BIN)/python $(SYSTEM)
	@echo "Building Dune from source, which takes 5 to 10 minutes"
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m pip install -q -e '.[dune]'
	@touch $@
