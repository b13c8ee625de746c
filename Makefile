PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet -c constraints.txt
IS_RECENT := import sys; sys.exit(sys.version_info < (3, 11))
NEEDS_RECENT := $(PYTHON) -c '$(IS_RECENT)' || { echo "This needs Python 3.11 or newer, but $(PYTHON) \
	is: $$($(PYTHON) --version 2>&1). Install one and name it, as in: make $(MAKECMDGOALS) PYTHON=python3.12" >&2; exit 1; }

# A run's folder is named after the code, so unchanged code resumes and changed code starts anew.
CODE := $(shell cat $$(find maim_torch experiments checkpoints -type f \( -name '*.py' -o -name '*.yaml' -o -name '*.safetensors' \) | sort) | cksum | cut -d' ' -f1)

.PHONY: demo lint quick test docs paper wheel-check

demo: .venv/.installed
	$(BIN)/maim train demo --out runs/demo-$(CODE)/train
	$(BIN)/maim benchmark demo --checkpoint runs/demo-$(CODE)/train/selector.safetensors --out runs/demo-$(CODE)/benchmark
	$(BIN)/maim train phase_noise --out runs/demo-$(CODE)/phase-noise-train
	$(BIN)/maim benchmark phase_noise --checkpoint runs/demo-$(CODE)/phase-noise-train --out runs/demo-$(CODE)/phase-noise-benchmark

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

quick: lint
	$(BIN)/pytest -q -n 2 -m "not slow"

test: lint
	$(BIN)/pytest -q -n 2

docs: .venv/.installed-dev
	$(BIN)/python docs/settings.py
	$(BIN)/sphinx-build --quiet --fresh-env --write-all --fail-on-warning --nitpicky docs site
	@echo "Open site/index.html in a browser."

paper: .venv/.installed
	$(BIN)/python experiments/paper.py --out runs/paper-$(CODE) --figures docs/figures

wheel-check: .venv/.installed-dev
	PYTHON=$(PYTHON) sh .ci/check-wheel

.venv/.installed: pyproject.toml constraints.txt
	@$(BIN)/python -c '$(IS_RECENT)' 2>/dev/null || { $(NEEDS_RECENT); \
		echo "Making a new .venv with $(PYTHON)."; $(PYTHON) -m venv --clear .venv; }
	@test -x $(BIN)/pip || $(BIN)/python -m ensurepip --default-pip
	$(INSTALL) -e '.[fast]'
	touch $@

.venv/.installed-dev: .venv/.installed
	$(INSTALL) -e '.[dev,docs,fast,peers]'
	touch $@
