"""Hosts in network namespaces, and the commands that run on them."""

import contextlib
import os
import socket
import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import numpy as np
import psutil

ROOT = Path(__file__).parents[1]
DSUB = (sys.executable, "-m", "dsub")
FORMULA = "default ~ score + log(income) + C(purpose)"
SPARK_SETTINGS = {
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.shuffle.partitions": "2",
}
SPARK_VARIABLES = {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}


def inherited():
    """The choice of OpenBLAS's routines sets a fit's last digits, so every host makes the same."""
    names = "PATH", "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"
    return {name: os.environ[name] for name in names if name in os.environ}


@dataclass
class Host:
    """It reaches the other hosts of its test through eth0, and nothing else."""

    namespace: str
    address: str
    logs: Path
    env: dict = field(default_factory=inherited)

    def run(self, *command, status=0, **options):
        done = subprocess.run(
            self._inside(command),
            env=self.env,
            capture_output=True,
            text=True,
            timeout=240,
            **options,
        )
        assert status is None or done.returncode == status, done.stdout + done.stderr
        return done

    def start(self, name, *command, **options):
        """In the background, until the network goes. Its output is in `said(name)`."""
        with (self.logs / f"{name}.log").open("w") as log:
            return subprocess.Popen(
                self._inside(command), env=self.env, stdout=log, stderr=log, **options
            )

    def said(self, name):
        return (self.logs / f"{name}.log").read_text()

    def listening(self):
        return [line.split()[3] for line in self.run("ss", "-Hltn").stdout.splitlines()]

    def processes(self):
        return list(map(int, ip("netns", "pids", self.namespace).split()))

    def _inside(self, command):
        # "ip netns exec" would hide /sys/fs/cgroup, at which slurmd stops.
        return ["nsenter", f"--net=/run/netns/{self.namespace}", *map(str, command)]


def ip(*words):
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.2)
    return found


def kill(pids):
    for pid in pids:
        try:
            psutil.Process(pid).kill()
        except psutil.NoSuchProcess:
            continue


def run_here(*arguments):
    from dsub.cli import main

    main(list(arguments), standalone_mode=False)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextlib.contextmanager
def spark_session(master, settings):
    """A session that listens on loopback alone, and whose executors have this Python."""
    from pyspark.sql import SparkSession

    settings = SPARK_SETTINGS | settings
    with (
        mock.patch.dict(os.environ, SPARK_VARIABLES),
        SparkSession.builder.master(master).config(map=settings).getOrCreate() as session,
    ):
        yield session


def jobs_run(spark):
    return max(spark.sparkContext.statusTracker().getJobIdsForGroup(), default=-1)


def assert_same(fit, other):
    np.testing.assert_allclose(fit.params, other.params, rtol=1e-8)
    np.testing.assert_allclose(fit.bse, other.bse, rtol=1e-6)
    assert fit.rows == other.rows
