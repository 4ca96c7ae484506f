# Written by `sensemble deploy`. The base image needs python3, 3.11 or later, with venv.
ARG BASE_IMAGE=python:3.12-slim

# The dependencies get a layer of their own, which no other change to the source rebuilds.
FROM ${BASE_IMAGE} AS dependencies
COPY ./pyproject.toml /
RUN python3 -c 'import tomllib; keys = tomllib.load(open("/pyproject.toml", "rb")); \
print(*keys["project"]["dependencies"], sep=chr(10))' > /requirements.txt

FROM ${BASE_IMAGE}
ENV PATH=/opt/sensemble/bin:$PATH PIP_NO_CACHE_DIR=1 PYTHONUNBUFFERED=1
COPY --from=dependencies /requirements.txt /opt/
RUN python3 -m venv /opt/sensemble && pip install --requirement /opt/requirements.txt
COPY . /source
RUN pip install "/source" && rm -rf /source
ENV HOME=/tmp
USER 10001:10001
ENTRYPOINT ["sensemble"]
