# Written by `sensemble deploy`. The base image needs python3, 3.11 or later, with venv.
ARG BASE_IMAGE=python:3.12-slim

# The dependencies get a layer of their own, which no other change to the source rebuilds.
FROM ${BASE_IMAGE} AS requirements
COPY ./pyproject.toml /
RUN python3 -c 'import tomllib; keys = tomllib.load(open("/pyproject.toml", "rb"))["project"]; \
print(*keys["dependencies"], sep=chr(10))' > /requirements.txt

# What has no wheel for this machine, as ObsPy has none for ARM64, is compiled in this stage alone.
FROM ${BASE_IMAGE} AS dependencies
ENV PIP_NO_CACHE_DIR=1
COPY --from=requirements /requirements.txt /
RUN python3 -m venv /opt/sensemble
RUN /opt/sensemble/bin/pip install --only-binary :all: --requirement /requirements.txt || { \
    if [ "$(command -v python3)" = /usr/bin/python3 ]; then headers=python3-dev; fi; \
    apt-get update && apt-get install --yes --no-install-recommends gcc g++ libc6-dev $headers && \
    /opt/sensemble/bin/pip install --prefer-binary --requirement /requirements.txt; }

FROM ${BASE_IMAGE}
ENV PATH=/opt/sensemble/bin:$PATH PIP_NO_CACHE_DIR=1 PYTHONUNBUFFERED=1
COPY --from=dependencies /opt/sensemble /opt/sensemble
COPY . /source
# A wheel beside the source is an extension: a package with its own detector, scheme or solver.
RUN find /source -maxdepth 1 -name '*.whl' -print0 | \
    xargs -0 pip install "/source" && rm -rf /source
ENV HOME=/tmp
USER 10001:10001
ENTRYPOINT ["sensemble"]
