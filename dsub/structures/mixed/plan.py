"""The structure with random effects: add up the table by level, and choose the variances on that.

Least squares ends after its first pass. Under a link each pass gives a working least-squares
problem, whose best variances, terms and effects are the point of the next.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dsub.core.problem import Problem
from dsub.core.refine import Verdict
from dsub.engine.sharing import Together
from dsub.errors import DsubError, plural
from dsub.families.kinds import Dispersed
from dsub.results.fit import Fit
from dsub.structures.absorbed.by_level import ByLevel, never
from dsub.structures.absorbed.level_table import LevelTable
from dsub.structures.mixed.finishing import finished
from dsub.structures.mixed.moves import Last, Move
from dsub.structures.mixed.onwards import onwards


@dataclass(frozen=True)
class Mixed(ByLevel):
    kinds: tuple[str, ...] = ("weights",)
    #: What the move that led here has left for the next.
    last: Last | None = None
    #: Whether a cross-validation needs `Last.prior_rows`.
    is_validated: bool = False

    def scan(self) -> Together:
        if self.last is None or self.last.curvature is None:
            return Together([self.level_scan()])
        curvature = replace(self.last.curvature, parts_together=self.parts_together)
        return Together([self.level_scan(), curvature])

    def step(self, scan: Together, summary: list[Any]) -> Verdict[Fit]:
        table, now = self.level_scan().table(summary[0]), replace(self, passes=self.passes + 1)
        if self.point is None or self.last is None:
            _require_rows(self.problem, table)
            now = self.started(table)
        elif (share := _share_to_keep(table, self.last)) < 1 and now.scans_left:
            shorter = replace(
                now,
                point=self.point.shortened(share),
                last=replace(self.last, ends=(), curvature=None),
            )
            return Verdict("the last step was too long", lambda: shorter, never)
        if not np.isfinite(table.sums.gram).all():
            raise now.overflow()
        assert now.point is not None
        move = Move.of(self.problem, table, now.point, self.last)
        result = partial(finished, move, now.labels, now.warnings, now.passes, *summary[1:])
        # For least squares the second pass has all the digits that any pass can have.
        is_over = move.trial.likelihood.is_linear and self.last is not None
        return Verdict(None if is_over else move.doubt, partial(now._moved, move), result)

    def _moved(self, move: Move) -> Mixed:
        family, point, last = onwards(move, self.is_validated)
        return replace(self, problem=self.problem.with_family(family), point=point, last=last)


def _share_to_keep(table: LevelTable, last: Last) -> float:
    """Of the last step: less than all, if the deviance is far above what the sums foretold."""
    deviance = table.sums.scalars["deviance"]
    if not (np.isfinite(table.sums.gram).all() and np.isfinite(deviance)):
        return 0.1
    return 0.5 if deviance > last.most_deviance + 1e-9 * (abs(deviance) + 1) else 1.0


def _require_rows(problem: Problem, table: LevelTable) -> None:
    rows, formula = table.sums.tally.observations, problem.recipe.model.formula
    spans = dict(zip(formula.effects[::-1], table.spans[::-1], strict=False))
    for term in formula.random:
        name, levels = term[0].group, spans[term[0]].stop - spans[term[0]].start
        if levels < 2:
            raise DsubError(
                f'"{name}" has one level in the rows used, which shows no variance. Leave it out.'
            )
        if levels * len(term) >= rows and isinstance(problem.settings.family, Dispersed):
            raise DsubError(
                f'"{name}" has {plural(levels * len(term), "random effect")} for '
                f"{plural(rows, 'row')}, so they cannot be told from the residuals.\n"
                "Use a coarser factor, or fewer slopes."
            )
