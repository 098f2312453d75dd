"""Where a table's rows lie and what they hold.

One scan gives a `TableLayout`. With it, chosen rows can be fetched again and a change noticed.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dsub.arrays import plain
from dsub.data.table import Batch, Request, Schema
from dsub.engine.passes import Pass
from dsub.engine.steps import Step
from dsub.errors import DsubError, listing, plural
from dsub.formula.expressions.evaluate import as_floats
from dsub.formula.model import Model, Specification

#: A part is known by the identity of its first row.
PartName = tuple[int, int]

_BASE = 0x9E3779B97F4A7C15
_MODULUS = 2**64
# Only a table with batches so long is worth the time to load compiled code.
_COMPILED_ROWS = 200_000


@dataclass(frozen=True)
class Fingerprint:
    """For each column, Σ hash(value) · base^row. No cut into files or parts changes it."""

    rows: int = 0
    columns: Mapping[str, int] = field(default_factory=dict)

    def followed_by(self, other: Fingerprint) -> Fingerprint:
        shift = pow(_BASE, self.rows, _MODULUS)
        sums = {
            name: (self.columns.get(name, 0) + shift * other.columns.get(name, 0)) % _MODULUS
            for name in {**self.columns, **other.columns}
        }
        return Fingerprint(self.rows + other.rows, sums)

    def require_same(self, now: Fingerprint, since: str) -> None:
        differing = [n for n, total in self.columns.items() if now.columns.get(n, total) != total]
        if now.rows != self.rows:
            raise changed(since, f"it had {plural(self.rows, 'row')}, and now has {now.rows:,}")
        if differing:
            names = listing(f'"{name}"' for name in differing)
            raise changed(since, f"the values or the order of {names} differ")


def changed(since: str, how: str) -> DsubError:
    return DsubError(
        f"the table has changed since {since}: {how}.\n"
        "Use the table as it was then, or start the selection afresh."
    )


@dataclass(frozen=True)
class TableLayout:
    #: The name and the number of rows of each part that has any, in the table's order.
    parts: tuple[tuple[PartName, int], ...] = ()
    fingerprint: Fingerprint = field(default_factory=Fingerprint)

    def starts(self) -> dict[PartName, int]:
        """The place in the table of each part's first row."""
        sizes = accumulate((rows for _, rows in self.parts), initial=0)
        return dict(zip((name for name, _ in self.parts), sizes, strict=False))


@dataclass(frozen=True)
class LayoutScan(Pass[TableLayout]):
    reading: Request

    @property
    def request(self) -> Request:
        return self.reading

    def start(self) -> TableLayout:
        return TableLayout()

    def add(self, summary: TableLayout, batch: Batch) -> TableLayout:
        if not batch.size:
            return summary
        name, rows = summary.parts[0] if summary.parts else ((batch.file, batch.first), 0)
        powers = _powers(1 << batch.size.bit_length())[: batch.size]
        sums = {n: _total(batch.columns[n], powers) for n in self.reading.columns}
        fingerprint = summary.fingerprint.followed_by(Fingerprint(batch.size, sums))
        return TableLayout(((name, rows + batch.size),), fingerprint)

    def merge(self, first: TableLayout, second: TableLayout) -> TableLayout:
        return TableLayout(
            first.parts + second.parts, first.fingerprint.followed_by(second.fingerprint)
        )


@lru_cache(maxsize=4)
def _powers(count: int) -> Any:
    powers = np.full(count, _BASE, np.uint64)
    powers[0] = 1
    return np.cumprod(powers)


def _total(column: pa.Array, powers: Any) -> int:
    if len(column) < _COMPILED_ROWS or column.type != pa.float64():
        return int(_hashes(column) @ powers)
    from dsub.selection.passes.hash_kernel import weighted_hashes

    return int(weighted_hashes(plain(as_floats(column)).view(np.uint64), powers))


def _hashes(column: pa.Array) -> Any:
    """(rows,) uint64. A number's depends on its value, and not on its type."""
    if pa.types.is_dictionary(column.type):
        labels = column.dictionary
        if pa.types.is_string(labels.type):
            known = pd.util.hash_array(labels.fill_null("").to_numpy(zero_copy_only=False))
        else:
            known = _hashes(labels)
        return np.append(known, np.uint64(0))[column.indices.cast("int64").fill_null(-1).to_numpy()]
    if pa.types.is_temporal(column.type) and not pa.types.is_duration(column.type):
        zone = getattr(column.type, "tz", None)
        column = column.cast(pa.timestamp("us", zone), safe=False).cast(pa.int64())
    bits = as_floats(column).view(np.uint64)
    # Small whole numbers differ only in their high bits, which a product would push out.
    mixed = bits >> np.uint64(32)
    mixed ^= bits
    return mixed


def as_before(specification: Specification, before: Fingerprint, schema: Schema) -> Model:
    """The model on the columns that the table had then, so that "." means the same."""
    kinds = {name: schema.kinds[schema.find(name)] for name in before.columns}
    model = Model.resolve(specification, replace(schema, kinds=kinds))
    return model if model.used else model.carrying(list(kinds))


def unchanged(
    specification: Specification, before: Fingerprint, schema: Schema
) -> Step[TableLayout]:
    """A scan that raises an error unless the table still has this fingerprint."""
    request = replace(as_before(specification, before, schema).request(), schema=schema)
    return Step(LayoutScan(request), partial(_compared, before))


def _compared(before: Fingerprint, layout: TableLayout) -> TableLayout:
    before.require_same(layout.fingerprint, "the rows were chosen")
    return layout
