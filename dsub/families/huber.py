"""Huber's loss, scaled by the residuals' median absolute value, as statsmodels' RLM is."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dsub.arrays import Floats
from dsub.errors import DsubError
from dsub.families.base import Derivatives, Family, Fitted
from dsub.families.kinds import Dispersed, Tuned
from dsub.families.rowwise import bump, weighted_quantile
from dsub.linalg.design import Observations

_NORMAL_MEDIAN = 0.6744897501960817


@dataclass(frozen=True, repr=False)
class Huber(Dispersed, Tuned):
    #: In units of the scale: where the loss turns from quadratic to linear.
    threshold: float = 1.345
    scale: float = 1.0
    #: How far the residuals are expected to move after a scan.
    band: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.threshold < np.inf:
            raise DsubError(f"Huber's threshold must be above 0, not {self.threshold:g}.")

    @property
    def name(self) -> str:  # type: ignore[override]
        return "huber" if self.threshold == Huber.threshold else f"huber:{self.threshold!r}"

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        # With e = η − y, ℓ′ is e held within the limit. Its integral from 0 is ℓ = ℓ′ (e − ℓ′ / 2).
        excess, limit = eta - y, self.threshold * self.scale
        slope = np.clip(excess, -limit, limit)
        # Not quite 0 outside, so that a level whose rows are all outliers still has a Hessian.
        return Derivatives(slope * (excess - slope / 2), slope, np.where(slope == excess, 1, 1e-9))

    def information(self, eta: Floats) -> Floats:
        return np.ones(len(eta))

    def priority(self, y: Floats, eta: Floats, derivatives: Derivatives) -> Floats:
        """The rows that may cross the threshold or the median are the ones that matter."""
        size = np.abs(eta - y)
        edges = self.scale * np.array([self.threshold, _NORMAL_MEDIAN])
        return bump(size - edges[0], self.band) + bump(size - edges[1], self.band)

    def statistics(
        self, y: Floats, eta: Floats, derivatives: Derivatives, weights: Floats
    ) -> dict[str, Floats]:
        return {
            "equation": weights * ((np.abs(eta - y) <= _NORMAL_MEDIAN * self.scale) - 0.5),
            "squares": weights * derivatives.slope**2,
            "inside": weights * derivatives.curvature,
            "weights": weights,
        }

    def tuned(
        self, rows: Observations, eta: Floats, sampling_weights: Floats, missed: float
    ) -> Family:
        y, weights = rows.response, rows.weights * sampling_weights
        share = 0.5 - missed / weights.sum()
        median = weighted_quantile(np.abs(eta - y), weights, share, rows.repeats)
        if not median > 1e-9 * np.abs(y - np.median(y)).mean():
            raise DsubError(
                "half of the rows or more are fitted perfectly, so Huber's loss has no scale. "
                'Use family "quantile:0.5" or "gaussian".'
            )
        return replace(self, scale=float(median / _NORMAL_MEDIAN))

    def for_scan(self, y: Floats, eta: Floats, sampling_weights: Floats, share: float) -> Family:
        return replace(self, band=share * self.scale)

    def extras(self) -> dict[str, float]:
        return {"scale": self.scale}

    def dispersion(self, fitted: Fitted) -> float:
        """Huber's corrected variance, statsmodels' "H1"."""
        if fitted.degrees <= 0:
            return np.nan
        inside = fitted.totals["inside"] / fitted.totals["weights"]
        correction = 1 + (1 - fitted.degrees / fitted.rows) * (1 - inside) / inside
        return correction**2 * fitted.totals["squares"] / fitted.degrees / inside**2
