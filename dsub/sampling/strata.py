"""Strata at approximate quantiles with exact sizes, found with no sort and no shuffle.

A scan counts rows and scores in fine cells that are fixed beforehand, so the rows' order does
not matter. Neighbouring cells are then joined. Tied rows share a cell, and so a stratum.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.formula.block import Block

# Cells are even up to 2⁻⁶ of the scale, then grow in proportion, and end at 2¹⁰ times it.
_GAIN = 64.0
_OCTAVES = 16


@dataclass(frozen=True)
class Cells:
    """A grid on a variable of either sign, with 2^bits cells for each doubling of it."""

    variable: Callable[[Block], Floats]
    scale: float
    bits: int = 8

    def zero(self) -> Floats:
        """(cells, 2) no rows and no mass."""
        return np.zeros((2 * _OCTAVES << self.bits, 2))

    def add(self, totals: Floats, block: Block, scores: Floats) -> Ints:
        """Add the rows to `totals`, in place, and return each row's cell."""
        from dsub.sampling.cell_kernel import add_to_cells

        return add_to_cells(self.variable(block), scores, _GAIN / self.scale, self.bits, totals)  # type: ignore[no-any-return]

    def positive_edges(self) -> Floats:
        """(cells / 2,) where each cell of the upper half starts."""
        octave, step = np.divmod(np.arange(_OCTAVES << self.bits), 1 << self.bits)
        return np.asarray((2.0**octave * (1 + step / (1 << self.bits)) - 1) * self.scale / _GAIN)


@dataclass(frozen=True)
class Strata:
    #: (strata - 1,) the first cell of each stratum but the first.
    cuts: Ints
    #: (strata,) each: the rows, the total of their scores, and the draws that they are due.
    rows: Floats
    masses: Floats
    sizes: Ints

    @classmethod
    def join(cls, cells: Floats, wanted: int | None, size: int, least: int, met: Ints) -> Strata:
        """About `wanted` strata with equal numbers of rows; if None, one for each draw.

        Each edge moves to where the draws due below it are a whole number, so that allocation is
        proportional without rounding. A stratum is joined with the next if it is due fewer than
        `least` of the `size` draws, or has none of the cells in `met`.
        """
        filled = np.flatnonzero(cells[:, 0])
        rows, masses = np.cumsum(cells[filled], axis=0).T
        due = masses * (size / masses[-1])
        marks = np.arange(1.0, size)
        if wanted is not None and wanted < size:
            marks = np.rint(due[np.searchsorted(rows, np.arange(1, wanted) * rows[-1] / wanted)])
        nearest = np.unique(np.searchsorted((due[1:] + due[:-1]) / 2, marks))
        places = np.searchsorted(np.sort(met), filled[nearest], side="right")

        ends, due_before, found_before = [], 0.0, 0
        for end, below, met_below in zip(
            nearest, due[nearest].tolist(), places.tolist(), strict=True
        ):
            is_large = min(below - due_before, size - below) >= least - 0.25
            if (
                is_large
                and round(below) > round(due_before)
                and found_before < met_below < len(met)
            ):
                ends.append(end)
                due_before, found_before = below, met_below
        cuts = filled[ends] + 1
        totals = np.add.reduceat(cells, np.r_[0, cuts])
        sizes = np.diff(np.r_[0, np.rint(due[ends]), size]).astype(int)
        return cls(cuts, totals[:, 0], totals[:, 1], sizes)

    def of(self, cells: Ints) -> Ints:
        """The stratum of rows in these cells."""
        return np.searchsorted(self.cuts, cells, side="right")
