"""Expectile regression: least squares that weighs the two signs of a residual differently."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsub.arrays import Floats
from dsub.errors import DsubError
from dsub.families.base import Derivatives, Family


@dataclass(frozen=True, repr=False)
class Expectile(Family):
    level: float = 0.5

    def __post_init__(self) -> None:
        if not 0 < self.level < 1:
            raise DsubError(f"an expectile lies between 0 and 1, not at {self.level:g}.")

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"expectile:{self.level!r}"

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        # With e = η − y, ℓ = c e² / 2, where c is 2 (1 − level) if e > 0, and otherwise 2 level.
        excess = eta - y
        curvature = np.where(excess > 0, 2 - 2 * self.level, 2 * self.level)
        return Derivatives(0.5 * curvature * excess * excess, curvature * excess, curvature)

    def priority(self, y: Floats, eta: Floats, derivatives: Derivatives) -> Floats:
        return np.ones(len(y))
