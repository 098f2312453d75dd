"""A chain of steps as one static graph.

Each round maps a pass over the parts, merges the summaries up a tree, and hands the total to
the step's function, which returns the next step. A round that is not needed reads nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from dsub.data.dask_frames import DaskTable, Partition
from dsub.data.manifest import FileTable
from dsub.data.table import Part, Remembered, Schema, Table
from dsub.graph.drawing import Rounds
from dsub.graph.threads import single_threaded
from dsub.passes import Pass, Round, Step

_FAN_IN = 8
# Beyond this a task reads several parts: each task costs the scheduler time, even in a round
# that is not needed.
_MOST_TASKS = 2_500


class Chain:
    """Builds the graph, one round after another."""

    def __init__(self, token: str) -> None:
        self._token = token
        self._tasks: dict[Any, Any] = {}
        self._shared: list[TaskRef] = []

    def parts(self, name: str, table: Table) -> Sequence[Part | TaskRef]:
        """Put the table's parts in the graph, once for all the rounds that read them."""
        if isinstance(table, FileTable):
            # These hold no rows. Inside their tasks they tie them to no worker, so the scheduler
            # hands each task to the first that is free.
            return table.parts()
        keys = []
        for number, part in enumerate(table.parts()):
            keys.append(key := (self._name(name), number))
            self._tasks[key] = (
                part.node(key) if isinstance(part, Partition) else DataNode(key, part)
            )
        if isinstance(table, DaskTable):
            self._tasks |= table.shared
        return [TaskRef(key) for key in keys]

    def start(self, begin: Callable[[Schema], Any], table: Table) -> None:
        """`begin` takes the table's schema, and returns the first step."""
        schema = self._add(self._name("schema"), table.describer())
        self._step = self._add(self._name("start"), _call, begin, schema)

    def add_round(self, stage: Round, parts: Sequence[Part | TaskRef]) -> None:
        if stage.parts is not None:
            parts = self._glimpsed(parts, min(stage.parts, len(parts)))
        else:
            self._shared = []
        # The pass alone goes to the workers: the step may hold a sample. A tuple puts it in a
        # group of its own, without which the scheduler would keep its tasks on its worker.
        scan = self._add((self._name(f"plan-{stage.name}"),), _pass_of, self._step)
        name = self._name(stage.name)
        each = math.ceil(len(parts) / _MOST_TASKS)
        level = [
            self._add((name, k // each), _map, scan, *parts[k : k + each])
            for k in range(0, len(parts), each)
        ]
        name, depth = self._name(f"merge-{stage.name}"), 0
        while len(level) > _FAN_IN:
            groups = [level[k : k + _FAN_IN] for k in range(0, len(level), _FAN_IN)]
            level = [self._add((name, depth, k), _merge, scan, *g) for k, g in enumerate(groups)]
            depth += 1
        self._step = self._add(self._name(f"after-{stage.name}"), _advance, self._step, *level)

    def finish(self, name: str) -> Delayed:
        key = self._name(name)
        self._add(key, _result, self._step)
        return Rounds(key, HighLevelGraph.from_collections(key, self._tasks))  # type: ignore[no-untyped-call]

    def _glimpsed(self, parts: Sequence[Part | TaskRef], count: int) -> list[TaskRef]:
        """Evenly spaced parts. Rounds that follow one another share them, and so their rows."""
        if len(self._shared) != count:
            name = self._name(f"glimpsed-{len(self._tasks)}-part")
            places = ((2 * k + 1) * len(parts) // (2 * count) for k in range(count))
            self._shared = [self._add((name, k), Remembered, parts[k]) for k in places]
        return self._shared

    def _name(self, name: str) -> str:
        return f"dsub-{name}-{self._token}"

    def _add(self, key: Any, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        self._tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    with single_threaded():
        return function(*arguments)


def _pass_of(step: Any) -> Pass[Any] | None:
    return step.scan if isinstance(step, Step) else None


def _map(scan: Pass[Any] | None, *parts: Part) -> Any:
    return None if scan is None else _call(reduce, scan.merge, map(scan.run, parts))


def _merge(scan: Pass[Any] | None, *summaries: Any) -> Any:
    return None if scan is None else _call(reduce, scan.merge, summaries)


def _advance(step: Any, *summaries: Any) -> Any:
    return _call(step.then, _merge(step.scan, *summaries)) if isinstance(step, Step) else step


def _result(step: Any) -> Any:
    assert not isinstance(step, Step), "a method took more steps than it has rounds"
    return step
