"""Responses of constant variance: least squares, and the same loss under other links."""

from __future__ import annotations

import numpy as np

from dsub.arrays import Bools, Floats, constant
from dsub.families.base import Derivatives, Family, Fitted
from dsub.families.glm import DispersedGlm, Glm, PositiveGlm, normal_likelihood
from dsub.families.links import IDENTITY, INVERSE, LOG
from dsub.linalg.kernel_types import SQUARES


class Gaussian(PositiveGlm, DispersedGlm):
    title = "gaussian"
    links = (IDENTITY, LOG, INVERSE)

    def with_link(self, name: str) -> Glm:
        number = super().with_link(name).link_number
        return Gaussian(number) if number else LeastSquares()

    def variance(self, mean: Floats) -> tuple[Floats, float]:
        return mean * mean, 0.0

    def half_deviance(self, y: Floats, mean: Floats) -> Floats:
        return 0.5 * (y - mean) ** 2

    def outside(self, y: Floats) -> Bools:
        return np.zeros(len(y), bool)

    def at_limit(self, y: Floats) -> Bools:
        return np.zeros(len(y), bool)

    def likelihood_terms(self, y: Floats, weights: Floats) -> dict[str, Floats]:
        return {"jacobian": 0.5 * np.log(weights) if (weights != 1).any() else constant(0, len(y))}

    def log_likelihood(self, fitted: Fitted) -> float:
        return normal_likelihood(fitted, self.dispersion(fitted))


class LeastSquares(Gaussian):
    """ℓ = (η − y)² / 2 is its own second-order expansion, so the table's sums give the fit."""

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        residual = eta - y
        return Derivatives(0.5 * np.square(residual), residual, constant(1.0, len(y)))

    def compiled(self, y: Floats) -> int:
        return SQUARES

    def start(self, y: Floats, offset: Floats, weights: Floats) -> Floats:
        return y - offset

    def reach(self, eta: Floats, derivatives: Derivatives) -> float:
        return np.inf

    def higher_derivatives(
        self, y: Floats, eta: Floats, derivatives: Derivatives
    ) -> tuple[Floats, Floats]:
        return np.zeros(len(y)), np.zeros(len(y))

    def information(self, eta: Floats) -> None:
        return None

    def statistics(
        self, y: Floats, eta: Floats, derivatives: Derivatives, weights: Floats
    ) -> dict[str, Floats]:
        """Pearson's χ² is the deviance, and needs no sum of its own."""
        return self.likelihood_terms(y, weights)

    def log_likelihood(self, fitted: Fitted) -> float:
        """As in statsmodels, with the variance that maximises it."""
        return normal_likelihood(fitted, fitted.deviance / fitted.rows)


def degrees_of_t(family: Family, residual_degrees: float) -> float:
    """Of an estimate over its model error. Only least squares has an exact t distribution."""
    return residual_degrees if isinstance(family, LeastSquares) else np.inf
