"""The variance of a fit to labels about the whole table's fit, and what the labels are worth."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from dsub.arrays import Floats
from dsub.core.sample import Sample
from dsub.errors import listing
from dsub.families.binomial import Binary
from dsub.families.glm import Glm
from dsub.families.kinds import Dispersed
from dsub.linalg.design import Observations
from dsub.linalg.matrix import Matrix
from dsub.sampling.reservoir import Subsample

# No leverage counts for more, and no variance has fewer degrees of freedom.
_MOST_LEVERAGE, _FEWEST_DEGREES = 0.7, 4
# Labels that show no mistake of the predictions still allow so many in as many rows: that is the
# 95% bound of the rule of three.
_UNSEEN_MISTAKES = 3
# Labels are events if this share of them is 0 or 1, as it is of rare counts.
_MOSTLY_EVENTS = 0.95


@dataclass(frozen=True)
class LabelInfluence:
    """How far each labelled row's slope moves the estimate."""

    #: (terms, terms) from a working gradient to the change in the terms.
    bread: Floats
    #: The labelled rows, in working coordinates.
    matrix: Matrix
    labelled: Subsample
    #: Their slopes, and the least share of those slopes' variance that predictions can leave.
    slopes: Floats
    least_share: float = 0.0
    #: (rows,) the user's weights. A row is one draw, however many it counts for.
    weights: Floats | float = 1.0

    @classmethod
    def of(
        cls, bread: Floats, matrix: Matrix, labelled: Subsample, slopes: Floats, sample: Sample
    ) -> LabelInfluence:
        """For an assisted fit, whose predictions may make mistakes that no label shows.

        Such a mistake is one trial of a binary label, and otherwise a typical residual.
        """
        rows, size = sample.observations, 1.0
        if isinstance(sample.family, Binary):
            variance = max(float(np.var(rows.response)), 1e-12)
            size = max(float(np.mean(trials_of(rows) ** -2.0)) / variance, 1.0)
        least_share = min(_UNSEEN_MISTAKES * size / len(rows.weights), 1.0)
        return cls(bread, matrix, labelled, slopes, least_share, rows.weights)

    @cached_property
    def _rows(self) -> Floats:
        """(predictors, rows, terms) how far a unit of each row's slope moves each term."""
        weights = np.broadcast_to(self.weights, len(self.labelled.weights))
        rows = np.vstack(list(self.matrix.scaled_rows(weights)))
        blocks = self.bread.reshape(len(self.bread), -1, rows.shape[1])
        return np.asarray(np.einsum("ij,tkj->kit", rows, blocks, optimize=True))

    def moves(self, slopes: Floats) -> Floats:
        """(rows, terms) how far each row, with these slopes, moves each term."""
        return np.asarray(np.einsum("ki,kit->it", np.atleast_2d(slopes), self._rows))

    @property
    def factors(self) -> Floats:
        """(rows,) what each row's square counts for in the variance of a weighted total."""
        drawn = self.labelled
        shares = 1 - drawn.probabilities if drawn.repeats is None else 1 / drawn.repeats
        return drawn.weights**2 * shares

    def covariance(self, misses: Floats, expected: Floats) -> Floats:
        """A GLM's, from what the predictions miss of each row's slope; see `left_out`.

        It is at least that of the misses' `expected` squares. A level without events needs that,
        and so does a sample that has missed the large residuals.
        """
        roots = np.sqrt(self.factors)
        return self._largest(self.moves(misses * roots), self.moves(np.sqrt(expected) * roots))

    def widened_covariance(self, misses: Floats, leverages: Floats) -> Floats:
        """For a loss that expects no variance: HC3, widened as Student's t would be."""
        kept = 1 - np.minimum(leverages, _MOST_LEVERAGE)
        moves = self.moves(misses / kept * np.sqrt(self.factors))
        degrees = np.sum(moves**2, axis=0) ** 2 / np.maximum(np.sum(moves**4, axis=0), 1e-300)
        widening = stdtrit(np.maximum(2 * degrees, _FEWEST_DEGREES), 0.975) / ndtri(0.975)
        return self._largest(moves * widening)

    def _largest(self, *moves: Floats) -> Floats:
        """Each term's largest variance by these moves, or by mistakes that no label shows."""
        squares = [each.T @ each for each in moves]
        covariance, variances = sum(squares), np.max(list(map(np.diag, squares)), axis=0)
        unseen = self.moves(self.slopes * np.sqrt(self.least_share * self.factors))
        if ((least := np.sum(unseen**2, axis=0)) > variances).any():
            covariance, variances = covariance + unseen.T @ unseen, np.maximum(variances, least)
        widths = np.sqrt(variances / np.maximum(np.diag(covariance), 1e-300))
        return np.asarray(covariance * np.outer(widths, widths))

    def _shares(self, misses: Floats) -> Floats:
        """(terms,) the share of each term's variance that the predictions seem to leave."""
        left, whole = (self.factors @ self.moves(x) ** 2 for x in (misses, self.slopes))
        return np.divide(left, whole, np.ones(len(whole)), where=whole > 0)

    def worth(self, misses: Floats) -> float:
        """The size of a simple random sample that is as precise, on average over the terms."""
        weights, squares = self.labelled.weights, self.moves(self.slopes) ** 2
        left = np.maximum(self._shares(misses), self.least_share) * (self.factors @ squares)
        plain = weights @ squares
        ratios = left[plain > 0] / plain[plain > 0]
        return float(weights.sum() / (1 + ratios.mean())) if len(ratios) else np.nan

    def warnings(self, misses: Floats) -> list[str]:
        if not self._shares(misses).min() < min(self.least_share, 0.1):
            return []
        return [
            "the predictions match almost every label, but may be wrong in rows without one. The "
            f"errors allow for {_UNSEEN_MISTAKES} mistakes of ordinary size in "
            f"{len(self.labelled.weights):,} rows, and not for rarer, larger ones."
        ]


def trials_of(rows: Observations) -> Floats:
    """(rows,) of how many trials each response is the mean, as its weight tells: 1 or more.

    A frequency weight adds none, since the rows that it stands for share one label.
    """
    weights = rows.weights if rows.repeats is None else rows.weights / rows.repeats
    return weights / min(weights.min(), 1.0)


def left_out(misses: Floats, leverages: Floats, response: Floats) -> Floats:
    """The misses, enlarged for what the fit has learnt from each row's own label (HC2).

    Events are not: the floor on their variance is exact, and both together are too cautious.
    """
    if np.isin(response, (0, 1)).mean() >= _MOSTLY_EVENTS:
        return misses
    return np.asarray(misses / np.sqrt(1 - np.minimum(leverages, _MOST_LEVERAGE)))


def expected_squares(
    family: Glm,
    rows: Observations,
    helped: Floats,
    eta: Floats,
    misses: Floats,
    drawn: Subsample,
) -> Floats:
    """(rows,) the variance of each slope at `eta`, if the label's mean is that at `helped`."""
    mean, is_binary = family.mean(helped), isinstance(family, Binary)
    other = (mean + 1) / 2 if is_binary else mean + np.abs(mean) + 1e-9
    # A GLM's slope is linear in the response, so two responses show its rate at either predictor.
    here, there = (
        family.derivatives(other, at).slope - family.derivatives(mean, at).slope
        for at in (eta, helped)
    )
    ratios = np.divide(here, there, np.ones(len(eta)), where=there != 0)
    squares = family.fisher(helped) * ratios**2 / trials_of(rows)
    # Rows that were nearly certain to be drawn have the wildest residuals, but add no variance.
    shares = (1 - drawn.probabilities) * np.sqrt(drawn.weights) + 1e-12
    dispersion = 1.0 if is_binary else shares @ misses**2 / (shares @ squares)
    least = 0.0 if isinstance(family, Dispersed) else min(1.0, 10 * dispersion)
    return np.asarray(squares * max(dispersion, least))


def heavy_tails(names: Sequence[str], furthest: Floats, rows: int) -> list[str]:
    """The warning for a simple random sample of so many rows, if the table calls for it.

    `furthest` is each term's largest distance from its mean, in its standard deviations. A row
    that is over √rows away would outweigh the whole sample, which seldom holds it.
    """
    heavy = [f'"{name}"' for name, far in zip(names, furthest, strict=True) if far**2 > rows]
    if not heavy:
        return []
    return [
        f"{listing(heavy, 4)} {'has' if len(heavy) == 1 else 'have'} a heavy tail, which a uniform "
        "sample of this size seldom reaches. Intervals may then be too short. Choose rows with "
        'method "active", or transform such terms.'
    ]
