"""The same fit, run in other ways: on workers, under a cap on memory, and as a command."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import partial

import pandas as pd

from benchmarks import tables
from benchmarks.measuring import measure
from benchmarks.speed.peers import Task
from benchmarks.speed.shapes import EXACT, SHAPES, distance, fit


@dataclass
class OnWorkers:
    task: Task

    def __call__(self) -> pd.Series:
        from distributed import Client

        from benchmarks.speed.cluster import local_cluster

        if not hasattr(self, "client"):  # in the run that is not timed
            self.client = Client(local_cluster())
        return fit(self.task)

    def close(self) -> None:
        self.client.shutdown()


_CAPPED = """
import json, resource, sys, time
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
import dsub
times = {table: [] for table in sys.argv[2:]}
for table in [*times] * 4:
    start = time.perf_counter()
    fit = dsub.fit(sys.argv[1], table, family="binomial").compute()
    times[table].append(time.perf_counter() - start)
print(json.dumps([*map(min, times.values()), fit.params.to_dict()]))
"""


def workers() -> str:
    task = SHAPES["logistic"].task()
    threads, processes = measure(
        {"threads": partial(fit, task), "workers": OnWorkers(task)}, 7
    ).values()
    assert not processes.failure, processes.failure
    assert distance("logistic", processes.result) <= EXACT
    ratio = processes.seconds / threads.seconds
    return f"{processes.seconds:.2f} s on two worker processes, {ratio:.2f} × two threads"


def capped() -> str:
    task = SHAPES["logistic"].task()
    line = [sys.executable, "-c", _CAPPED, task.formula, task.table, tables.repeated_table(times=5)]
    short, long, estimates = json.loads(subprocess.check_output(line))
    # Five copies have the same exact fit, and smaller standard errors.
    off = distance("logistic", pd.Series(estimates)) * 5**0.5
    assert off <= EXACT
    return (
        f"100 million rows in 2 GB of address space take {long:.2f} s, which is "
        f"{long / short / 5:.2f} × the time a row of 20 million; {off:.3f} standard errors off"
    )


def command() -> str:
    task = SHAPES["claims"].task()
    claims = tables.REAL_DATA / "freMTPL2freq.parquet"
    fitting = ["fit", claims, "--formula", task.formula, "--family", task.family, "--json"]
    fitting += ["--exposure", task.exposure]
    with tempfile.TemporaryDirectory() as cache:
        # Python's own cache is allowed too, as it is after an install.
        settings = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}

        def run(*arguments) -> tuple[float, subprocess.CompletedProcess]:
            start = time.perf_counter()
            line = [sys.executable, *arguments]
            done = subprocess.run(line, env=settings, capture_output=True, text=True, check=True)
            return time.perf_counter() - start, done

        first, done = run("-m", "dsub", *fitting)
        assert json.loads(done.stdout)["converged"]
        libraries = "import dask, formulaic, numba, pandas, pyarrow.parquet, scipy.linalg"
        lines = ["-m", "dsub", *fitting], ["-m", "dsub", "--help"], ["-c", libraries]
        warm, helping, importing = map(
            min, zip(*([run(*line)[0] for line in lines] for _ in range(7)), strict=True)
        )
    return (
        f"the claims fit takes {warm:.2f} s warm, --help {helping:.2f} s, and importing the "
        f"libraries alone {importing:.2f} s. The first fit takes {first - warm:.1f} s more, and "
        f'says "{done.stderr.strip()}"'
    )


_FIRST = """
import sys, time
start = time.perf_counter()
import dsub
for formula, table, family in zip(*[iter(sys.argv[1:])] * 3):
    assert dsub.fit(formula, table, family=family).compute().converged
    print(f"{time.perf_counter() - start:.1f}")
    start = time.perf_counter()
"""


def first() -> str:
    """Each new process has an empty cache, and its imports are on the clock."""

    def seconds(*shapes: str) -> list[str]:
        tasks = [SHAPES[name].task() for name in shapes]
        given = [word for task in tasks for word in (task.formula, task.table, task.family)]
        with tempfile.TemporaryDirectory() as cache:
            settings = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
            line = [sys.executable, "-c", _FIRST, *given]
            return subprocess.check_output(line, env=settings, text=True).split()

    (small,), (large, factors) = seconds("factors-100k"), seconds("logistic-1M", "factors-1M")
    return (
        f"the first fit takes {small} s on 100,000 rows and {large} s on a million; "
        f"one with factors then takes {factors} s"
    )


WAYS = {way.__name__: way for way in (workers, capped, command, first)}
