PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
AS_INSTALLED = build/lint
DUNE_PACKAGES = cmake g++ libopenblas-dev libopenmpi-dev libpetsc-real-dev libsuitesparse-dev openmpi-bin pkg-config
GMSH_PACKAGES = libfontconfig1 libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 libxrender1
CAD_PACKAGES = libexpat1 libgl1 libx11-6
BROWSER_PACKAGES = chromium chromium-driver

.PHONY: demo test lint cad dune fitted browser bench system-cad system-dune system-fitted system-browser

demo: $(VENV)/.product
	$(BIN)/python -m ddfem_app.run poisson

# One thread a process: the tests already run side by side. glibc keeps freed arrays for the next.
test: export MALLOC_MMAP_THRESHOLD_ = 256000000
test: export MALLOC_TRIM_THRESHOLD_ = 512000000
test: $(VENV)/.tools
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal $(TESTS)

# Tools that read imports need the folders as an install has them, so they get a copy.
lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@rm -rf $(AS_INSTALLED) && mkdir -p $(AS_INSTALLED) && cp -Rp ddfem_app pyproject.toml $(AS_INSTALLED)
	@cp -Rp problems solvers timesteppers $(AS_INSTALLED)/ddfem_app
	cd $(AS_INSTALLED) && $(abspath $(BIN))/mypy --cache-dir ../../.mypy_cache -p ddfem_app
	cd $(AS_INSTALLED) && $(abspath $(BIN))/lint-imports --no-cache

dune: $(VENV)/.dune
	$(BIN)/python -m ddfem_app.solvers.dune

cad: $(VENV)/.cad

fitted: $(VENV)/.fitted

browser: system-browser

bench: dune cad
	$(BIN)/python benchmarks/run.py $(PARTS)

system-cad: PACKAGES = $(CAD_PACKAGES)
system-dune: PACKAGES = $(DUNE_PACKAGES)
system-fitted: PACKAGES = $(GMSH_PACKAGES)
system-browser: PACKAGES = $(BROWSER_PACKAGES)

# Installs as root, or through a sudo that needs no password. Otherwise it says what is missing.
system-cad system-dune system-fitted system-browser:
	@if ! command -v apt-get >/dev/null; then \
	    echo "Going on as if this system has what Debian calls $(PACKAGES)"; \
	elif [ "$$(dpkg-query -W -f '$${db:Status-Status}\n' $(PACKAGES) 2>&1 | sort -u)" != installed ]; then \
	    if [ "$$(id -u)" = 0 ]; then as=env; elif sudo -n true 2>/dev/null; then as="sudo env"; else \
	        echo "System packages are missing. Run this, then make $(@:system-%=%) again:"; \
	        echo "    sudo apt-get install $(PACKAGES)"; \
	        echo "If they come from elsewhere, as on a cluster, run: make $(@:system-%=%) SYSTEM="; \
	        exit 1; \
	    fi; \
	    $$as apt-get update -qq && $$as DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $(PACKAGES); \
	fi

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("ddfem-app needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e '.[files]'
	@touch $@

$(VENV)/.tools: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[cad,dev,files]'
	@touch $@

SYSTEM ?= yes
$(VENV)/.cad: pyproject.toml | $(BIN)/python $(if $(SYSTEM),system-cad)
	$(BIN)/python -m pip install -q --no-compile -e '.[cad,files]'
	@touch $@

$(VENV)/.fitted: pyproject.toml | $(BIN)/python $(if $(SYSTEM),system-fitted)
	$(BIN)/python -m pip install -q --no-compile -e '.[fitted]'
	@touch $@

# Without pip's cache, each Dune package builds all those below it again.
$(VENV)/.dune: pyproject.toml | $(BIN)/python $(if $(SYSTEM),system-dune)
	@echo "Building Dune from source, which takes 10 minutes or more"
	env -u PIP_NO_CACHE_DIR PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m pip install -q -e '.[dune]'
	@touch $@
