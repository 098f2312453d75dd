"""Starting, reaching and stopping whatever computes a job."""

from __future__ import annotations

import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import dask
from dask.base import named_schedulers

from dsub.data.extras import library
from dsub.data.files.paths import reported
from dsub.errors import DsubError
from dsub.jobs.cluster import BATCH, IN_PROCESS, Cluster

if TYPE_CHECKING:
    from distributed import Client


@contextmanager
def scheduled(cluster: Cluster | str) -> Iterator[Client | None]:
    """Within this, `.compute()` runs there. Workers have arrived and have the same dsub."""
    cluster = Cluster(cluster) if isinstance(cluster, str) else cluster
    name = cluster.scheduler
    if name in BATCH and cluster.workers == 0:
        name = "threads"
    with ExitStack() as stack:
        stack.enter_context(stopping_on_signals())
        if name in IN_PROCESS:
            cores = cluster.cores
            if cluster.scheduler in BATCH:
                cores = cluster.driver.cores or cores
            cores = cores or dask.config.get("num_workers", None)
            # Given a name, Dask would first import `distributed` to look for a client.
            get = named_schedulers[name]
            stack.enter_context(dask.config.set(scheduler=get, chunksize=1, num_workers=cores))
            yield None
            return

        from distributed import Client

        from dsub.jobs import batch, workers

        # A table of many parts makes a large graph, and the advice to scatter does not apply.
        stack.enter_context(
            dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"})
        )
        if name == "local":
            client = Client(stack.enter_context(_local(cluster)))
        elif name in BATCH:
            client = Client(stack.enter_context(batch.started(cluster)))
        else:
            client = _connected(cluster)
        stack.enter_context(client)
        workers.await_arrival(client, cluster)
        workers.require_same_dsub(client)
        yield client


@contextmanager
def spark_session(address: str) -> Iterator[Any]:
    """A session at a master or a Connect address. One that this process has is used, and stays."""
    sessions = library("pyspark.sql", "spark", "--spark").SparkSession
    if (active := sessions.getActiveSession()) is not None:
        yield active
        return
    builder = sessions.builder.appName("dsub")
    if address.startswith("local"):
        # Its executors are on this machine, and need no port that others can reach.
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        hosts = dict.fromkeys(["spark.driver.host", "spark.driver.bindAddress"], "127.0.0.1")
        builder = builder.config(map=hosts | {"spark.ui.enabled": "false"})
    builder = builder.remote(address) if address.startswith("sc://") else builder.master(address)
    # What follows a semicolon may be a token.
    failure = f"cannot start Spark at {address.partition(';')[0]}"
    fix = "\nGive a master such as local[4], yarn or spark://HOST:7077, or sc://HOST:15002."
    interrupt = signal.getsignal(signal.SIGINT)
    with reported(failure, fix):
        session = builder.getOrCreate()
    try:
        yield session
    finally:
        session.stop()
        if signal.getsignal(signal.SIGINT) is not interrupt:  # Spark's handler needs its session
            signal.signal(signal.SIGINT, interrupt)


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Turn SIGTERM and SIGHUP into an exception, as Ctrl-C is, so that all is shut down."""

    def stop(number: int, _: Any) -> None:
        # A second signal must not cut the shutting down short.
        for each in ours:
            signal.signal(each, signal.SIG_IGN)
        raise SystemExit(128 + number)

    # A signal that is ignored, as under nohup, or has a handler stays as it is.
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    ours = [number for number in numbers if is_main and signal.getsignal(number) == signal.SIG_DFL]
    for number in ours:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in ours:
            signal.signal(number, signal.SIG_DFL)


def _local(cluster: Cluster) -> Any:
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=cluster.workers or None,
        threads_per_worker=cluster.cores,
        memory_limit=cluster.memory or "auto",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        # A task's error reaches the driver, which reports it once.
        silence_logs=logging.CRITICAL,
    )


def _connected(cluster: Cluster) -> Client:
    from distributed import Client, Security

    security = None
    if (tls := cluster.tls) is not None:
        for key, path in vars(tls).items():
            if not os.access(path, os.R_OK):
                raise DsubError(f'cannot read "{path}", which cluster.tls.{key} names. Check it.')
        security = Security(tls_ca_file=tls.ca, tls_client_cert=tls.cert, tls_client_key=tls.key)
    try:
        return Client(cluster.scheduler, security=security, timeout=cluster.wait or 30)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        fix = "Check the address, and that the scheduler is running."
        if tls or cluster.scheduler.startswith("tls://"):
            fix += " It must accept the certificate in [cluster.tls] or in Dask's configuration."
        reason = str(error).rstrip(".")
        raise DsubError(
            f"cannot reach a Dask scheduler at {cluster.scheduler}: {reason}.\n{fix}"
        ) from None
