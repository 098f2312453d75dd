"""Small summaries of a column that merge across partitions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsub.arrays import Floats

#: A distribution with at most this many distinct values is kept exactly.
EXACT_VALUES = 65_536


@dataclass(frozen=True)
class Moments:
    """A Gauss quadrature: `order` weighted points with the column's first 2·order − 1 moments.

    Sums of powers would cancel for a column far from zero. These points do not.
    """

    order: int
    points: Floats
    weights: Floats

    @classmethod
    def of(cls, order: int, points: Floats, weights: Floats | None = None) -> Moments:
        weights = np.ones(len(points)) if weights is None else weights
        if not len(points):
            return cls(order, points, weights)
        centres, norms = cls(order, points, weights).recurrence()
        ratios = np.sqrt(norms[1:] / norms[:-1])
        jacobi = np.diag(centres - centres[0]) + np.diag(ratios, 1) + np.diag(ratios, -1)
        nodes, vectors = np.linalg.eigh(jacobi)
        return cls(order, nodes + centres[0], norms[0] * vectors[0] ** 2)

    def merge(self, other: Moments) -> Moments:
        return Moments.of(
            self.order, np.r_[self.points, other.points], np.r_[self.weights, other.weights]
        )

    def recurrence(self) -> tuple[Floats, Floats]:
        """aₖ and ‖Pₖ‖² of the monic orthogonal polynomials (the Stieltjes procedure).

        Pₖ₊₁ = (x − aₖ)Pₖ − (‖Pₖ‖² / ‖Pₖ₋₁‖²)Pₖ₋₁. It stops early if distinct values run out.
        """
        origin = self.points[0]
        x = self.points - origin
        negligible = max(1e-20 * np.max(x * x), (1e-15 * origin) ** 2)
        centres: list[float] = []
        norms: list[float] = []
        before, current = np.zeros_like(x), np.ones_like(x)
        for _ in range(self.order):
            mass = self.weights * current * current
            ratio = mass.sum() / norms[-1] if norms else 0.0
            if norms and ratio <= negligible:
                break
            norms.append(mass.sum())
            centres.append((mass * x).sum() / norms[-1])
            before, current = current, (x - centres[-1]) * current - ratio * before
        return np.array(centres) + origin, np.array(norms)


@dataclass(frozen=True)
class Distribution:
    """Sorted values with their counts. Past `EXACT_VALUES`, neighbours are pooled at their mean."""

    values: Floats
    counts: Floats
    pooled: bool = False

    @classmethod
    def of(cls, column: Floats, repeats: Floats | None = None) -> Distribution:
        values, counts = np.unique(column, return_counts=True)
        if repeats is not None:
            counts = np.bincount(np.searchsorted(values, column), repeats)
        return cls(values, counts.astype(float))._bounded()

    def merge(self, other: Distribution) -> Distribution:
        values, place = np.unique(np.r_[self.values, other.values], return_inverse=True)
        counts = np.bincount(place, np.r_[self.counts, other.counts]).astype(float)
        return Distribution(values, counts, self.pooled or other.pooled)._bounded()

    def _bounded(self) -> Distribution:
        if len(self.values) <= EXACT_VALUES:
            return self
        width = self.counts.sum() / (EXACT_VALUES // 2)
        starts = np.diff(np.cumsum(self.counts) // width, prepend=-1) > 0
        # The extremes and every heavily tied value keep a pool to themselves.
        starts[1:] |= self.counts[:-1] >= 2 * width
        starts[[1, -1]] = True
        first = np.flatnonzero(starts)
        counts = np.add.reduceat(self.counts, first)
        beyond = self.values - self.values[first][np.cumsum(starts) - 1]
        values = self.values[first] + np.add.reduceat(beyond * self.counts, first) / counts
        return Distribution(values, counts, pooled=True)

    def between(self, low: float, high: float) -> Distribution:
        inside = (self.values >= low) & (self.values <= high)
        return Distribution(self.values[inside], self.counts[inside], self.pooled)

    def quantiles(self, probabilities: Floats) -> Floats:
        """As `numpy.quantile` on the whole column."""
        last = np.cumsum(self.counts) - 1
        first = last - self.counts + 1
        if self.pooled:
            # A pool's mean lies at its middle rank; a heavy tie holds all of its ranks.
            light = self.counts < 4 * self.counts.sum() / (EXACT_VALUES // 2)
            first, last = (np.where(light, (first + last) / 2, end) for end in (first, last))
        ranks = np.column_stack([first, last]).ravel()
        wanted = probabilities * (self.counts.sum() - 1)
        return np.asarray(np.interp(wanted, ranks, np.repeat(self.values, 2)))
