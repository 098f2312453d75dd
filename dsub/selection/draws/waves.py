"""One wave of an active draw, as the plain values from which it can score any row again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dsub.arrays import Floats
from dsub.assisted.helper import Helper


class Pilot(NamedTuple):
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

    @classmethod
    def uniform(cls, names: Sequence[str], share: float) -> Wave:
        return cls(names, np.empty(0), np.empty(0), limit=share)

    @property
    def is_scored(self) -> bool:
        return bool(self.matrix.size)

    @property
    def columns(self) -> list[str]:
        helpers = [own for own in (self.mean, self.spread) if own is not None]
        return [x.name for own in helpers for xs in (own.features, own.proxies) for x in xs]

    def chances(self, scores: Floats | None) -> Floats | float:
        return self.limit if scores is None else np.minimum(1.0, scores * self.limit)

    def described(self) -> dict[str, Any]:
        """As plain JSON values."""

        def plain(value: Any) -> Any:
            if isinstance(value, Helper):
                return value.described()
            return value.tolist() if isinstance(value, np.ndarray) else value

        return {name: plain(value) for name, value in vars(self).items()} | {
            "limit": min(self.limit, 1e300)
        }

    @classmethod
    def restored(cls, own: dict[str, Any]) -> Wave:
        centre, matrix = (np.array(own[name], float) for name in ("centre", "matrix"))
        coefficients = None if own["coefficients"] is None else np.array(own["coefficients"], float)
        mean, spread = (own[name] and Helper.restored(own[name]) for name in ("mean", "spread"))
        return cls(
            own["names"],
            centre,
            matrix,
            coefficients,
            mean,
            spread,
            float(own["floor"]),
            float(own["limit"]),
        )
