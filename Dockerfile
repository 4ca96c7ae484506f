# Written by `sensemble deploy`. The base image needs python3, 3.11 or later, with venv.
ARG BASE_IMAGE=python:3.12-slim

FROM ${BASE_IMAGE} AS build
COPY . /source
RUN python3 -m venv /opt/sensemble \
    && /opt/sensemble/bin/pip install --no-cache-dir "/source"

FROM ${BASE_IMAGE}
COPY --from=build /opt/sensemble /opt/sensemble
ENV PATH=/opt/sensemble/bin:$PATH HOME=/tmp PYTHONUNBUFFERED=1
USER 10001:10001
ENTRYPOINT ["sensemble"]
