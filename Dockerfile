# Any Debian base with python3 3.11 or newer and its venv module will do.
ARG BASE=python:3.11.14-slim-bookworm

FROM ${BASE} AS build
# To build offline, put every wheel in wheels/ and pass --build-arg PIP_NO_INDEX=1.
ARG PIP_NO_INDEX=0
ENV PIP_FIND_LINKS=/wheels PIP_DISABLE_PIP_VERSION_CHECK=1 PATH=/opt/relaxtrack/bin:$PATH
COPY deploy/constraints.txt wheel[s] /wheels/
RUN python3 -m venv /opt/relaxtrack \
    && pip install --no-cache-dir --only-binary :all: --no-deps --requirement /wheels/constraints.txt
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY service service
RUN pip install --no-cache-dir --no-deps . && pip check && pip uninstall --yes pip setuptools

FROM ${BASE}
LABEL org.opencontainers.image.title="relaxtrack" org.opencontainers.image.licenses="MIT"
RUN groupadd --gid 10001 relaxtrack \
    && useradd --no-log-init --uid 10001 --gid 10001 --home-dir /var/lib/relaxtrack relaxtrack \
    && install -d -o 10001 -g 10001 -m 0750 /var/lib/relaxtrack
COPY --from=build /opt/relaxtrack /opt/relaxtrack
ENV PATH=/opt/relaxtrack/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    OPENBLAS_NUM_THREADS=1 \
    MPLCONFIGDIR=/tmp/matplotlib \
    RELAXTRACK_STATE_DIR=/var/lib/relaxtrack \
    RELAXTRACK_METRICS__HOST=0.0.0.0 \
    RELAXTRACK_METRICS__PORT=9464
USER 10001:10001
VOLUME /var/lib/relaxtrack
EXPOSE 9464
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["python3", "-IS", "-c", \
    "import http.client, os; c = http.client.HTTPConnection('127.0.0.1', int(os.environ['RELAXTRACK_METRICS__PORT'])); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["relaxtrack"]
CMD ["serve", "--config", "/etc/relaxtrack/relaxtrack.toml"]
