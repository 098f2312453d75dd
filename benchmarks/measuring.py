"""Time and peak memory, each job in a process of its own; and the read floor."""

from __future__ import annotations

import multiprocessing
import os
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

THREADS = os.cpu_count()
#: A job is stopped before the machine runs out of memory.
MOST_BYTES = 0.85 * psutil.virtual_memory().total


@dataclass
class Measured:
    seconds: float = float("inf")
    gigabytes: float = float("nan")
    result: Any = None
    #: Why the job could not finish, if it could not.
    failure: str = ""


def read_floor(table: Path, columns: Sequence[str], **options: Any) -> None:
    """pyarrow reads the columns and does nothing: Parquet in batches, a file a thread.

    It has its default options, except that text comes as dictionaries.
    """
    import pyarrow.csv
    import pyarrow.parquet as pq

    def read(file: Path) -> None:
        if file.suffix == ".csv":
            wanted = pyarrow.csv.ConvertOptions(include_columns=columns)
            pyarrow.csv.read_csv(file, convert_options=wanted)
            return
        text = [field.name for field in pq.read_schema(file) if "string" in str(field.type)]
        reader = pq.ParquetFile(file, **options, read_dictionary=text)
        for _ in reader.iter_batches(columns=columns, use_threads=False):
            pass

    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(read, sorted(table.iterdir())))


def polars_read(table: Path, columns: Sequence[str]) -> None:
    """Polars reads the columns and does nothing, a file at a time on all threads."""
    import polars as pl

    for file in sorted(table.iterdir()):
        (pl.read_csv if file.suffix == ".csv" else pl.read_parquet)(file, columns=list(columns))


def measure(
    jobs: Mapping[str, Callable[[], Any]],
    repeats: int = 5,
    *,
    warm_up: bool = True,
    limit: float = 600,
) -> dict[str, Measured]:
    """Each job's best time. The jobs take turns, so that a busy machine slows all of them alike.

    They must be picklable. With `warm_up`, a first run pays for imports and compilation. A job
    may have the methods `prepare` and `close`, which are called off the clock.
    """
    context = multiprocessing.get_context("spawn")
    running, results = {}, {name: Measured() for name in jobs}
    for name, job in jobs.items():
        ours, theirs = context.Pipe()
        running[name] = ours, context.Process(target=_serve, args=(job, theirs))
        running[name][1].start()
        theirs.close()
    for turn in range(-warm_up, repeats):
        for name, (pipe, process) in running.items():
            if not results[name].failure:
                run = _run(pipe, process.pid, limit)
                if turn >= 0 or run.failure:
                    run.seconds = min(run.seconds, results[name].seconds)
                    results[name] = run
    for name, (pipe, process) in running.items():
        pipe.close()
        process.join(0 if results[name].failure else 20)
        process.kill()
    return results


def _run(pipe: Any, pid: int, limit: float) -> Measured:
    try:
        pipe.send("run")
        pipe.recv()  # it has prepared, and its clock starts
        deadline = time.monotonic() + limit
        while not pipe.poll(0.25):
            if time.monotonic() > deadline:
                return Measured(failure=f"over {limit:g} s")
            if psutil.Process(pid).memory_info().rss > MOST_BYTES:
                return Measured(failure=f"over {MOST_BYTES / 1e9:.0f} GB")
        return pipe.recv()
    except (EOFError, OSError):
        return Measured(failure="killed, out of memory")


def _serve(job: Callable[[], Any], pipe: Any) -> None:
    Path("/proc/self/oom_score_adj").write_text("1000")  # if memory runs out, this process goes
    getattr(job, "prepare", lambda: None)()
    try:
        while pipe.recv():
            pipe.send("started")
            start = time.perf_counter()
            try:
                result = job()
            except Exception as error:
                pipe.send(Measured(failure=f"{type(error).__name__}: {error}"[:80]))
            else:
                pipe.send(Measured(time.perf_counter() - start, _peak_gigabytes(), result))
    except EOFError:
        getattr(job, "close", lambda: None)()


def _peak_gigabytes() -> float:
    # Not getrusage, whose peak a child inherits from its parent.
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e9
