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
        odds = np.abs(eta)
        np.exp(np.negative(np.minimum(odds, 600.0, out=odds), out=odds), out=odds)
        loss, larger = np.log1p(odds), np.reciprocal(1 + odds)
        smaller = np.multiply(odds, larger, out=odds)
        slope = ~np.signbit(eta) - y
        loss += slope * eta
        larger *= smaller
        slope -= np.copysign(smaller, eta, out=smaller)
        if (between := ~self.at_limit(y)).any():
            share = y[between]
            loss[between] += share * np.log(share) + (1 - share) * np.log1p(-share)
        return Derivatives(loss, slope, larger)

    def mean(self, eta: Floats) -> Floats:
        return np.asarray(np.exp(-np.logaddexp(0, -eta)))

    def start(self, y: Floats, offset: Floats, weights: Floats) -> Floats:
        share = np.clip(np.average(y, weights=weights), 1e-6, 1 - 1e-6)
        return np.full(len(y), np.log(share / (1 - share)) - np.average(offset, weights=weights))

    def outside(self, y: Floats) -> Bools:
        return (y < 0) | (y > 1)

    def at_limit(self, y: Floats) -> Bools:
        return np.asarray((y == 0) | (y == 1))
