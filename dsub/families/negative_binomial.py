"""Counts with the variance mean + alpha · mean²."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dsub.arrays import Floats
from dsub.errors import DsubError
from dsub.families.base import Derivatives, Family
from dsub.families.glm import PositiveGlm, by_count, log_of_count
from dsub.families.kinds import Stepped
from dsub.linalg.design import Observations


@dataclass(frozen=True, kw_only=True, repr=False)
class NegativeBinomial(PositiveGlm, Stepped):
    #: None to estimate it by maximum likelihood.
    given: float | None = None
    #: The estimate so far.
    alpha: float = 0.1

    title = "negative-binomial"
    support = "counts of 0 or more"

    def __post_init__(self) -> None:
        if self.given is not None:
            if not 0 < self.given < np.inf:
                raise DsubError(
                    f"the negative binomial's alpha must be above 0, not {self.given:g}."
                )
            object.__setattr__(self, "alpha", self.given)

    def settings(self) -> list[float]:
        return [] if self.given is None else [self.given]

    def extras(self) -> dict[str, float]:
        return {"alpha": self.alpha} if self.given is None else {}

    def variance(self, mean: Floats) -> tuple[Floats, Floats]:
        inflation = 1 + self.alpha * mean
        return mean / inflation, 2 - 1 / inflation

    def information(self, eta: Floats) -> Floats | None:
        """As in statsmodels: expected for a given alpha (GLM), else observed (NegativeBinomial)."""
        return None if self.given is None else super().information(eta)

    def pearson(self, y: Floats, eta: Floats) -> Floats:
        mean = self.mean(eta)
        return (y - mean) ** 2 / (mean + self.alpha * mean**2)

    def half_deviance(self, y: Floats, mean: Floats) -> Floats:
        # The integral of (t − y) / (t + alpha t²), from t = y to the mean.
        ratio = np.log1p(self.alpha * y) - np.log1p(self.alpha * mean)
        return np.asarray(y * log_of_count(y / mean) - (y + 1 / self.alpha) * ratio)

    def likelihood_terms(self, y: Floats, weights: Floats) -> dict[str, Floats]:
        from scipy.special import gammaln

        def saturated(k: Floats) -> Floats:
            size = 1 / self.alpha
            ways = gammaln(k + size) - gammaln(size) - gammaln(k + 1)
            return np.asarray(ways + k * log_of_count(k / (k + size)) - size * np.log1p(k / size))

        return {"saturated": weights * by_count(saturated, y)}

    def statistics(
        self, y: Floats, eta: Floats, derivatives: Derivatives, weights: Floats
    ) -> dict[str, Floats]:
        terms = super().statistics(y, eta, derivatives, weights)
        if self.given is None:
            terms["equation"] = weights * _score(y, self.link.relative(eta)[0], self.alpha)
        return terms

    def tuned(
        self, rows: Observations, eta: Floats, sampling_weights: Floats, missed: float
    ) -> Family:
        from scipy.optimize import brentq

        if self.given is not None:
            return self
        y, mean, weights = (
            rows.response,
            self.link.relative(eta)[0],
            rows.weights * sampling_weights,
        )

        def total(log_alpha: float) -> float:
            return float(weights @ _score(y, mean, np.exp(log_alpha))) + missed

        # Below the least alpha the family is Poisson's to five digits, and the score is rounding.
        low, high = np.log(1e-5 / max(np.average(y, weights=weights), 1.0)), np.log(1e5)
        near = np.clip(np.log(self.alpha) + np.array([-0.1, 0.1]), low, high)
        for below, above in (near, (low, near[0]), (near[1], high)):
            if total(below) > 0 > total(above):
                return replace(self, alpha=float(np.exp(brentq(total, below, above, xtol=1e-10))))
        return replace(self, alpha=float(np.exp(high if total(near[0]) > 0 else low)))

    def equation_slope(self, y: Floats, eta: Floats) -> Floats:
        mean, width = self.link.relative(eta)[0], 0.01 * self.alpha + 1e-5
        return (_score(y, mean, self.alpha + width) - _score(y, mean, self.alpha)) / width

    def stepped(self, equation: float, slope: float) -> tuple[Family, float]:
        # The equation is convex, so a step upwards falls short unless taken in log(alpha + 0.3).
        if equation > 0:
            in_logs = equation + (shifted := self.alpha + 0.3) * slope
            alpha = shifted * np.exp(min(-equation / in_logs, 1.0) if in_logs < 0 else 1.0) - 0.3
        else:
            alpha = max(self.alpha - equation / min(slope, -1e-300), self.alpha / 8, 1e-6)
        return replace(self, alpha=float(alpha)), abs(alpha - self.alpha) * np.sqrt(abs(slope))


def _score(y: Floats, mean: Floats, alpha: float) -> Floats:
    """The log-likelihood's derivative in alpha.

    With k = 1 / alpha, its derivative in k is ψ(y + k) − ψ(k) − log(1 + μ / k) + (μ − y) / (k + μ),
    and that of k in alpha is −k².
    """
    from scipy.special import digamma

    size = 1 / alpha
    steps = by_count(lambda k: digamma(k + size) - digamma(size), y)
    return size**2 * (np.log1p(alpha * mean) - steps + (y - mean) / (size + mean))
