"""A loss's scale, as one more parameter of Newton's method, which is then eliminated.

The scale is correlated with the coefficients, most of all where events are rare. So the two take
their steps together. With s the log of the scale, c the derivative in s of the coefficients'
gradient and k the curvature in s, the coefficients' Hessian is then H − ccᵀ / k. A row's score is
its own less c / k times its score in s.

A scan gives c as the first row of a Gram matrix, since the first working column is 1.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from dsub.arrays import Bools, Floats
from dsub.core.minimise import Lasso, Objective
from dsub.families.base import Derivatives, RowTerms
from dsub.families.kinds import Scaled, Smooth, VarianceModel
from dsub.linalg.matrix import Matrix


@dataclass(frozen=True, repr=False)
class _TwoPredictors(Smooth, VarianceModel):
    """The loss, with the change in s as a second linear predictor that all rows share."""

    family: Scaled

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        family = self.family.rescaled(step := eta[1, 0])
        loss, slope, curvature = own = family.derivatives(y, eta[0])
        by_scale, cross, twice = family.in_scale(y, eta[0], own)
        curvatures = np.array([[curvature, cross], [cross, twice]])
        return Derivatives(loss + step * y[0], np.array([slope, by_scale]), curvatures)

    def at_limit(self, y: Floats) -> Bools:
        return self.family.at_limit(y)

    def reach(self, eta: Floats, derivatives: Derivatives) -> Floats:
        return np.array([[self.family.rescaled(eta[1, 0]).scale], [0.25]])


@dataclass(frozen=True)
class _Bordered:
    """What `Objective` asks of a `Matrix`, for those two predictors."""

    matrix: Matrix

    def times(self, vector: Floats) -> Floats:
        moves = self.matrix.times(vector[:-1])
        return np.array([moves, np.full(len(moves), vector[-1])])

    def total(self, weights: Floats) -> Floats:
        return np.append(self.matrix.total(weights[0]), weights[1].sum())

    def gram(self, weights: Floats) -> Floats:
        return _bordered(self.matrix.gram(weights[0, 0]), self.total(weights[1]))


def _bordered(square: Floats, border: Floats) -> Floats:
    return np.block([[square, border[:-1, None]], [border]])


def border_of(grams: Mapping[str, Floats], scalars: Mapping[str, float]) -> Floats | None:
    """(terms + 1,) c and then k, from sums of `RowTerms`; None for a loss without a scale."""
    return np.append(grams["cross"][0], scalars["scale curvature"]) if "cross" in grams else None


def joint_minimum(
    objective: Objective, free: Bools, unit: float, slope: float, border: Floats
) -> tuple[Floats, bool]:
    """As `Objective.solve`, with the step in s last. Its added quadratic gains s's own entries."""
    assert isinstance(objective.family, Scaled)
    if (lasso := objective.lasso) is not None:
        squares = (block_diag(x, 1.0) for x in (lasso.to_slopes, lasso.to_working))
        lasso = Lasso(np.append(lasso.start, 0.0), np.append(lasso.sizes, 0.0), *squares)
    matrix: Any = _Bordered(objective.matrix)
    return replace(
        objective,
        matrix=matrix,
        family=_TwoPredictors(objective.family),
        origin=np.array([objective.origin, np.zeros(len(objective.origin))]),
        linear=np.append(objective.linear, slope),
        quadratic=_bordered(objective.quadratic, border),
        lasso=lasso,
    ).solve(np.append(free, True), unit)


def eliminated(
    grams: dict[str, Floats], totals: Mapping[str, float]
) -> tuple[dict[str, Floats], Floats]:
    """The Gram matrices without the scale, and c / k."""
    cross = grams["cross"][0]
    rates = cross / totals["scale curvature"]
    grams = grams | {"hessian": grams["hessian"] - np.outer(rates, cross)}
    if "scores" in grams:
        shared = np.outer(rates, grams["cross scores"][0] - totals["scale scores"] * rates / 2)
        grams["scores"] = grams["scores"] - shared - shared.T
    return grams, rates


def joint_scores(matrix: Matrix, slopes: Floats, by_scale: Floats) -> Matrix:
    """Each row's score in s, and then those in the coefficients."""
    sparse = None if matrix.sparse is None else matrix.sparse.multiply(slopes[:, None]).tocsr()
    return Matrix(np.c_[by_scale, matrix.dense * slopes[:, None]], sparse)


def joint_remainders(
    matrix: Matrix, before: RowTerms, after: RowTerms, moves: Floats, step: float
) -> Matrix:
    """The change in `joint_scores` that the curvatures do not foresee, over a step in s too."""
    cross = before.grams["cross"]
    slopes = after.slope - before.slope - before.grams["hessian"] * moves - cross * step
    by_scale = after.scalars["equation"] - before.scalars["equation"]
    by_scale -= cross * moves + before.scalars["scale curvature"] * step
    return joint_scores(matrix, slopes, by_scale)


def from_joint(rates: Floats) -> Floats:
    """(terms + 1, terms) takes `joint_scores` to the scores without the scale."""
    return np.vstack([-rates, np.eye(len(rates))])
