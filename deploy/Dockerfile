# One image for the driver, the scheduler and the workers. From the root of a clone:
#   docker build -f deploy/Dockerfile -t lab/mwcr:0.1 .
# BASE needs Python 3.11 or later, with venv.
ARG BASE=python:3.11-slim

FROM ${BASE} AS build
COPY scripts/requirements.txt /source/
RUN python3 -m venv /opt/mwcr \
 && /opt/mwcr/bin/pip install --no-cache-dir -r /source/requirements.txt
COPY pyproject.toml README.md LICENSE /source/
COPY mwcr_dask /source/mwcr_dask
RUN /opt/mwcr/bin/pip install --no-cache-dir --no-deps /source

FROM ${BASE}
COPY --from=build /opt/mwcr /opt/mwcr
# /tmp is the one folder that a pod can write to, so the kernels' cache goes there.
ENV PATH=/opt/mwcr/bin:/usr/local/bin:/usr/bin:/bin HOME=/tmp PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /tmp
CMD ["mwcr", "--help"]
