"""Counts whose variance is their mean, or a multiple of it."""

from __future__ import annotations

from dsub.arrays import Floats
from dsub.families.base import Derivatives
from dsub.families.glm import (
    DispersedGlm,
    PositiveGlm,
    by_count,
    compiled_derivatives,
    log_of_count,
)
from dsub.families.links import LOG
from dsub.linalg.kernel_types import GIVEN, POISSON


class PoissonLoss(PositiveGlm):
    """With the log link, ℓ = μ − y + y log(y / μ) has ℓ′ = μ − y, and every later derivative μ."""

    support = "counts of 0 or more"

    def variance(self, mean: Floats) -> tuple[Floats, float]:
        return mean, 1.0

    def half_deviance(self, y: Floats, mean: Floats) -> Floats:
        return mean - y + y * log_of_count(y / mean)

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        if self.link is not LOG:
            return super().derivatives(y, eta)
        return compiled_derivatives(POISSON, y, eta)

    def compiled(self, y: Floats) -> int:
        return POISSON if self.link is LOG else GIVEN

    def higher_derivatives(
        self, y: Floats, eta: Floats, derivatives: Derivatives
    ) -> tuple[Floats, Floats]:
        if self.link is not LOG:
            return super().higher_derivatives(y, eta, derivatives)
        return derivatives.curvature, derivatives.curvature

    def information(self, eta: Floats) -> Floats | None:
        return None if self.link is LOG else super().information(eta)


class QuasiPoisson(PoissonLoss, DispersedGlm):
    title = "quasipoisson"


class Poisson(PoissonLoss):
    title = "poisson"

    def likelihood_terms(self, y: Floats, weights: Floats) -> dict[str, Floats]:
        from scipy.special import gammaln

        saturated = by_count(lambda k: k * log_of_count(k) - k - gammaln(k + 1), y)
        return {"saturated": weights * saturated}
