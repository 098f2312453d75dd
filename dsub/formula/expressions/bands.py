"""Functions that make a factor: `cut` and `qcut` of a number, and `lump` of another factor."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats, Ints
from dsub.formula.expressions.sketches import Distribution
from dsub.formula.expressions.transforms import MAX_COLUMNS, State, Transform, check_count
from dsub.formula.factors.levels import Level, encoded, ordered, unfloated


def _factor(codes: Ints, missing: Any, labels: Sequence[str]) -> pa.Array:
    indices = pa.array(codes.astype(np.int32, copy=False), mask=missing if missing.any() else None)
    return pa.DictionaryArray.from_arrays(indices, pa.array(labels, pa.string()), ordered=True)


def _spelt(edges: Sequence[float], least_digits: int) -> list[str]:
    """With as many digits as keep them apart."""
    for digits in range(least_digits, 18):
        spell = np.format_float_positional
        texts = [spell(x, digits, fractional=False, trim="-") for x in edges]
        if len(set(texts)) == len(texts):
            break
    return texts


@dataclass(frozen=True)
class Cut:
    """Values beyond the breaks fall in an open band at that end, so that no row is lost."""

    breaks: Sequence[float]
    labels: Sequence[Any] | None = None
    right: bool = True
    include_lowest: bool = False
    least_digits: int = 15

    def __post_init__(self) -> None:
        breaks = self.breaks if isinstance(self.breaks, list | tuple) else ()
        if (
            not all(isinstance(x, int | float) for x in breaks)
            or not 0 < len(breaks) <= MAX_COLUMNS
        ):
            raise ValueError(
                f"give a list of 1 to {MAX_COLUMNS} breaks, as in cut(age, [25, 40]). For bands of "
                "equal counts, write qcut(age, 4)"
            )
        if not all(low < high for low, high in pairwise(breaks)):
            raise ValueError("the breaks must rise")
        if len(set(names := self.names)) < len(names):
            raise ValueError("the labels must differ")

    @property
    def _edges(self) -> list[float]:
        return list(dict.fromkeys([-math.inf, *map(float, self.breaks), math.inf]))

    @property
    def names(self) -> list[str]:
        """One for each band, the open ones included."""
        edges, form = self._edges, "({}, {}]" if self.right else "[{}, {})"
        names = [form.format(*ends) for ends in pairwise(_spelt(edges, self.least_digits))]
        first, inner = edges.index(self.breaks[0]), len(self.breaks) - 1
        if self.include_lowest and inner:
            place = first if self.right else first + inner - 1
            names[place] = f"[{names[place][1:-1]}]"
        if self.labels is None:
            return names
        if not isinstance(self.labels, list | tuple) or len(self.labels) not in (inner, len(names)):
            raise ValueError(
                f"give {inner} labels for the bands between the breaks, or {len(names)} with the "
                "open bands at the ends"
            )
        start = first if len(self.labels) == inner else 0
        names[start : start + len(self.labels)] = map(str, self.labels)
        return names

    def __call__(self, x: Floats) -> pa.Array:
        inner, codes = self._edges[1:-1], np.zeros(len(x), np.int32)
        closed = self.breaks[0 if self.right else -1] if self.include_lowest else None
        for edge in inner:  # for a few breaks, quicker than a search
            codes += x > edge if self.right != (edge == closed) else x >= edge
        return _factor(codes, np.isnan(x), self.names)


@dataclass(frozen=True)
class QuantileCut(Transform):
    """Bands of equal counts. Where quantiles coincide there are fewer."""

    q: int | Sequence[float]
    labels_given: Sequence[Any] | None = None

    makes_factor = True

    def __post_init__(self) -> None:
        if not isinstance(self.q, list | tuple):
            check_count("the number of bands", self.q, 2)
        elif not self._shares or sorted(set(self._shares)) != self._shares:
            raise ValueError("the shares must rise from 0 to 1")

    @property
    def _shares(self) -> list[float]:
        shares = self.q if isinstance(self.q, Sequence) else np.arange(self.q) / self.q
        return [float(share) for share in shares if 0 < share < 1]

    def sketch(self, x: Floats, repeats: Floats | None) -> Distribution:
        return Distribution.of(x, repeats)

    def learn(self, sketch: Distribution) -> State:
        breaks = np.unique(sketch.quantiles(np.array(self._shares)))
        # As in pandas, a break at either end parts nothing. But one band would be no factor.
        inner = breaks[(breaks > sketch.values[0]) & (breaks < sketch.values[-1])]
        breaks = inner if len(inner) else sketch.values[:1]
        self._cut(state := {"breaks": breaks.tolist()})
        return state

    def _cut(self, state: State) -> Cut:
        count = len(state["breaks"]) + 1
        if self.labels_given is not None and len(self.labels_given) != count:
            raise ValueError(f"it makes {count} bands, so give {count} labels")
        return Cut([-math.inf, *state["breaks"], math.inf], self.labels_given, least_digits=4)

    def apply(self, x: Floats, state: State) -> pa.Array:
        return self._cut(state)(x)


@dataclass(frozen=True)
class _Counts:
    rows: Counter[Level]

    @classmethod
    def of(cls, x: pa.Array, repeats: Floats | None) -> _Counts:
        values, index = encoded(x)
        rows: Counter[Level] = Counter()
        for value, count in zip(
            values, np.bincount(index, repeats, len(values)).tolist(), strict=True
        ):
            rows[_name(value)] += count
        return cls(+rows)

    def merge(self, other: _Counts) -> _Counts:
        return _Counts(self.rows + other.rows)


@dataclass(frozen=True)
class Lump(Transform):
    """Levels with too few rows, or too little exposure, become one. So does any that is new."""

    min_count: int | None = None
    other: str = "other"
    min_exposure: float | None = None

    makes_factor = takes_labels = True

    def __post_init__(self) -> None:
        if (self.min_count is None) == (self.min_exposure is None):
            raise ValueError("give either min_count or min_exposure")
        if self.by_exposure:
            if not isinstance(self.min_exposure, int | float) or not self.min_exposure > 0:
                raise ValueError("min_exposure must be a number above 0")
        elif not isinstance(self.min_count, int) or self.min_count < 1:
            raise ValueError("min_count must be a whole number of 1 or more")

    @property
    def by_exposure(self) -> bool:
        return self.min_exposure is not None

    def sketch(self, x: pa.Array, repeats: Floats | None) -> _Counts:
        return _Counts.of(x, repeats)

    def learn(self, sketch: _Counts) -> State:
        least = (self.min_count or self.min_exposure or 0) * (1 - 1e-12)  # sums are rounded
        kept = (level for level, count in sketch.rows.items() if count >= least)
        order = {str(level): k for k, level in enumerate(ordered(sketch.rows, None, True))}
        kept = (level for level in kept if level != self.other)
        return {"kept": sorted(kept, key=lambda level: (order.get(str(level), 0), level))}

    def apply(self, x: pa.Array, state: State) -> pa.Array:
        values, index = encoded(x)
        places = {level: place for place, level in enumerate(state["kept"])}
        codes = np.array([places.get(_name(value), len(places)) for value in values], np.int32)
        missing = np.array([value != value for value in values], bool)
        return _factor(codes[index], missing[index], [*places, str(self.other)])


class LargestLevel(Transform):
    """Learns a factor's level with the most exposure, for `C(x, Treatment(largest))`."""

    takes_labels = by_exposure = True

    def sketch(self, x: pa.Array, repeats: Floats | None) -> _Counts:
        return _Counts.of(x, repeats)

    def learn(self, sketch: _Counts) -> State:
        # Rounded, so that the order of the sums does not settle a tie.
        return {"levels": [max(sorted(sketch.rows), key=lambda x: np.float32(sketch.rows[x]))]}

    def apply(self, x: pa.Array, state: State) -> pa.Array:
        return x


def _name(value: Level) -> str:
    """7 and 7.0 are one level, however a table stores it."""
    return str(unfloated(str(value)))


def quantile_cut(q: Any, labels: Any = None) -> QuantileCut:
    return QuantileCut(q, labels)
