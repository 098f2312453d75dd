"""Passes that read known rows: their places go in, and the rows come out as a table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsub.arrays import Ints
from dsub.data.columns import concatenated, decoded, normalise
from dsub.data.table import Batch, Part, Request
from dsub.engine.passes import Pass
from dsub.engine.steps import Step
from dsub.formula.model import Model
from dsub.formula.rows import filtered
from dsub.selection.passes.layout import PartName, TableLayout, changed


def joined(tables: Iterable[pa.Table]) -> pa.Table:
    return concatenated(list(tables)).combine_chunks()


def fetched(request: Request, layout: TableLayout, places: Ints) -> Step[pa.Table]:
    """The rows at `places`, which count from the table's first row, in that order."""
    in_order, starts = np.sort(places), np.cumsum([0, *(rows for _, rows in layout.parts)])
    cuts = np.searchsorted(in_order, starts)
    wanted = {
        layout.parts[k][0]: in_order[cuts[k] : cuts[k + 1]] - starts[k]
        for k in np.flatnonzero(np.diff(cuts))
    }
    return Step(_Fetch(request, wanted), partial(_as_asked, places))


def _as_asked(places: Ints, tables: list[pa.Table]) -> pa.Table:
    if sum(map(len, tables)) != len(places):
        raise changed("the scan began", "some of the chosen rows are gone")
    return joined(tables).take(np.argsort(np.argsort(places)))


@dataclass(frozen=True)
class _Fetch(Pass[list[pa.Table]]):
    """A part is read up to the last row wanted, and left after one batch if it has none."""

    reading: Request
    #: For each part, the rows wanted, counted from its first, in order.
    wanted: Mapping[PartName, Ints]

    @property
    def request(self) -> Request:
        return self.reading

    def start(self) -> list[pa.Table]:
        return []

    def add(self, summary: list[pa.Table], batch: Batch) -> list[pa.Table]:
        columns = {name: decoded(batch.columns[name]) for name in self.reading.columns}
        return [*summary, pa.table(columns)]

    def merge(self, first: list[pa.Table], second: list[pa.Table]) -> list[pa.Table]:
        return first + second

    @property
    def can_share(self) -> bool:
        return False

    def run(self, part: Part) -> list[pa.Table]:
        tables, left = self.start(), None
        for batch in filter(lambda batch: batch.size, part.read(self.reading)):
            if left is None:
                left = self.wanted.get((batch.file, batch.first), np.empty(0, np.int64))
            here, left = left[left < batch.size], left[left >= batch.size] - batch.size
            if len(here):
                taken = {name: column.take(here) for name, column in batch.columns.items()}
                tables = self.add(tables, replace(batch, columns=taken, size=len(here)))
            if not len(left):
                break
        return tables


@dataclass(frozen=True)
class Occurrences(Pass[Counter[object]]):
    """How many of the rows that pass the model's filter have each of some values in a column."""

    model: Model
    column: str
    values: pa.Array

    @property
    def request(self) -> Request:
        request = self.model.request([])
        if self.column in request.columns:
            return request
        columns, labels = (*request.columns, self.column), request.labels | {self.column}
        return replace(request, columns=columns, labels=labels, exact=request.exact | {self.column})

    def start(self) -> Counter[object]:
        return Counter()

    def add(self, summary: Counter[object], batch: Batch) -> Counter[object]:
        column = decoded(batch.columns[self.column]).take(filtered(batch, self.model).index)
        if column.null_count == len(column):
            return summary
        values = decoded(normalise(self.values)).cast(column.type, safe=False)
        return summary + Counter(column.filter(pc.is_in(column, values)).to_pylist())

    def merge(self, first: Counter[object], second: Counter[object]) -> Counter[object]:
        return first + second
