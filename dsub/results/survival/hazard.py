"""A baseline hazard, as steps at the times of each stratum, and its value at any row's time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dsub.arrays import Bools, Floats, Ints
from dsub.formula.factors.numbering import Numbering, keys_of
from dsub.results.survival.times import EVENT, running, time_keys, time_of


class Places(NamedTuple):
    """(any,) each: the latest of a hazard's times that is not after a cell's, if there is one."""

    latest: Ints
    is_found: Bools
    is_same: Bools


@dataclass(frozen=True)
class Hazard:
    #: (strata,) for each column whose combinations are the strata.
    labels: Sequence[pa.Array]
    #: (times,) each, in the order of the strata and then of the times. The keys are `time_keys`.
    strata: Ints
    keys: Ints
    shift: int
    steps: Floats
    #: (kinds, times) the share of the step that a row has met if it leaves then, or has missed if
    #: it enters then. It is below 1 for Efron's tied events, and within a rounded time.
    shares: Floats
    #: (times,) the share of the step that is spread over a rounded time, and is no tie.
    spread: Floats

    @cached_property
    def numbering(self) -> Numbering:
        return Numbering(keys_of(self.labels) if self.labels else None)

    @cached_property
    def _ranks(self) -> tuple[Ints, Ints]:
        """The distinct keys, and one rising number for each pair of a stratum and a key."""
        distinct, ranks = np.unique(self.keys, return_inverse=True)
        return distinct, self.strata.astype(np.int64) * len(distinct) + ranks

    @cached_property
    def cumulative(self) -> Floats:
        return self.totals(self.steps)

    def places(self, strata: Ints, keys: Ints) -> Places:
        """The keys must have this hazard's shift. A stratum that it lacks is -1."""
        if self.labels:
            distinct, pairs = self._ranks
            ranks = np.searchsorted(distinct, keys, "right") - 1
            wanted = strata.astype(np.int64) * len(distinct) + ranks
            index = np.searchsorted(pairs, wanted, "right") - 1
        else:
            index = np.searchsorted(self.keys, keys, "right") - 1
        is_found = (index >= 0) & (self.strata[index] == strata)
        return Places(index, is_found, self.keys[index] == keys)

    def totals(self, steps: Floats) -> Floats:
        """Of any (times, ...) steps, up to and with each time's."""
        return running(self.strata, steps) + steps

    def at(self, places: Places, kinds: Ints | int | None, totals: Floats, steps: Floats) -> Floats:
        """Those `totals` for cells of these kinds; without kinds, for rows that outlast them."""
        index, is_found, is_same = places
        missed = 0.0 if kinds is None else is_same * (1 - self.shares[kinds, index])
        return np.asarray(((totals[index].T - missed * steps[index].T) * is_found).T)

    def until(self, strata: Ints, times: Floats, events: Floats | float = 0.0) -> Floats:
        """The cumulative hazard of any rows, which have these times and perhaps an event then."""
        index, is_found, is_same = self.places(strata, keys := time_keys(times, self.shift))
        missed = events * (1 - self.shares[EVENT, index])
        if self.shift:
            start, end = (time_of(np.maximum(each, -1), self.shift) for each in (keys - 1, keys))
            missed += self.spread[index] * ((end - times) / (end - start + 1e-300) - missed)
        totals = self.cumulative[index] - is_same * missed * self.steps[index]
        return np.asarray(np.maximum(totals, 0.0) * is_found)
