# Build from the top of the checkout:  docker build -f docker/Dockerfile -t sdg_dolfinx .
# The base must have DOLFINx 0.9 to 0.11 with real scalars, a C compiler, and a python3 that pip may install into.
ARG BASE=docker.io/dolfinx/dolfinx:v0.11.0
FROM ${BASE}

USER root
WORKDIR /sdg
COPY pyproject.toml README.md LICENSE ./
COPY sdg_dolfinx sdg_dolfinx
# The base's PATH and PYTHONPATH lead to DOLFINx, so both stay as they are. pip adds only what is missing.
RUN python3 -m pip install --no-cache-dir ".[test]" && rm -rf build sdg_dolfinx sdg_dolfinx.egg-info

COPY Makefile ./
COPY demos demos
COPY docs docs
COPY tests tests
RUN useradd --create-home --uid 1500 sdg && install -d -m 1777 results

# Caches go to /tmp, so that any user can run the image: `docker run --user`, and Apptainer.
ENV XDG_CACHE_HOME=/tmp/cache \
    MPLCONFIGDIR=/tmp/cache/matplotlib \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    OMPI_MCA_rmaps_base_oversubscribe=1 \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe \
    RANKS=2 \
    DEMO=circle.py

USER sdg
ENTRYPOINT []
CMD ["sh", "-c", "exec mpirun -n $RANKS python3 /sdg/demos/$DEMO"]
