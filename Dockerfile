FROM python:3.12-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY adapter adapter
COPY mapping mapping
COPY encodings encodings
COPY fhir_fixtures fhir_fixtures
ENV PIP_CONSTRAINT=constraints.txt \
    PIP_BUILD_CONSTRAINT=constraints.txt
RUN python -m venv /opt/prenota \
    && /opt/prenota/bin/pip install --no-cache-dir ".[postgresql,mysql]"

FROM python:3.12-slim
COPY --from=build /opt/prenota /opt/prenota
RUN useradd --uid 10001 --no-create-home prenota && install -d -o prenota /data
ENV PATH=/opt/prenota/bin:$PATH \
    PRENOTA_HOST=0.0.0.0
USER 10001
# The signing key, and the SQLite database when there is no other.
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --start-period=30s \
    CMD ["python", "-c", "import os, urllib.request as r; r.urlopen('http://127.0.0.1:%s/healthz' % os.getenv('PRENOTA_PORT', 8000))"]
ENTRYPOINT ["prenota"]
CMD ["serve"]
