"""One wave of an active draw, as the plain values from which it can score any row again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsub.arrays import Floats
from dsub.assisted.helper import Helper


class PilotChances(NamedTuple):
    """The first `size` rows of a selection, which its earlier waves drew."""

    size: int
    #: (rows,) the chance that each row of the selection had of being among them.
    probabilities: Floats


@dataclass(frozen=True)
class Wave:
    #: The terms that it was made for.
    names: Sequence[str]
    #: As in `Points` and `LocalModel`. A simple random sample has an empty matrix.
    centre: Floats
    matrix: Floats
    coefficients: Floats | None = None
    #: The helpers for a label's mean, and for the logarithm of its residual's size.
    mean: Helper | None = None
    spread: Helper | None = None
    floor: float = 0.0
    #: A row's chance in this wave is its score times this, or at most 1.
    limit: float = 0.0
    #: A second matrix for `Points`. Their squared length, a multiple of the row's leverage, is
    #: added to the score. The waves of older files have none.
    leverage: Floats | None = None

    @classmethod
    def uniform(cls, names: Sequence[str], share: float) -> Wave:
        return cls(names, np.empty(0), np.empty(0), limit=share)

    @property
    def is_scored(self) -> bool:
        return bool(self.matrix.size)

    @property
    def helpers(self) -> list[Helper]:
        return [helper for helper in (self.mean, self.spread) if helper is not None]

    @property
    def columns(self) -> list[str]:
        """Those that its helpers read."""
        return [x.name for each in self.helpers for xs in (each.features, each.proxies) for x in xs]

    def chances(self, scores: Floats | None) -> Floats | float:
        return self.limit if scores is None else np.minimum(1.0, scores * self.limit)
