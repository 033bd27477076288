# Two images: `agent` holds no solver, and `coordinator` holds all of varmesh.
# The base needs Python 3.11 or later, with venv. deploy/base-image.sh makes one without a registry.
ARG BASE_IMAGE=python:3.12-slim

FROM ${BASE_IMAGE} AS base
ENV PATH=/opt/varmesh/bin:$PATH PYTHONUNBUFFERED=1
# The coordinator leaves its invitation here, as whichever user it runs.
RUN mkdir -m 777 /keys

# Libraries come before the source, so that a change of code installs none of them again.
FROM base AS libraries
ARG PIP_INDEX_URL
ENV INSTALL="/opt/pip/bin/pip --python /opt/varmesh install -c /source/constraints.txt" \
    PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
COPY pyproject.toml constraints.txt /source/
RUN python3 -m venv /opt/pip \
    && python3 -m venv --without-pip /opt/varmesh \
    && $INSTALL click msgspec pyzmq

FROM libraries AS package
# Packages with algorithms of a user's own, which agents and coordinator both need.
ARG ALGORITHM_PACKAGES
COPY . /source
RUN $INSTALL --no-deps /source $ALGORITHM_PACKAGES

FROM base AS agent
ENTRYPOINT ["varmesh"]
COPY --from=package /opt/varmesh /opt/varmesh
# The official base has no compiled library, and every container would compile its part again.
RUN varmesh agent --help > /dev/null && python3 -c "import encodings.idna"
USER 65534:65534

# The large layer comes late, since on some engines a step takes longer the more files there are.
FROM libraries AS coordinator
ARG PIP_INDEX_URL
# `pandapower` lets the coordinator read pandapower grids.
ARG EXTRA_PACKAGES
WORKDIR /work
ENTRYPOINT ["sh", "/usr/local/bin/as-owner", "varmesh"]
COPY deploy/as-owner.sh /usr/local/bin/as-owner
RUN python3 -c "import tomllib; project = tomllib.load(open('/source/pyproject.toml', 'rb')); \
print(*project['project']['dependencies'], sep='\n')" > /source/requirements.txt \
    && $INSTALL --no-compile -r /source/requirements.txt $EXTRA_PACKAGES
COPY --from=package /opt/varmesh /opt/varmesh
# One run tries the image, and compiles the small part of the libraries that is used.
RUN varmesh run case1 --engine sim --algorithm sweep --dashboard --out /tmp/trial && rm -r /tmp/trial
