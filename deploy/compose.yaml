# A scheduler, two workers, and a job. From the root of the checkout:
#   python jobs/make_data.py
#   DSUB_USER=$(id -u) docker compose -f deploy/compose.yaml run --build --rm job
#   docker compose -f deploy/compose.yaml down
# Whoever reaches a Dask scheduler can run code on it, so no port is published.

x-dsub: &dsub
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true
  # The owner of the jobs folder, so that the job can write there.
  user: "${DSUB_USER:-1000}"
  environment:
    NUMBA_CACHE_DIR: /tmp/numba
  volumes:
    - ../jobs:/jobs

services:
  scheduler:
    <<: *dsub
    command: [dask, scheduler, --port, "8786"]
  worker:
    <<: *dsub
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "2"]
    depends_on: [scheduler]
    deploy:
      replicas: 2
  job:
    <<: *dsub
    command: [dsub, run, /jobs/daily.toml, --scheduler, "tcp://scheduler:8786"]
    depends_on: [worker]
