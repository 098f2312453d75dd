"""From any family's derivatives to each row's terms in the sums that a fit needs."""

from __future__ import annotations

import numpy as np

from dsub.arrays import Floats
from dsub.families.base import Derivatives, Family, RowTerms
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import Scaled, Uncurved, VarianceModel
from dsub.families.rowwise import applied, outer
from dsub.linalg.design import Observations


def row_terms(
    family: Family, y: Floats, eta: Floats, derivatives: Derivatives, weights: Floats, robust: bool
) -> RowTerms:
    """The terms at `eta`. With `robust`, or without a model of the variance, a sandwich's."""
    unweighted = not (weights != 1).any()

    def weighted(values: Floats) -> Floats:
        return values if unweighted else weights * values

    grams = {"hessian": weighted(derivatives.curvature)}
    scalars = {"loss": weighted(derivatives.loss)}
    if isinstance(family, Uncurved):
        grams["scores"] = weighted(weighted(np.full(len(y), family.slope_variance())))
        # The count of the rows on the plane decides a quantile of a discrete response.
        grams["ties"] = weights * (derivatives.slope == 0)
    elif robust or not isinstance(family, VarianceModel):
        grams["scores"] = weighted(weighted(outer(derivatives.slope)))
    elif (information := family.information(eta)) is not None:
        grams["information"] = weighted(information)
    if isinstance(family, VarianceModel):
        scalars |= family.statistics(y, eta, derivatives, weights)
    if isinstance(family, Scaled):  # see dsub/core/scale.py
        slope, cross, curvature = map(weighted, family.in_scale(y, eta, derivatives))
        grams["cross"], scalars["equation"], scalars["scale curvature"] = cross, slope, curvature
        if robust:
            grams["cross scores"] = weighted(derivatives.slope) * slope
            scalars["scale scores"] = slope**2
    return RowTerms(weighted(derivatives.slope), grams, scalars)


def terms_of(
    family: Family, rows: Observations, eta: Floats, derivatives: Derivatives, robust: bool
) -> RowTerms:
    """`row_terms`, with a row that stands for several counted as all of them."""
    if (repeats := rows.repeats) is None:
        return row_terms(family, rows.response, eta, derivatives, rows.weights, robust)
    once = row_terms(family, rows.response, eta, derivatives, rows.weights / repeats, robust)
    grams, scalars = ({name: repeats * x for name, x in terms.items()} for terms in once[1:])
    return RowTerms(repeats * once.slope, grams, scalars)


def remainder(
    family: Family,
    rows: Observations,
    eta: Floats,
    moves: Floats,
    before: RowTerms,
    after: RowTerms,
) -> Floats:
    """The change in each row's slope, over these moves, that its curvature does not foresee."""
    if isinstance(family, LeastSquares):
        return np.zeros_like(after.slope)
    if isinstance(family, Uncurved):
        # The slope changes only in a row that changes sides, and a sample may hold none. So each
        # row is charged with at least the chance that one like it did.
        least = rows.weights * np.sqrt(family.chance_of_crossing(rows.response, eta, moves))
        return np.maximum(np.abs(after.slope - before.slope), least)
    return after.slope - before.slope - applied(before.grams["hessian"], moves)
