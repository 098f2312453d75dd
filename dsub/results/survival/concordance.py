"""Harrell's concordance, from counts by time and by risk. No row is sorted.

It is the share of pairs in which the row whose event comes first has the higher risk. The other row
must be in the same stratum, and at risk beyond that event. A tie in the risks counts half. Risks
are kept apart until they are many, and are then rounded as the times are. Rounding ties only pairs
that are nearly tied, and those are concordant about half of the time anyway.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats
from dsub.compiling import Array, compiled
from dsub.formula.factors.keyed import Keyed
from dsub.formula.factors.levels import Key, combinations_in
from dsub.formula.factors.numbering import keys_of
from dsub.results.survival.times import ENTRY, EVENT, WEIGHT, Grid, Spells, TimeSums

# The distinct risks that one stratum may have, that each of many may, and that all may in all.
_RISKS, _FEWEST_RISKS, _ALL_RISKS = 512, 32, 8_192
# Half the cells in all, and those for each risk of each stratum.
_CELLS, _CELLS_A_RISK = 2**17, 512
# Linear predictors that differ by less than this are tied.
_FINEST = 2.0**-32
#: With a larger share of the pairs within one rounded time, the error may exceed 0.001.
MOST_UNORDERED = 0.1


@dataclass(frozen=True)
class RiskPairs:
    #: Its "strata" are the combinations of the groups, the model's strata and the rounded risk.
    sums: TimeSums
    #: The binary digits that the risks have lost.
    shift: int = 0

    @classmethod
    def empty(cls) -> RiskPairs:
        crowded = (
            "the concordance of so many groups and strata needs more than {limit:,} counts, which "
            "is the limit. Evaluate some at a time, with where= (--where)."
        )
        return cls(replace(TimeSums.empty(wanted=_CELLS), each=_CELLS_A_RISK, crowded=crowded))

    def with_rows(self, labels: Sequence[pa.Array], risks: Floats, spells: Spells) -> RiskPairs:
        """`risks` are on the scale of the linear predictor."""
        whole = np.clip(np.rint(risks / _FINEST), -(2.0**60), 2.0**60).astype(np.int64)
        pairs = self._at(self.shift + _excess(whole[:: len(whole) // 4096 + 1] >> self.shift, 1))
        pairs.sums.add([*labels, pa.array(whole >> pairs.shift)], spells)
        return pairs._within()

    def merge(self, other: RiskPairs) -> RiskPairs:
        shift = max(self.shift, other.shift)
        return RiskPairs(self._at(shift).sums.merge(other._at(shift).sums), shift)._within()

    def _relabelled(self, labels: Sequence[pa.Array]) -> tuple[TimeSums, Array]:
        """With these labels in the place of each combination's, and its new code."""
        codes = (strata := Keyed.empty(0)).codes(keys_of(labels), labels)
        return replace(self.sums.at(self.sums.shift, codes), strata=strata), codes

    def _at(self, shift: int) -> RiskPairs:
        if shift == self.shift or not (labels := self.sums.labels()):
            return replace(self, shift=shift)
        labels[-1] = pa.array(labels[-1].to_numpy() >> (shift - self.shift))
        return RiskPairs(self._relabelled(labels)[0], shift)

    def _within(self) -> RiskPairs:
        if not (labels := self.sums.labels()):
            return self
        strata = len(np.unique(keys_of(labels[:-1]).hashes())) if labels[1:] else 1
        return self._at(self.shift + _excess(labels[-1].to_numpy(), strata))

    def by_group(self, ways: int) -> dict[Key, Floats]:
        """The weight of the concordant pairs, of all pairs, and of those with no known order.

        The first `ways` labels tell the groups apart.
        """
        *labels, risks = self.sums.labels()
        pooled, codes = self._relabelled([*labels, pa.array(np.zeros(len(risks), np.int64))])
        grid, (combinations, keys, kinds) = Grid.of(pooled), self.sums.listed()
        (shares, tied), order = grid.shares(pooled), np.lexsort([-keys, codes[combinations]])
        strata, keys, kinds = codes[combinations][order], keys[order], kinds[order]
        ends = np.flatnonzero(np.r_[(np.diff(keys) != 0) | (np.diff(strata) != 0), True]) + 1
        times = np.lexsort([-grid.keys, grid.strata])
        ranks = np.unique(risks.to_numpy(), return_inverse=True)[1][combinations][order]
        weights = self.sums.cells.values[order, WEIGHT] * np.where(kinds == ENTRY, -1, 1)
        shares[EVENT] = 0.0
        met = shares[kinds, np.repeat(times, np.diff(ends, prepend=0))]
        counts = _count(ends, strata, ranks, weights, kinds == EVENT, met)
        # Events that only the rounding has tied are pairs too.
        events = grid.spread(pooled.cells.values[:, WEIGHT])[EVENT]
        unordered = (events**2 * (1 - tied[EVENT]) / 2)[times]
        counts = np.c_[counts + unordered[:, None] * [0.5, 1], unordered]
        groups, places = combinations_in(labels[:ways], len(risks))
        of_stratum = np.zeros(len(pooled.strata), int)
        of_stratum[codes] = places
        totals = (np.bincount(of_stratum[grid.strata[times]], x, len(groups)) for x in counts.T)
        return dict(zip(groups, np.array(list(totals)).T, strict=True))


def _excess(risks: Array, strata: int) -> int:
    """The digits that these risks must lose to be few enough."""
    most, lost = np.clip(_ALL_RISKS // strata, _FEWEST_RISKS, _RISKS), 0
    while len(risks := np.unique(risks >> bool(lost) if lost else risks)) > most:
        lost += 1
    return lost


@compiled
def _count(
    ends: Array, strata: Array, ranks: Array, weights: Array, is_event: Array, met: Array
) -> Array:
    """(times, 2) the concordant pairs and all pairs of each time's events.

    The cells run from each stratum's last time back, and `ends` are where a time's end. `met` is
    the share of a cell that outlasts its time's events.
    """
    counts, at_risk, first = np.zeros((len(ends), 2)), np.zeros(ranks.max() + 1), 0
    below = np.zeros(len(at_risk))
    for time, end in enumerate(ends):
        if strata[first] != strata[first - 1]:
            at_risk[:] = 0
        for i in range(first, end):
            at_risk[ranks[i]] += met[i] * weights[i]
        total = 0.0
        for rank in range(len(at_risk)):
            below[rank] = total + at_risk[rank] / 2
            total += at_risk[rank]
        for i in range(first, end):
            counts[time, 0] += is_event[i] * weights[i] * below[ranks[i]]
            counts[time, 1] += is_event[i] * weights[i] * total
            at_risk[ranks[i]] += (1 - met[i]) * weights[i]
        first = end
    return counts
