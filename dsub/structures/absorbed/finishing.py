"""From the last Newton step to a `Fit`: degrees of freedom, errors, effects and warnings.

The small-sample factors are fixest's defaults, with the rank of the dummies where it counts levels.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats, Ints
from dsub.core.conclude import Answer, Deviances, conclude, failed
from dsub.core.covariance import Meat, RowScores, from_grams, with_sandwich
from dsub.core.plausibility import seldom_meant
from dsub.core.problem import Problem
from dsub.core.scores import ScorePass, ScoreSums, all_scores
from dsub.data.table import Batch
from dsub.engine.steps import Chain
from dsub.errors import listing, plural
from dsub.families.base import Family, Fitted
from dsub.families.gaussian import LeastSquares, degrees_of_t
from dsub.families.kinds import Dispersed, dispersion_of, log_likelihood_of
from dsub.formula import doubts
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Rows, Tally
from dsub.linalg.matrix import GRAM_TOLERANCE, Matrix
from dsub.results.effects import AbsorbedFactors, Effects
from dsub.results.events import with_term_sums
from dsub.results.fit import Fit
from dsub.results.record import Record
from dsub.structures.absorbed.connected import Sets
from dsub.structures.absorbed.kept import Kept
from dsub.structures.absorbed.newton import Newton
from dsub.structures.absorbed.working import (
    Parameters,
    Point,
    Working,
    factors_of,
    sets_of,
    working,
)


def score_pass(problem: Problem, point: Point) -> ScorePass:
    terms = len(problem.names)
    scores = partial(_scores, problem.recipe, problem.settings.family, point)
    return pass_of(problem, point, scores, terms)


def pass_of(
    problem: Problem, point: Point, scores: Callable[[Batch], Iterator[RowScores]], width: int
) -> ScorePass:
    model, lags = problem.recipe.model, problem.settings.lags
    levels = point.spans[-1 if model.formula.random else factors_of(model.formula) - 1].stop
    return ScorePass(model, scores, width, width, absorbed_levels=levels, lags=lags)


def _scores(recipe: Recipe, family: Family, point: Point, batch: Batch) -> Iterator[RowScores]:
    for work in working(batch, recipe, family, point):
        slopes = work.observed.weights * work.derivatives.slope
        scores = row_scores(work, work.columns[: len(recipe.names)], slopes)
        yield scores._replace(places=work.places) if recipe.model.formula.random else scores


def row_scores(work: Working, columns: Floats, slopes: Floats) -> RowScores:
    repeats, sets = work.observed.repeats, zip(work.places, work.variables, strict=True)
    factors = slopes if repeats is None else slopes / np.sqrt(repeats)
    places = [levels for levels, variable in sets if not len(variable)]
    return RowScores(work.rows, Matrix(columns.T, None), slopes, factors, places=places)


@dataclass(frozen=True)
class Ending:
    """A fit but for its sandwich and its bound. It holds none of the pass's tables."""

    problem: Problem
    #: With the model's errors.
    record: Record
    #: It takes the sum of the scores to the change in the terms.
    bread: Floats
    point: Point
    sets: Sets
    #: (terms,) how far the coefficients can be from the full-data fit's.
    distances: Floats
    passes: int = 0
    #: The check that failed, if one did.
    doubt: str | None = None
    #: What smooths add to any kind of covariance: see `Smoothed.bias`.
    bias: Floats | float = 0.0

    def with_scores(self, scan: ScorePass, sums: ScoreSums | None = None) -> Chain[Fit]:
        """The fit after the passes that its sandwich still needs."""
        most = self.problem.settings.max_passes + 1
        return all_scores(scan, self._after_scores, self.passes, most, sums)

    def _after_scores(self, meats: Mapping[int, Meat], sums: ScoreSums, passes: int) -> Fit:
        return replace(self, passes=passes).fit(meats[0], sums)

    def fit(self, meat: Meat | None = None, sums: ScoreSums | None = None) -> Fit:
        record = self.record if meat is None or sums is None else self._with_sandwich(meat, sums)
        # A lasso has no errors, and takes those that its terms would have without it.
        variances = np.diag(self.bread * record.dispersion if record.lasso else record.covariance)
        with np.errstate(all="ignore"):
            bounds = self.distances / np.sqrt(variances)
        # A fit without residuals has errors of 0, or of the size of rounding.
        is_far = self.distances > 1e-13 * np.abs(record.coefficients)
        bound, doubt = float(np.max(bounds[is_far & ~np.isnan(bounds)], initial=0.0)), self.doubt
        if not doubt and bound > self.problem.settings.tolerance:
            doubt = f"its error bound of {bound:.2g} standard errors is above the tolerance"
        if doubt:
            fix = "Raise max_passes= (--max-passes)"
            if self.passes < self.problem.settings.max_passes:
                fix = "Look for extreme weights, or absorb fewer factors"
            passes = plural(self.passes, "pass")
            record = failed(record, f"the fit did not converge in {passes}: {doubt}. {fix}.")
        return Fit(replace(record, passes=self.passes, error_bound=np.inf if self.doubt else bound))

    def factor(self, meat: Meat, sums: ScoreSums, more_terms: int = 0) -> float:
        """What a sandwich is multiplied by for a small sample, but for the clusters' number."""
        record, rows = self.record, self.record.tally.observations
        if record.df_resid <= more_terms:
            return np.nan
        if not meat.clusters:
            is_plain = record.absorbed is None and record.cov != "hc1"
            return 1.0 if is_plain else rows / (record.df_resid - more_terms)
        # Effects that are nested in the clusters count only as the constant that they span.
        nested = [k for k, span in enumerate(self.sets.spans) if sums.are_nested(span)]
        nested *= record.cov != "driscoll-kraay"  # whose periods are not independent
        counted = record.rank - max(self.sets.rank(nested) - 1, 0)
        counted = max(
            counted, int(record.estimable.sum()) + bool(record.recipe.model.formula.absorbed)
        )
        return (rows - 1) / (rows - counted - more_terms)

    def _with_sandwich(self, meat: Meat, sums: ScoreSums) -> Record:
        record = self.record
        if meat.clusters and record.absorbed:
            degrees = degrees_of_t(record.family, min(meat.clusters.values()) - 1)
            record = replace(record, absorbed=replace(record.absorbed, degrees=degrees))
        record = with_sandwich(record, self.bread, meat, sums.labels, self.factor(meat, sums))
        return replace(record, covariance=record.covariance + self.bias)


def ending_of(
    problem: Problem,
    newton: Newton,
    response: int = -1,
    *,
    kept: Kept,
    warnings: Sequence[str],
    passes: int,
    doubt: str | None,
) -> Ending:
    """`response` is the place of the problem's response among the columns of the pass."""
    recipe, family, formula = problem.recipe, problem.settings.family, problem.recipe.model.formula
    point, tally, y = newton.after(newton.step()), kept.tally, newton.terms
    rank, rows = int(newton.estimable.sum()) + kept.rank, tally.observations

    totals, is_linear = dict(newton.table.sums.scalars), isinstance(family, LeastSquares)
    before = totals.get("deviance", newton.table.sums.gram[y, y] if is_linear else np.nan)
    deviance = max(float(before) - newton.gain, 0.0)
    if "jacobian" in totals:
        totals["jacobian"] -= kept.lost_jacobian
    # The gamma likelihood needs every row's weight, which the sums have not kept.
    weights = np.full(1, np.nan if "weights" in recipe.model.roles else 1.0)
    smoothed = newton.term_step.smoothed()
    freedom = smoothed.edf + kept.rank if smoothed else rank
    fitted = Fitted(totals, deviance, rows, rows - freedom, weights, np.ones(1))
    wholes = float(kept.squares[response]), _within_squares(newton, point, deviance)
    shares = [1 - deviance / whole if is_linear and whole > 0 else np.nan for whole in wholes]

    changes = _undetermined(newton, kept.sets)
    normalised = _normalised(point.estimate.effects, kept.sets, kept.orders[: len(kept.sets.spans)])
    effects = [
        Effects(
            labels,
            normalised[order],
            np.reshape([x.effects[order] for x in changes], (-1, len(order))),
        )
        for labels, order in zip(kept.labels, kept.orders, strict=True)
    ]
    for each, labels in zip(sets_of(formula), kept.all_labels, strict=True):
        for part, column in zip(each.factor, labels.columns, strict=True):
            warnings = [*warnings, *doubts.alike(part.text, column)]
    # A dispersion that is estimated has the degrees of freedom in it already.
    dispersion, hessian = dispersion_of(family, fitted), {"hessian": newton.within[:y, :y]}
    inflation = (rows - 1) / (rows - freedom) if rows > freedom else np.nan
    scale, bread = dispersion if isinstance(family, Dispersed) else inflation, newton.bread
    # Two-stage least squares maximises no likelihood.
    likelihood = np.nan if formula.instruments else log_likelihood_of(family, fitted)
    bias = dispersion * smoothed.bias if smoothed else 0.0
    answer = Answer(
        family,
        newton.term_step.without_rounding(point.estimate.coefficients) * newton.estimable,
        newton.estimable,
        from_grams(hessian, bread, np.copy, scale, newton.term_step.is_penalised)[0] + bias,
        False,
        rank,
        Deviances(deviance, dispersion, likelihood),
        0.0,
        undetermined=np.reshape([change.coefficients for change in changes], (len(changes), y)),
        absorbed=AbsorbedFactors(
            effects[not formula.absorbed :],
            kept.connected_sets,
            degrees_of_t(family, rows - freedom),
            *shares,
        ),
        smoothness=smoothed.reported()._replace(edf=freedom) if smoothed else None,
    )
    if not formula.effects:
        null = Deviances(
            deviance,
            dispersion,
            likelihood,
            wholes[0],
            None if formula.absorbs_constant else wholes[0],
        )
        answer = replace(answer, deviances=null, absorbed=None)
        if formula.absorbs_constant:
            answer, bread = _with_intercept(answer, effects[0], newton, point.term_effects[0])
    warnings = [*_warnings(newton, tally), *warnings]
    record = conclude(problem, answer, tally, passes=1, warnings=warnings)._record
    if formula.has_cohorts:
        record = with_term_sums(record, np.array([kept.sums[name] for name in recipe.names]))
    is_exact = is_linear or "deviance" not in totals
    distances = np.zeros(len(bread)) if is_exact else newton.distances()
    return Ending(problem, record, bread, point, kept.sets, distances, passes, doubt, bias)


def _with_intercept(
    answer: Answer, constant: Effects, newton: Newton, means: Floats
) -> tuple[Answer, Floats]:
    """With the one level's effect as the first term, and the bread for the scores of 1 too."""
    uncentring, bread = np.eye(1 + len(means)), np.pad(newton.bread, (1, 0))
    uncentring[0, 1:], bread[0, 0] = -means, 1 / newton.table.weight
    assert answer.undetermined is not None
    return replace(
        answer,
        coefficients=np.r_[constant.values, answer.coefficients],
        estimable=np.r_[True, answer.estimable],
        covariance=answer.deviances.dispersion * uncentring @ bread @ uncentring.T,
        undetermined=np.c_[constant.undetermined, answer.undetermined],
    ), uncentring @ bread


def _within_squares(newton: Newton, point: Point, residual: float) -> float:
    """What the effects alone leave of the response's sum of squares."""
    y, coefficients = newton.terms, point.estimate.coefficients
    # With a penalty or instruments, the residuals are not orthogonal to the terms.
    left = newton.within[:y, y] - newton.within[:y, :y] @ newton.change
    return float(residual + coefficients @ (newton.within[:y, :y] @ coefficients + 2 * left))


def _normalised(effects: Floats, sets: Sets, orders: Sequence[Ints]) -> Floats:
    """Each later factor's first level is 0, in each of its connected sets with the first factor."""
    effects = effects.copy()
    for factor, order in enumerate(orders[1:], 1):
        roots, shifts = sets.roots[0, factor], np.zeros(len(effects))
        met, firsts = np.unique(roots[order], return_index=True)
        shifts[met] = effects[order[firsts]]
        effects[order] -= shifts[roots[order]]
        effects[orders[0]] += shifts[roots[orders[0]]]
    return effects


def _undetermined(newton: Newton, sets: Sets) -> list[Parameters]:
    """A random mixture of the changes that move no row, if some new row could be moved by one."""
    random, spans = np.random.default_rng(0), newton.table.spans
    parted = [two for two in sets.roots if sets.count(*two) > 1]
    # Those with a level that has rows, but too few of them for its slopes.
    short = [x for x in newton.table.blocks if (x.ranks < len(x.sets) * (x.ranks > 0)).any()]
    if newton.estimable.all() and not parted and not short:
        return []
    weight = newton.table.weight
    sizes = np.sqrt(newton.squares[: newton.terms][~newton.estimable] / weight)
    change = newton.flat_change(random.uniform(1, 2, len(sizes)) / np.where(sizes > 0, sizes, 1))
    for two in parted:
        shifts = random.uniform(0, 1e6, len(sets.kept))[sets.roots[two]]
        for factor, sign in zip(two, (1, -1), strict=True):
            change.effects[spans[factor]] += sign * shifts[spans[factor]]
    for blocks in short:
        flat = blocks.undetermined(random.uniform(1, 2, blocks.levels * len(blocks.sets)))
        change.effects[blocks.places] += flat
    return [change]


def _warnings(newton: Newton, tally: Tally) -> list[str]:
    names, recipe = newton.problem.names, newton.problem.recipe
    effects = "the absorbed factors" if recipe.model.formula.effects else "a constant"
    left = " in the rows that are not separated" * bool(tally.uninformative["separated"])
    sizes = np.sqrt(np.abs(np.diag(newton.within)[: newton.terms]))
    is_absorbed = sizes**2 <= GRAM_TOLERANCE * newton.squares[: newton.terms]
    warnings = []
    if is_absorbed.any():
        terms = listing(f'"{names[term]}"' for term in np.flatnonzero(is_absorbed))
        warnings.append(f"not estimated, being explained by {effects}{left}: {terms}.")
    for term, flat in zip(np.flatnonzero(~newton.estimable), newton.flat().T, strict=True):
        if not is_absorbed[term]:
            involved = np.flatnonzero(
                (np.abs(flat) * sizes > 1e-6 * sizes[term]) & newton.estimable
            )
            others = listing(f'"{names[other]}"' for other in involved)
            warnings.append(
                f'"{names[term]}" is collinear with {others} and {effects}{left}, so it '
                "is not estimated. The other terms are those of the model without it."
            )
    if left:
        warnings.append(
            f"separation: the model predicts {plural(tally.uninformative['separated'], 'row')} "
            "perfectly. The estimates are those of the remaining rows."
        )
    no_rows = {name: pa.nulls(0, pa.float64()) for name in recipe.model.sources}
    lost = replace(tally, uninformative=Counter())
    return [*warnings, *seldom_meant(recipe, Rows(no_rows, np.arange(0), str), lost)]
