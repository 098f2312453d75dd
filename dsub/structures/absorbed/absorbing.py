"""The absorbed structure: add up the table by level, take a Newton step, and check it.

Least squares ends after its first pass. A sandwich takes one more, unless it came with the last.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dsub.core.problem import Method, Problem, Settings
from dsub.core.refine import Result, Verdict, refine
from dsub.core.scores import ScorePass, ScoreSums
from dsub.core.term_step import TermStep
from dsub.engine.passes import Pass
from dsub.engine.sharing import Together
from dsub.engine.steps import Chain, Reads, Step, followed
from dsub.errors import DsubError
from dsub.families.base import Family
from dsub.families.binomial import Binary
from dsub.families.gaussian import LeastSquares
from dsub.families.glm import Glm
from dsub.families.kinds import Stepped, expected_curvature, extras
from dsub.formula.parsing.bar import parts_of
from dsub.results.fit import Fit
from dsub.structures.absorbed import limits, separation
from dsub.structures.absorbed.by_level import ByLevel, never
from dsub.structures.absorbed.connected import Forests, Joining
from dsub.structures.absorbed.counting import LevelGlimpse, LevelLimit, Sightings, parts_together
from dsub.structures.absorbed.dropping import Dropped, dropped
from dsub.structures.absorbed.finishing import Ending, ending_of, score_pass
from dsub.structures.absorbed.instruments import Stages
from dsub.structures.absorbed.kept import Kept
from dsub.structures.absorbed.level_table import LevelSums, LevelTable
from dsub.structures.absorbed.newton import Newton, bent
from dsub.structures.absorbed.summing import LevelScan
from dsub.structures.absorbed.working import KEPT, Point, is_canonical
from dsub.structures.mixed.plan import Mixed


@dataclass(frozen=True)
class Absorbing(Method):
    """What "auto" does for a formula with a bar or with instruments."""

    name = "auto"
    #: Whether the table is `joinable`. A glimpse then shows how many parts a task should read.
    may_join: bool = False

    @staticmethod
    def settings(given: Settings, max_passes: int | None, formula: str) -> Settings:
        """The settings as this method takes them. It refuses a family that it cannot serve."""
        _require_effects(given.family)
        unused = [name for name in ("n", "pilot", "start") if getattr(given, name) is not None]
        warnings = tuple(
            f"a fit with absorbed factors, random effects or instruments ignores {name}= "
            f"(--{name})."
            for name in unused
        )
        most = limits.MOST_MIXED_PASSES if parts_of(formula).random else limits.MOST_PASSES
        return replace(given, n=None, pilot=None, max_passes=max_passes or most, warnings=warnings)

    def reads(self, settings: Settings) -> Reads:
        return Reads(glimpses=self.may_join, scans=1 + settings.max_passes + settings.robust)

    def begin(self, problem: Problem) -> Chain[Fit]:
        return followed(self.start(problem), refine)

    def start(self, problem: Problem) -> Chain[ByLevel]:
        has_levels = bool(problem.recipe.model.formula.effects)
        if not (self.may_join and has_levels) or problem.parts <= 2 * limits.FEWEST_TASKS:
            return _after_glimpse(problem, [])
        return Step(LevelGlimpse(problem.recipe.model), partial(_after_glimpse, problem))


def _after_glimpse(problem: Problem, sightings: Sightings) -> Chain[ByLevel]:
    start = structure_of(problem, parts_together(sightings, problem.parts))
    return after_count(start.problem, partial(replace, start))


def structure_of(problem: Problem, parts_together: int = 1) -> ByLevel:
    if problem.recipe.model.formula.random:
        return Mixed(problem, parts_together)
    return Absorbed.of(problem, parts_together)


def after_count(problem: Problem, begin: Callable[[], Chain[Result]]) -> Chain[Result]:
    """`begin()`, once the levels are known to be within their limit, if there are many terms."""
    if len(problem.names) < limits.MANY_TERMS or not problem.recipe.model.formula.effects:
        return begin()
    return Step(LevelLimit(problem.recipe), partial(_then, begin))


def _then(begin: Callable[[], Chain[Result]], _: object) -> Chain[Result]:
    return begin()


def _is_unbounded(family: Glm) -> bool:
    """Whether the link maps the whole line onto the means that the family's responses can have."""
    takes_negative = not family.outside(-np.ones(1)).any()
    ends = (0, 1) if isinstance(family, Binary) else (0,)
    return family.link.limits == ends and not takes_negative


def _require_effects(family: Family) -> None:
    """Each level's effect must be the minimum of a smooth loss, inside the link's range."""
    if not isinstance(family, Glm):
        reason = "it is no generalised linear model with one predictor"
        fix = "Write a factor of few levels as C(name), and leave out the bar"
    elif isinstance(family, LeastSquares) or _is_unbounded(family):
        return
    else:
        reason = "under its link a level's best effect may lie at the edge of the link's range"
        fix = "Use the family's default link, or write a factor of few levels as C(name)"
    raise DsubError(
        f'family "{family.name}" cannot absorb the factors after "|", or take them as random: '
        f"{reason}.\n{fix}."
    )


@dataclass(frozen=True)
class Absorbed(ByLevel):
    """With instruments, its problem is the least squares on all the terms and instruments."""

    #: Whether the next pass adds up the scores too.
    with_scores: bool = False
    #: Twice the penalised loss before the latest step, and the family that it was of.
    objective: float = np.inf
    earlier: Family | None = None
    #: That step's part in the terms, with its smoothness.
    terms: TermStep | None = None
    #: How many steps have been tried for separation.
    trials: int = 0
    stages: Stages | None = None

    @classmethod
    def of(cls, problem: Problem, parts_together: int = 1) -> Absorbed:
        if not problem.recipe.model.formula.instruments:
            return cls(problem, parts_together)
        stages = Stages.of(problem)
        return cls(replace(problem, recipe=stages.recipe), parts_together, stages=stages)

    @property
    def _family(self) -> Family:
        return self.problem.settings.family

    def scan(self) -> Together:
        recipe, family, point = self.problem.recipe, self._family, self.point
        scans: list[Pass[Any]] = [self.level_scan()]
        if point is not None and not self.kinds:
            scans.append(Joining(recipe, family, point))
        if point is not None and self.with_scores:
            scans.append(score_pass(self.problem, point))
        return Together(scans)

    def step(self, scan: Together, summary: list[Any]) -> Verdict[Fit]:
        level_scan, sums = scan.passes[0], summary[0]
        assert isinstance(level_scan, LevelScan)
        if self.point is None:
            return self.first_step(level_scan.table(sums))
        now = replace(self, passes=self.passes + 1, with_scores=False)
        objective = self._objective(sums, self.point, self.terms)
        is_finite = np.isfinite(sums.gram).all() and np.isfinite(objective)
        is_worse = objective > self.objective + 1e-9 * (abs(self.objective) + 1)
        if self.point.step is not None and (is_worse or not is_finite) and now.scans_left:
            shorter = partial(now._shortened, 0.5 if is_finite else 0.1)
            return Verdict("the last step raised the deviance", shorter, never)
        if not is_finite:
            raise now.overflow()
        forests = None if self.kinds else summary[1]
        scores = (last, summary[-1]) if isinstance(last := scan.passes[-1], ScorePass) else None
        return now._verdict(level_scan.table(sums), forests, scores)

    def first_step(self, table: LevelTable) -> Verdict[Fit]:
        return self.started(table)._verdict(table, None, None)

    def _objective(self, sums: LevelSums, point: Point, terms: TermStep | None) -> float:
        charge = terms.charge(point.estimate.coefficients) if terms else 0.0
        # Deviances at two values of a family's own parameter count from different perfect fits.
        perfect = sums.scalars.get("saturated", 0.0) if extras(self._family) else 0.0
        return float(sums.scalars.get("deviance", 0.0) + charge - 2 * perfect)

    def _shortened(self, share: float) -> Absorbed:
        """With only this share of the latest step."""
        assert self.point is not None
        problem = self.problem.with_family(self.earlier or self._family)
        return replace(self, problem=problem, point=self.point.shortened(share))

    def _verdict(
        self, table: LevelTable, forests: Forests | None, scores: tuple[ScorePass, ScoreSums] | None
    ) -> Verdict[Fit]:
        """`passes` now counts the pass that gave the table."""
        point = self.point
        assert point is not None
        is_checked = point.trial == "checking" and not separation.is_proved(table)
        unproved = "separation was being looked into" if point.suspects or is_checked else None
        if unproved and self.scans_left:
            return Verdict(unproved, partial(self._next_trial, table, point), never)

        gone = dropped(table, point.removals, self.passes)
        if not (gone.removals[table.spans[0]] == KEPT).any():
            raise DsubError(
                "no rows are left: each is alone in a level of an absorbed factor, or in a level "
                "whose responses are all 0 or all 1.\nAbsorb fewer or coarser factors."
            )
        newton = self._newton(table, replace(point, removals=gone.removals))
        further, doubt = partial(self._stepped, newton, gone), unproved or self._doubt(newton, gone)
        is_over = not (self.scans_left and newton.solution.converged)
        if doubt and not is_over:
            return Verdict(doubt, further, never)
        kept = Kept.of(newton, gone, forests, self.labels)
        ended = partial(
            ending_of, kept=kept, warnings=self.warnings, passes=self.passes, doubt=doubt
        )
        if self.stages is not None:
            return Verdict(None, further, partial(self.stages.fit, newton, ended))
        ending = ended(self.problem, newton)
        reason, result = self._errors(ending, newton, scores)
        return Verdict(None if is_over else reason, further, result)

    def _newton(self, table: LevelTable, point: Point) -> Newton:
        return Newton.of(self.problem, table, point, self.spreads, self.terms)

    def _errors(
        self, ending: Ending, newton: Newton, scores: tuple[ScorePass, ScoreSums] | None
    ) -> tuple[str | None, Callable[[], Chain[Fit]]]:
        """Why the errors need another step, if they do, and the function that gives the fit."""
        if not self.problem.needs_sandwich:
            fit = ending.fit()
            return None if fit.converged else fit.warnings[0], lambda: fit
        end = replace(ending.point, step=None, probes=None)
        anew = partial(ending.with_scores, score_pass(self.problem, end))
        if scores is None or newton.is_stale():
            is_linear = isinstance(self._family, LeastSquares)
            return None if is_linear else "the scores were not yet added up", anew
        scan, sums = scores
        meat = scan.after(sums).meats[0]
        fit = ending.fit(meat, sums)
        if newton.is_stale(newton.quietness(meat, sums.squares)):
            return None if fit.converged else fit.warnings[0], anew
        if scan.after(sums).waiting:
            return None, partial(ending.with_scores, scan, sums)
        return None if fit.converged else fit.warnings[0], lambda: fit

    def _doubt(self, newton: Newton, gone: Dropped) -> str | None:
        """Why the step does not lead to the full-data fit, if so. `Ending` checks the bound."""
        table, is_first = newton.table, self.passes == 1
        if not newton.is_solved:
            return "the solve for the effects has not converged"
        if isinstance(self._family, LeastSquares):
            if gone.is_news and (not is_first or table.pair_counts is None):
                return "singletons were still being found"
            is_rounded = is_first and newton.has_few_digits
            return "the sums have lost too many digits" if is_rounded else None
        if is_first or newton.typical_move > limits.SETTLED_MOVE:
            return "the last step was too long"
        # A term may owe all its precision to a few rows, which a mean over all rows would not see.
        if newton.term_moves.max(initial=0.0) > 2 * limits.SETTLED_MOVE:
            return "a coefficient was still moving, as it does under separation"
        if gone.is_news:
            return "levels were still being dropped"
        if newton.largest_move > separation.runaway_move(self._family):
            return "some predictors were still moving, as they do under separation"
        if self._tuned(table)[1] > limits.SETTLED_PARAMETER:
            return f"its {' and '.join(extras(self._family))} has not settled"
        if self._needs_information(table) and not newton.point.is_expected:
            return "the expected information was not yet added up"
        return None

    def _needs_information(self, table: LevelTable) -> bool:
        """Model errors take the expected curvature, and so does a concave loss's sandwich."""
        has_both = expected_curvature(self._family, np.ones(1)) is not None
        return has_both and bool(not self.problem.needs_sandwich or table.sums.scalars["concave"])

    def _tuned(self, table: LevelTable) -> tuple[Family, float]:
        """The family after a step in its own parameter, and that step in standard errors."""
        scalars = table.sums.scalars
        if not (isinstance(self._family, Stepped) and "equation slope" in scalars):
            return self._family, 0.0
        return self._family.stepped(scalars["equation"], scalars["equation slope"])

    def _next_trial(self, table: LevelTable, point: Point) -> Absorbed:
        if point.suspects:
            point = separation.to_check(self._newton(table, point))
        else:
            point = replace(point, separating=point.separating[:-1], trial=None)
        return replace(self, point=point, kinds=_kinds(table, is_news=True))

    def _stepped(self, newton: Newton, gone: Dropped) -> Absorbed:
        family, table, step = self._family, newton.table, newton.step()
        is_descent = not isinstance(family, LeastSquares) and self.passes > 1
        is_near = is_descent and newton.typical_move < limits.NEAR_MOVE
        if is_descent and (is_canonical(family) or not (is_near or isinstance(family, Binary))):
            step = bent(step, table, family)
        point = replace(newton.after(step), step=step if is_descent else None, trial=None)
        point = separation.on_trial(newton, point, self.passes, self.trials)
        if is_descent and self._needs_information(table) and newton.is_nearly_done:
            point = replace(point, is_expected=True)
        objective = self._objective(table.sums, newton.point, newton.term_step)
        # With two factors, one table of counts finds all that there is to drop.
        is_complete = table.pair_counts is not None and table.factors <= 2
        return replace(
            self,
            problem=self.problem.with_family(self._tuned(table)[0]),
            point=point,
            kinds=_kinds(table, is_news=gone.is_news and not is_complete),
            with_scores=is_near and not point.trial and self.problem.needs_sandwich,
            objective=objective if is_descent else self.objective,
            terms=newton.term_step,
            earlier=family,
            trials=self.trials + bool(point.trial),
        )


def _kinds(table: LevelTable, *, is_news: bool) -> tuple[str, ...]:
    """The pair tables of the next pass. It counts the pairs if it may find more to drop."""
    if table.pair_weights is None:
        return ()
    return ("counts", "weights") if is_news else ("weights",)
