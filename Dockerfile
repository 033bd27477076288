# Two images: `agent` holds no solver, and `coordinator` holds all of varmesh.
# The base needs Python 3.11 or later, with venv. deploy/base-image.sh makes one without a registry.
ARG BASE_IMAGE=python:3.12-slim

FROM ${BASE_IMAGE} AS base
ENV PATH=/opt/varmesh/bin:$PATH PYTHONUNBUFFERED=1
# The coordinator leaves its invitation here, as whichever user it runs.
RUN mkdir -m 777 /keys

# Libraries come before the source, so that a change of code installs none of them again.
FROM base AS build
ARG PIP_INDEX_URL
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source
COPY pyproject.toml constraints.tx[t] ./
RUN touch constraints.txt \
    && python3 -m venv /opt/tools \
    && python3 -m venv --without-pip /opt/varmesh \
    && /opt/tools/bin/pip --python /opt/varmesh install -c constraints.txt click msgpack pyzmq

FROM build AS wheel
COPY . .
RUN /opt/tools/bin/pip wheel --no-deps --wheel-dir /wheel .

FROM build AS agent-build
COPY --from=wheel /wheel /wheel
RUN /opt/tools/bin/pip --python /opt/varmesh install --no-deps /wheel/*.whl

FROM base AS agent
COPY --from=agent-build /opt/varmesh /opt/varmesh
USER 65534:65534
ENTRYPOINT ["varmesh"]

FROM build AS solvers
# `pandapower` lets the coordinator read pandapower grids.
ARG EXTRA_PACKAGES=""
RUN python3 -c "import tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
print(*project['dependencies'], sep='\n')" > requirements.txt \
    && /opt/tools/bin/pip --python /opt/varmesh install -c constraints.txt -r requirements.txt \
    $EXTRA_PACKAGES

FROM base AS coordinator
COPY --from=solvers /opt/varmesh /opt/varmesh
COPY --from=agent-build /opt/varmesh /opt/varmesh
COPY deploy/as-owner.sh /usr/local/bin/as-owner
ENV HOME=/tmp
WORKDIR /work
ENTRYPOINT ["sh", "/usr/local/bin/as-owner", "varmesh"]
