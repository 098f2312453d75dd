"""Sums by key, for millions of keys: rows of numbers go in, and two such sums merge."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from dsub.arrays import Bools, Floats, Ints
from dsub.compiling import Array, compiled
from dsub.formula.factors.numbering import Keys, Numbering
from dsub.linalg.cache_hints import AHEAD, prefetch

_NO_SHIFT = np.zeros(0)


@dataclass
class Totals:
    #: (at least keys, columns), with room to grow.
    _held: Floats
    numbering: Numbering = field(default_factory=Numbering)

    @classmethod
    def empty(cls, columns: int) -> Totals:
        return cls(np.zeros((0, columns)))

    def __len__(self) -> int:
        return self.numbering.count

    def __reduce__(self) -> tuple[type[Totals], tuple[Floats, Numbering]]:
        return Totals, (self.values, self.numbering)

    @property
    def values(self) -> Floats:
        """(keys, columns), by code."""
        return self._held[: len(self)]

    def add(self, keys: Keys, plain: Floats, weighted: Floats, weights: Floats) -> Ints:
        """Add (columns, rows) `plain`, then `weighted` times the weights. Returns the codes."""
        codes = self.numbering.add(keys)
        if len(self) > len(self._held):
            # Pages that are never written take no memory.
            larger = np.zeros((2 * len(self), self._held.shape[1]))
            larger[: len(self._held)] = self._held
            self._held = larger
        _add_columns(self._held, codes, plain, weighted, weights)
        return codes

    def merged(self, other: Totals, shift: Floats = _NO_SHIFT) -> tuple[Totals, Ints]:
        """The sum, in which this one's codes stay, and the new codes of the other's.

        The other's last columns first gain `shift`, times the column before them.
        """
        numbering = self.numbering.copy()
        codes = numbering.add(other.numbering.keys())
        held = np.zeros((numbering.count, self._held.shape[1]))
        held[: len(self)] = self.values
        _add_rows(held, codes, np.require(other.values, requirements=["C", "W"]), shift)
        return Totals(held, numbering), codes

    def only(self, kept: Bools) -> Totals:
        return Totals(self.values[kept], Numbering(self.numbering.keys().take(kept)))


@compiled
def _add_columns(held: Array, codes: Array, plain: Array, weighted: Array, weights: Array) -> None:
    for i in range(len(codes)):
        prefetch(held, codes[min(i + AHEAD, len(codes) - 1)])
        code = codes[i]
        for j in range(len(plain)):
            held[code, j] += plain[j, i]
        for j in range(len(weighted)):
            held[code, len(plain) + j] += weights[i] * weighted[j, i]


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
