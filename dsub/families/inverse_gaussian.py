"""Positive responses whose variance grows with the cube of their mean."""

from __future__ import annotations

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.families.base import Fitted
from dsub.families.glm import DispersedGlm, PositiveGlm, normal_likelihood


class InverseGaussian(PositiveGlm, DispersedGlm):
    title = "inverse-gaussian"
    support = "values above 0"

    def variance(self, mean: Floats) -> tuple[Floats, float]:
        return 1 / mean, 3.0

    def half_deviance(self, y: Floats, mean: Floats) -> Floats:
        # The integral of (t − y) / t³, from t = y to the mean.
        return (y / mean - 1) ** 2 / (2 * y)

    def outside(self, y: Floats) -> Bools:
        return y <= 0

    def likelihood_terms(self, y: Floats, weights: Floats) -> dict[str, Floats]:
        return {"jacobian": 0.5 * np.log(weights) - 1.5 * np.log(y)}

    def log_likelihood(self, fitted: Fitted) -> float:
        return normal_likelihood(fitted, self.dispersion(fitted))
