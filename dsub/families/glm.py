"""Generalised linear families: a variance function, and a link."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.errors import DsubError, listing
from dsub.families.base import Derivatives, Family, Fitted

# Keeps exp() and its powers away from underflow, far beyond where a row is saturated.
LEAST_ETA = -300.0


@dataclass(frozen=True)
class Glm(Family):
    """The formulas here serve a positive mean, under the log, identity or inverse link."""

    link: str = ""

    title: ClassVar[str]
    #: The first is the default.
    links: ClassVar[tuple[str, ...]] = ("log", "identity", "inverse")

    def __post_init__(self) -> None:
        object.__setattr__(self, "link", self.link or self.links[0])
        if self.link not in self.links:
            raise DsubError(
                f'family "{self.title}" has no link "{self.link}". It has {listing(self.links)}.'
            )

    @property
    def name(self) -> str:  # type: ignore[override]
        link = [self.link] * (self.link != self.links[0])
        return ":".join([self.title, *map(repr, self.settings()), *link])

    def settings(self) -> list[float]:
        """The numbers in its name."""
        return []

    @abstractmethod
    def variance(self, mean: Floats) -> tuple[Floats | float, Floats | float]:
        """mean² / V(mean), and the power at which V grows there: mean · V′ / V."""

    @abstractmethod
    def half_deviance(self, y: Floats, mean: Floats) -> Floats: ...

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        mean, first, second = self._link(eta)
        scale, power = self.variance(mean)
        miss = scale * (1 - y / mean)
        curvature = scale * first**2 + miss * (second - power * first**2)
        return Derivatives(self.half_deviance(y, mean), miss * first, curvature)

    def _link(self, eta: Floats) -> tuple[Floats, Floats | float, Floats | float]:
        """The mean, NaN where it is not positive, and its two derivatives over it."""
        if self.link == "log":
            return np.exp(np.maximum(eta, LEAST_ETA)), 1.0, 1.0
        eta = np.where(eta > 0, eta, np.nan)
        return (eta, 1 / eta, 0.0) if self.link == "identity" else (1 / eta, -1 / eta, 2 / eta**2)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta) if self.link == "log" else eta if self.link == "identity" else 1 / eta

    def start(self, y: Floats, offset: Floats, weights: Floats) -> Floats:
        mean = max(np.average(y, weights=weights), 1e-6 * (np.abs(y).max() or 1.0))
        if self.link != "log":
            return np.full(len(y), self.mean(np.array(mean)) - offset.min())  # its own inverse
        peak = offset.max()
        return np.full(
            len(y), np.log(mean / np.average(np.exp(offset - peak), weights=weights)) - peak
        )

    def outside(self, y: Floats) -> Bools:
        return y < 0

    def at_limit(self, y: Floats) -> Bools:
        return np.asarray((y == 0) & (self.link == "log"))

    def reach(self, eta: Floats) -> Floats | float:
        return 1.0 if self.link == "log" else np.abs(eta)

    def information(self, eta: Floats) -> Floats | None:
        mean, first, _ = self._link(eta)
        return np.broadcast_to(self.variance(mean)[0] * first**2, eta.shape)

    def fisher(self, eta: Floats) -> Floats:
        information = self.information(eta)
        if information is None:
            return self.derivatives(self.mean(eta), eta).curvature
        return information

    def statistics(
        self, y: Floats, eta: Floats, derivatives: Derivatives, weights: Floats
    ) -> dict[str, Floats]:
        found = self.likelihood_terms(y, weights)
        if self.dispersed and not self.quadratic:
            information = self.information(eta)
            expected = derivatives.curvature if information is None else information
            found["pearson"] = weights * derivatives.slope**2 / expected
        return found

    def likelihood_terms(self, y: Floats, weights: Floats) -> dict[str, Floats]:
        """With the dispersion fixed, "saturated" is the log-likelihood of a perfect fit."""
        return {}

    def dispersion(self, fitted: Fitted) -> float:
        if not self.dispersed:
            return 1.0
        pearson = max(fitted.totals.get("pearson", fitted.deviance), 0.0)
        return pearson / fitted.degrees if fitted.degrees > 0 else np.nan

    def log_likelihood(self, fitted: Fitted) -> float:
        return fitted.totals.get("saturated", np.nan) - fitted.deviance / 2


def by_count(function: Callable[[Floats], Floats], y: Floats) -> Floats:
    """`function(y)`, from a table if `y` holds small counts: gamma functions are slow."""
    if len(y) and (largest := y.max()) < len(y) / 4 and ((counts := y.astype(np.intp)) == y).all():
        return function(np.arange(largest + 1)).take(counts)
    return function(y)


def log_of_count(y: Floats) -> Floats:
    """log(y), and 0 for a y of 0: it is only ever multiplied by y."""
    return np.asarray(np.log(y + (y == 0)))


def normal_likelihood(fitted: Fitted, dispersion: float) -> float:
    """For a density that is exp(-deviance / 2φ) / √(2πφ), times exp of the total "jacobian"."""
    if not dispersion > 0:
        return np.nan
    spread = fitted.deviance / dispersion + fitted.rows * np.log(2 * np.pi * dispersion)
    return float(fitted.totals["jacobian"] - spread / 2)
