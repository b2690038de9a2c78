# `make demo` and `make test` do all their own set-up; see docs/installation.md.

PYTHON ?= python3
RANKS ?= 2
TEST_RANKS ?= 1 2 3
# Empty: use $(PYTHON) as it is, with the package installed already.
VENV ?= .venv

ifdef VENV
# The environment's own mpirun, if it has one, comes first.
export PATH := $(abspath $(VENV))/bin:$(PATH)
RUN := $(abspath $(VENV))/bin/python
READY := $(VENV)/.ready
else
RUN := $(PYTHON)
endif

# One thread per rank. With more ranks than cores, Open MPI must not refuse.
export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe

.PHONY: demo test test-all lint api check-install check-image

demo: $(READY)
	mpirun -n $(RANKS) $(RUN) demos/circle.py

# One rank's tests run as two halves side by side.
# With `-m mpi4py`, a failure on one rank ends all of them. MPICH must not spin while ranks share a core.
test: export MPIR_CVAR_CH4_PROGRESS_THROTTLE ?= 1
test: export MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT ?= 200
test: $(READY)
	@set -e; for ranks in $(TEST_RANKS); do \
		echo "== $$ranks rank(s)"; \
		if [ $$ranks = 1 ]; then \
			$(RUN) -m pytest -q --half 1 $(TEST_FLAGS) & \
			$(RUN) -m pytest -q --half 2 $(TEST_FLAGS) || { wait; exit 1; }; \
			wait $$!; \
		else mpirun -n $$ranks $(RUN) -m mpi4py -m pytest -q -x $(TEST_FLAGS); fi; \
	done

test-all:
	$(MAKE) test TEST_FLAGS=--everything
	$(MAKE) test TEST_FLAGS="--everything --triangles"

lint: $(READY)
	$(RUN) -m pip install --quiet --editable '.[lint]'
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

api: $(READY)
	$(RUN) docs/make_api.py > docs/api.md

check-install: $(READY)
	.ci/check-install

check-image:
	docker/check

$(VENV)/.ready: pyproject.toml $(wildcard .ci/environment.py)
	$(PYTHON) .ci/environment.py $(VENV)
	@touch $@
