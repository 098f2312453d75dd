"""Sums by pair of levels of two factors, as a sparse table that merges and multiplies.

The table is compressed by the levels of the larger factor. An entry takes the narrowest types that
hold it, so a firm's row count in a year takes two bytes, where SciPy would take twelve.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from dsub.arrays import Floats, Ints
from dsub.compiling import Array, compiled, inner
from dsub.linalg import cores
from dsub.linalg.cache_hints import AHEAD, prefetch
from dsub.linalg.intrinsics import add_scaled, pointer
from dsub.linalg.intrinsics import row as start_of
from dsub.linalg.kernel_types import LANES
from dsub.structures.absorbed import limits


@dataclass(frozen=True)
class Pairs:
    """A compressed sparse table. Until it is `summed`, a pair may stand in it several times."""

    #: (rows + 1,) where each row's entries start.
    starts: Ints
    #: (entries,) and (entries, channels).
    columns: Any
    values: Any
    #: The level that each row and each column stands for.
    row_levels: Ints
    column_levels: Ints
    #: Whether the rows are the second factor's levels.
    flipped: bool = False

    @classmethod
    def of_rows(cls, first: Ints, second: Ints, values: Any) -> Pairs:
        places = np.arange(len(first) + 1)
        return cls(places, places[:-1].astype(np.int32), values, first, second)

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def bytes(self) -> int:
        return int(self.columns.nbytes + self.values.nbytes)

    def renumbered(self, first: Ints, second: Ints) -> Pairs:
        rows, columns = (second, first) if self.flipped else (first, second)
        return replace(
            self, row_levels=rows[self.row_levels], column_levels=columns[self.column_levels]
        )

    def carry(self, values: Floats, to_first: bool, onto: Floats, channel: int = 0) -> None:
        """Add the table times one factor's (levels, any) values onto the other's."""
        if not onto.flags.c_contiguous:
            raise TypeError("the sums of a level must lie side by side")
        to_rows, values = to_first != self.flipped, np.ascontiguousarray(values)
        _times(self.starts, self.columns, self.values, channel, to_rows, values, onto)

    def within(self, values: Floats, inverse_weights: Floats) -> Floats:
        """For each column, the sum of its values less the weighted mean of each of its rows'."""
        count = values.shape[1]
        values = np.ascontiguousarray(np.pad(values, ((0, 0), (0, -count % LANES))))

        def of_rows(rows: slice) -> Floats:
            starts, sums = self.starts[rows.start : rows.stop + 1], np.zeros(values.shape)
            table = starts, self.columns, self.values, inverse_weights[rows]
            _within(*table, values, sums, np.empty(LANES))
            return sums[:, :count]

        # An entry waits for memory about as long as so many multiplications take.
        runs = cores.pieces(height := len(self.starts) - 1, 200 * len(self) / max(height, 1), 2)
        return reduce(np.add, cores.each(of_rows, runs))

    def matrix(self) -> scipy.sparse.csr_array:
        """(first factor's levels, second's) the first channel."""
        shape = len(self.row_levels), len(self.column_levels)
        entries = self.values[:, 0].astype(float), self.columns.astype(np.int32), self.starts.copy()
        matrix = scipy.sparse.csr_array(entries, shape)
        return matrix.T.tocsr() if self.flipped else matrix


def gathered(pieces: Sequence[Pairs], shape: tuple[int, int]) -> list[Pairs]:
    """The pieces, summed once the later ones outgrow the first. So each is summed few times."""
    first, *later = pieces
    size = sum(piece.bytes + piece.starts.nbytes for piece in later)
    # Four numbers for each level are little beside the level's own sums.
    room = max(first.bytes + 4 * first.starts.nbytes, limits.LOOSE_BYTES)
    if 0 < sum(map(len, later)) < 3 * len(first) and size < room:
        return list(pieces)
    return [summed(pieces, shape)]


def summed(pieces: Sequence[Pairs], shape: tuple[int, int]) -> Pairs:
    """One table, in which each pair stands once, and each level is its own row or column."""
    flipped, (width, height) = shape[1] > shape[0], sorted(shape)
    sources = [
        (p.starts, p.columns, p.row_levels, p.column_levels, p.flipped != flipped) for p in pieces
    ]
    starts = np.zeros(height + 1, np.int64)
    for source in sources:
        _count(*source, starts[1:])
    np.cumsum(starts, out=starts)

    # Entries are sorted in full width, so only a block of rows is done at a time. It may be about
    # as large as the pieces are.
    held = sum(piece.bytes + piece.starts.nbytes for piece in pieces)
    size = max(limits.BLOCK_CELLS, starts[-1] // 8, held // (4 + 8 * pieces[0].values.shape[1]))
    cuts = np.unique([0, *np.searchsorted(starts, range(size, starts[-1], size)), height])
    lengths, all_columns, all_values = np.zeros(height + 1, np.int64), [], []
    for low, high in pairwise(cuts):
        ends = starts[low:high] - starts[low]
        columns = np.empty(starts[high] - starts[low], np.int32)
        values = np.empty((len(columns), pieces[0].values.shape[1]))
        for source, piece in zip(sources, pieces, strict=True):
            _pour(*source, piece.values, low, ends, columns, values)
        count, are_bytes = _join(ends, columns, values, width, lengths[low + 1 : high + 1])
        all_columns.append(
            columns[:count].astype(np.min_scalar_type(width - 1) if width <= 2**16 else np.int32)
        )
        all_values.append(values[:count].astype(np.uint8 if are_bytes else float))
    levels = np.arange(height, dtype=np.int32)
    entries = np.concatenate(all_columns), np.concatenate(all_values)
    return Pairs(np.cumsum(lengths), *entries, levels, levels[:width], flipped)


@compiled
def _count(
    starts: Array, columns: Array, row_levels: Array, column_levels: Array, swap: bool, out: Array
) -> None:
    for row in range(len(row_levels)):
        if swap:
            for entry in range(starts[row], starts[row + 1]):
                out[column_levels[columns[entry]]] += 1
        else:
            out[row_levels[row]] += starts[row + 1] - starts[row]


@compiled
def _pour(
    starts: Array,
    columns: Array,
    row_levels: Array,
    column_levels: Array,
    swap: bool,
    values: Array,
    low: int,
    ends: Array,
    new_columns: Array,
    new_values: Array,
) -> None:
    """Put each entry at the end of its new row, if that is among the rows from `low` on."""
    for row in range(len(row_levels)):
        if not swap and row + 2 * AHEAD < len(row_levels):
            prefetch(ends, row_levels[row + 2 * AHEAD] - low)
            soon = row_levels[row + AHEAD] - low
            if 0 <= soon < len(ends):
                prefetch(new_columns, ends[soon])
                prefetch(new_values, ends[soon])
        for entry in range(starts[row], starts[row + 1]):
            i, j = row_levels[row], column_levels[columns[entry]]
            if swap:
                i, j = j, i
            if 0 <= i - low < len(ends):
                place = ends[i - low]
                ends[i - low] += 1
                new_columns[place] = j
                for channel in range(values.shape[1]):
                    new_values[place, channel] = values[entry, channel]


@compiled
def _join(
    ends: Array, columns: Array, values: Array, width: int, lengths: Array
) -> tuple[int, bool]:
    """Add up each row's repeats, in place. Returns the entries left, and if bytes can hold them."""
    latest, count, start = np.full(width, -1), 0, 0
    for row in range(len(ends)):
        first = count
        for entry in range(start, ends[row]):
            place = latest[columns[entry]]
            if place >= first:
                for channel in range(values.shape[1]):
                    values[place, channel] += values[entry, channel]
            else:
                latest[columns[entry]], columns[count] = count, columns[entry]
                for channel in range(values.shape[1]):
                    values[count, channel] = values[entry, channel]
                count += 1
        lengths[row], start = count - first, ends[row]
    for entry in range(count):
        for channel in range(values.shape[1]):
            value = values[entry, channel]
            if not 0 <= value <= 255 or value != np.floor(value):
                return count, False
    return count, True


@compiled
def _times(
    starts: Array, columns: Array, values: Array, channel: int, to_rows: bool, x: Array, out: Array
) -> None:
    for row in range(len(starts) - 1):
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            prefetch(x if to_rows else out, _soon(columns, entry))
            column, value = np.int64(columns[entry]), values[entry, channel]
            target, source = (row, column) if to_rows else (column, row)
            sums, given = start_of(out, target), start_of(x, source)
            for k in range(x.shape[1]):
                sums[k] += value * given[k]


@compiled
def _within(
    starts: Array,
    columns: Array,
    values: Array,
    inverse_weights: Array,
    x: Array,
    out: Array,
    room: Array,
) -> None:
    """`x` has a multiple of `LANES` columns, and `room` is for so many numbers."""
    means = start_of(room, 0)
    for row in range(len(starts) - 1):
        if starts[row + 1] - starts[row] < 2:
            continue
        entries = range(np.uint64(starts[row]), np.uint64(starts[row + 1]))
        for first in range(0, x.shape[1], LANES):
            for k in range(LANES):
                means[k] = 0.0
            for entry in entries:
                prefetch(x, _soon(columns, entry))
                prefetch(out, _soon(columns, entry))
                given = pointer(x.ctypes.data + 8 * (np.int64(columns[entry]) * x.shape[1] + first))
                add_scaled(means, given, values[entry, 0] * -inverse_weights[row])
            for entry in entries:
                place, value = 8 * (np.int64(columns[entry]) * x.shape[1] + first), values[entry, 0]
                sums = pointer(out.ctypes.data + place)
                add_scaled(sums, pointer(x.ctypes.data + place), value)
                add_scaled(sums, means, value)


@inner
def _soon(columns: Array, entry: Array) -> Array:
    """The column of an entry that is about to come."""
    return columns[min(entry + np.uint64(2 * AHEAD), np.uint64(len(columns) - 1))]
