"""What the pipeline asks of a family: a loss, and its derivatives in the linear predictor."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from dsub.arrays import Bools, Floats


class Derivatives(NamedTuple):
    """(rows,) each, for a weight of 1. The loss is half the unit deviance."""

    loss: Floats
    slope: Floats
    curvature: Floats


class Family(ABC):
    """In every method `y` is the response and `eta` the linear predictor, both (rows,)."""

    name: str
    link: str
    #: The responses that it takes, in words that follow "needs".
    support = "finite numbers"
    #: Whether the dispersion is estimated, from Pearson's statistic. If not, it is 1.
    dispersed = False
    #: Whether the loss is quadratic in `eta`, so that its second-order expansion is exact.
    quadratic = False
    #: Whether the response may be two labels.
    binary = False

    @abstractmethod
    def derivatives(self, y: Floats, eta: Floats) -> Derivatives: ...

    @abstractmethod
    def mean(self, eta: Floats) -> Floats: ...

    @abstractmethod
    def start(self, y: Floats, offset: Floats, weights: Floats) -> Floats:
        """A rough `eta - offset` for each row, from which the solver sets out."""

    def outside(self, y: Floats) -> Bools:
        """Which responses are not in the support."""
        return np.zeros(len(y), bool)

    def at_limit(self, y: Floats) -> Bools:
        """Which responses are fitted best by an infinite `eta`. Only they can be separated."""
        return np.zeros(len(y), bool)

    def information(self, eta: Floats) -> Floats | None:
        """The expected curvature; None where it is the curvature itself (a canonical link)."""
        return None

    def fisher(self, eta: Floats) -> Floats:
        """The expected curvature, which needs no response."""
        information = self.information(eta)
        if information is None:
            return self.derivatives(self.mean(eta), eta).curvature
        return information

    def pearson(self, derivatives: Derivatives, eta: Floats) -> Floats:
        """Squared Pearson residuals."""
        information = self.information(eta)
        return derivatives.slope**2 / (
            derivatives.curvature if information is None else information
        )

    def __repr__(self) -> str:
        return f"<family {self.name}, {self.link} link>"
