"""fixest's `i(year, treated, ref=2007)` and `sunab(cohort, year)`: levels in, and columns out.

`sunab` is a factor whose levels are the *cells* of cohort and period. See Sun and Abraham,
"Estimating dynamic treatment effects in event studies with heterogeneous treatment effects".
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats, Ints
from dsub.errors import DsubError, listing
from dsub.formula.factors.levels import Levels


class Indicator(NamedTuple):
    name: str
    #: The place of the level that it indicates.
    place: int
    #: That level; for a cell, the periods since its cohort was first treated.
    period: Any
    cohort: float | None = None


@dataclass(frozen=True)
class Indicators:
    #: What the columns' names start with.
    name: str
    #: The levels or periods that have no column, and if any are given, the only ones that have.
    references: tuple[Any, ...] = ()
    kept: tuple[Any, ...] = ()
    #: The `Expression` that multiplies each indicator.
    variable: Any = None
    by_cohort: bool = False

    @property
    def add_up_to_one(self) -> bool:
        return not (self.references or self.kept or self.variable)

    def columns(self, text: str, levels: Levels, reduced: bool = False) -> list[Indicator]:
        """If they are `reduced`, the first level has none."""
        if self.by_cohort:
            return self._of_cells(text, levels)
        for level in (*self.references, *self.kept):
            if levels.place(level) < 0:
                raise DsubError(
                    f'"{text}" has no level {level!r} in the rows used. '
                    f"Its levels are {listing(levels)}."
                )
        kept = set(map(levels.place, self.kept) if self.kept else range(reduced, len(levels)))
        places = sorted(kept.difference(map(levels.place, self.references)))
        return [Indicator(f"{self.name}::{levels[k]}", k, levels[k]) for k in places]

    def _of_cells(self, text: str, levels: Levels) -> list[Indicator]:
        cohorts, periods = np.array([str(cell).split() for cell in levels], float).T
        first, last = periods.min(), periods.max()
        if first < 0 < last and 0 in periods:  # as in fixest, they count from the treatment already
            is_treated = np.isin(cohorts, cohorts[periods >= 0])
        else:
            is_treated = (first <= cohorts) & (cohorts <= last)
            periods = np.round(periods - cohorts, 9)
        is_treated &= cohorts != 0
        if not np.isin(periods[is_treated], self.references).any():
            raise DsubError(
                f'"{text}" has no treated cohort with rows in the period {self.references[0]}, '
                "counted from its treatment. Give each unit's first treated period as its cohort, "
                "or name another reference with ref=."
            )
        places = np.flatnonzero(is_treated & ~np.isin(periods, self.references)).tolist()
        cells = sorted((_plain(periods[k]), _plain(cohorts[k]), k) for k in places)
        return [Indicator(f"{self.name}::{p}:cohort::{c}", k, p, c) for p, c, k in cells]


def slots_of(columns: list[Indicator], levels: int) -> Ints:
    """(levels,) each level's column, or -1."""
    slots = np.full(levels, -1, np.int32)
    slots[[column.place for column in columns]] = np.arange(len(columns))
    return slots


def cells_of(cohorts: Floats, periods: Floats) -> pa.Array:
    """Each row's cell, as a text of two numbers. A missing cohort is 0, which is never treated."""
    if not np.isfinite(periods).all():
        raise ValueError("its periods must be finite")
    first, second = (
        pa.array(x + 0.0).dictionary_encode() for x in (np.nan_to_num(cohorts, posinf=0), periods)
    )
    width = len(second.dictionary)
    codes = first.indices.to_numpy().astype(np.int64) * width + second.indices.to_numpy()
    cells = pa.array(codes).dictionary_encode()
    one, other = first.dictionary.to_pylist(), second.dictionary.to_pylist()
    texts = [
        f"{_plain(one[k // width])} {_plain(other[k % width])}"
        for k in cells.dictionary.to_pylist()
    ]
    return pa.DictionaryArray.from_arrays(cells.indices, pa.array(texts, pa.string()))


def _plain(number: float) -> float:
    return int(number) if number == int(number) and abs(number) < 2**53 else float(number)
