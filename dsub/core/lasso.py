"""The minimum of a smooth objective plus a lasso, by the proximal Newton method.

Each step minimises the objective's quadratic plus the penalty exactly (Lee, Sun and Saunders,
"Proximal Newton-type methods for minimizing composite functions"). It ends only where the
optimality conditions hold: a term that is not 0 has the slope −λ · its sign, and any other a slope
within ±λ.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from dsub.arrays import Floats
from dsub.core.minimise import MAX_ITERATIONS, Objective
from dsub.linalg.basis import Basis

_MOST_SWEEPS = 2_000


@np.errstate(over="ignore", invalid="ignore", divide="ignore")  # such a trial step is refused
def lasso_minimum(
    objective: Objective, basis: Basis, start: Floats, sizes: Floats, unit: float
) -> tuple[Floats, bool]:
    """The working step from the coefficients `start`, and whether it reaches the minimum.

    `sizes` is each term's λ. The work is done in the terms of the centred columns, whose slopes
    are the design's own.
    """
    dense, width = len(basis.centre), len(start) // basis.predictors
    single = np.eye(width)
    single[:dense, :dense] = scipy.linalg.solve_triangular(basis.whitening, np.eye(dense))
    to_working = np.kron(np.eye(basis.predictors), single)
    terms, position, eta = np.where(sizes > 0, start, 0.0), np.zeros(len(start)), objective.origin
    value, derivatives = objective.at(position, eta)
    for _ in range(MAX_ITERATIONS):
        gradient = objective.gradient(position, derivatives) @ to_working
        hessian = to_working.T @ objective.hessian(derivatives) @ to_working
        if not np.isfinite(value + hessian.sum()) or (np.diag(hessian) < 0).any():
            return position, False
        change = _quadratic_minimum(hessian, gradient, terms, sizes) - terms
        step = to_working @ change
        if change @ hessian @ change < 1e-12 * unit:
            end = terms + change
            return position + step, _is_optimal(
                gradient + hessian @ change, hessian, end, sizes, unit
            )
        move, before = objective.matrix.times(step), value + sizes @ np.abs(terms)
        for length in 0.5 ** np.arange(40):
            value, derivatives = objective.at(position + length * step, eta + length * move)
            if value + sizes @ np.abs(terms + length * change) <= before + 1e-13 * abs(before):
                break
        else:
            return position, False
        terms, position, eta = (
            terms + length * change,
            position + length * step,
            eta + length * move,
        )
    return position, False


def _is_optimal(slopes: Floats, hessian: Floats, terms: Floats, sizes: Floats, unit: float) -> bool:
    """Whether no term alone would move by more than a trace of its standard error."""
    excess = np.where(terms != 0, np.abs(slopes + sizes * np.sign(terms)), np.abs(slopes) - sizes)
    return bool((excess <= 1e-5 * np.sqrt(unit * np.diag(hessian)) + 1e-9 * sizes).all())


def _quadratic_minimum(hessian: Floats, gradient: Floats, start: Floats, sizes: Floats) -> Floats:
    """Coordinate descent finds which terms are 0, and a linear solve the others' values."""
    terms, slopes, curvatures = start.copy(), gradient.copy(), np.diag(hessian)
    scales = np.sqrt(np.where(curvatures > 0, curvatures, 1.0))
    for _ in range(_MOST_SWEEPS):
        signs = np.sign(terms)
        for j in np.flatnonzero((terms != 0) | (np.abs(slopes) > sizes)):
            pull = curvatures[j] * terms[j] - slopes[j]
            new = np.sign(pull) * max(abs(pull) - sizes[j], 0.0) / scales[j] ** 2
            slopes += hessian[j] * (new - terms[j])
            terms[j] = new
        is_settled = bool((np.sign(terms) == signs)[sizes > 0].all())
        # The minimum with these signs, or as far towards it as they last.
        active = np.flatnonzero((terms != 0) | (sizes == 0))
        block = hessian[np.ix_(active, active)] / scales[active] / scales[active, None]
        wanted = -(slopes + sizes * np.sign(terms))[active] / scales[active]
        step = np.linalg.solve(block + 1e-12 * np.eye(len(active)), wanted) / scales[active]
        reach = np.where(
            (sizes[active] > 0) & (step * terms[active] < 0), -terms[active] / step, np.inf
        )
        length = min(reach.min(initial=np.inf), 1.0)
        terms[active] = np.where(reach <= length, 0.0, terms[active] + length * step)
        slopes = gradient + hessian @ (terms - start)
        if is_settled and length == 1 and (np.abs(slopes) <= sizes * (1 + 1e-10))[terms == 0].all():
            break
    return terms
