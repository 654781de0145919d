FROM python:3.12-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY agent agent
RUN python -m venv /opt/satchel && /opt/satchel/bin/pip install --no-cache-dir '.[msk]'

FROM python:3.12-slim
# LightGBM links to OpenMP.
RUN apt-get update && apt-get install -y --no-install-recommends libgomp1 && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/satchel /opt/satchel
ENV PATH=/opt/satchel/bin:$PATH SATCHEL_METRICS=0.0.0.0:9464
USER 65532:65532
EXPOSE 8080 9464
ENTRYPOINT ["satchel"]
CMD ["--help"]
