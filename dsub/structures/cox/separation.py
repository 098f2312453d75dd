"""Terms and levels that the events alone show to have no finite estimate.

If a level has no event, or all the events lie at one end of a term's range, the likelihood rises
for ever along a known direction. Newton's method would follow it one unit a pass. So the
coefficients are sent far along it at once, and the rows that are left behind have no risk.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsub.arrays import Floats
from dsub.core.problem import Problem
from dsub.structures.cox.scan import RiskSums

# How far those rows' linear predictors fall.
_FAR = 40.0


class Separation(NamedTuple):
    #: (terms,) the change in the coefficients, in the design's order.
    push: Floats
    causes: list[str]


def separation(problem: Problem, sums: RiskSums, weight: float, gaps: Floats) -> Separation:
    """`weight` is the events'. `gaps` is (2, terms): from each end of a term to its next value."""
    recipe, push, causes = problem.recipe, np.zeros(gaps.shape[1]), list[str]()
    if problem.penalty:  # which keeps every term finite
        return Separation(push, causes)
    order, coded = np.argsort(problem.places), np.zeros(len(push), bool)
    for text, coding, first in recipe.main_effects():
        coded[columns := order[first : first + coding.shape[1]]] = True
        others, events = sums.levels[text].T
        if (is_empty := (others > 0) & (events == 0)).any():
            falls = np.linalg.lstsq(np.c_[np.ones(len(coding)), coding], -_FAR * is_empty)[0]
            push[columns] = np.round(falls[1:], 8)
            levels = (recipe.levels[text][k] for k in np.flatnonzero(is_empty))
            causes += [f'level {level!r} of "{text}" has no events' for level in levels]
    means, ranges = sums.events[0, :-1] / weight, -sums.least.sum(axis=0)
    for sign, least, gap, end in zip((1, -1), sums.least, gaps, ("least", "greatest"), strict=True):
        is_at_end = (np.abs(sign * means - least) <= 1e-12 * np.abs(least)) & (ranges > 0)
        for term in np.flatnonzero(is_at_end & ~coded):
            push[term] = -sign * _FAR / min(gap[term], ranges[term])
            causes.append(f'every event has the {end} "{problem.names[problem.places[term]]}"')
    return Separation(push, causes)
