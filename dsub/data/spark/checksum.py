"""Sums over the rows that a pass read, by which a table that changes between passes is noticed.

They are compared up to rounding, since a column that Spark aggregates differs in its last digits.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from dsub.arrays import Floats
from dsub.data.columns import kind_of
from dsub.errors import DsubError, listing, plural

_ROUNDING = 1e-11
# What a missing value and an infinite one count as, and the most that any does.
_MISSING, _INFINITE, _LARGEST = 0.739, 1.618, 1e100


@dataclass(frozen=True)
class Checksum:
    rows: int = 0
    #: For each column: the sum of squares, the sum, and a sum that depends on the rows' places.
    columns: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: pa.Table, file: int, first: int, by_place: bool) -> Checksum:
        places = np.arange(first, first + len(rows) * by_place, dtype=np.uint64)
        weights = pd.util.hash_array(places + np.uint64(file << 40)) / 2.0**64
        sums = {}
        for name in rows.column_names:
            if kind_of(rows[name].type) != "other":
                values = _as_numbers(rows[name].chunk(0))
                with np.errstate(all="ignore"):
                    if not (squares := values @ values) < _LARGEST**2:
                        values = np.nan_to_num(values, True, _MISSING, _INFINITE, -_INFINITE)
                        values = values.clip(-_LARGEST, _LARGEST)
                        squares = values @ values
                sums[name] = np.array([squares, values.sum(), values @ weights if by_place else 0])
        return cls(len(rows), sums)

    def merge(self, other: Checksum) -> Checksum:
        names = {**self.columns, **other.columns}
        sums = {
            name: sum(c.columns.get(name, np.zeros(3)) for c in (self, other)) for name in names
        }
        return Checksum(self.rows + other.rows, {name: np.asarray(s) for name, s in sums.items()})

    def confirmed_by(self, now: Checksum) -> Checksum:
        """All that is known after one more pass, which must have read the same."""
        if now.rows != self.rows:
            raise _changed(f"it had {plural(self.rows, 'row')}, and then {now.rows:,}")
        differs = {}
        for name in (name for name in now.columns if name in self.columns):
            squares = self.columns[name][0]
            scale = np.array([squares, *[np.sqrt(squares * self.rows)] * 2])
            differs[name] = np.abs(now.columns[name] - self.columns[name]) > _ROUNDING * scale
        if names := [f'"{name}"' for name, sums in differs.items() if sums[:2].any()]:
            raise _changed(f"the values of {listing(names)} differ")
        if any(sums[2] for sums in differs.values()):
            raise _changed("its rows came in another order, and a selection knows them by place")
        return Checksum(self.rows, {**now.columns, **self.columns})


def _changed(how: str) -> DsubError:
    return DsubError(
        f"the Spark DataFrame changed between two passes: {how}.\n"
        "Fix its rows first: use frame.localCheckpoint(), or write it to Parquet and give the path."
    )


def _as_numbers(column: pa.Array) -> Floats:
    if pa.types.is_dictionary(column.type):
        labels = pd.util.hash_array(
            column.dictionary.to_numpy(zero_copy_only=False), categorize=False
        )
        column = pa.array(labels / 2.0**64).take(column.indices)
    elif pa.types.is_temporal(column.type):
        column = column.view(pa.int32() if column.type.bit_width == 32 else pa.int64())
    return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
