"""Amounts that are often exactly 0, with a variance that is a power of the mean."""

from __future__ import annotations

from dataclasses import dataclass

from dsub.arrays import Bools, Floats
from dsub.errors import DsubError
from dsub.families.glm import DispersedGlm, PositiveGlm


@dataclass(frozen=True, kw_only=True, repr=False)
class Tweedie(PositiveGlm, DispersedGlm):
    power: float = 1.5

    title = "tweedie"
    support = "values of 0 or more (above 0, for a power over 2)"

    def __post_init__(self) -> None:
        if not 1 < self.power <= 4 or self.power == 2:
            raise DsubError(
                f'the Tweedie power must lie above 1 and up to 4, as in "tweedie:1.5", not at '
                f'{self.power:g}. The powers 1 and 2 are the families "quasipoisson" and "gamma".'
            )

    def settings(self) -> list[float]:
        return [self.power]

    def variance(self, mean: Floats) -> tuple[Floats, float]:
        return mean ** (2 - self.power), self.power

    def half_deviance(self, y: Floats, mean: Floats) -> Floats:
        # The integral of (t − y) / t^power, from t = y to the mean.
        one, two = 1 - self.power, 2 - self.power
        return y**two / (one * two) + mean**two * (1 / two - y / mean / one)

    def outside(self, y: Floats) -> Bools:
        return y < 0 if self.power < 2 else y <= 0
