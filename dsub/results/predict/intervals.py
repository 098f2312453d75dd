"""The intervals around a fit's predictions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations_with_replacement

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.linalg.design import Design
from dsub.results.inference import covariance, critical_value
from dsub.results.record import Record


@dataclass(frozen=True)
class Intervals:
    """Each `around` stacks the predictions, their lower ends and their upper ends."""

    record: Record
    alpha: float
    #: Whether they are to cover a new response, and not only its mean.
    is_of_response: bool

    def around_link(self, eta: Floats, design: Design) -> Floats:
        half = np.where(self._diverges(design), np.nan, self._half(design))
        return np.array([eta, eta - half, eta + half])

    def around_mean(self, mean: Floats, eta: Floats, design: Design) -> Floats:
        if mean.ndim == 1:
            ends = self._mean_ends(mean, eta, design)
        else:
            ends = self._label_ends(np.atleast_2d(eta), design)
        return np.vstack([mean, np.where(self._diverges(design), np.nan, np.vstack(ends))])

    def _half(self, design: Design) -> Floats:
        """(rows,) half the width of the linear predictor's interval."""
        variance = self._variances(partial(_quadratic, design))
        if self.is_of_response:
            variance += self.record.dispersion
        return np.asarray(critical_value(self.record, self.alpha) * np.sqrt(variance))

    @cached_property
    def _covariance(self) -> Floats:
        """The coefficients', in the design's order. An aliased term is held at 0, and has none."""
        return self._in_design_order(covariance(self.record))

    def _in_design_order(self, square: Floats) -> Floats:
        return np.asarray(square[np.ix_(self.record.places, self.record.places)])

    def _variances(self, of: Callable[[Floats], Floats]) -> Floats:
        """`of` takes the rows' variances from a covariance in the design's order."""
        variances = np.maximum(of(self._covariance), 0)
        return self.record.unless_negative(variances, lambda x: of(self._in_design_order(x)))

    def _mean_ends(self, mean: Floats, eta: Floats, design: Design) -> tuple[Floats, Floats]:
        """A Wald interval of the linear predictor, carried through the inverse link."""
        record, half = self.record, self._half(design)
        below, above = record.family.mean(eta - half), record.family.mean(eta + half)
        # An inverse link has a pole at 0. An interval that reaches it has no upper end.
        below = np.where((eta > 0) & (eta <= half) & (above < mean), np.inf, below)
        return np.minimum(below, above), np.maximum(below, above)

    def _label_ends(self, eta: Floats, design: Design) -> tuple[Floats, Floats]:
        """(labels, rows) each: by the delta method, on each label's log odds against the rest."""
        from scipy.special import expit, logsumexp

        count, eta = len(eta), np.vstack([np.zeros(design.size), eta])
        rests = np.array([logsumexp(np.delete(eta, k, axis=0), axis=0) for k in range(len(eta))])

        def variances(square: Floats) -> Floats:
            blocks = square.reshape(count, design.width, count, design.width)
            crossed, result = np.empty((count, count, design.size)), np.empty(eta.shape)
            for j, k in combinations_with_replacement(range(count), 2):
                crossed[j, k] = crossed[k, j] = _quadratic(design, blocks[j, :, k])
            for label, rest in enumerate(rests):
                slopes = -np.exp(eta - rest)
                slopes[label] = 1
                result[label] = np.einsum("ji,jki,ki->i", slopes[1:], crossed, slopes[1:])
            return result

        log_odds = eta - rests
        half = critical_value(self.record, self.alpha) * np.sqrt(self._variances(variances))
        return expit(log_odds - half), expit(log_odds + half)

    def _diverges(self, design: Design) -> Bools:
        """(rows,) whether the row has a share in a term whose estimate is infinite."""
        record = self.record
        diverging = (~record.estimable & (record.coefficients != 0))[record.places]
        if not diverging.any():
            return np.zeros(design.size, bool)
        columns = diverging.reshape(-1, design.width).any(axis=0)
        return _quadratic(design, np.diag(columns.astype(float))) > 0


def _quadratic(design: Design, square: Floats) -> Floats:
    """(rows,) xᵀ square x for each row x, without a dense column for each level."""
    width, dense = len(design.dense), design.dense_matrix()
    # A last column of zeros serves the rows at a reference level.
    square = np.pad((square + square.T) / 2, (0, 1))
    total: Floats = np.einsum("ij,ij->i", dense @ square[:width, :width], dense)
    entries = list(zip(design.slots + width, design.values, strict=True))
    for slots, values in entries:
        total += 2 * values * np.einsum("ij,ij->i", square[slots, :width], dense)
        for other_slots, other_values in entries:
            total += values * other_values * square[slots, other_slots]
    return total
