"""The chain of steps: add up the table, take a Newton step, and go on until the checks hold.

Least squares ends after its first pass. A sandwich takes one more, unless it came with the last.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats
from dsub.core.counting import KeyCount
from dsub.core.problem import Method, Problem, Settings
from dsub.engine.passes import Pass
from dsub.engine.sharing import Together
from dsub.engine.steps import Chain, Reads, Step
from dsub.errors import DsubError, plural
from dsub.families.base import Family
from dsub.families.binomial import QuasiBinomial
from dsub.families.links import LOG, LOGIT
from dsub.families.poisson import QuasiPoisson
from dsub.results.fit import Fit
from dsub.structures.absorbed import limits, separation
from dsub.structures.absorbed.connected import Forests, Joining
from dsub.structures.absorbed.dropping import Dropped, dropped
from dsub.structures.absorbed.finishing import Outcome, outcome_of
from dsub.structures.absorbed.newton import Newton, bent
from dsub.structures.absorbed.sandwich import Meat, Scores, Scoring
from dsub.structures.absorbed.summing import LevelSums, Sums, Table, labels_in, require_room
from dsub.structures.absorbed.working import KEPT, Linear, Point


@dataclass(frozen=True)
class Absorbing(Method):
    """What "auto" does for a formula with a bar."""

    name = "auto"

    @staticmethod
    def settings(given: Settings, max_passes: int | None) -> Settings:
        """The settings as this method takes them. It refuses those that it cannot serve."""
        _refuse_unsupported(given.family, given.ridge)
        unused = [name for name in ("n", "pilot", "start") if getattr(given, name) is not None]
        warnings = tuple(
            f"a fit with absorbed factors ignores {name}= (--{name})." for name in unused
        )
        passes = max_passes or limits.MOST_PASSES
        return replace(given, n=None, pilot=None, max_passes=passes, warnings=warnings)

    def reads(self, settings: Settings) -> Reads:
        return Reads(scans=1 + settings.max_passes + settings.robust)

    def begin(self, problem: Problem) -> Chain[Fit]:
        if len(problem.names) < limits.MANY_TERMS:
            return _first(problem)
        model, check = problem.recipe.model, partial(require_room, len(problem.names))
        return Step(KeyCount(model, model.formula.absorbed, check), partial(_first, problem))


def _first(problem: Problem, _: object = None) -> Step[Fit]:
    scan = LevelSums(problem.recipe, problem.settings.family)
    return Step(scan, partial(_after_first, problem, scan))


def _refuse_unsupported(family: Family, ridge: float) -> None:
    is_poisson = isinstance(family, QuasiPoisson) and family.link is LOG
    is_logit = isinstance(family, QuasiBinomial) and family.link is LOGIT
    if not (family.quadratic or is_poisson or is_logit):
        raise DsubError(
            f'family "{family.name}" cannot absorb the factors after "|".\nUse "gaussian", '
            '"poisson", "binomial" or their quasi forms, each with its default link, or write a '
            "factor of few levels as C(name) and leave out the bar."
        )
    if ridge:
        raise DsubError('ridge= (--ridge) cannot be used with factors after "|". Leave it out.')


@dataclass(frozen=True)
class _Progress:
    """What one pass hands on to the next, beside the point."""

    problem: Problem
    #: From the first pass: each factor's labels, each term's mean square, and the warnings.
    labels: Sequence[pa.Table]
    spreads: Floats
    warnings: tuple[str, ...]
    passes: int = 1
    #: The deviance before the latest step.
    deviance: float = np.inf
    #: How many steps have been tried for separation.
    trials: int = 0

    @property
    def needs_sandwich(self) -> bool:
        return self.problem.settings.robust or bool(self.problem.recipe.model.clusters)

    @property
    def is_last(self) -> bool:
        return self.passes >= self.problem.settings.max_passes


def _after_first(problem: Problem, scan: LevelSums, sums: Sums) -> Chain[Fit]:
    table, terms = scan.table(sums), len(problem.recipe.names)
    # The columns were centred, which is as if the first factor's effects had been taken out.
    effects = np.zeros((len(table.weights), terms + 1))
    effects[table.spans[0]] = sums.centre
    # Centring a constant leaves rounding, which must not pass for a spread.
    spreads = np.diag(sums.gram) / table.weights[table.spans[0]].sum() + (1e-8 * sums.centre) ** 2
    point = Point(
        numberings=[totals.numbering for totals in sums.levels],
        fates=np.full(len(effects), KEPT, np.int32),
        estimate=Linear(np.zeros(terms), effects[:, terms].copy()),
        term_effects=effects[:, :terms].copy(),
        centre=float(sums.centre[terms]),
        spread=float(spreads[terms]),
    )
    progress = _Progress(
        problem, labels_in(sums, problem.recipe.model), spreads[:terms], sums.warnings
    )
    return _advance(progress, table, point, None, None)


def _scan(progress: _Progress, point: Point, kinds: tuple[str, ...], near: bool) -> Step[Fit]:
    recipe, family = progress.problem.recipe, progress.problem.settings.family
    scans: dict[str, Pass[Any]] = {"sums": LevelSums(recipe, family, point, kinds)}
    if not kinds:
        scans["forests"] = Joining(recipe, family, point)
    if near and progress.needs_sandwich:
        scans["scores"] = Scoring(recipe, family, point, Meat.none(recipe))
    progress = replace(progress, passes=progress.passes + 1)
    return Step(Together(list(scans.values())), partial(_after_scan, progress, scans))


def _after_scan(progress: _Progress, scans: dict[str, Any], summaries: list[Any]) -> Chain[Fit]:
    found, scan = dict(zip(scans, summaries, strict=True)), scans["sums"]
    sums, point = found["sums"], scan.point
    is_finite = np.isfinite(sums.gram).all() and np.isfinite(sums.scalars.get("deviance", 0.0))
    is_worse = sums.scalars.get("deviance", 0.0) > progress.deviance * (1 + 1e-9) + 1e-9
    if point.step is not None and (is_worse or not is_finite) and not progress.is_last:
        share = 0.5 if is_finite else 0.1
        step = Linear(share * point.step.coefficients, share * point.step.effects)
        point = replace(point, estimate=point.estimate.plus(point.step, share - 1), step=step)
        return _scan(progress, point, scan.kinds, near=False)
    if not is_finite:
        raise DsubError(
            f"the means overflow after {plural(progress.passes, 'pass')}. Look for extreme values "
            "in the covariates and the offset, or raise max_passes= (--max-passes)."
        )
    meat = scans["scores"].meat(found["scores"]) if "scores" in scans else None
    return _advance(progress, scan.table(sums), point, found.get("forests"), meat)


def _advance(
    progress: _Progress, table: Table, point: Point, forests: Forests | None, meat: Meat | None
) -> Chain[Fit]:
    """From a pass's table to the next pass, or to the fit."""
    family, order = progress.problem.settings.family, progress.problem.aliasing_order
    is_unproved = point.suspects or (point.trial == "checking" and not separation.is_proved(table))
    if is_unproved and not progress.is_last:
        if point.suspects:
            point = separation.to_check(Newton.of(table, point, progress.spreads, order))
        else:
            point = replace(point, separating=point.separating[:-1], trial=None)
        return _scan(progress, point, _kinds(table, is_news=True), near=False)

    gone = dropped(table, point.fates, progress.passes)
    if not (gone.fates == KEPT).any():
        raise DsubError(
            "no rows are left: each is alone in a level of an absorbed factor, or in a level whose "
            "responses are all 0 or all 1.\nAbsorb fewer or coarser factors."
        )
    newton = Newton.of(table, replace(point, fates=gone.fates), progress.spreads, order)
    doubt = "separation was being looked into" if is_unproved else _doubt(progress, newton, gone)
    is_over = progress.is_last or not newton.solution.converged
    if doubt and not is_over:
        return _go_on(progress, newton, gone)
    outcome = outcome_of(
        progress.problem, newton, gone, forests, progress.labels, progress.warnings
    )
    outcome = replace(outcome, passes=progress.passes, doubt=doubt)
    if not progress.needs_sandwich:
        meat = None
    elif meat is None or newton.is_stale():
        if not family.quadratic and not is_over:
            return _go_on(progress, newton, gone)
        return _sandwich(outcome, outcome.point, Meat.none(progress.problem.recipe))
    elif newton.is_stale(newton.quietness(np.vstack([x for _, x in meat.roots]), meat.squares)):
        if not (is_over or outcome.fit(meat).converged):
            return _go_on(progress, newton, gone)
        return _sandwich(outcome, outcome.point, Meat.none(progress.problem.recipe))
    elif meat.waiting:
        return _sandwich(outcome, point, meat)
    fit = outcome.fit(meat)
    return fit if fit.converged or is_over else _go_on(progress, newton, gone)


def _doubt(progress: _Progress, newton: Newton, gone: Dropped) -> str | None:
    """Why the step does not lead to the full-data fit, if so. `Outcome` checks the bound."""
    table, is_first = newton.table, progress.passes == 1
    if not newton.is_solved:
        return "the solve for the effects has not converged"
    if progress.problem.settings.family.quadratic:
        if gone.is_news and (not is_first or table.pair_counts is None):
            return "singletons were still being found"
        return "the sums have lost too many digits" if is_first and newton.has_few_digits else None
    if is_first or newton.typical_move > limits.SETTLED_MOVE:
        return "the last step was too long"
    # A term may owe all its precision to a few rows, which a mean over all rows would not see.
    if newton.term_moves.max(initial=0.0) > 2 * limits.SETTLED_MOVE:
        return "a coefficient was still moving, as it does under separation"
    if gone.is_news:
        return "levels were still being dropped"
    if newton.largest_move > limits.RUNAWAY_MOVE:
        return "some predictors were still moving, as they do under separation"
    return None


def _kinds(table: Table, *, is_news: bool) -> tuple[str, ...]:
    """The pair tables of the next pass. It counts the pairs if it may find more to drop."""
    if table.pair_weights is None:
        return ()
    return ("counts", "weights") if is_news else ("weights",)


def _go_on(progress: _Progress, newton: Newton, gone: Dropped) -> Step[Fit]:
    family, table, step = progress.problem.settings.family, newton.table, newton.step()
    is_first = progress.passes == 1
    is_descent = not family.quadratic and not is_first
    if is_descent:
        step = bent(step, table, family)
        progress = replace(progress, deviance=table.sums.scalars["deviance"])
    point = replace(newton.after(step), step=step if is_descent else None, trial=None)
    point = separation.on_trial(newton, point, progress.passes, progress.trials, family.binary)
    progress = replace(progress, trials=progress.trials + bool(point.trial))
    near = is_descent and not point.trial and newton.typical_move < limits.NEAR_MOVE
    # With two factors, one table of counts finds all that there is to drop.
    is_complete = table.pair_counts is not None and len(table.spans) <= 2
    return _scan(progress, point, _kinds(table, is_news=gone.is_news and not is_complete), near)


def _sandwich(outcome: Outcome, point: Point, meat: Meat) -> Step[Fit]:
    problem = outcome.problem
    if outcome.passes > problem.settings.max_passes:
        raise DsubError(
            f"the clusters' sums are not complete after {plural(outcome.passes, 'pass')}. "
            "Raise max_passes= (--max-passes), or cluster by coarser columns."
        )
    point = replace(point, step=None, probes=None)
    scan = Scoring(problem.recipe, problem.settings.family, point, meat)
    return Step(scan, partial(_after_sandwich, replace(outcome, passes=outcome.passes + 1), scan))


def _after_sandwich(outcome: Outcome, scan: Scoring, scores: Scores) -> Chain[Fit]:
    meat = scan.meat(scores)
    return _sandwich(outcome, scan.point, meat) if meat.waiting else outcome.fit(meat)
