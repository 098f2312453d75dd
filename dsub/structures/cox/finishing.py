"""From the last step of Cox's model to its `Fit`: the baseline, the tests and any sandwich."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from dsub.arrays import Bools, Floats
from dsub.core import tuning
from dsub.core.conclude import Answer, Deviances, conclude, failed
from dsub.core.covariance import Meat, from_grams, with_sandwich
from dsub.core.plausibility import seldom_meant
from dsub.core.scores import ScorePass, ScoreSums, all_scores
from dsub.engine.steps import Chain
from dsub.errors import DsubError, listing, plural
from dsub.linalg.matrix import independent_columns, inverse, null_space
from dsub.results.fit import Fit
from dsub.results.hypotheses import formula_terms
from dsub.results.record import Record
from dsub.results.survival.baseline import Baseline, TrendTest
from dsub.results.survival.times import (
    CENSORED,
    COUNT,
    ENTRY,
    EVENT,
    TIME,
    WEIGHT,
    time_of,
)
from dsub.structures.cox.newton import CoxStep
from dsub.structures.cox.risk_sets import RiskSets
from dsub.structures.cox.scores import Scores
from dsub.structures.cox.separation import Separation

# A fit that does not settle is separated if a term multiplies the hazard by e to this power over
# its typical spread.
_RUNAWAY = 8.0


class CoxEnding(NamedTuple):
    newton: CoxStep
    separated: Separation
    bound: float
    #: The check that it failed.
    reason: str | None
    passes: int
    fix: str = "Raise max_passes= (--max-passes)"


@np.errstate(all="ignore")
def finish(ending: CoxEnding) -> Chain[Fit]:
    newton, _, bound, reason, passes, fix = ending
    scan, problem, sums = newton.scan, newton.scan.problem, newton.sums
    settings, order = problem.settings, np.argsort(problem.places)
    estimable, rank, warnings = _identified(ending)
    if (term_step := newton.term_step) is None or not np.isfinite(newton.step).all():
        raise DsubError(
            "the partial likelihood has no maximum that floating-point numbers can find.\n"
            "Look for extreme values in the terms and the offset, and transform or filter them."
        )
    step = newton.step * np.isfinite(bound)
    terms, precision, smoothed = scan.coefficients + step, term_step.bread, term_step.smoothed()
    hessian, bias = {"hessian": newton.hessian}, smoothed.bias if smoothed else 0 * precision
    covariance = from_grams(hessian, precision, np.asarray, 1.0, term_step.is_penalised)[0]
    loss = newton.loss + step @ (newton.gradient + newton.hessian @ step / 2)
    answer = Answer(
        settings.family,
        term_step.without_rounding(terms)[order],
        estimable[order],
        (covariance + bias)[both := np.ix_(order, order)],
        False,
        rank,
        Deviances(2 * loss, 1.0, -loss, _null_deviance(newton)),
        bound,
        smoothness=smoothed and smoothed.reported(),
    )
    failure = (
        f"the fit did not reach the tolerance of {settings.tolerance:g} in "
        f"{plural(passes, 'pass')}: {reason}. {fix}."
    )
    warnings += [*_eventless(newton), *seldom_meant(problem.recipe, None, sums.tally)]
    record = conclude(
        problem, answer, sums.tally, passes, [failure] * bool(reason), warnings
    )._record
    level = newton.level_at(terms)
    sets = newton.after(step, level)
    counts = sets.grid.spread(sums.times.cells.values[:, COUNT])
    baseline = Baseline(
        sets.hazard,
        level + float(scan.centre @ terms),
        _times(sets, counts, scan.lead),
        round(counts[EVENT].sum()),
        tuple(_trend_tests(newton, record)),
        scan.lead,
    )
    record = replace(record, baseline=baseline, subsample_size=0)
    if not problem.needs_sandwich:
        return Fit(record)
    scores = Scores.of(replace(scan, coefficients=terms, level=level, guide=None), newton, sets)
    width, rows = len(terms), tuning.BATCH_NUMBERS // (4 * len(terms) + 1)
    score_pass = ScorePass(problem.recipe.model, scores, width, width, 1, 0, rows, settings.lags)
    then = partial(
        _after_scores,
        record,
        precision[order],
        bias[both],
        bound * newton.unit**0.5,
        settings.tolerance,
    )
    return all_scores(score_pass, then, passes, settings.max_passes + 1)


def _identified(ending: CoxEnding) -> tuple[Bools, int, list[str]]:
    """Which terms have an estimate, how many are not aliased, and the warnings about the rest."""
    newton, (push, causes) = ending.newton, ending.separated
    scan, free = newton.scan, newton.free
    names = [f'"{scan.problem.names[place]}"' for place in scan.problem.places]
    diverging, aliased, warnings = push != 0, 0, []
    is_known = np.isfinite(newton.hessian).all()
    null: Any = (
        null_space(newton.hessian + newton.bending, free) if is_known and not free.all() else []
    )
    for term, direction in zip(np.flatnonzero(~free), np.transpose(null), strict=False):
        involved = np.abs(direction) * scan.spreads > 1e-5 * scan.spreads[term]
        if scan.coefficients[term]:
            diverging |= involved
            continue
        others = listing(names[k] for k in np.flatnonzero(involved) if k != term)
        cause = f"collinear with {others}" if others else "the same within each risk set"
        aliased += 1
        warnings.append(
            f"{names[term]} is {cause}, so it is not estimated. "
            "The other terms are those of the model without it."
        )
    sizes = np.abs(scan.coefficients - push) * scan.spreads
    runaway = (sizes > max(_RUNAWAY, sizes.max(initial=0.0) / 10)) & bool(ending.reason)
    if (diverging := diverging | runaway).any():
        terms = listing((names[k] for k in np.flatnonzero(diverging)), 12)
        cause = listing(causes) or "each event has the highest risk in its risk set, by some terms"
        fix = "Join such a level with another, leave such terms out, or add ridge= (--ridge)"
        message = f"separation: {cause}, so no finite estimate exists for {terms}. {fix}."
        if runaway.any() or not (free & ~diverging).any():
            raise DsubError(message)
        warnings.append(f"{message} The other terms are fitted to the remaining rows.")
    elif len(free) and not free.any():
        raise DsubError(f"no term can be estimated: {' '.join(warnings)}")
    return free & ~diverging, len(free) - aliased, warnings


def _eventless(newton: CoxStep) -> Iterator[str]:
    sets, ways = newton.sets, newton.scan.problem.recipe.model.strata
    empty = np.flatnonzero(np.bincount(sets.grid.strata, sets.events) == 0)
    if len(empty):
        columns = (each.take(empty[:100]).to_pylist() for each in sets.hazard.labels)
        labels = (", ".join(map(repr, label)) for label in zip(*columns, strict=True))
        yield (
            f'no events in {len(empty):,} of the strata of "{", ".join(x.text for x in ways)}" '
            f"({listing(sorted(labels))}). Their rows say nothing of the terms, and their hazard "
            "is 0. Join such a stratum with another."
        )


def _null_deviance(newton: CoxStep) -> float:
    """With every coefficient at 0. No sum by time holds an offset's risks."""
    if "offset" in newton.scan.problem.recipe.model.roles:
        return np.nan
    sets = newton.sets
    return 2 * replace(sets, risks=sets.grid.spread(sets.sums.cells.values[:, WEIGHT])).loss


def _times(sets: RiskSets, counts: Floats, lead: float) -> Floats:
    """(times,) as `Baseline.times`. Where they were rounded, each is the latest of its kind."""
    leaving = counts[CENSORED] + counts[EVENT]
    if sets.sums.shift:
        return np.where(leaving > 0, time_of(sets.grid.keys, sets.sums.shift) - lead, np.nan)
    means = sets.grid.spread(sets.sums.cells.values[:, TIME])[:ENTRY].sum(axis=0) / leaving - lead
    return np.array([float(f"{time:.12g}") for time in means.tolist()])  # a sum has lost the rest


def _trend_tests(newton: CoxStep, record: Record) -> Iterator[TrendTest]:
    """The score tests of each term times the trend (Grambsch and Therneau, "Proportional hazards
    tests and diagnostics based on weighted residuals"), and of all together."""
    hessians, sets, step = newton.curvature[0], newton.sets, newton.step
    if len(hessians) < 3 or record.lasso or newton.precision is None or not len(step):
        return
    trend, order = newton.trend, np.argsort(record.places)
    scores = sets.expected(sets.cumulative(trend)) - newton.sums.events[1, :-1] + hessians[1] @ step
    variance = hessians[2] - hessians[1] @ newton.precision @ hessians[1]
    for name, places in {**formula_terms(record), "GLOBAL": np.arange(len(step))}.items():
        some = order[places[record.estimable[places]]]
        block = variance[np.ix_(some, some)]
        kept = independent_columns(block, 1e4 * np.diag(hessians[2])[some])
        inverted, df = inverse(block, kept), int(kept.sum())
        if df and inverted is not None:
            statistic = float(scores[some] @ inverted @ scores[some])
            yield TrendTest(name, statistic, df, float(chdtrc(df, statistic)))


@np.errstate(all="ignore")
def _after_scores(
    record: Record,
    influence: Floats,
    bias: Floats,
    in_units: float,
    tolerance: float,
    meats: Mapping[int, Meat],
    sums: ScoreSums,
    passes: int,
) -> Fit:
    """`in_units` is the bound in the model's errors, whatever the unit of the weights."""
    exact = with_sandwich(replace(record, passes=passes), influence, meats[0], sums.labels)
    exact = replace(exact, covariance=exact.covariance + bias)
    # The bound was in the model's errors, and these may be smaller.
    ratios = (record.standard_errors / exact.standard_errors)[record.estimable]
    exact = replace(exact, error_bound=in_units and in_units * float(np.nanmax(ratios, initial=0)))
    if exact.converged and exact.error_bound > tolerance:
        failure = f"its error bound is {exact.error_bound:.2g} of its robust standard errors."
        exact = failed(exact, f"{failure} Fit again with a lower tolerance= (--tolerance).")
    return Fit(exact)
