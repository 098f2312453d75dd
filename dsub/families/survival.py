"""The time to an event, which a censored row has not yet had.

A response is (2, rows): 1 for an event and 0 for none, and then the time's logarithm. Cox's model
takes its times from the rows themselves, in `dsub/structures/cox/`.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from dsub.arrays import Floats
from dsub.errors import DsubError
from dsub.families.base import Derivatives, Family, Fitted
from dsub.families.kinds import Censored, Scaled
from dsub.linalg.kernel_types import LEAST_ETA


@dataclass(frozen=True, repr=False)
class Cox(Censored):
    """Proportional hazards. Its likelihood is no sum over rows, but one over risk sets."""

    ties: str = "efron"

    def __post_init__(self) -> None:
        if self.ties not in ("efron", "breslow"):
            raise DsubError(f'there is no family "cox:{self.ties}". Write "cox" or "cox:breslow".')

    @property
    def name(self) -> str:  # type: ignore[override]
        return "cox" if self.ties == "efron" else f"cox:{self.ties}"

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        """Given the baseline it is Poisson's loss, where `eta` is the log of the row's hazard."""
        events, expected = y[0], np.exp(eta)
        loss = expected - np.where(events > 0, 1 + eta, 0.0)
        return Derivatives(loss, expected - events, expected)

    def log_likelihood(self, fitted: Fitted) -> float:
        return -fitted.deviance / 2


@dataclass(frozen=True, repr=False)
class Accelerated(Censored):
    """log time = eta + scale · z, for a z of some standard law.

    The loss is the row's negative log-likelihood, less the least that any `eta` gives it.
    """

    scale: float = 1.0

    #: The least of −log of the density of z.
    least: ClassVar[float]

    @abstractmethod
    def standard(self, events: Floats, z: Floats) -> Derivatives:
        """The loss, and its derivatives in z."""

    def for_model(
        self, terms: Sequence[str], response: str, labels: Sequence[Any] | None
    ) -> Family:
        if terms[0] != "Intercept":
            raise DsubError(
                f'family "{self.name}" needs an intercept, without which its fit would depend on '
                'the unit of time. Leave out the "0 +" or "- 1".'
            )
        return super().for_model(terms, response, labels)

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        rate = 1 / self.scale
        loss, slope, curvature = self.standard(y[0], rate * (y[1] - eta))
        return Derivatives(loss, -rate * slope, rate**2 * curvature)

    def cumulative_hazard(self, log_times: Floats, eta: Floats) -> Floats:
        """It is the loss of a row that is censored then."""
        z = (log_times - eta) / self.scale
        return self.standard(np.zeros_like(z), z).loss

    def start(self, y: Floats, offset: Floats, weights: Floats) -> Floats:
        """The exponential model's intercept: the time at risk for each event."""
        peak = (logs := y[1] - offset).max()
        events = max(weights @ y[0], weights.min() / 2)
        return np.full(len(logs), peak + np.log(weights @ np.exp(logs - peak) / events))

    def reach(self, eta: Floats, derivatives: Derivatives) -> float:
        return self.scale

    def statistics(
        self, y: Floats, eta: Floats, derivatives: Derivatives, weights: Floats
    ) -> dict[str, Floats]:
        return {"events": (events := weights * y[0]), "log times": events * y[1]}

    def log_likelihood(self, fitted: Fitted) -> float:
        each = self.least + np.log(self.scale)
        totals = fitted.totals
        return float(-fitted.deviance / 2 - each * totals["events"] - totals["log times"])


class Exponential(Accelerated):
    name, least = "exponential", 1.0

    def standard(self, events: Floats, z: Floats) -> Derivatives:
        # The density is exp(z − eᶻ), and the chance of surviving exp(−eᶻ).
        hazard = np.exp(np.maximum(z, LEAST_ETA))
        slope = hazard - events
        return Derivatives(slope - events * z, slope, hazard)


class _WithScale(Accelerated, Scaled):
    def rescaled(self, step: float) -> Scaled:
        return replace(self, scale=float(self.scale * np.exp(step)))


class Weibull(_WithScale, Exponential):
    name = "weibull"


class LogLogistic(_WithScale):
    name, least = "loglogistic", float(np.log(4))

    def standard(self, events: Floats, z: Floats) -> Derivatives:
        # The density is eᶻ / (1 + eᶻ)², and the chance of surviving 1 / (1 + eᶻ).
        odds, power = np.exp(np.maximum(-np.abs(z), LEAST_ETA)), 1 + events
        larger = 1 / (1 + odds)
        smaller = odds * larger
        loss = power * (np.maximum(z, 0) + np.log1p(odds)) - events * (z + self.least)
        slope = power * np.where(z > 0, larger, smaller) - events
        return Derivatives(loss, slope, power * larger * smaller)


class LogNormal(_WithScale):
    name, least = "lognormal", float(np.log(2 * np.pi) / 2)

    def standard(self, events: Floats, z: Floats) -> Derivatives:
        from scipy.special import log_ndtr

        # A censored row's slope is the normal hazard h = φ(z) / Φ(−z), and h′ = h (h − z).
        loss, slope, curvature = z * z / 2, z.copy(), np.ones_like(z)
        censored = np.flatnonzero(events.ravel() == 0)
        tail = z.take(censored)
        logs = log_ndtr(-tail)
        hazard = np.exp(np.maximum(-loss.take(censored) - self.least - logs, LEAST_ETA))
        loss.put(censored, -logs)
        slope.put(censored, hazard)
        curvature.put(censored, np.clip(hazard * (hazard - tail), 0, 1))
        return Derivatives(loss, slope, curvature)
