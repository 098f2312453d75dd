"""Drawing rows by priority key, in bounded memory, with known probabilities.

A row's key is its uniform number over its score. Each stratum holds every row whose key is
below the stratum's limit, and lowers the limit when it has too many. Given the limit, the rows
are a Poisson sample with probabilities min(1, score · limit) (Duffield, Lund and Thorup,
"Priority sampling for estimation of arbitrary subset sums").
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dsub.arrays import Bools, Floats, Ints
from dsub.data.columns import concatenated, decoded, normalise
from dsub.formula.rows import Rows

_ENTRY = np.dtype(
    [("row", "i8"), ("stratum", "i4"), ("cell", "i4"), ("key", "f8"), ("score", "f8")]
)


@dataclass(frozen=True)
class Reservoir:
    #: (strata,) each.
    capacities: Ints
    limits: Floats
    #: One `_ENTRY` for each row held. "row" counts from 0 over all the rows read. "cell" is only
    #: carried along, for strata that are not known until the scan ends.
    entries: np.ndarray
    table: pa.Table | None = None
    read: int = 0

    @classmethod
    def empty(cls, capacities: list[int], limits: list[float] | None = None) -> Reservoir:
        ceilings = np.full(len(capacities), np.inf) if limits is None else np.array(limits)
        return cls(np.array(capacities), ceilings, np.empty(0, _ENTRY))

    def offer(
        self,
        rows: Rows,
        chosen: Ints,
        read: int,
        *,
        uniform: Floats,
        score: Floats,
        stratum: Ints | int = 0,
        cell: Ints | int = 0,
    ) -> Reservoir:
        """Take in a batch of `read` rows. Those that it may keep are `chosen` among `rows`."""
        keys, strata = uniform / score, np.broadcast_to(stratum, len(chosen))
        limits, keep = _cut(keys, strata, self.capacities, self.limits)
        kept = np.flatnonzero(keep)
        entries = np.empty(len(kept), _ENTRY)
        entries["row"], entries["stratum"] = rows.index[chosen[kept]], strata[kept]
        entries["key"], entries["score"] = keys[kept], np.broadcast_to(score, len(keys))[kept]
        entries["cell"] = np.broadcast_to(cell, len(keys))[kept]
        taken = pa.record_batch(dict(rows.columns)).take(chosen[kept])
        # A dictionary may be far larger than the few rows that are taken from it.
        if any(map(pa.types.is_dictionary, taken.schema.types)):
            taken = pa.record_batch(list(map(decoded, taken.columns)), taken.schema.names)
        table = pa.Table.from_batches([taken])
        return self.merge(Reservoir(self.capacities, limits, entries, table, read))

    def merge(self, other: Reservoir) -> Reservoir:
        # As bytes, since NumPy would copy one field at a time.
        entries = np.concatenate([x.entries.view(np.uint8) for x in (self, other)]).view(_ENTRY)
        entries["row"][len(self.entries) :] += self.read
        tables = [table for table in (self.table, other.table) if table is not None]
        merged = Reservoir(
            np.maximum(self.capacities, other.capacities),
            np.minimum(self.limits, other.limits),
            entries,
            joined(tables) if tables else None,
            self.read + other.read,
        )
        # Thinning copies every row held, so it waits until it halves them.
        is_full = len(entries) > 2 * merged.capacities.min()
        return (
            merged.thinned()
            if is_full and (merged.counts() > 2 * merged.capacities).any()
            else merged
        )

    def counts(self) -> Ints:
        return np.bincount(self.entries["stratum"], minlength=len(self.limits))

    def thinned(self, capacities: Ints | None = None) -> Reservoir:
        """Only the rows with the smallest keys, up to each stratum's capacity."""
        capacities = self.capacities if capacities is None else capacities
        limits, keep = _cut(self.entries["key"], self.entries["stratum"], capacities, self.limits)
        if self.table is None or keep.all():
            return replace(self, limits=limits)
        table = self.table.filter(pa.array(keep))
        return replace(self, limits=limits, entries=self.entries.compress(keep), table=table)

    def probabilities(self) -> Floats:
        """Each held row's inclusion probability. Call it on a thinned reservoir."""
        return np.minimum(1.0, self.entries["score"] * self.limits[self.entries["stratum"]])  # type: ignore[no-any-return]

    def rows(self, places: Ints | None = None) -> Rows:
        """The rows held, or those at `places` among them."""
        assert self.table is not None
        table = self.table if places is None else self.table.take(places)
        index = self.entries["row"].copy() if places is None else self.entries["row"][places]
        columns = {name: normalise(table[name]) for name in table.column_names}
        return Rows(columns, index, row_of_table)


def _cut(keys: Floats, strata: Ints, capacities: Ints, limits: Floats) -> tuple[Floats, Bools]:
    """The limits within which the strata have room, and the rows that are within them."""
    limits = limits.copy()
    for stratum in np.flatnonzero(np.bincount(strata, minlength=len(limits)) > capacities):
        first_out = np.partition(keys.compress(strata == stratum), capacities[stratum])
        limits[stratum] = min(limits[stratum], first_out[capacities[stratum]])
    return limits, keys < limits.take(strata)


@dataclass(frozen=True)
class Subsample:
    """A fit's subsample. The rows' `index` is their place in the whole table."""

    rows: Rows
    #: (rows,) each.
    strata: Ints
    probabilities: Floats
    weights: Floats
    #: (rows,) how many times each was drawn, if the draws were with replacement.
    repeats: Ints | None = None

    def where(self, keep: Bools) -> Subsample:
        repeats = None if self.repeats is None else self.repeats[keep]
        arrays = self.strata[keep], self.probabilities[keep], self.weights[keep]
        return Subsample(self.rows.where(keep), *arrays, repeats)


def joined(tables: list[pa.Table]) -> pa.Table:
    """One or two tables as one. A column's type may differ between them, as files' types do."""
    return concatenated(tables)


def row_of_table(number: int) -> str:
    return f"row {number + 1:,} of the table"
