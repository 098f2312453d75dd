"""A user's Dask DataFrame, read in flat memory.

If two passes shared the frame's tasks, Dask would hold every partition between them. So each
part carries the tasks that make its partition, and runs them again in every pass, as if it were
reading a file. Only what many partitions need (a shuffle, a broadcast value, persisted data)
stays in the outer graph, and is computed once.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from typing import Any

import dask
import pandas as pd
from dask.core import get, get_dependencies, reverse_dict, toposort
from dask.task_spec import Alias, DataNode, List, Task, TaskRef
from dask.utils import key_split

from dsub.data.frames.dask_files import files_of
from dsub.data.frames.in_memory import FramePart, HeldTable, pandas_columns, pandas_schema
from dsub.data.table import BATCH_ROWS, Batch, Part, Request, Schema, Table

Graph = dict[Any, Any]

# A task that more partitions than this need is not run again for each.
_MOST_REPEATS = 8
# A frame of more partitions than the first number has several in a part, up to the second. Each
# task and each batch has a cost of its own, which a small partition does not repay.
_MOST_SINGLE_PARTS, _MOST_IN_A_PART = 128, 64


@dataclass(frozen=True, eq=False)
class Partition:
    """The tasks that make one partition of the frame."""

    number: int
    key: Any
    tasks: Graph
    #: The keys in the outer graph that the tasks need, and their values once they are known.
    needs: tuple[Any, ...]
    values: Mapping[Any, Any] = field(default_factory=dict)

    def made(self) -> FramePart:
        given = {key: DataNode(key, value) for key, value in self.values.items()}
        frame = get(given | self.tasks, [self.key])[0]
        return FramePart(frame, file=self.number, place=f"partition {self.number}, ")


@dataclass(frozen=True, eq=False)
class Partitions(Part):
    """One partition, or neighbours that need the same values. Their rows count as one run."""

    members: Sequence[Partition]

    def node(self, key: Any) -> Task:
        """The outer graph's task whose value is this part, ready to read."""
        return Task(key, self._given, List(*map(TaskRef, self.members[0].needs)))

    def _given(self, values: list[Any]) -> Partitions:
        known = dict(zip(self.members[0].needs, values, strict=True))
        return Partitions([replace(each, values=known) for each in self.members]) if known else self

    def read(self, request: Request) -> Iterator[Batch]:
        for joined, locate in self._joined(self.members):
            for batch in joined.read(request):
                yield replace(batch, locate=partial(locate, batch.first - joined.first, 1))

    def glimpse(self, request: Request) -> tuple[list[Batch], float]:
        """Of as many partitions, evenly spaced, as the middle one's length makes needful."""
        count, middle = len(self.members), self.members[len(self.members) // 2].made()
        length = len(middle.frame)
        wanted = min(math.ceil(request.glimpse_rows(length * count) / max(length, 1)), count)
        if wanted == 1:
            batches, rows = middle.glimpse(request)
            return batches, rows * count
        members = [self.members[(2 * k + 1) * count // (2 * wanted)] for k in range(wanted)]
        batches, rows = [], 0
        for joined, locate in self._joined(members):
            for batch in joined.glimpse(request)[0]:
                step = joined.glimpse_step(request)
                batches.append(replace(batch, locate=partial(locate, 0, step)))
            rows += len(joined.frame)
        return batches, rows * count / wanted

    def _joined(self, members: Iterable[Partition]) -> Iterator[tuple[FramePart, Any]]:
        """The partitions' frames, joined up to a batch's length while their types are the same."""
        waiting: list[FramePart] = []
        first = held = 0
        for made in (member.made() for member in members):
            if waiting and not _are_alike(waiting[0].frame, made.frame):
                yield self._as_one(waiting, first)
                waiting, first, held = [], first + held, 0
            waiting.append(made)
            if (held := held + len(made.frame)) >= BATCH_ROWS:
                yield self._as_one(waiting, first)
                waiting, first, held = [], first + held, 0
        if waiting:
            yield self._as_one(waiting, first)

    def _as_one(self, parts: list[FramePart], first: int) -> tuple[FramePart, Any]:
        frames = [part.frame for part in parts]
        frame = pd.concat(frames, ignore_index=True) if frames[1:] else frames[0]
        starts = list(accumulate(map(len, frames), initial=0))
        locate = partial(_locate, [part.place for part in parts], starts)
        return FramePart(frame, first, self.members[0].number), locate


def _are_alike(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Whether joining them changes no type. That of Python objects depends on their values."""
    types = list(first.dtypes)
    is_typed = not any(map(pd.api.types.is_object_dtype, set(types)))
    return is_typed and types == list(second.dtypes) and first.columns.equals(second.columns)


def _locate(places: list[str], starts: list[int], offset: int, step: int, row: int) -> str:
    row = offset + row * step
    number = bisect_right(starts, row) - 1
    return f"{places[number]}row {row - starts[number] + 1:,}"


class DaskTable(HeldTable):
    def __init__(self, source: Any) -> None:
        self.source = source
        self.token = source.__dask_keys__()[0][0]
        #: The tasks that the parts need from the outer graph; filled by `parts`.
        self.shared: Graph = {}

    @property
    def empty(self) -> pd.DataFrame:
        """Its columns and their types, with no row."""
        from dask.dataframe.utils import make_meta  # type: ignore[attr-defined]

        return make_meta(self.source)

    def peek(self) -> Schema:
        schema = pandas_schema(self.empty, look=False)
        known = {
            name: () if "__UNKNOWN_CATEGORIES__" in o else o for name, o in schema.orders.items()
        }
        return replace(schema, orders=known)

    def narrowed(self, columns: Sequence[str]) -> Table:
        return DaskTable(pandas_columns(self.source, columns))

    def direct(self) -> Table:
        return files_of(self.source, self.peek()) or self

    def parts(self, most_in_one: int = _MOST_IN_A_PART) -> Sequence[Part]:
        single = self._partitions()
        each = min(math.ceil(len(single) / _MOST_SINGLE_PARTS), most_in_one)
        # Partitions that a cluster holds, or has shuffled, are read where they are.
        each = 1 if len({part.needs for part in single}) > 1 else each
        return [Partitions(single[k : k + each]) for k in range(0, len(single), each)]

    def _partitions(self) -> list[Partition]:
        # Unfused reads: fusing them joins more files a partition the fewer columns are read,
        # so a row's identity and the memory in use would depend on the formula.
        with dask.config.set({"optimization.tune.active": False}):
            optimised = self.source.optimize()
        graph, keys = dict(optimised.__dask_graph__()), optimised.__dask_keys__()
        needs = {key: get_dependencies(graph, key) - {key} for key in graph}
        owners = _owners(graph, needs, keys)
        tasks: list[Graph] = [{} for _ in keys]
        for key, numbers in owners.items():
            for number in numbers:
                tasks[number][key] = graph[key]
        parts = []
        for number, (key, inner) in enumerate(zip(keys, tasks, strict=True)):
            outside = set().union(*(needs[k] for k in inner)) - inner.keys() if inner else {key}
            parts.append(Partition(number, key, inner, tuple(sorted(outside, key=str))))
        self.shared = graph if any(part.needs for part in parts) else {}
        return parts


def _owners(graph: Graph, needs: dict[Any, set[Any]], keys: list[Any]) -> dict[Any, set[int]]:
    """For each task that is run inside parts, the numbers of those parts."""
    outputs = {key: number for number, key in enumerate(keys)}
    users = reverse_dict(needs)
    owners: dict[Any, set[int]] = {}
    for key in reversed(toposort(graph, needs)):
        numbers = {outputs[key]} if key in outputs else set()
        for user in users[key]:
            numbers |= owners.get(user, set())
        node = graph[key]
        is_task = isinstance(node, Task | Alias) or (type(node) is tuple and callable(node[0]))
        # A shuffle's output can be fetched only once, on the worker that holds it.
        shuffled = any("barrier" in key_split(need) for need in needs[key])
        # Data that a cluster holds is not in the graph, and reaches only the outer graph's tasks.
        held = not getattr(node, "dependencies", set()) <= graph.keys()
        if is_task and not shuffled and not held and 0 < len(numbers) <= _MOST_REPEATS:
            owners[key] = numbers
    return owners
