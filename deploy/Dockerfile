# From the repository's root: docker build -f deploy/Dockerfile -t onlinekrig:local .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY onlinekrig onlinekrig
COPY workers workers
RUN python -m venv /opt/onlinekrig && /opt/onlinekrig/bin/pip install --no-cache-dir ".[geotiff]"

FROM python:3.11-slim
# rasterio's wheel brings GDAL, but takes this library from the system.
RUN apt-get update && apt-get install -y --no-install-recommends libexpat1 && rm -rf /var/lib/apt/lists/*
RUN groupadd --gid 10001 onlinekrig \
    && useradd --uid 10001 --gid 10001 --create-home --shell /usr/sbin/nologin onlinekrig \
    && install -d -o 10001 -g 10001 /data /var/cache/onlinekrig
COPY --from=build /opt/onlinekrig /opt/onlinekrig
ENV PATH=/opt/onlinekrig/bin:$PATH
ENV PYTHONUNBUFFERED=1
ENV NUMBA_CACHE_DIR=/var/cache/onlinekrig
ENV ONLINEKRIG_PORTABLE_KERNELS=1
USER 10001:10001
WORKDIR /home/onlinekrig

# Compiled for each class of processor, as the image may run on another than the builder's.
RUN python -m onlinekrig.warm_up --all-processors

EXPOSE 8000
# This refuses to start without a token.
CMD ["onlinekrig", "serve", "--data", "/data", "--host", "0.0.0.0", "--port", "8000"]
