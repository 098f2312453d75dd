"""Rows that the terms and effects predict perfectly: a step goes in, and a verdict comes out.

Rows are separated if some change moves them towards their responses' limit, and moves no other row:
see Correia, Guimarães and Zylkin, "Verifying the existence of maximum likelihood estimates for
generalized linear models". Newton's steps tend to such a change, so a step that looks like one is
tried in two passes:

1. "fitting" leaves out the rows that run away, and regresses the step's moves in the others on the
   model. The step less that fit moves none of the others.
2. "checking" drops the rows that this change moves outwards, and sees that it moves no other.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dsub.families.base import Family
from dsub.families.binomial import Binary
from dsub.structures.absorbed import limits
from dsub.structures.absorbed.level_table import LevelTable
from dsub.structures.absorbed.newton import Newton
from dsub.structures.absorbed.working import Parameters, Point, Separating, removal


def runaway_move(family: Family) -> float:
    """A step that moves no row so far shows that no row is separated.

    Under the logit and log links Newton's method moves such a row by 1 at every step, for ever.
    Under the probit its moves shrink, so they are taken where the row's slope is down to 10⁻¹⁰.
    """
    eta, moves = np.linspace(-30, 30, 601), [1.0]
    for limit in family.link.limits:
        if not family.outside(y := np.full(len(eta), float(limit))).any():
            _, slope, curvature = family.derivatives(y, eta)
            is_far = (np.abs(slope) > 1e-10) & (np.abs(slope) < 1e-3)
            moves.append(np.abs(slope[is_far] / curvature[is_far]).min(initial=1.0))
    return limits.RUNAWAY_MOVE * float(np.round(min(moves), 2))


def on_trial(newton: Newton, point: Point, passes: int, trials: int) -> Point:
    """The next point, with a change on trial if the steps look like separation."""
    if newton.point.step is None or newton.point.trial:
        return point
    family = newton.problem.settings.family
    running = newton.term_moves > (runaway := runaway_move(family))
    running &= not newton.problem.settings.penalty
    if not trials and running.any() and passes >= limits.FIRST_TRIAL:
        # Most often the terms do it alone, being 0 in all other rows. That needs no fitting, and
        # has no error, so the change is made long enough for its least move to count.
        coefficients = running * newton.step().coefficients / limits.NO_MOVE
        change = Parameters(coefficients, np.zeros_like(point.estimate.effects))
        suspect = Separating(change, limits.NO_MOVE, removal("separated", passes + 1))
        return replace(point, separating=(*point.separating, suspect), trial="checking")

    outwards, otherwise = np.asarray(newton.table.sums.extremes)[-2:]
    if outwards < runaway or otherwise >= runaway * limits.STILL_SHARE / 10 ** (trials // 3):
        return point
    # To leave out every row that might be running catches the slow ones too, but may leave a small
    # level with no row. So trials take turns at leaving out only the plain runaways.
    lowest = 0.0 if isinstance(family, Binary) else -np.inf
    least = lowest if trials % 2 else float(np.sqrt(otherwise))
    suspect = Separating(newton.point.step, least, removal("separated", passes + 2))
    return replace(point, separating=(*point.separating, suspect), trial="fitting")


def to_check(newton: Newton) -> Point:
    """The point of the "checking" pass, from the sums of the "fitting" one."""
    *proved, suspect = newton.point.separating
    change = suspect.change.plus(newton.step(newton.terms + 1), -1.0)
    exact = Separating(change, limits.NO_MOVE, suspect.removal)
    return replace(newton.point, separating=(*proved, exact), trial="checking")


def is_proved(table: LevelTable) -> bool:
    return bool(np.asarray(table.sums.extremes)[-1] <= limits.NO_MOVE)
