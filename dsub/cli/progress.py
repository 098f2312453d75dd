"""Computing a job, with progress on a terminal and none in a log."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from dask.callbacks import Callback

from dsub.engine.picture import round_of
from dsub.jobs.schedulers import scheduled


def compute(job: Any, scheduler: str) -> Any:
    with ExitStack() as stack:
        stack.enter_context(scheduled(scheduler))
        if sys.stderr.isatty():
            stack.enter_context(_progress())
        return job.compute()


@contextmanager
def _progress() -> Iterator[None]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TimeElapsedColumn

    columns = SpinnerColumn(), "{task.description}", BarColumn(), TimeElapsedColumn()
    display = Progress(*columns, console=Console(stderr=True), transient=True)
    bar = display.add_task("working", total=None)
    totals: Counter[str | None] = Counter()
    done: Counter[str | None] = Counter()

    def finished(key: Any, result: Any, *_: Any) -> None:
        if (name := round_of(key)) and result is not None:
            done[name] += 1
            # One short of the end, since the bar would stop its clock there.
            display.update(bar, description=name, completed=done[name], total=totals[name] + 1)

    tasks = Callback(start=lambda graph: totals.update(map(round_of, graph)), posttask=finished)
    with display, tasks:
        yield
