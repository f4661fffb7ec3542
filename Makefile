PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
OUT ?= runs/quickstart

.PHONY: install run test test-slow test-slurm soak-slurm test-browser lint bench docs reference

install: $(INSTALLED)

$(INSTALLED): requirements.txt setup.cfg
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r requirements.txt -e .
	touch $@

run: $(INSTALLED)
	$(BIN)/rl-platform sweep quickstart --out "$(OUT)"

test: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

test-slow: $(INSTALLED)
	$(BIN)/pytest -q -m slow

# Needs root, and LOCAL_SLURM set to a script that runs a two-node Slurm on this machine.
test-slurm: $(INSTALLED)
	$(if $(LOCAL_SLURM),,$(error Set LOCAL_SLURM to a script that runs a two-node Slurm))
	$(BIN)/pytest -q -m slurm tests/slurm

soak-slurm: $(INSTALLED)
	$(if $(LOCAL_SLURM),,$(error Set LOCAL_SLURM to a script that runs a two-node Slurm))
	$(BIN)/python -m tests.slurm.soak

test-browser: $(INSTALLED)
	$(BIN)/pytest -q -m browser

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Any warning fails the build, a broken link or anchor included.
docs: $(INSTALLED)
	$(BIN)/python -m docs.generate --check
	rm -rf build/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs

reference: $(INSTALLED)
	$(BIN)/python -m docs.generate

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks.speed
