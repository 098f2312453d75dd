"""The Dask engine: a program comes in, and one static graph goes out.

The graph is laid out before any step is known, with a round for each pass that the program may
take. A round maps the pass over the parts, merges the summaries up a tree, and hands the total to
the step's function. A round that is not needed reads nothing, and hands its step on.
"""

from __future__ import annotations

import gc
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any

import pyarrow as pa
from dask.delayed import Delayed, delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef
from dask.tokenize import tokenize

from dsub.data.files.manifest import FileTable
from dsub.data.frames.dask_frames import DaskTable, Partitions
from dsub.data.frames.in_memory import ArrowTable, FramePart, PandasTable
from dsub.data.holding import Held, Holder, Remembered
from dsub.data.kept import kept_types
from dsub.data.table import Part, Table
from dsub.engine.mapping import RowFunction, as_frame, over_frame, over_part
from dsub.engine.passes import GLIMPSED_PARTS, Extent, Pass, glimpsed_parts
from dsub.engine.picture import Rounds
from dsub.engine.steps import Program, Step
from dsub.engine.threads import between_passes, single_threaded

# So many summaries are merged by one task.
_FAN_IN = 8
# Sums by level or cluster are large, and wait for their merge in memory. So fewer are merged at a
# time, and in pairs once no more than so many are left. More tasks would cost the scheduler time.
_KEYED_FAN_IN, _MOST_IN_PAIRS = 4, 32
# Beyond this a task reads several parts: each task costs the scheduler time, even in a round
# that is not needed.
_MOST_TASKS = 2_500


@contextmanager
def _without_collection() -> Iterator[None]:
    """A graph is many small objects and no garbage. Searching them would double the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_collection()
def on_dask(program: Program) -> Delayed:
    table, reads = program.table, program.reads
    graph = _Graph(tokenize(program.name, table.token, program.begin, reads), program.is_keyed)
    held = graph.held(table)
    parts = held or graph.parts("part", table)
    schema = graph.add(graph.name("schema"), table.describer())
    step = graph.add(graph.name("start"), _call, program.begin, schema, len(parts))

    # The glimpses share their parts, which remember the rows.
    numbers = glimpsed_parts(len(parts)) if reads.previews + reads.glimpses else []
    around = table.around(numbers) if numbers and not held else None
    glimpsed = [
        graph.add((graph.name("glimpsed-part"), k), Remembered, part, isinstance(table, FileTable))
        for k, part in enumerate(around or [parts[number] for number in numbers])
    ]
    surveyed = parts if program.surveyed is None else graph.parts("survey-part", program.surveyed)
    for number in range(reads.previews):
        step = graph.round(step, "glimpse", number, glimpsed)
    for number in range(reads.surveys):
        step = graph.round(step, "survey", number, surveyed)
    for number in range(reads.glimpses):
        step = graph.round(step, "glimpse", reads.previews + number, glimpsed)
    for number in range(reads.scans):
        step = graph.round(step, "scan", number, parts)

    graph.add(key := graph.name(program.name), _result, step)
    return Rounds(key, HighLevelGraph.from_collections(key, graph.tasks))  # type: ignore[no-untyped-call]


def map_on_dask(table: Table, function: RowFunction, keep: list[str]) -> Any:
    if isinstance(table, PandasTable):
        return over_frame(table.source, function, keep)
    if isinstance(table, ArrowTable):
        return over_part(FramePart(table.source), table.peek(), function, kept_types(table, keep))
    held = delayed(function, traverse=False)
    if isinstance(table, DaskTable):
        meta = over_frame(table.empty, function, keep)
        return table.source.map_partitions(over_frame, held, keep, meta=meta)

    import dask.dataframe as dd

    kept, schema, parts = kept_types(table, keep), delayed(table.describer())(), table.parts()
    pieces = [delayed(over_part)(delayed(p, traverse=False), schema, held, kept) for p in parts]
    meta = as_frame(function, [], pa.schema([*kept, *function.computed]).empty_table())
    return dd.from_delayed(pieces, meta=meta, prefix="dsub-map", verify_meta=False)


def over_partitions(
    name: str,
    frame: Any,
    first: Callable[[], Any],
    each: Callable[[Partitions, Any], Any],
    last: Callable[..., Any],
) -> Delayed:
    """Lazily, `last(*(each(partition, begun) for ...))`, where `begun = first()` comes before.

    `each` makes its partition of the Dask frame itself, and so can clear up if that fails.
    """
    graph, table = _Graph(uuid.uuid4().hex), DaskTable(frame)
    begun = graph.add(graph.name("start"), first)
    parts = enumerate(graph.parts("part", table, table.parts(most_in_one=1)))
    results = [graph.add((graph.name(name), k), each, part, begun) for k, part in parts]
    graph.add(key := graph.name("finish"), last, *results)
    return Delayed(key, HighLevelGraph.from_collections(key, graph.tasks))


class _Graph:
    def __init__(self, token: str, is_keyed: bool = False) -> None:
        self._token, self._is_keyed = token, is_keyed
        self.tasks: dict[Any, Any] = {}

    def name(self, name: str) -> str:
        return f"dsub-{name}-{self._token}"

    def add(self, key: Any, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        self.tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def held(self, table: Table) -> Sequence[Part | TaskRef]:
        """Parts that keep their rows until the job's last round; none if the table is too large."""
        parts: list[TaskRef] = []
        for number, holding in enumerate(table.to_hold(GLIMPSED_PARTS)):
            holder = self.add((self.name("holding-part"), number), Holder, holding)
            for k in range(max(len(holding.edges) - 1, 1)):
                parts.append(self.add((self.name("held-part"), len(parts)), Held, holder, k))
        return parts

    def parts(
        self, name: str, table: Table, parts: Sequence[Part] = ()
    ) -> Sequence[Part | TaskRef]:
        """Put the table's parts, or these, in the graph, once for all the rounds that read them."""
        parts = parts or table.parts()
        if not table.holds_rows:
            # These hold no rows. Inside their tasks they tie them to no worker, so the scheduler
            # hands each task to the first that is free.
            return parts
        keys = []
        for number, part in enumerate(parts):
            keys.append(key := (self.name(name), number))
            if isinstance(part, Partitions):
                self.tasks[key] = part.node(key)
            else:
                self.tasks[key] = DataNode(key, part)
        if isinstance(table, DaskTable):
            self.tasks |= table.shared
        return [TaskRef(key) for key in keys]

    def round(
        self, step: TaskRef, extent: Extent, number: int, parts: Sequence[Part | TaskRef]
    ) -> TaskRef:
        """Add a round that takes `step`, and return the step that follows."""
        stage = f"{extent}-{number + 1}"
        # The pass alone goes to the workers: the step may hold a sample. A tuple puts it in a
        # group of its own, without which the scheduler would keep its tasks on its worker.
        scan = self.add((self.name(f"plan-{stage}"),), _pass_for, extent, step)
        each = math.ceil(len(parts) / _MOST_TASKS)
        level = [
            self.add((self.name(stage), k // each), _map, scan, k, len(parts), *parts[k : k + each])
            for k in range(0, len(parts), each)
        ]
        name, depth = self.name(f"merge-{stage}"), 0
        while len(level) > (fan_in := self._fan_in(extent, len(level))):
            groups = [level[k : k + fan_in] for k in range(0, len(level), fan_in)]
            level = [self.add((name, depth, k), _merge, scan, *g) for k, g in enumerate(groups)]
            depth += 1
        return self.add(self.name(f"after-{stage}"), _advance, extent, step, *level)

    def _fan_in(self, extent: Extent, summaries: int) -> int:
        if not (self._is_keyed and extent == "scan"):
            return _FAN_IN
        return 2 if summaries <= _MOST_IN_PAIRS else _KEYED_FAN_IN


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    with single_threaded():
        return function(*arguments)


def _pass_for(extent: Extent, step: Any) -> Pass[Any] | None:
    """The step's pass, if a round of this extent can serve it. A scan's round serves any."""
    return step.scan if isinstance(step, Step) and extent in (step.scan.extent, "scan") else None


def _map(scan: Pass[Any] | None, first: int, count: int, *parts: Part) -> Any:
    """The summary of `parts`, which start at number `first` of the round's `count`."""
    if scan is None:
        return None
    if scan.extent == "glimpse":
        parts = tuple(p for k, p in enumerate(parts, first) if k in glimpsed_parts(count))
    return _call(reduce, scan.merge, map(scan.run, parts)) if parts else None


def _merge(scan: Pass[Any] | None, *summaries: Any) -> Any:
    made = [summary for summary in summaries if summary is not None]
    return _call(reduce, scan.merge, made) if scan and made else None


def _advance(extent: Extent, step: Any, *summaries: Any) -> Any:
    scan = _pass_for(extent, step)
    if scan is None:
        return step
    with between_passes():
        return step.then(_merge(scan, *summaries))


def _result(step: Any) -> Any:
    assert not isinstance(step, Step), "a method took more passes than it declared"
    return step
