"""Generalised linear families: a variance function, and a link."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dsub.arrays import Bools, Floats, Ints, plain
from dsub.errors import DsubError, listing
from dsub.families.base import Derivatives, Family, Fitted, RowTerms
from dsub.families.kinds import Dispersed, Likelihood
from dsub.families.links import MEAN_LINKS, Link, MeanLink
from dsub.linalg import uncompiled
from dsub.linalg.kernel_types import GIVEN

# The step of a numerical derivative, as a share of the link's reach.
_STEP = 0.01


@dataclass(frozen=True, repr=False)
class Glm(Likelihood):
    """What all generalised linear families share. `link` is one of `links`."""

    #: The place of its link among `links`.
    link_number: int = 0

    title: ClassVar[str]
    #: The first is the default.
    links: ClassVar[tuple[Link, ...]]

    @property
    def link(self) -> Link:  # type: ignore[override]
        return self.links[self.link_number]

    @property
    def name(self) -> str:  # type: ignore[override]
        link = [self.link.name] * bool(self.link_number)
        return ":".join([self.title, *map(repr, self.settings()), *link])

    def with_link(self, name: str) -> Glm:
        names = [link.name for link in self.links]
        if name not in names:
            raise DsubError(f'family "{self.title}" has no link "{name}". It has {listing(names)}.')
        return replace(self, link_number=names.index(name))

    def settings(self) -> list[float]:
        """The numbers in its name."""
        return []

    def compiled(self, y: Floats) -> int:
        """Which of the kernel's losses it is, for these responses. They may be integers."""
        return GIVEN

    def at_limit(self, y: Floats) -> Bools:
        is_at_limit = np.zeros(len(y), bool)
        for limit in self.link.limits:
            is_at_limit |= y == limit
        return is_at_limit

    def reach(self, eta: Floats, derivatives: Derivatives) -> Floats | float:
        return self.link.reach(eta)

    def rates(
        self, y: Floats, eta: Floats, derivatives: Derivatives, weights: Floats, terms: RowTerms
    ) -> dict[str, Floats]:
        """The derivative in `eta` of each of `terms.grams`, and the loss's "fourth" derivative."""
        third, fourth = self.higher_derivatives(y, eta, derivatives)
        rates = {"hessian": weights * third, "fourth": weights * fourth}
        if "scores" in terms.grams:  # the derivative of (wℓ′)² is 2w²ℓ′ℓ″
            rates["scores"] = 2 * weights**2 * derivatives.slope * derivatives.curvature
        if "information" in terms.grams:
            step = _STEP * self.link.reach(eta)
            rates["information"] = weights * (self.fisher(eta + step) - self.fisher(eta)) / step
        return rates

    def higher_derivatives(
        self, y: Floats, eta: Floats, derivatives: Derivatives
    ) -> tuple[Floats, Floats]:
        """The loss's third and fourth. They serve as control variates, so differences will do."""
        return _by_differences(self, y, eta, derivatives)

    def fisher(self, eta: Floats) -> Floats:
        """The expected curvature, which needs no response."""
        information = self.information(eta)
        if information is None:
            return self.derivatives(self.mean(eta), eta).curvature
        return information

    def pearson(self, y: Floats, eta: Floats) -> Floats:
        """(y − mean)² over the variance at that mean, for a dispersion of 1."""
        return self.derivatives(y, eta).slope ** 2 / self.fisher(eta)

    def statistics(
        self, y: Floats, eta: Floats, derivatives: Derivatives, weights: Floats
    ) -> dict[str, Floats]:
        return self.likelihood_terms(y, weights)

    def likelihood_terms(self, y: Floats, weights: Floats) -> dict[str, Floats]:
        """With the dispersion fixed, "saturated" is the log-likelihood of a perfect fit."""
        return {}

    def log_likelihood(self, fitted: Fitted) -> float:
        return fitted.totals.get("saturated", np.nan) - fitted.deviance / 2


class DispersedGlm(Glm, Dispersed):
    """Its dispersion is Pearson's χ² over the residual degrees of freedom."""

    def statistics(
        self, y: Floats, eta: Floats, derivatives: Derivatives, weights: Floats
    ) -> dict[str, Floats]:
        # ℓ′² over the expected ℓ″ is (y − μ)² / V.
        information = self.information(eta)
        expected = derivatives.curvature if information is None else information
        pearson = weights * derivatives.slope**2 / expected
        return self.likelihood_terms(y, weights) | {"pearson": pearson}

    def dispersion(self, fitted: Fitted) -> float:
        pearson = max(fitted.totals.get("pearson", fitted.deviance), 0.0)
        return pearson / fitted.degrees if fitted.degrees > 0 else np.nan


class PositiveGlm(Glm):
    """A family of positive means, given by its variance function V and its deviance."""

    links: ClassVar[tuple[Link, ...]] = MEAN_LINKS
    link: MeanLink

    @abstractmethod
    def variance(self, mean: Floats) -> tuple[Floats | float, Floats | float]:
        """mean² / V(mean), and the power at which V grows there: mean · V′ / V."""

    @abstractmethod
    def half_deviance(self, y: Floats, mean: Floats) -> Floats: ...

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        # The loss's derivative in the mean μ is (μ − y) / V. With primes for derivatives in η,
        #     ℓ′ = (μ − y) μ′ / V,    ℓ″ = μ′² / V + (μ − y) (μ″ − μ′² V′ / V) / V.
        # Each factor below is relative to μ, so that none overflows where μ is huge or tiny.
        mean, first, second = self.link.relative(eta)
        scale, power = self.variance(mean)
        miss = scale * (1 - y / mean)
        curvature = scale * first**2 + miss * (second - power * first**2)
        return Derivatives(self.half_deviance(y, mean), miss * first, curvature)

    def start(self, y: Floats, offset: Floats, weights: Floats) -> Floats:
        mean = max(np.average(y, weights=weights), 1e-6 * (np.abs(y).max() or 1.0))
        return np.full(len(y), self.link.start(mean, offset, weights))

    def outside(self, y: Floats) -> Bools:
        return y < 0

    def information(self, eta: Floats) -> Floats | None:
        # y − μ has the mean 0, which leaves μ′² / V of ℓ″.
        mean, first, _ = self.link.relative(eta)
        return np.broadcast_to(self.variance(mean)[0] * first**2, eta.shape)


def _by_differences(
    family: Family, y: Floats, eta: Floats, derivatives: Derivatives
) -> tuple[Floats, Floats]:
    step = _STEP * family.reach(eta, derivatives)
    above, below = (family.derivatives(y, eta + s).curvature for s in (step, -step))
    return (above - below) / (2 * step), (above + below - 2 * derivatives.curvature) / step**2


def higher_derivatives(
    family: Family, y: Floats, eta: Floats, derivatives: Derivatives
) -> tuple[Floats, Floats]:
    """`Glm.higher_derivatives`, for any smooth loss of one predictor."""
    if isinstance(family, Glm):
        return family.higher_derivatives(y, eta, derivatives)
    return _by_differences(family, y, eta, derivatives)


def as_glm(family: Family) -> Glm:
    """Only a choice of rows can come here with another family."""
    if not isinstance(family, Glm):
        raise DsubError(
            f'family "{family.name}" is not a generalised linear model with one predictor, so it '
            "cannot weigh rows without their responses. Choose the rows as for a family that is."
        )
    return family


def needs_coefficients(family: Family) -> bool:
    """Whether a row's information depends on its linear predictor."""
    return bool(np.ptp(as_glm(family).fisher(np.array([0.25, 0.5, 2.0]))) > 1e-12)


def compiled_derivatives(kind: int, y: Floats, eta: Floats) -> Derivatives:
    if y.shape != eta.shape:
        raise TypeError("each row needs one response and one linear predictor")
    if uncompiled.is_preferred.get():
        return Derivatives(*uncompiled.differentiate(kind, y, eta))
    from dsub.linalg import losses

    losses.differentiate(kind, plain(y), plain(eta), out := np.empty((3, len(y))))
    return Derivatives(*out)


def small_counts(y: Floats) -> Ints | None:
    """`y` as integers, if it holds only counts that are small beside their number."""
    if not len(y) or y[0] % 1 or not 0 <= y.min() <= y.max() < len(y) / 4:
        return None
    if y.dtype.kind == "i":
        return y.astype(np.intp, copy=False)
    counts = y.astype(np.int32)
    return counts.astype(np.intp) if (counts == y).all() else None


def tabulated(y: Floats) -> tuple[Floats, Floats] | None:
    """The distinct responses and the number of rows with each, if they are small counts."""
    is_event = y != 0
    events = np.count_nonzero(is_event)
    if events == np.count_nonzero(y == 1):
        rows = np.array([len(y) - events, events])
    # Rows that add to the same count wait for each other, and zeros are often most of them.
    elif (counts := small_counts(y.compress(is_event) if 4 * events < len(y) else y)) is not None:
        rows = np.bincount(counts)
        rows[0] = len(y) - events
    else:
        return None
    return np.flatnonzero(rows).astype(float), rows[rows > 0].astype(float)


def by_count(function: Callable[[Floats], Floats], y: Floats) -> Floats:
    """`function(y)`, from a table if `y` holds small counts: gamma functions are slow."""
    if (counts := small_counts(y)) is None:
        return function(y)
    return function(np.arange(y.max() + 1)).take(counts, mode="wrap")  # which checks no index


def log_of_count(y: Floats) -> Floats:
    """log(y), and 0 for a y of 0: it is only ever multiplied by y."""
    return np.asarray(np.log(y + (y == 0)))


def normal_likelihood(fitted: Fitted, dispersion: float) -> float:
    """For a density that is exp(-deviance / 2φ) / √(2πφ), times exp of the total "jacobian"."""
    if not dispersion > 0:
        return np.nan
    spread = fitted.deviance / dispersion + fitted.rows * np.log(2 * np.pi * dispersion)
    return float(fitted.totals["jacobian"] - spread / 2)
