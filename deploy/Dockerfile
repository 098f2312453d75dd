# One image for the driver, the scheduler and the workers. From the root of the checkout:
#   docker build -f deploy/Dockerfile -t dsub:0.1.0 .
FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /src/
COPY dsub /src/dsub
RUN pip install --no-cache-dir "/src[s3]" && rm -r /src && useradd --create-home --uid 1000 dsub

USER 1000
WORKDIR /home/dsub
# Small fits compile the kernels, so that a container on the same kind of CPU need not.
ENV NUMBA_CACHE_DIR=/home/dsub/.cache/numba
COPY deploy/compile.py .
RUN python compile.py

CMD ["dsub", "--help"]
