"""Counts, with a log link."""

from __future__ import annotations

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.families.base import Derivatives, Family


class Poisson(Family):
    name = "poisson"
    link = "log"
    support = "counts of 0 or more"

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        mean = np.exp(np.maximum(eta, -600.0))
        slope = mean - y
        return Derivatives(slope + y * (np.log(y + (y == 0)) - eta), slope, mean)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def start(self, y: Floats, offset: Floats, weights: Floats) -> Floats:
        events = max(weights @ y, 1e-6 * weights.sum())
        peak = offset.max()
        return np.full(len(y), np.log(events / (weights @ np.exp(offset - peak))) - peak)

    def outside(self, y: Floats) -> Bools:
        return y < 0

    def at_limit(self, y: Floats) -> Bools:
        return np.asarray(y == 0)
