"""Logistic regression."""

from __future__ import annotations

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.families.base import Derivatives, Family


class Binomial(Family):
    name = "binomial"
    link = "logit"
    support = "values from 0 to 1, booleans or two labels (for numeric labels, write C(y))"
    binary = True

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        # All through the smaller of the two probabilities, which keeps its digits in both tails.
        odds = np.exp(-np.minimum(np.abs(eta), 600.0))
        smaller = odds / (1 + odds)
        miss = ~np.signbit(eta) - y
        loss = np.log1p(odds) + miss * eta
        if (between := y * (1 - y)).any():
            share = y[between > 0]
            loss[between > 0] += share * np.log(share) + (1 - share) * np.log1p(-share)
        return Derivatives(loss, miss - np.copysign(smaller, eta), smaller * (1 - smaller))

    def mean(self, eta: Floats) -> Floats:
        return np.asarray(np.exp(-np.logaddexp(0, -eta)))

    def start(self, y: Floats, offset: Floats, weights: Floats) -> Floats:
        share = np.clip(np.average(y, weights=weights), 1e-6, 1 - 1e-6)
        return np.full(len(y), np.log(share / (1 - share)) - np.average(offset, weights=weights))

    def outside(self, y: Floats) -> Bools:
        return (y < 0) | (y > 1)

    def at_limit(self, y: Floats) -> Bools:
        return np.asarray((y == 0) | (y == 1))
