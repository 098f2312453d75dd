"""Positive responses whose standard deviation grows with their mean."""

from __future__ import annotations

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.families.base import Derivatives, Fitted
from dsub.families.glm import DispersedGlm, PositiveGlm, normal_likelihood
from dsub.families.links import LOG
from dsub.linalg.kernel_types import LEAST_ETA


class Gamma(PositiveGlm, DispersedGlm):
    title = "gamma"
    support = "values above 0"

    def variance(self, mean: Floats) -> tuple[float, float]:
        return 1.0, 2.0

    def half_deviance(self, y: Floats, mean: Floats) -> Floats:
        return y / mean - 1 - np.log(y / mean)

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        if self.link is not LOG:
            return super().derivatives(y, eta)
        # With t = y / μ, whose derivative in η is −t: ℓ = t − 1 − log t, ℓ′ = 1 − t and ℓ″ = t.
        log_ratio = np.log(y) - eta
        ratio = np.exp(np.maximum(log_ratio, LEAST_ETA))
        return Derivatives(ratio - 1 - log_ratio, 1 - ratio, ratio)

    def start(self, y: Floats, offset: Floats, weights: Floats) -> Floats:
        return np.log(y) - offset if self.link is LOG else super().start(y, offset, weights)

    def outside(self, y: Floats) -> Bools:
        return y <= 0

    def information(self, eta: Floats) -> Floats | None:
        return np.ones(len(eta)) if self.link is LOG else super().information(eta)

    def likelihood_terms(self, y: Floats, weights: Floats) -> dict[str, Floats]:
        return {"jacobian": 0.5 * np.log(weights / (y * y)), "inverse weights": 1 / weights}

    def log_likelihood(self, fitted: Fitted) -> float:
        from scipy.special import gammaln

        if not (dispersion := self.dispersion(fitted)) > 0:
            return np.nan
        # Stirling's series for log Γ(shape): two terms are totals, the rest comes from the sample.
        shape = np.minimum(fitted.weights / dispersion, 1e3)
        series = (shape - 0.5) * np.log(shape) - shape + 0.5 * np.log(2 * np.pi) + 1 / (12 * shape)
        rest = fitted.rows * np.average(gammaln(shape) - series, weights=fitted.sampling_weights)
        second = dispersion * fitted.totals["inverse weights"] / 12
        return float(normal_likelihood(fitted, dispersion) - second - rest)
