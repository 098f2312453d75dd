"""Newton's method for a weighted loss plus a quadratic, safe far from the minimum."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dsub.arrays import Bools, Floats
from dsub.estimation.matrix import Matrix, cholesky
from dsub.families.base import Derivatives, Family

MAX_ITERATIONS = 100
# A row whose fitted mean is this close to a limit (0 or 1) has no say in the fit any more.
_SATURATED = 1e-15
# Below this change in every linear predictor the quadratic model needs no checking.
_SHORT_MOVE = 1e-2


@dataclass(frozen=True)
class Objective:
    """f(γ) = Σ weightᵢ ℓ(yᵢ, originᵢ + xᵢᵀγ) + linearᵀγ + ½ γᵀ quadratic γ."""

    matrix: Matrix
    family: Family
    response: Floats
    origin: Floats
    weights: Floats
    linear: Floats | None = None
    quadratic: Floats | None = None

    def at(self, position: Floats, eta: Floats) -> tuple[float, Derivatives]:
        derivatives = self.family.derivatives(self.response, eta)
        value = self.weights @ derivatives.loss
        if self.linear is not None and self.quadratic is not None:
            value += position @ (self.linear + 0.5 * self.quadratic @ position)
        return float(value), derivatives

    def gradient(self, position: Floats, derivatives: Derivatives) -> Floats:
        gradient = self.matrix.total(self.weights * derivatives.slope)
        if self.linear is None or self.quadratic is None:
            return gradient
        return gradient + self.linear + self.quadratic @ position

    def hessian(self, derivatives: Derivatives) -> Floats:
        hessian = self.matrix.gram(self.weights * derivatives.curvature)
        return hessian if self.quadratic is None else hessian + self.quadratic


def saturated(family: Family, response: Floats, slope: Floats, within: float = _SATURATED) -> Bools:
    """The rows that are predicted all but perfectly, at an infinite linear predictor."""
    return family.at_limit(response) & (np.abs(slope) < within)


@np.errstate(over="ignore", invalid="ignore")  # a trial step may overflow, and is then refused
def minimise(objective: Objective, directions: Floats, unit: float) -> tuple[Floats, bool]:
    """The minimum over the span of `directions` (terms, k), and whether it was reached.

    `unit` is the rise in 2f that one standard error makes. Where the data are separated it
    stops once f has all but stopped falling.
    """
    family = objective.family
    position, eta = np.zeros(len(directions)), objective.origin
    if not directions.size:
        return position, True
    value, derivatives = objective.at(position, eta)
    for iteration in range(MAX_ITERATIONS):
        gradient = objective.gradient(position, derivatives) @ directions
        solved = _newton_step(directions.T @ objective.hessian(derivatives) @ directions, gradient)
        if solved is None or not np.isfinite(value):
            return position, False
        decrement, step = -gradient @ solved, directions @ solved
        move = objective.matrix.times(step)
        live = ~saturated(family, objective.response, derivatives.slope)
        longest = np.abs(move).max(where=live | ~live.any(), initial=0.0)

        length = 1.0
        if family.quadratic:
            if iteration == 1:  # the second step mends the rounding of the first
                return position + step, True
        elif longest < _SHORT_MOVE and decrement * longest**2 < 1e-14 * unit:
            return position + step, True
        elif longest >= _SHORT_MOVE or not live.all():
            if longest >= _SHORT_MOVE and decrement < 1e-8 * unit:
                return position, True
            # A trust region: no live row goes much further than back to 0.
            reach = (np.abs(move) / (10 + np.abs(eta))).max(where=live, initial=1.0)
            length = _search(objective, position, eta, step / reach, move / reach, value) / reach
            if not length:
                return position, bool(decrement < 1e-6 * unit + 1e-12 * abs(value))
        position, eta = position + length * step, eta + length * move
        value, derivatives = objective.at(position, eta)
    return position, False


def _newton_step(hessian: Floats, gradient: Floats) -> Floats | None:
    """-H⁻¹g, with as little damping as makes H definite (Levenberg and Marquardt)."""
    scales = np.sqrt(np.abs(np.diag(hessian)) + 1e-280)
    scaled = hessian / scales / scales[:, None]
    for damping in 10.0 ** np.arange(-15, 7, 3):
        factor = cholesky(scaled + damping * np.eye(len(scales)))
        if factor is not None and np.isfinite(gradient).all():
            return np.asarray(-scipy.linalg.cho_solve((factor, True), gradient / scales) / scales)
    return None


def _search(
    objective: Objective, position: Floats, eta: Floats, step: Floats, move: Floats, value: float
) -> float:
    """A length of the step that lowers the objective, or 0."""

    def along(length: float) -> float:
        return objective.at(position + length * step, eta + length * move)[0]

    rounding = 1e-14 * abs(value)
    length, best = 1.0, along(1.0)
    if best <= value + rounding:
        # In an exponential tail Newton's steps stay near 1, however far there is to go.
        while np.abs(move).max() > 0.9 and length < 8 and (further := along(2 * length)) < best:
            length, best = 2 * length, further
        return length
    for _ in range(60):
        length /= 2
        if along(length) < value:
            return length
    return 0.0
