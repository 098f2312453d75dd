"""A quick first look at a large table's rows, so that only the most sensitive few are ranked.

Points and a uniform sample come in. For each block, which of its rows are worth ranking goes out.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.formula.block import Block
from dsub.samplers.slopes import Metric
from dsub.selection.passes.points import LocalModel, Points

# At least this share of the rows passes, and so many times the number that the ranking holds.
_LEAST_SHARE, _SLACK = 0.02, 30
# If more than this share would pass, to screen them costs more than it saves.
_MOST_SHARE = 0.25
# The kernel rounds otherwise than the ranking does, so rows this near the threshold pass too.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Screen:
    local: LocalModel
    metric: Metric
    #: No row that fails has a point whose squared length is above this.
    threshold: float

    @classmethod
    def of(cls, points: Points, sample: Block, share: float) -> Screen | None:
        """For a ranking by squared length that holds a `share` of the table's rows, if it pays."""
        share = max(_LEAST_SHARE, _SLACK * share)
        if share > _MOST_SHARE:
            return None
        lengths, metric = points.squares(sample), points.metric(len(sample.design.dense))
        screen = cls(points.local, metric, float(np.quantile(lengths, 1 - share)))
        # The kernel squares the matrix, which nearly collinear terms cannot bear.
        error = np.abs(screen._lengths(sample) - lengths) / np.maximum(lengths, screen.threshold)
        is_sound = error.max() < _ROUNDING / 100
        return screen if is_sound and screen.passes(sample).mean() <= _MOST_SHARE else None

    def passes(self, block: Block) -> Bools:
        return ~(self._lengths(block) < self.threshold * (1 - _ROUNDING))

    def _lengths(self, block: Block) -> Floats:
        weights = self.local.weights(block)
        return self.metric.squares(
            block.design, np.ones(len(block)) if weights is None else weights
        )
