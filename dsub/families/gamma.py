"""Positive responses whose spread grows with their mean, with a log link."""

from __future__ import annotations

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.families.base import Derivatives, Family


class Gamma(Family):
    name = "gamma"
    link = "log"
    support = "values above 0"
    dispersed = True

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        log_ratio = np.log(y) - eta
        ratio = np.exp(np.maximum(log_ratio, -600.0))
        return Derivatives(ratio - 1 - log_ratio, 1 - ratio, ratio)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def start(self, y: Floats, offset: Floats, weights: Floats) -> Floats:
        return np.log(y) - offset

    def outside(self, y: Floats) -> Bools:
        return y <= 0

    def information(self, eta: Floats) -> Floats:
        return np.ones(len(eta))
