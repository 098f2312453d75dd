"""Least squares."""

from __future__ import annotations

import numpy as np

from dsub.arrays import Floats
from dsub.families.base import Derivatives, Family


class Gaussian(Family):
    name = "gaussian"
    link = "identity"
    dispersed = True
    quadratic = True

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        residual = eta - y
        return Derivatives(0.5 * residual * residual, residual, np.ones(len(y)))

    def mean(self, eta: Floats) -> Floats:
        return eta

    def start(self, y: Floats, offset: Floats, weights: Floats) -> Floats:
        return y - offset
