"""Work on a table that may be written meanwhile: it is opened, computed on, and closed again.

A static graph has no task that runs after a failure, and could not close it. So the lazy result is
one task, which lays out the graph and computes it while the table is open.
"""

from __future__ import annotations

import sys
import uuid
from contextlib import suppress
from dataclasses import replace
from typing import Any

from dask.delayed import Delayed
from dask.task_spec import Task

from dsub.engine.dask import on_dask
from dsub.engine.steps import Program


def while_open(program: Program) -> Delayed:
    key = f"dsub-{program.name}-{uuid.uuid4().hex}"
    return _FromHere(key, {key: Task(key, _Run(program))})  # type: ignore[no-untyped-call]


class _FromHere(Delayed):
    """By itself it is driven from this process, so that Ctrl-C closes the table too."""

    __slots__ = ()

    def compute(self, **options: Any) -> Any:
        return self.dask[self.key].func.compute(**options)


class _Run:
    def __init__(self, program: Program) -> None:
        self._program = program

    def compute(self, **options: Any) -> Any:
        with self._program.table.opened() as table:
            lazy = on_dask(replace(self._program, table=table, surveyed=None))
            return lazy.compute(**options)

    def __call__(self) -> Any:
        """As a task of a larger graph. On a cluster it gives its thread up while it waits."""
        if not _is_on_a_worker():
            return self.compute(scheduler="threads")
        with sys.modules["distributed"].worker_client() as client:
            return self.compute(scheduler=client)


def _is_on_a_worker() -> bool:
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker() is not None
    return False
