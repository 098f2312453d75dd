"""Sums by time: rows go in, in any order, and sums by stratum, time and kind come out.

Such a triple is a *cell*. Times are kept apart until there are too many cells. They are then
rounded up to fewer and fewer binary digits, so that any two summaries merge. A cell keeps the mean
of its times, and a sum from which the share of its tied pairs follows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats, Ints, constant, plain
from dsub.compiling import Array, compiled
from dsub.errors import DsubError
from dsub.formula.factors.keyed import Keyed
from dsub.formula.factors.numbering import Keys, keys_of, labels_of
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Rows
from dsub.linalg.cache_hints import AHEAD, prefetch
from dsub.linalg.design import Observations

#: What happens to a row at a cell's time.
CENSORED, EVENT, ENTRY = range(3)
#: A cell's first columns: its rows, their weights and their times, and a sum of random signs, one
#: for each distinct time. That sum's square is on average the number of pairs with equal times
#: (Alon, Matias and Szegedy, "The space complexity of approximating the frequency moments").
COUNT, WEIGHT, TIME, SIGN, HEADS = range(5)

#: The cells that serve one stratum, and the fewest that each of many gets.
CELLS, _FEWEST_CELLS = 2**15, 64
#: The numbers that a summary holds unless it needs more, and the most that it may: 400 MB.
USUAL_NUMBERS, MOST_NUMBERS = 6_000_000, 50_000_000
# Of a time's 52 binary digits the last are never kept, so that 0.1 + 0.2 ties with 0.3.
_DROPPED, _DIGITS = 16, 36


def time_keys(times: Floats, shift: int) -> Ints:
    """Whole numbers in the order of the times, once those have lost `shift` binary digits."""
    return np.asarray(_words(plain(times), constant(0.0, len(times)), shift) >> 2)


def time_of(keys: Ints, shift: int) -> Floats:
    """The latest time that has each key."""
    return np.asarray((keys + 1) << (shift + _DROPPED)).view(np.float64)


def strata_of(recipe: Recipe, rows: Rows) -> list[pa.Array]:
    return labels_of(recipe.model.scope(rows.columns, len(rows), {}), recipe.model.strata)


class TimeCells(NamedTuple):
    """(cells,) each."""

    strata: Ints
    keys: Ints
    kinds: Ints


class Spells(NamedTuple):
    """(rows,) each. A row is at risk after its start, and up to its stop."""

    start: Floats | None
    stop: Floats
    events: Floats
    weights: Floats
    #: How many rows each stands for.
    counts: Floats

    @classmethod
    def of(cls, recipe: Recipe, rows: Rows, observed: Observations, lead: float = 0.0) -> Spells:
        """`lead` is added to the times, so that short ones are rounded as much as the rest."""
        counts = constant(1.0, len(rows)) if observed.repeats is None else observed.repeats
        start, stop = recipe.times(rows)
        if lead:
            start, stop = None if start is None else start + lead, stop + lead
        return cls(start, stop, observed.response[0], observed.weights, counts)


@dataclass
class TimeSums:
    #: It has no columns, but only the strata's codes and labels.
    strata: Keyed
    cells: Keyed
    #: The binary digits that the times have lost.
    shift: int = 0
    wanted: int = CELLS
    #: Several strata have twice the cells `wanted`, or so many each if that is more.
    each: int = CELLS // 8
    #: The error for more cells than any rounding can join.
    crowded: str = (
        "the strata, of which there are at least {strata:,}, need sums at more than {limit:,} "
        "times in all, which is the limit for so many terms.\n"
        "Use fewer strata or terms, or round the times, as in Surv(ceil(days / 30), event)."
    )

    @classmethod
    def empty(cls, columns: int = 0, shift: int = 0, wanted: int = CELLS) -> TimeSums:
        """With so many `columns` after the heads, which are the caller's to add to."""
        return cls(Keyed.empty(0), Keyed.empty(HEADS + columns), shift, wanted, wanted // 8)

    @property
    def limit(self) -> int:
        strata, usual = len(self.strata), USUAL_NUMBERS // self.cells.values.shape[1]
        each = max(min(self.each * strata, usual), _FEWEST_CELLS * strata)
        return min(max(self.wanted * (1 + (strata > 1)), each), self.most)

    @property
    def most(self) -> int:
        return int(MOST_NUMBERS // self.cells.values.shape[1])

    def labels(self) -> list[pa.Array]:
        """(strata,) for each column whose combinations are the strata."""
        return (
            [x.combine_chunks() for x in self.strata.labels().columns] if len(self.strata) else []
        )

    def listed(self, first: int = 0) -> TimeCells:
        """The cells from this code on."""
        words, strata = self.cells.numbering.keys()
        return TimeCells(strata[first:], words[first:] >> 2, words[first:] & 3)

    def add(self, labels: Sequence[pa.Array], spells: Spells) -> list[Ints]:
        """Add the rows to the heads. It returns the codes of their stops, and of any starts."""
        start, stop, events, weights, counts = spells
        if labels:
            strata = self.strata.codes(keys_of(labels), labels)
        else:
            strata = np.zeros(len(stop), np.int32)
        ends = [(stop, events)]
        ends += [] if start is None else [(start, constant(float(ENTRY), len(start)))]
        codes = [
            self.cells.codes(Keys(_words(plain(times), plain(kinds), self.shift), strata))
            for times, kinds in ends
        ]
        if (recoded := self.within(self.limit)) is not None:
            codes = [recoded[each] for each in codes]
        for each, (times, _) in zip(codes, ends, strict=True):
            _add_heads(self.cells.values, each, plain(times), plain(weights), plain(counts))
        return codes

    def within(self, limit: int) -> Ints | None:
        """Round the times until there are so few cells. If it must, it returns their new codes."""
        if len(self.cells) <= limit:
            return None
        strata, keys, kinds = self.listed()
        order = np.lexsort([keys, 3 * strata + kinds])
        # Two neighbours become one cell once they lose the first digit in which they differ.
        differences = (keys[order][1:] ^ keys[order][:-1]).view(np.uint64).astype(float)
        digits = np.where(np.diff((3 * strata + kinds)[order]), 64, np.frexp(differences)[1])
        lost = int(np.partition(digits, -limit)[-limit])
        if self.shift + lost > _DIGITS:
            raise DsubError(self.crowded.format(strata=len(self.strata), limit=limit))
        self.cells, codes = self._regrouped(self.shift + lost)
        self.shift += lost
        return codes

    def _regrouped(self, shift: int, recoded: Ints | None = None) -> tuple[Keyed, Ints]:
        strata, keys, kinds = self.listed()
        words = (keys >> (shift - self.shift) << 2) + kinds
        return self.cells.regrouped(Keys(words, strata if recoded is None else recoded[strata]))

    def at(self, shift: int, recoded: Ints | None = None) -> TimeSums:
        """With times that have lost so many digits, and with these new codes for the strata."""
        if recoded is not None and (recoded == np.arange(len(recoded))).all():
            recoded = None
        if shift == self.shift and recoded is None:
            return self
        return replace(self, cells=self._regrouped(shift, recoded)[0], shift=shift)

    def merge(self, other: TimeSums) -> TimeSums:
        shift, (strata, recoded) = max(self.shift, other.shift), self.strata.merged(other.strata)
        cells = self.at(shift).cells.merged(other.at(shift, recoded).cells)[0]
        (both := replace(self, strata=strata, cells=cells, shift=shift)).within(both.limit)
        return both


class Grid(NamedTuple):
    """The distinct pairs of a stratum and a time, in order, and their cells."""

    #: (times,) each.
    strata: Ints
    keys: Ints
    #: (kinds, times) the cell's code, or -1 where there is none.
    codes: Ints

    @classmethod
    def of(cls, sums: TimeSums) -> Grid:
        strata, keys, kinds = sums.listed()
        order = np.lexsort([keys, strata]) if strata.any() else np.argsort(keys)
        strata, keys = strata[order], keys[order]
        is_new = np.r_[True, (np.diff(keys) != 0) | (np.diff(strata) != 0)]
        codes = np.full((3, is_new.sum()), -1)
        codes[kinds[order], np.cumsum(is_new) - 1] = order
        return cls(strata[is_new], keys[is_new], codes)

    def spread(self, column: Floats) -> Floats:
        """(kinds, times) from (cells,)."""
        return np.append(column, 0.0)[self.codes]

    def shares(self, sums: TimeSums) -> tuple[Floats, Floats]:
        """(kinds, times) each: the share of a time's events that come no later than the cell's
        rows, and the share of the cell's pairs of rows that are tied.

        Unless the times were rounded, both are 1.
        """
        if not sums.shift:
            return np.ones(self.codes.shape), np.ones(self.codes.shape)
        cells, end = sums.cells.values, time_of(self.keys, sums.shift)
        width = end - time_of(np.maximum(self.keys - 1, -1), sums.shift)
        means, signs = (self.spread(cells[:, k] / cells[:, COUNT]) for k in (TIME, SIGN))
        later = (means - means[EVENT]) / np.where(width > 0, width, 1.0)
        shares = np.clip((1 + signs * signs[EVENT]) / 2 + later, 0, 1)
        return np.where(self.codes[EVENT] < 0, 1.0, shares), signs**2

    def later(self, values: Floats) -> Floats:
        """For (times,) or (times, any) values, the total over the stratum's later times."""
        return running(self.strata, values, backwards=True)


def running(strata: Ints, values: Floats, backwards: bool = False) -> Floats:
    """The total before each row, within its stratum: a heavy one costs the others no digits."""
    totals = np.zeros(values.shape)
    rows = values.reshape(len(strata), -1), totals.reshape(len(strata), -1)
    _run(plain(strata, np.int32), plain(rows[0]), rows[1], -1 if backwards else 1)
    return totals


@compiled
def _run(strata: Array, values: Array, totals: Array, step: int) -> None:
    for k in range(1, len(strata)):
        i = k if step > 0 else len(strata) - 1 - k
        if strata[i] == strata[i - step]:
            for j in range(values.shape[1]):
                totals[i, j] = totals[i - step, j] + values[i - step, j]


@compiled
def _digits(time: float) -> Array:
    """The bits of a positive float rise with it."""
    return (np.float64(abs(time)).view(np.int64) + (1 << _DROPPED - 1)) >> _DROPPED


@compiled
def _words(times: Array, kinds: Array, shift: int) -> Array:
    words = np.empty(len(times), np.int64)
    for i in range(len(times)):
        words[i] = ((_digits(times[i]) - 1) >> shift << 2) + np.int32(kinds[i])
    return words


@compiled
def _add_heads(cells: Array, codes: Array, times: Array, weights: Array, counts: Array) -> None:
    for i in range(len(codes)):
        prefetch(cells, codes[min(i + 2 * AHEAD, len(codes) - 1)])
        bits = np.uint64(_digits(times[i])) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
        code = np.uint32(codes[i])
        cells[code, COUNT] += counts[i]
        cells[code, WEIGHT] += weights[i]
        cells[code, TIME] += counts[i] * times[i]
        cells[code, SIGN] += counts[i] * (2 * np.int64(bits >> np.uint64(63)) - 1)
