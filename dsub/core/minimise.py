"""Newton's method for a weighted loss plus a quadratic, safe far from the minimum.

With a lasso, each step goes to the minimum of the loss's quadratic plus that penalty (Lee, Sun and
Saunders, "Proximal Newton-type methods for minimizing composite functions").
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from dsub.arrays import Bools, Floats
from dsub.core.penalty import lasso_minimum
from dsub.families.base import Derivatives, Family
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import Categorical, Smooth, Uncurved, VarianceModel
from dsub.families.rowwise import squared_length
from dsub.linalg.basis import Basis
from dsub.linalg.matrix import Matrix, damped_solver

MAX_ITERATIONS = 100
# A row whose fitted mean is this close to a limit (0 or 1) has no say in the fit any more.
_SATURATED = 1e-15
# While no linear predictor moves this share of its reach, the quadratic model needs no checking.
_SHORT_MOVE = 1e-2


@dataclass(frozen=True)
class Lasso:
    """Σ sizeⱼ |θⱼ|, where θ = start + to_slopes γ. The intercept, which has no size, is centred."""

    start: Floats
    sizes: Floats
    #: (terms, terms) each; one is the other's inverse.
    to_slopes: Floats
    to_working: Floats

    @classmethod
    def of(cls, basis: Basis, start: Floats, sizes: Floats) -> Lasso:
        dense, blocks = len(basis.centre), np.eye(basis.predictors)
        there, back = np.eye(len(start) // len(blocks)), np.eye(len(start) // len(blocks))
        there[:dense, :dense] = basis.whitening
        back[:dense, :dense] = scipy.linalg.solve_triangular(basis.whitening, np.eye(dense))
        there, back = (np.asarray(np.kron(blocks, x), float) for x in (there, back))
        return cls(start * (sizes > 0), sizes, there, back)

    def terms(self, position: Floats) -> Floats:
        return self.start + position @ self.to_slopes.T

    def step(self, position: Floats, gradient: Floats, hessian: Floats) -> Floats:
        """To the minimum of this quadratic plus the lasso. Leading axes count separate problems."""
        terms, back = self.terms(position), self.to_working
        end = lasso_minimum(back.T @ hessian @ back, gradient @ back, terms, self.sizes)
        return (end - terms) @ back.T

    def as_rows(self, matrix: Matrix) -> tuple[Matrix, Floats, Floats]:
        """The matrix with two more rows for each term, and those rows' residuals and weights.

        Under any quantile's loss, residuals of θ and −θ together cost |θ|.
        """
        terms, dense = np.flatnonzero(self.sizes), matrix.dense.shape[1]
        rows, sparse = np.r_[self.to_slopes[terms], -self.to_slopes[terms]], matrix.sparse
        if sparse is not None:
            sparse = scipy.sparse.vstack([sparse, scipy.sparse.csr_array(rows[:, dense:])], "csr")
        residuals = np.r_[-self.start[terms], self.start[terms]]
        return (
            Matrix(np.r_[matrix.dense, rows[:, :dense]], sparse),
            residuals,
            np.tile(self.sizes[terms], 2),
        )


@dataclass(frozen=True)
class Objective:
    """f(γ) = Σ weightᵢ ℓ(yᵢ, originᵢ + xᵢᵀγ) + linearᵀγ + ½ γᵀ quadratic γ, plus any lasso."""

    matrix: Matrix
    family: Family
    response: Floats
    origin: Floats
    weights: Floats
    linear: Floats
    quadratic: Floats
    lasso: Lasso | None = None

    def at(self, position: Floats, eta: Floats) -> tuple[float, Derivatives]:
        derivatives = self.family.derivatives(self.response, eta)
        correction = position @ (self.linear + 0.5 * self.quadratic @ position)
        if self.lasso is not None:
            correction += self.lasso.sizes @ np.abs(self.lasso.terms(position))
        return float(self.weights @ derivatives.loss + correction), derivatives

    def gradient(self, position: Floats, derivatives: Derivatives) -> Floats:
        gradient = self.matrix.total(self.weights * derivatives.slope)
        return gradient + self.linear + self.quadratic @ position

    def hessian(self, derivatives: Derivatives) -> Floats:
        return self.matrix.gram(self.weights * derivatives.curvature) + self.quadratic

    def solve(self, free: Bools, unit: float) -> tuple[Floats, bool]:
        """The minimum over the free terms, and whether it was reached."""
        if not isinstance(self.family, Uncurved):
            return minimise(self, scipy.sparse.eye_array(len(free), format="csc")[:, free], unit)
        matrix, residual, weights = self.matrix, self.response - self.origin, self.weights
        if self.lasso is not None:
            matrix, residuals, sizes = self.lasso.as_rows(matrix)
            residual, weights = np.r_[residual, residuals], np.r_[weights, sizes]
        return self.family.minimum(matrix, residual, weights, free, self.linear, self.quadratic)

    def newton_step(
        self, position: Floats, derivatives: Derivatives, directions: Any, hessian: Floats
    ) -> tuple[Floats, float]:
        """The step, and about twice what it takes off f. That is NaN if there is no step."""
        gradient = self.gradient(position, derivatives)
        if not np.isfinite(gradient.sum()):
            return gradient, np.nan
        if self.lasso is not None:
            # A loss that is not convex is damped, as `damped_solver` does it.
            for damping in (0.0, 0.01, 0.1, 1.0, 10.0) if (np.diag(hessian) >= 0).all() else ():
                damped = hessian + damping * np.diag(np.diag(hessian))
                if np.isfinite(step := self.lasso.step(position, gradient, damped)).all():
                    return step, float(step @ damped @ step)
            return gradient, np.nan
        is_all = scipy.sparse.issparse(directions) and directions.shape[1] == len(position)
        if (
            solve := damped_solver(hessian if is_all else directions.T @ hessian @ directions)
        ) is None:
            return gradient, np.nan
        solved = -solve(gradient := gradient @ directions)
        return directions @ solved, float(-gradient @ solved)


def saturated(family: Family, response: Floats, slope: Floats, within: float = _SATURATED) -> Bools:
    """The rows that are predicted all but perfectly, at an infinite linear predictor."""
    can_be = family.at_limit(response) | isinstance(family, Categorical)
    return can_be & (squared_length(slope) < within**2)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")  # such a trial step is refused
def minimise(
    objective: Objective, directions: Any, unit: float, steps: int = MAX_ITERATIONS
) -> tuple[Floats, bool]:
    """The minimum over the span of `directions` (terms, k), and whether it was reached.

    Sparse directions are axes. `unit` is the rise in 2f that one standard error makes. Where the
    data are separated it stops once f has all but stopped falling.
    """
    family, is_smooth = objective.family, isinstance(objective.family, Smooth)
    position, eta = np.zeros(directions.shape[0]), objective.origin
    if not directions.shape[1]:
        return position, True
    value, derivatives = objective.at(position, eta)
    # How far, in their reach, the predictors have moved since the Hessian was made.
    hessian, stale = objective.quadratic, 0.0
    for iteration in range(steps):
        hessian = hessian if stale else objective.hessian(derivatives)
        step, decrement = objective.newton_step(position, derivatives, directions, hessian)
        if not np.isfinite(value) or np.isnan(decrement):
            return position, False
        move, reach = objective.matrix.times(step), family.reach(eta, derivatives)
        live = ~saturated(family, objective.response, derivatives.slope)
        longest = np.abs(move / reach).max(where=live | ~live.any(), initial=0.0)
        is_short = longest < _SHORT_MOVE

        length = 1.0
        if isinstance(family, LeastSquares):
            if iteration == 1:  # the second step mends the rounding of the first
                return position + step, True
        elif (
            is_short
            and decrement * (max(longest, stale) ** 2 if is_smooth else 1e-2) < 1e-14 * unit
        ):
            return position + step, True
        elif not (is_short and live.all() and is_smooth):
            if not is_short and decrement < 1e-8 * unit:
                # A flat slope that goes on: a separation, for a family that knows what to do.
                return position, isinstance(family, VarianceModel)
            # A trust region: no live row goes much further than back to 0.
            excess = (np.abs(move) / (10 * reach + np.abs(eta))).max(where=live, initial=1.0)
            trial = step / excess, move / excess
            length = _search(objective, position, eta, *trial, value, longest > 0.9) / excess
            if not length:
                return position, bool(decrement < 1e-6 * unit + 1e-12 * abs(value))
        # After a short step, the same Hessian usually serves for the last.
        is_near = is_smooth and live.all() and decrement * longest**4 < 1e-14 * unit
        stale = longest if is_short and is_near and not stale else 0.0
        position, eta = position + length * step, eta + length * move
        value, derivatives = objective.at(position, eta)
    return position, False


def _search(
    objective: Objective,
    position: Floats,
    eta: Floats,
    step: Floats,
    move: Floats,
    value: float,
    may_lengthen: bool,
) -> float:
    """A length of the step that lowers the objective, or 0."""

    def along(length: float) -> float:
        return objective.at(position + length * step, eta + length * move)[0]

    rounding = 1e-14 * abs(value)
    length, best = 1.0, along(1.0)
    if best <= value + rounding:
        # In an exponential tail Newton's steps stay near 1, however far there is to go.
        while may_lengthen and length < 8 and (further := along(2 * length)) < best:
            length, best = 2 * length, further
        return length
    for _ in range(60):
        length /= 2
        if along(length) < value:
            return length
    return 0.0
