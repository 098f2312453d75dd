"""Sums by key, for millions of levels or clusters: rows of numbers go in, and such sums merge."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from dsub.arrays import Bools, Floats, Ints, addresses, plain
from dsub.compiling import Array, compiled
from dsub.data.columns import decoded
from dsub.formula.factors.numbering import Keys, Numbering
from dsub.linalg.cache_hints import AHEAD, prefetch
from dsub.linalg.intrinsics import add_across, pointer, row
from dsub.linalg.kernel_types import LANES

_NO_SHIFT, _NO_CENTRE = np.zeros(0), np.zeros(LANES)
# So many rows' sums stay in the CPU's cache while one run of columns after another is added.
_CACHED_ROWS = 256

#: (rows,) each.
Columns = Floats | Sequence[Floats]


@dataclass
class Keyed:
    """Each key has a code, from 0 up in the order in which the keys came, and a row of sums."""

    #: (at least keys, columns), with room to grow.
    _held: Floats
    numbering: Numbering = field(default_factory=Numbering)
    #: Pieces of the keys' labels, in the order of their codes, if `codes` is given them.
    _labels: list[pa.Table] = field(default_factory=list)

    @classmethod
    def empty(cls, columns: int) -> Keyed:
        return cls(np.zeros((0, columns)))

    def __len__(self) -> int:
        return self.numbering.count

    def __reduce__(self) -> tuple[type[Keyed], tuple[Floats, Numbering, list[pa.Table]]]:
        return Keyed, (self.values, self.numbering, self._labels)

    @property
    def values(self) -> Floats:
        """(keys, columns), by code."""
        return self._held[: len(self)]

    def labels(self) -> pa.Table:
        """By code. Parts may differ in a column's type; where no one type holds all, text does."""
        try:
            return pa.concat_tables(self._labels, promote_options="permissive")
        except pa.ArrowException:
            texts = pa.schema(dict.fromkeys(self._labels[0].column_names, pa.string()))
            return pa.concat_tables([piece.cast(texts) for piece in self._labels])

    def zeros_for(self, numbering: Numbering) -> Keyed:
        """With as many columns. It shares the numbering, so it must be given no new key."""
        return Keyed(np.zeros((numbering.count, self._held.shape[1])), numbering)

    def add_at(self, codes: Ints, counted: Columns, weighted: Columns, weights: Floats) -> None:
        """Add the `counted` columns, and then the `weighted` ones times the weights."""
        columns = list(map(plain, [*counted, *weighted]))
        if len(columns) != self._held.shape[1]:
            raise TypeError("there must be a column for each sum")
        at = addresses(columns + columns[:1] * LANES, len(codes))
        _add_columns(self._held, plain(codes, np.int32), at, len(counted), plain(weights))

    def codes(self, keys: Keys, labels: Sequence[pa.Array] = ()) -> Ints:
        """Each row's code. A new key gets a row of zeros, and keeps its labels if it has any."""
        known, codes = len(self), self.numbering.add(keys)
        if len(self) > len(self._held):
            # Pages that are never written take no memory.
            larger = np.zeros((2 * len(self), self._held.shape[1]))
            larger[: len(self._held)] = self._held
            self._held = larger
        if labels and len(self) > known:
            rows, examples = np.flatnonzero(codes >= known), np.empty(len(self) - known, np.int64)
            examples[codes[rows] - known] = rows
            columns = {str(k): decoded(column.take(examples)) for k, column in enumerate(labels)}
            self._labels.append(pa.table(columns))
        return codes

    def merged(self, other: Keyed, shift: Floats = _NO_SHIFT) -> tuple[Keyed, Ints]:
        """The sum, in which this one's codes stay, and the new codes of the other's.

        The other's last columns first gain `shift`, times the column before them.
        """
        if self.numbering is other.numbering and not shift.any():
            both = Keyed(self.values + other.values, self.numbering, self._labels)
            return both, self.numbering.codes_of(self.numbering)
        numbering = self.numbering.copy()
        codes = numbering.add(other.numbering.keys())
        held = np.zeros((numbering.count, self._held.shape[1]))
        held[: len(self)] = self.values
        _add_rows(held, codes, np.require(other.values, requirements=["C", "W"]), shift)
        new = [other.labels().filter(codes >= len(self))] if other._labels else []
        return Keyed(held, numbering, self._labels + new), codes

    def regrouped(self, keys: Keys) -> tuple[Keyed, Ints]:
        """The sums under new keys, one for each code and some of them equal; and the new codes."""
        codes = (numbering := Numbering()).add(keys)
        held = np.zeros((numbering.count, self._held.shape[1]))
        _add_rows(held, codes, np.require(self.values, requirements=["C", "W"]), _NO_SHIFT)
        return Keyed(held, numbering), codes

    def only(self, kept: Bools) -> Keyed:
        labels = [self.labels().filter(kept)] if self._labels else []
        return Keyed(self.values[kept], Numbering(self.numbering.keys().take(kept)), labels)


@compiled
def _add_columns(held: Array, codes: Array, at: Array, counted: int, weights: Array) -> None:
    """`LANES` sums at a time. `at` has the columns' addresses, and then so many spare ones."""
    width, cells = held.shape[1], held.reshape(-1)
    for start in range(0, len(codes), _CACHED_ROWS):
        for j in range(0, width, LANES):
            x = at[j], at[j + 1], at[j + 2], at[j + 3], at[j + 4], at[j + 5], at[j + 6], at[j + 7]
            for i in range(start, min(start + _CACHED_ROWS, len(codes))):
                soon = np.int64(codes[min(i + 2 * AHEAD, len(codes) - 1)]) * width + j
                prefetch(cells, soon)
                prefetch(cells, soon + LANES - 1)
                place, weight = np.int64(codes[i]) * width + j, weights[i]
                if place + LANES <= len(cells):
                    sums = row(cells, place)
                    add_across(sums, x, i, row(_NO_CENTRE, 0), weight, counted - j, width - j)
                    continue
                for k in range(j, width):  # a whole vector would reach past the last sum
                    cells[place + k - j] += pointer(at[k])[i] * (1.0 if k < counted else weight)


@compiled
def _add_rows(held: Array, codes: Array, rows: Array, shift: Array) -> None:
    first = rows.shape[1] - len(shift)
    for i in range(len(codes)):
        prefetch(held, codes[min(i + AHEAD, len(codes) - 1)])
        code = codes[i]
        for j in range(rows.shape[1]):
            held[code, j] += rows[i, j]
        for j in range(len(shift)):
            held[code, first + j] += rows[i, first - 1] * shift[j]
