"""Links: how a linear predictor `eta` gives a mean, with the derivatives that a loss needs.

Outside a link's range the derivatives are NaN, from which the solver steps back.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsub.arrays import Floats
from dsub.linalg.kernel_types import LEAST_ETA


@dataclass(frozen=True)
class Link:
    """By itself, the link of a loss that needs no more of it than a name."""

    name: str
    #: Whether exp(coefficient) is a ratio of means, odds or hazards.
    gives_ratios: bool = False
    #: The means that an infinite `eta` gives. Only a response at one of them can be separated.
    limits: tuple[float, ...] = ()

    def mean(self, eta: Floats) -> Floats:
        return eta

    def reach(self, eta: Floats) -> Floats | float:
        """How far `eta` moves before a loss's curvature changes much."""
        return 1.0


class MeanLink(Link, ABC):
    """The link of a positive mean."""

    @abstractmethod
    def relative(self, eta: Floats) -> tuple[Floats, Floats | float, Floats | float]:
        """The mean, and its first and second derivatives in `eta`, each divided by the mean."""

    def start(self, mean: float, offset: Floats, weights: Floats) -> float:
        """An intercept near this mean, that leaves every row inside the link's range."""
        # The identity and the inverse are their own inverses.
        return float(self.mean(np.array(mean)) - offset.min())


class Log(MeanLink):
    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def relative(self, eta: Floats) -> tuple[Floats, float, float]:
        return np.exp(np.maximum(eta, LEAST_ETA)), 1.0, 1.0

    def start(self, mean: float, offset: Floats, weights: Floats) -> float:
        peak = offset.max()
        return float(np.log(mean / np.average(np.exp(offset - peak), weights=weights)) - peak)


class Identity(MeanLink):
    def relative(self, eta: Floats) -> tuple[Floats, Floats, float]:
        eta = np.where(eta > 0, eta, np.nan)
        return eta, 1 / eta, 0.0

    def reach(self, eta: Floats) -> Floats:
        return np.abs(eta)


class Reciprocal(MeanLink):
    def mean(self, eta: Floats) -> Floats:
        return 1 / eta

    def relative(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        eta = np.where(eta > 0, eta, np.nan)
        return 1 / eta, -1 / eta, 2 / eta**2

    def reach(self, eta: Floats) -> Floats:
        return np.abs(eta)


class Hazards(NamedTuple):
    """With F the probability and f its derivative in `eta`. All keep their digits in a tail."""

    #: log F and log(1 − F).
    log_event: Floats
    log_other: Floats
    #: f / F and f / (1 − F).
    rising: Floats
    falling: Floats
    #: f′ / f.
    bend: Floats | float


class ProbabilityLink(Link, ABC):
    """The link of a mean between 0 and 1."""

    @abstractmethod
    def hazards(self, eta: Floats) -> Hazards: ...

    @abstractmethod
    def start(self, share: float, offset: Floats, weights: Floats) -> float:
        """An intercept near this share of events, that leaves every row inside the range."""

    def mean(self, eta: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(self.hazards(eta).log_event)


class Logit(ProbabilityLink):
    def hazards(self, eta: Floats) -> Hazards:
        logs = -np.logaddexp(0, -eta), -np.logaddexp(0, eta)
        event, other = np.exp(logs)
        return Hazards(*logs, other, event, other - event)

    def mean(self, eta: Floats) -> Floats:
        return np.asarray(np.exp(-np.logaddexp(0, -eta)))

    def start(self, share: float, offset: Floats, weights: Floats) -> float:
        return float(np.log(share / (1 - share)) - np.average(offset, weights=weights))


class Probit(ProbabilityLink):
    def hazards(self, eta: Floats) -> Hazards:
        from scipy.special import erfcx, log_ndtr

        rising, falling = (np.sqrt(2 / np.pi) / erfcx(side * eta / np.sqrt(2)) for side in (-1, 1))
        return Hazards(log_ndtr(eta), log_ndtr(-eta), rising, falling, -eta)

    def start(self, share: float, offset: Floats, weights: Floats) -> float:
        return float(np.log(share / (1 - share)) / 2 - np.average(offset, weights=weights))


class Cloglog(ProbabilityLink):
    def hazards(self, eta: Floats) -> Hazards:
        rate = np.exp(np.clip(eta, LEAST_ETA, -LEAST_ETA))
        event, other = -np.expm1(-rate), np.exp(-rate)
        log_event = np.where(other < 0.5, np.log1p(-np.minimum(other, 0.5)), np.log(event))
        return Hazards(log_event, -rate, rate * other / event, rate, 1 - rate)

    def start(self, share: float, offset: Floats, weights: Floats) -> float:
        return float(np.log(-np.log1p(-share)) - np.average(offset, weights=weights))


class LogProbability(ProbabilityLink):
    def hazards(self, eta: Floats) -> Hazards:
        eta = np.where(eta < 0, np.maximum(eta, LEAST_ETA), np.nan)
        odds = 1 / np.expm1(-eta)
        return Hazards(eta, -np.log1p(odds), np.ones(len(eta)), odds, 1.0)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def start(self, share: float, offset: Floats, weights: Floats) -> float:
        return float(np.log(share) - offset.max())

    def reach(self, eta: Floats) -> Floats:
        return np.minimum(-eta, 1.0)


class LinearProbability(ProbabilityLink):
    def hazards(self, eta: Floats) -> Hazards:
        eta = np.where(self.reach(eta) > 0, eta, np.nan)
        return Hazards(np.log(eta), np.log1p(-eta), 1 / eta, 1 / (1 - eta), 0.0)

    def mean(self, eta: Floats) -> Floats:
        return eta

    def start(self, share: float, offset: Floats, weights: Floats) -> float:
        return float(share - offset.max())

    def reach(self, eta: Floats) -> Floats:
        return np.minimum(eta, 1 - eta)


LOG = Log("log", gives_ratios=True, limits=(0,))
IDENTITY = Identity("identity")
INVERSE = Reciprocal("inverse")
LOGIT = Logit("logit", gives_ratios=True, limits=(0, 1))

#: The links that each kind of mean may have. The first is the default.
MEAN_LINKS = (LOG, IDENTITY, INVERSE)
PROBABILITY_LINKS = (
    LOGIT,
    Probit("probit", limits=(0, 1)),
    Cloglog("cloglog", gives_ratios=True, limits=(0, 1)),
    LogProbability("log", gives_ratios=True, limits=(0,)),
    LinearProbability("identity"),
)
