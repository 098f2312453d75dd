"""The structure with random effects: add up the table by level, and choose the variances on that.

Least squares ends after its first pass. Under a link each pass gives a working least-squares
problem, whose best variances, terms and effects are the point of the next.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dsub.core.problem import Problem
from dsub.core.refine import Structure, Verdict
from dsub.engine.sharing import Together
from dsub.errors import DsubError, plural
from dsub.families.kinds import Dispersed
from dsub.results.fit import Fit
from dsub.structures.absorbed.summing import LevelScan, LevelTable, labels_in
from dsub.structures.absorbed.working import KEPT, Parameters, Point
from dsub.structures.mixed.finishing import finished
from dsub.structures.mixed.moves import Last, Move
from dsub.structures.mixed.onwards import onwards


@dataclass(frozen=True)
class Mixed(Structure[Fit]):
    problem: Problem
    #: How many parts one task of a scan reads.
    parts_together: int = 1
    passes: int = 0
    #: None before the first pass.
    point: Point | None = None
    #: From the first pass, as in `Absorbed`.
    labels: Sequence[pa.Table] = ()
    warnings: tuple[str, ...] = ()
    complete: tuple[bool, ...] = ()
    #: What the move that led here has left for the next.
    last: Last | None = None
    #: Whether a cross-validation needs `Last.prior_rows`.
    is_validated: bool = False

    @property
    def scans_left(self) -> int:
        return self.problem.settings.max_passes - self.passes

    def level_scan(self) -> LevelScan:
        recipe, family = self.problem.recipe, self.problem.settings.family
        return LevelScan(
            recipe, family, self.point, ("weights",), self.parts_together, self.complete
        )

    def scan(self) -> Together:
        if self.last is None or self.last.curvature is None:
            return Together([self.level_scan()])
        curvature = replace(self.last.curvature, parts_together=self.parts_together)
        return Together([self.level_scan(), curvature])

    def step(self, scan: Together, summary: list[Any]) -> Verdict[Fit]:
        table, now = self.level_scan().table(summary[0]), replace(self, passes=self.passes + 1)
        if self.point is None or self.last is None:
            now = now._started(table)
        elif (share := _share_to_keep(table, self.last)) < 1 and now.scans_left:
            shorter = replace(
                now,
                point=self.point.shortened(share),
                last=replace(self.last, ends=(), curvature=None),
            )
            return Verdict("the last step was too long", lambda: shorter, _never)
        if not np.isfinite(table.sums.gram).all():
            raise DsubError(
                f"the means overflow after {plural(now.passes, 'pass')}. Look for extreme values "
                "in the covariates and the offset, or raise max_passes= (--max-passes)."
            )
        assert now.point is not None
        move = Move.of(self.problem, table, now.point, self.last)
        result = partial(finished, move, now.labels, now.warnings, now.passes, *summary[1:])
        # For least squares the second pass has all the digits that any pass can have.
        is_over = move.trial.likelihood.is_linear and self.last is not None
        return Verdict(None if is_over else move.doubt, partial(now._moved, move), result)

    def _started(self, table: LevelTable) -> Mixed:
        sums, terms, levels = table.sums, len(self.problem.names), len(table.weights)
        _require_rows(self.problem, table)
        # The columns were centred, which is as if the intercept had taken the response's mean.
        coefficients, term_effects = np.zeros(terms), np.zeros((levels, terms))
        coefficients[0], term_effects[table.spans[0]] = sums.centre[-1], sums.centre[:-1]
        point = Point(
            numberings=[keyed.numbering for keyed in sums.levels],
            removals=np.full(levels, KEPT, np.int32),
            estimate=Parameters(coefficients, np.zeros(levels)),
            term_effects=term_effects,
            centre=sums.centre,
            spread=float(sums.gram[terms, terms] / table.weight),
        )
        task_rows = sums.tally.used * self.parts_together / self.problem.parts
        return replace(
            self,
            point=point,
            labels=labels_in(sums, self.problem.recipe.model),
            warnings=sums.warnings,
            complete=tuple(len(keyed) <= task_rows / 2 for keyed in sums.levels),
        )

    def _moved(self, move: Move) -> Mixed:
        family, point, last = onwards(move, self.is_validated)
        return replace(self, problem=self.problem.with_family(family), point=point, last=last)


def _share_to_keep(table: LevelTable, last: Last) -> float:
    """Of the last step: less than all, if the deviance is far above what the sums foretold."""
    deviance = table.sums.scalars["deviance"]
    if not (np.isfinite(table.sums.gram).all() and np.isfinite(deviance)):
        return 0.1
    return 0.5 if deviance > last.most_deviance + 1e-9 * (abs(deviance) + 1) else 1.0


def _never() -> Fit:
    raise AssertionError("this verdict is given only while another pass may be taken")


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
