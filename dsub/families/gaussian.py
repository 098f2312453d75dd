"""Least squares."""

from __future__ import annotations

import numpy as np

from dsub.arrays import Bools, Floats, constant
from dsub.families.base import Derivatives, Fitted
from dsub.families.glm import PositiveGlm, normal_likelihood
from dsub.families.links import IDENTITY, INVERSE, LOG


class Gaussian(PositiveGlm):
    title = "gaussian"
    links = (IDENTITY, LOG, INVERSE)
    dispersed = True

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        return self.link is IDENTITY

    def variance(self, mean: Floats) -> tuple[Floats, float]:
        return mean * mean, 0.0

    def half_deviance(self, y: Floats, mean: Floats) -> Floats:
        return 0.5 * (y - mean) ** 2

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        if not self.quadratic:
            return super().derivatives(y, eta)
        residual = eta - y
        return Derivatives(0.5 * np.square(residual), residual, constant(1.0, len(y)))

    def start(self, y: Floats, offset: Floats, weights: Floats) -> Floats:
        return y - offset if self.quadratic else super().start(y, offset, weights)

    def outside(self, y: Floats) -> Bools:
        return np.zeros(len(y), bool)

    def at_limit(self, y: Floats) -> Bools:
        return np.zeros(len(y), bool)

    def reach(self, eta: Floats, derivatives: Derivatives) -> Floats | float:
        return np.inf if self.quadratic else super().reach(eta, derivatives)

    def higher_derivatives(
        self, y: Floats, eta: Floats, derivatives: Derivatives
    ) -> tuple[Floats, Floats]:
        if not self.quadratic:
            return super().higher_derivatives(y, eta, derivatives)
        return np.zeros(len(y)), np.zeros(len(y))

    def information(self, eta: Floats) -> Floats | None:
        return None if self.quadratic else super().information(eta)

    def likelihood_terms(self, y: Floats, weights: Floats) -> dict[str, Floats]:
        return {"jacobian": 0.5 * np.log(weights) if (weights != 1).any() else constant(0, len(y))}

    def log_likelihood(self, fitted: Fitted) -> float:
        # As in statsmodels, least squares takes the variance that maximises it.
        variance = fitted.deviance / fitted.rows if self.quadratic else self.dispersion(fitted)
        return normal_likelihood(fitted, variance)
