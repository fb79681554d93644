VENV ?= .venv
CORES = $(shell env -u OMP_NUM_THREADS nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)
RANKS ?= $(shell n=$(CORES); echo $$((n < 8 ? n : 8)))
PEERS ?= $(VENV)/peers
DOLFINX ?= 0.10 0.11

BASE_PYTHON = python=$$(scripts/find-python "$(VENV)") && "$$python"
ACTIVATE = . "$(VENV)/bin/activate" &&

.PHONY: help setup demo test lint peers bench lock check-install check-image check-debian \
	check-conda

help: ## list the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-14s %s\n", $$1, $$2 }' Makefile

setup: ## make .venv from the pinned versions, or bring it up to date
	@$(BASE_PYTHON) scripts/make_venv.py "$(VENV)"

# Open MPI counts physical cores only, and refuses more ranks than that unless told.
demo bench: export OMPI_MCA_rmaps_base_oversubscribe = 1
demo bench: export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe
demo: setup ## run the 3D demo on every core, at most 8
	$(ACTIVATE) mpirun -n $(RANKS) python demos/poisson3d.py $(ARGS)

test: setup ## run the tests
	$(ACTIVATE) RANKS=$(RANKS) scripts/run-tests $(ARGS)

lint: setup ## run ruff, mypy and import-linter
	$(ACTIVATE) ruff check . && ruff format --check . && mypy && mypy scripts && lint-imports

peers: setup ## install dolfinx-adjoint, skglm, SCIP and Gmsh, for the benchmarks alone
	$(ACTIVATE) python -m pip install gmsh==4.15.2  # --target would leave out its library
	$(ACTIVATE) python -m pip install --no-deps --upgrade --target "$(PEERS)" -r benchmarks/requirements.txt

bench: peers ## run the benchmarks
	$(ACTIVATE) PYTHONPATH="$(PEERS)$${PYTHONPATH:+:$$PYTHONPATH}" python benchmarks/run.py $(ARGS)

lock: ## regenerate requirements/ from pyproject.toml (needs uv)
	@$(BASE_PYTHON) scripts/lock.py $(ARGS)

check-install: setup ## install from a wheel and from git, and solve on two ranks
	$(ACTIVATE) scripts/check-install

check-image: setup ## build and run the Docker image with buildah (needs root)
	$(ACTIVATE) scripts/check-image

check-debian: setup ## run the tests on Debian 13's own DOLFINx and Open MPI (needs root)
	$(ACTIVATE) RANKS=$(RANKS) scripts/check-debian $(ARGS)

check-conda: ## run the tests on conda-forge's DOLFINx 0.10 and 0.11, or on DOLFINX=version
	DOLFINX="$(DOLFINX)" RANKS=$(RANKS) scripts/check-conda $(ARGS)
