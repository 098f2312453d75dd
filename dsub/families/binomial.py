"""Events, and shares of trials."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.errors import DsubError, listing, plural
from dsub.families.base import Derivatives, Family
from dsub.families.glm import LEAST_ETA, Glm, log_of_count


class QuasiBinomial(Glm):
    title = "quasibinomial"
    links = ("logit", "probit", "cloglog", "log", "identity")
    support = (
        "values from 0 to 1, booleans or two labels "
        "(write C(y) for numeric labels, and give trials= for counts)"
    )
    binary = True
    dispersed = True

    def variance(self, mean: Floats) -> tuple[Floats, Floats]:
        return mean / (1 - mean), (1 - 2 * mean) / (1 - mean)

    def half_deviance(self, y: Floats, mean: Floats) -> Floats:
        return y * log_of_count(y / mean) + (1 - y) * log_of_count((1 - y) / (1 - mean))

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        if self.link == "identity":
            return super().derivatives(y, np.where(self.reach(eta) > 0, eta, np.nan))
        found = _logit(y, eta) if self.link == "logit" else self._by_hazards(y, eta)
        if (between := (y != 0) & (y != 1)).any():
            found.loss[between] += _negative_entropy(y[between])
        return found

    def _by_hazards(self, y: Floats, eta: Floats) -> Derivatives:
        log_mean, log_rest, rising, falling, bend = self._hazards(eta)
        curvature = y * rising * (rising - bend) + (1 - y) * falling * (falling + bend)
        loss = -y * log_mean - (1 - y) * log_rest
        return Derivatives(loss, (1 - y) * falling - y * rising, np.maximum(curvature, 1e-200))

    def _hazards(self, eta: Floats) -> tuple[Floats, ...]:
        """With F the mean and f its derivative: log F, log(1 − F), f/F, f/(1 − F) and f′/f."""
        if self.link == "probit":
            from scipy.special import erfcx, log_ndtr

            rising, falling = (
                np.sqrt(2 / np.pi) / erfcx(side * eta / np.sqrt(2)) for side in (-1, 1)
            )
            return log_ndtr(eta), log_ndtr(-eta), rising, falling, -eta
        if self.link == "log":
            eta = np.where(eta < 0, np.maximum(eta, LEAST_ETA), np.nan)
            falling, ones = 1 / np.expm1(-eta), np.ones(len(eta))
            return eta, -np.log1p(falling), ones, falling, ones
        rate = np.exp(np.clip(eta, LEAST_ETA, -LEAST_ETA))
        mean, rest = -np.expm1(-rate), np.exp(-rate)
        log_mean = np.where(rest < 0.5, np.log1p(-np.minimum(rest, 0.5)), np.log(mean))
        return log_mean, -rate, rate * rest / mean, rate, 1 - rate

    def mean(self, eta: Floats) -> Floats:
        if self.link == "logit":
            return np.asarray(np.exp(-np.logaddexp(0, -eta)))
        if self.link in ("log", "identity"):
            return super().mean(eta)
        with np.errstate(over="ignore"):
            return np.exp(self._hazards(eta)[0])

    def start(self, y: Floats, offset: Floats, weights: Floats) -> Floats:
        share = np.clip(np.average(y, weights=weights), 1e-6, 1 - 1e-6)
        odds = np.log(share / (1 - share))
        starts = {"logit": odds, "probit": odds / 2, "cloglog": np.log(-np.log1p(-share))}
        if self.link in starts:
            return np.full(len(y), starts[self.link] - np.average(offset, weights=weights))
        return np.full(len(y), (np.log(share) if self.link == "log" else share) - offset.max())

    def outside(self, y: Floats) -> Bools:
        return (y < 0) | (y > 1)

    def at_limit(self, y: Floats) -> Bools:
        if self.link in ("log", "identity"):
            return super().at_limit(y)
        return np.asarray((y == 0) | (y == 1))

    def reach(self, eta: Floats) -> Floats | float:
        if self.link == "identity":
            return np.minimum(eta, 1 - eta)
        return np.minimum(-eta, 1.0) if self.link == "log" else 1.0

    def information(self, eta: Floats) -> Floats | None:
        if self.link in ("probit", "cloglog", "log"):
            return np.maximum(np.multiply(*self._hazards(eta)[2:4]), 1e-200)
        return None if self.link == "logit" else super().information(eta)

    def for_model(
        self, terms: Sequence[str], response: str, labels: Sequence[Any] | None
    ) -> Family:
        if labels is not None and len(labels) != 2:
            raise DsubError(
                f'the response "{response}" has {plural(len(labels), "label")} '
                f'({listing(labels)}), but family "{self.name}" needs two.\n'
                "Say which is the event, "
                f'as in "I(y == {labels[-1]!r}) ~ ...", or use family "multinomial".'
            )
        return self


class Binomial(QuasiBinomial):
    title = "binomial"
    dispersed = False

    def likelihood_terms(self, y: Floats, weights: Floats) -> dict[str, Floats]:
        saturated = np.zeros(len(y))
        if (between := (y != 0) & (y != 1)).any():  # the weight is the number of trials
            from scipy.special import betaln

            share, trials = y[between], weights[between]
            ways = -np.log1p(trials) - betaln(share * trials + 1, (1 - share) * trials + 1)
            saturated[between] = ways + trials * _negative_entropy(share)
        return {"saturated": saturated}


def _logit(y: Floats, eta: Floats) -> Derivatives:
    from dsub.families import quick

    return quick.derivatives(quick.logit, y, eta)


def _negative_entropy(share: Floats) -> Floats:
    return share * np.log(share) + (1 - share) * np.log1p(-share)
