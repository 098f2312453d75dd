"""The groups of `by`: a census finds them, and any chain can then run on one group's rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa

from dsub.arrays import Bools, Ints
from dsub.data.columns import concatenated, decoded, normalise
from dsub.data.shared_batch import once
from dsub.data.table import GLIMPSE_ROWS, Batch, Part, Request, locate_among
from dsub.engine.passes import GLIMPSED_PARTS, Extent, Pass
from dsub.engine.steps import Chain, Step
from dsub.errors import DsubError, listing
from dsub.formula.factors.levels import MOST_GROUPS, Key, Level, Levels, combinations_in, ordered
from dsub.formula.model import Model, columns_of
from dsub.formula.rows import Rows, Tally, filtered
from dsub.sampling.reservoir import row_of_table

# A batch costs some Python for each of its groups, so batches are long.
LONG_BATCH = 2**20


def _ways(model: Model, rows: Rows) -> tuple[Rows, list[pa.Array]]:
    """The rows that are in a group, and their values of each grouping."""
    rows, _ = rows.complete(columns_of(model.groupings))
    scope = model.scope(rows.columns, len(rows), {})
    return rows, list(map(scope.array, model.groupings))


@dataclass(frozen=True)
class GroupCounts:
    tally: Tally = field(default_factory=Tally)
    #: The rows that pass the filter, by their values as they are stored.
    rows: Counter[Key] = field(default_factory=Counter)


@dataclass(frozen=True)
class Census(Pass[GroupCounts]):
    model: Model

    @property
    def extent(self) -> Extent:
        return "survey"

    @property
    def request(self) -> Request:
        return replace(self.model.request(columns_of(self.model.groupings)), most_rows=LONG_BATCH)

    def start(self) -> GroupCounts:
        return GroupCounts()

    def add(self, summary: GroupCounts, batch: Batch) -> GroupCounts:
        passed = filtered(batch, self.model)
        rows, ways = _ways(self.model, passed)
        keys, codes = combinations_in(ways, len(rows))
        sizes = zip(keys, np.bincount(codes).tolist(), strict=False)
        counts = Counter({key: n for key, n in sizes if all(value == value for value in key)})
        lost = len(passed) - counts.total()
        missing_in = +Counter({listing(columns_of(self.model.groupings)): lost})
        tally = Tally(batch.size, batch.size - len(passed), lost, 0, missing_in)
        return self.merge(summary, GroupCounts(tally, counts))

    def merge(self, first: GroupCounts, second: GroupCounts) -> GroupCounts:
        rows = first.rows + second.rows
        if len(rows) > MOST_GROUPS:
            names = listing(f'"{way.text}"' for way in self.model.groupings)
            raise DsubError(
                f"by {names} makes over {MOST_GROUPS:,} groups, which is the limit.\n"
                "Group by something coarser, or fit some groups at a time with where= (--where)."
            )
        return GroupCounts(first.tally.merge(second.tally), rows)


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups in their order. Each is known by its number."""

    model: Model
    #: For each grouping, its levels.
    levels: Sequence[Levels]
    #: (groups,) each: the place in the grid of all levels, and the rows that pass the filter.
    cells: Ints
    sizes: Ints

    @classmethod
    def of(cls, model: Model, counts: GroupCounts) -> Groups:
        counts.tally.require_rows()
        levels, places = [], []
        for way, values in zip(model.groupings, zip(*counts.rows, strict=True), strict=True):
            declared = model.schema.orders.get(model.sources.get(way.column or "", ""))
            levels.append(Levels(ordered(set(values), declared, model.is_textual(way))))
            places.append(np.array(list(map(levels[-1].place, values))))
        shape = list(map(len, levels))
        cells, numbers = np.unique(np.ravel_multi_index(places, shape), return_inverse=True)
        sizes = np.bincount(numbers, list(counts.rows.values())).astype(np.int64)
        return cls(model, levels, cells, sizes)

    def __len__(self) -> int:
        return len(self.cells)

    def keys(self) -> list[Key]:
        places = np.unravel_index(self.cells, list(map(len, self.levels)))
        levels = [_as_values(way, self.model.schema.textual) for way in self.levels]
        named = ([way[k] for k in at] for way, at in zip(levels, places, strict=True))
        return list(zip(*named, strict=True))

    def numbers_of(self, keys: Sequence[Key]) -> list[int]:
        """The groups of these keys of `GroupCounts`."""
        places = [[way.place(key[k]) for key in keys] for k, way in enumerate(self.levels)]
        cells = np.ravel_multi_index(tuple(np.array(places, int)), list(map(len, self.levels)))
        return list(map(int, np.searchsorted(self.cells, cells)))

    def numbers(self, batch: Batch) -> Ints:
        """(rows,) each row's group; `len(self)` for a row that is in none."""
        return once(batch, (self, "numbers"), lambda: self._numbers(batch))

    def _numbers(self, batch: Batch) -> Ints:
        names = columns_of(self.model.groupings)
        columns = {name: batch.columns[self.model.sources[name]] for name in names}
        rows, ways = _ways(self.model, Rows(columns, np.arange(batch.size), batch.locate))
        numbers = np.full(batch.size, len(self), np.int16)
        if len(rows):
            places = [levels.codes(way) for levels, way in zip(self.levels, ways, strict=True)]
            cells, is_known = places[0], reduce(np.minimum, places) >= 0
            # With one grouping every level is a group.
            if len(places) > 1:
                wanted = np.ravel_multi_index(places, list(map(len, self.levels)), mode="clip")
                cells = np.minimum(np.searchsorted(self.cells, wanted), len(self) - 1)
                is_known &= self.cells[cells] == wanted
            if len(rows) == batch.size and is_known.all():
                return cells.astype(np.int16)
            numbers[rows.index] = np.where(is_known, cells, len(self))
        return numbers

    def rows_of(self, number: int, batch: Batch) -> Batch:
        """The group's rows. No two groups' rows get the same places, and so the same draws."""
        order, starts = once(batch, (self, "order"), lambda: self._sorted(self.numbers(batch)))
        index = order[starts[number] : starts[number + 1]]
        table = once(batch, "table", lambda: pa.record_batch(dict(batch.columns))).take(index)
        columns = dict(zip(batch.columns, table.columns, strict=True))
        locate, first = (
            partial(locate_among, batch.locate, index),
            batch.first + int(starts[number]),
        )
        return Batch(columns, len(index), batch.file, first, locate, batch.notes)

    def _sorted(self, numbers: Ints) -> tuple[Ints, Ints]:
        """The rows in the order of their groups, and where each group starts among them."""
        counts = np.bincount(numbers, minlength=len(self))
        return np.argsort(numbers, kind="stable"), np.r_[0, np.cumsum(counts)]

    def marked(self, numbers: Sequence[int]) -> Bools:
        """(groups + 1,) true at these groups."""
        return np.isin(np.arange(len(self) + 1), numbers)


def _as_values(levels: Levels, textual: bool) -> Sequence[Level]:
    """A text file spells true and false."""
    truths = [{"true": True, "false": False}.get(str(level).lower()) for level in levels]
    is_truth = textual and None not in truths and len(set(truths)) == len(truths)
    return [bool(truth) for truth in truths] if is_truth else levels


def within(
    groups: Groups, number: int, chain: Chain[Any], files: frozenset[int] | None = None
) -> Chain[Any]:
    """The chain, on the rows of one group as if they were the table. Only `files` may hold any."""
    if not isinstance(chain, Step):
        return chain
    scan = _OfGroup(chain.scan, groups, number, files)
    return Step(scan, partial(_next, groups, number, files, chain.then))


def _next(groups: Groups, number: int, files: Any, then: Callable[[Any], Any], summary: Any) -> Any:
    return within(groups, number, then(summary), files)


@dataclass(frozen=True)
class _OfGroup(Pass[Any]):
    scan: Pass[Any]
    groups: Groups
    number: int
    files: frozenset[int] | None

    @property
    def extent(self) -> Extent:
        return self.scan.extent

    @cached_property
    def request(self) -> Request:
        request, census = self.scan.request, Census(self.groups.model).request
        columns = tuple(dict.fromkeys(request.columns + census.columns))
        files = self.files if request.files is None else request.files
        return replace(request, columns=columns, most_rows=LONG_BATCH, files=files)

    def start(self) -> Any:
        return self.scan.start()

    def add(self, summary: Any, batch: Batch) -> Any:
        rows = self.groups.rows_of(self.number, batch)
        return self.scan.add(summary, rows) if rows.size else summary

    def merge(self, first: Any, second: Any) -> Any:
        return self.scan.merge(first, second)

    def run(self, part: Part) -> Any:
        if self.extent != "glimpse":
            return super().run(part)
        return self.scan.run(_GroupPart(part, self.groups, self.number, self.files))


@dataclass(frozen=True)
class _GroupPart(Part):
    part: Part
    groups: Groups
    number: int
    files: frozenset[int] | None

    def read(self, request: Request) -> Iterator[Batch]:
        return (self.groups.rows_of(self.number, batch) for batch in self.part.read(request))

    def glimpse(self, request: Request) -> tuple[list[Batch], float]:
        batches, rows = self.part.glimpse(replace(request, files=self.files))
        in_group = [self.groups.rows_of(self.number, batch) for batch in batches]
        seen, count = (sum(batch.size for batch in each) for each in (batches, in_group))
        likely = count if seen == rows else max(count * rows / seen, count + 1)
        return [batch for batch in in_group if batch.size], likely


@dataclass(frozen=True)
class InMemory(Part):
    """Rows in memory, as a table of one part."""

    batch: Batch

    def read(self, request: Request) -> Iterator[Batch]:
        return self.batch.pieces(request.batch_rows)

    def glimpse(self, request: Request) -> tuple[list[Batch], float]:
        size, step = self.batch.size, self.batch.size // (GLIMPSED_PARTS * GLIMPSE_ROWS)
        return [self.batch.taken(np.arange(0, size, step)) if step > 1 else self.batch], size


@dataclass(frozen=True)
class Collected:
    #: For each batch, the rows taken and their places among all the rows read.
    tables: Sequence[pa.Table] = ()
    places: Sequence[Ints] = ()
    read: int = 0
    notes: frozenset[str] = frozenset()

    def batch(self) -> Batch:
        tables = list(self.tables)
        for k, name in enumerate(tables[0].column_names):
            # Files may store the same column in different types.
            if len({table.schema[k].type for table in tables}) > 1:
                tables = [t.set_column(k, name, decoded(t[k].chunk(0))) for t in tables]
        table = concatenated(tables)
        columns = {name: normalise(table[name]) for name in table.column_names}
        locate = partial(locate_among, row_of_table, np.concatenate(self.places))
        return Batch(columns, len(table), 0, 0, locate, self.notes)


@dataclass(frozen=True)
class Collection(Pass[Collected]):
    """All the rows of some groups."""

    groups: Groups
    wanted: Bools

    @cached_property
    def request(self) -> Request:
        return self.groups.model.request()

    def start(self) -> Collected:
        return Collected()

    def add(self, summary: Collected, batch: Batch) -> Collected:
        index = np.flatnonzero(self.wanted[self.groups.numbers(batch)])
        collected = Collected(read=batch.size, notes=batch.notes)
        if len(index):
            table = pa.table({name: batch.columns[name] for name in self.request.columns})
            collected = replace(collected, tables=[table.take(index)], places=[index])
        return self.merge(summary, collected)

    def merge(self, first: Collected, second: Collected) -> Collected:
        return Collected(
            [*first.tables, *second.tables],
            [*first.places, *(first.read + places for places in second.places)],
            first.read + second.read,
            first.notes | second.notes,
        )
