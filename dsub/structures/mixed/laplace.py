"""Under a link, the columns that say how Laplace's approximation moves with each row.

Its log |M| holds the rows' weights. Its derivative in one of them is the variance of that row's
predictor, given the responses. A pass takes those variances from the pass before it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from dsub.arrays import Floats
from dsub.families.base import Family
from dsub.families.glm import as_glm
from dsub.families.kinds import extras, with_extras
from dsub.structures.absorbed.working import Working, weights_times
from dsub.structures.mixed.equations import Factored

#: The columns, counted from the working response. Each is a derivative: of log |M| and of the row's
#: weight in its predictor; and for a family with a parameter of its own, of log |M| and of the
#: loss's slope in that. Each is divided by the row's weight, by which the pass multiplies it again.
TILT, GROWTH, OWN_LOGS, OWN_SLOPE = range(1, 5)
# The step of a numerical derivative, in a predictor or as a share of a family's parameter.
_STEP = 1e-3


@dataclass(frozen=True)
class Laplace:
    count: int
    #: For each two sets of effects, their covariances: by level, or as a table by pair of levels.
    covariances: Mapping[tuple[int, int], Any]
    #: Where each set's levels start among all.
    starts: Sequence[int]
    #: Only where the terms count as uncertain too: their covariance.
    bread: Floats | None
    #: As in `Point`.
    is_expected: bool

    @classmethod
    def at(
        cls,
        factored: Factored,
        growth: Floats,
        family: Family,
        bread: Floats | None,
        is_expected: bool,
    ) -> Laplace:
        """`growth` is about the log of what each level's weight will be multiplied by."""
        covariances = factored.covariances()
        for blocks, variances in factored.variances():
            for (a, first), (b, second) in combinations_with_replacement(enumerate(blocks.sets), 2):
                covariances[first, second] = variances[a, b]
        largest = factored.equations.largest
        if len(largest.sets) == 1 and largest.sets[0] < factored.equations.table.factors:
            # Its levels may have few rows, and their variances then go with their weights.
            own, k = factored.own_variances[0, 0], largest.sets[0]
            more = largest.grams[0, 0] * np.expm1(growth[largest.spans[0]].clip(-5, 5))
            covariances[k, k] = covariances[k, k] - own**2 * more / (1 + own * more)
        starts = [span.start for span in factored.equations.table.spans]
        return cls(2 + 2 * len(extras(family)), covariances, starts, bread, is_expected)

    def of(self, work: Working, family: Family) -> list[Floats]:
        glm, y, eta, variances = (
            as_glm(family),
            work.observed.response,
            work.eta,
            self.variances(work),
        )
        curvature = np.maximum(work.weights / work.observed.weights, 1e-100)
        if self.is_expected:
            third = (glm.fisher(eta + _STEP) - glm.fisher(eta - _STEP)) / (2 * _STEP)
        else:
            third = glm.higher_derivatives(y, eta, work.derivatives)[0]
        columns = [variances * third / curvature, third / curvature]
        for name, value in extras(family).items():
            step = _STEP * value + 1e-7
            after = with_extras(glm, {name: value + step}).derivatives(y, eta)
            columns.append(variances * (after.curvature / curvature - 1) / step)
            columns.append((after.slope - work.derivatives.slope) / curvature / step)
        return columns

    def variances(self, work: Working) -> Floats:
        total = np.zeros(len(work.eta))
        levels = [places - start for places, start in zip(work.places, self.starts, strict=True)]
        for (a, b), table in self.covariances.items():
            values = table[levels[a]] if table.ndim == 1 else table[levels[a], levels[b]]
            total += weights_times(values if a == b else 2 * values, work, a, b)
        if self.bread is not None:
            terms = work.columns[: len(self.bread)]
            total += np.einsum("ji,ji->i", self.bread @ terms, terms)
        return total
