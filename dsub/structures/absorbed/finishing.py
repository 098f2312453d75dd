"""From the last Newton step to a `Fit`: degrees of freedom, errors, effects and warnings.

The small-sample factors are fixest's defaults, with the rank of the dummies where it counts levels.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsub.arrays import Bools, Floats, Ints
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
from dsub.results.fit import Fit
from dsub.results.record import Record
from dsub.structures.absorbed import limits
from dsub.structures.absorbed.connected import Forests, Sets, forests_of
from dsub.structures.absorbed.dropping import Dropped
from dsub.structures.absorbed.dummies import Reduced
from dsub.structures.absorbed.newton import Newton
from dsub.structures.absorbed.working import KEPT, Parameters, Point, working


def score_pass(problem: Problem, point: Point) -> ScorePass:
    terms = len(problem.names)
    scores = partial(_scores, problem.recipe, problem.settings.family, point)
    return ScorePass(
        problem.recipe.model, scores, terms, terms, absorbed_levels=len(point.removals)
    )


def _scores(recipe: Recipe, family: Family, point: Point, batch: Batch) -> Iterator[RowScores]:
    for work in working(batch, recipe, family, point):
        slopes, repeats = work.observed.weights * work.derivatives.slope, work.observed.repeats
        matrix = Matrix(work.columns[: len(recipe.names)].T, None)
        factors = slopes if repeats is None else slopes / np.sqrt(repeats)
        yield RowScores(work.rows, matrix, slopes, factors, places=work.places)


@dataclass(frozen=True)
class Ending:
    """A fit but for its sandwich and its bound. It holds none of the pass's tables."""

    problem: Problem
    #: With the model's errors.
    record: Record
    bread: Floats
    point: Point
    sets: Sets
    #: (terms,) how far the coefficients can be from the full-data fit's.
    distances: Floats
    passes: int = 0
    #: The check that failed, if one did.
    doubt: str | None = None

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

    def _with_sandwich(self, meat: Meat, sums: ScoreSums) -> Record:
        record, rows = self.record, self.record.tally.observations
        assert record.absorbed is not None
        factor = rows / record.df_resid if record.df_resid > 0 else np.nan
        if meat.clusters:
            # Effects that are nested in the clusters count only as the constant that they span.
            in_one = sums.highest[:, 0] <= -sums.highest[:, 1]
            spans = enumerate(self.point.spans)
            nested = [k for k, span in spans if in_one[:, span].all(axis=1).any()]
            counted = record.rank - max(self.sets.rank(nested) - 1, 0)
            counted = max(counted, int(record.estimable.sum()) + 1)
            factor = (rows - 1) / (rows - counted) if record.df_resid > 0 else np.nan
            degrees = degrees_of_t(record.family, min(meat.clusters.values()) - 1)
            record = replace(record, absorbed=replace(record.absorbed, degrees=degrees))
        return with_sandwich(record, self.bread, meat, sums.labels, factor)


def ending_of(
    problem: Problem,
    newton: Newton,
    gone: Dropped,
    forests: Forests | None,
    labels: Sequence[pa.Table],
    warnings: Sequence[str],
) -> Ending:
    recipe, family, table = problem.recipe, problem.settings.family, newton.table
    point, kept = newton.after(newton.step()), gone.removals == KEPT
    sets = Sets.of(forests or forests_of(table, kept), table.spans, kept)
    singletons = len(gone.singletons)
    tally = table.sums.tally.merge(Tally(uninformative=Counter(singletons=singletons)))
    rank, rows = int(newton.estimable.sum()) + _rank(newton, sets, singletons), tally.observations

    totals, y = dict(table.sums.scalars), newton.terms
    is_linear = isinstance(family, LeastSquares)
    before = totals.get("deviance", table.sums.gram[y, y] if is_linear else np.nan)
    deviance = max(float(before) - newton.gain, 0.0)
    if "jacobian" in totals:
        totals["jacobian"] -= float(np.log(gone.singletons[:, 0].clip(1e-300)).sum()) / 2
    # The gamma likelihood needs every row's weight, which the sums have not kept.
    weights = np.full(1, np.nan if "weights" in recipe.model.roles else 1.0)
    fitted = Fitted(totals, deviance, rows, rows - rank, weights, np.ones(1))
    shares = _rsquared(newton, point, gone, deviance) if is_linear else (np.nan, np.nan)

    orders = [
        _sorted_levels(names, kept[span]) + span.start
        for names, span in zip(labels, table.spans, strict=True)
    ]
    changes = _undetermined(newton, sets)
    normalised = _normalised(point.estimate.effects, sets, orders)
    effects = [
        Effects(
            [column.combine_chunks() for column in labels[k].take(order - span.start).columns],
            normalised[order],
            np.reshape([change.effects[order] for change in changes], (-1, len(order))),
        )
        for k, (order, span) in enumerate(zip(orders, table.spans, strict=True))
    ]
    for factor, table_of_labels in zip(recipe.model.formula.absorbed, labels, strict=True):
        for part, column in zip(factor, table_of_labels.columns, strict=True):
            warnings = [*warnings, *doubts.alike(part.text, column)]
    # A dispersion that is estimated has the degrees of freedom in it already.
    dispersion, hessian = dispersion_of(family, fitted), {"hessian": newton.within[:y, :y]}
    inflation = (rows - 1) / (rows - rank) if rows > rank else np.nan
    scale = dispersion if isinstance(family, Dispersed) else inflation
    answer = Answer(
        family,
        _without_rounding(point.estimate.coefficients, newton) * newton.estimable,
        newton.estimable,
        from_grams(hessian, newton.bread, np.copy, scale, bool(problem.settings.penalty))[0],
        False,
        rank,
        Deviances(deviance, dispersion, log_likelihood_of(family, fitted)),
        0.0,
        undetermined=np.reshape([change.coefficients for change in changes], (len(changes), y)),
        absorbed=AbsorbedFactors(
            effects, sets.overall(), degrees_of_t(family, rows - rank), *shares
        ),
    )
    warnings = [*_warnings(problem, newton, tally), *warnings]
    record = conclude(problem, answer, tally, passes=1, warnings=warnings)._record
    distances = np.zeros(y) if is_linear or "deviance" not in totals else newton.distances()
    return Ending(problem, record, newton.bread, point, sets, distances)


def _without_rounding(coefficients: Floats, newton: Newton) -> Floats:
    """A lasso's step to 0 may leave a last digit of the coefficient that it started from."""
    is_zero = np.abs(coefficients) <= 1e-12 * np.abs(newton.change)
    return np.where(is_zero & bool(newton.problem.settings.lasso), 0.0, coefficients)


def _rank(newton: Newton, sets: Sets, singletons: int) -> int:
    """Of the dummies. Three factors can share more than any two of them do."""
    table = newton.table
    bound = sets.rank(range(len(table.spans)))
    if len(table.spans) > 2 and table.pair_weights is not None:
        reduced = Reduced(table.spans, table.weights, table.pair_weights)
        if len(reduced.rest) <= limits.EXACT_RANK_LEVELS:
            return min(reduced.rank() - singletons, bound)
    return bound


def _rsquared(newton: Newton, point: Point, gone: Dropped, residual: float) -> tuple[float, float]:
    """Overall and within. An offset is taken off the response first."""
    table, y = newton.table, newton.terms
    weights, sums = gone.singletons.T
    weight = table.weight - weights.sum()
    total = table.sums.scalars.get("sum", table.columns[table.spans[0], y].sum() - sums.sum())
    squares = table.sums.scalars.get("squares", table.sums.gram[y, y] - sums @ (sums / weights))
    coefficients = point.estimate.coefficients
    # With a penalty, the residuals are not orthogonal to the terms.
    left = newton.within[:y, y] - newton.within[:y, :y] @ newton.change
    within = residual + coefficients @ (newton.within[:y, :y] @ coefficients + 2 * left)
    wholes = squares - total**2 / weight, within
    shares = [float(1 - residual / whole) if whole > 0 else np.nan for whole in wholes]
    return shares[0], shares[1]


def _sorted_levels(labels: pa.Table, kept: Bools) -> Ints:
    if labels.num_columns == 1 and pa.types.is_integer(labels.schema[0].type):
        codes: Ints = np.argsort(labels.column(0).to_numpy())  # several times as quick
    else:
        order = pc.sort_indices(labels, [(name, "ascending") for name in labels.column_names])
        codes = order.to_numpy().astype(np.int64)
    return codes[kept[codes]]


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
    if newton.estimable.all() and not parted:
        return []
    weight = newton.table.weight
    sizes = np.sqrt(newton.squares[: newton.terms][~newton.estimable] / weight)
    change = newton.flat_change(random.uniform(1, 2, len(sizes)) / np.where(sizes > 0, sizes, 1))
    for two in parted:
        shifts = random.uniform(0, 1e6, len(sets.kept))[sets.roots[two]]
        for factor, sign in zip(two, (1, -1), strict=True):
            change.effects[spans[factor]] += sign * shifts[spans[factor]]
    return [change]


def _warnings(problem: Problem, newton: Newton, tally: Tally) -> list[str]:
    names, recipe = problem.names, problem.recipe
    left = " in the rows that are not separated" * bool(tally.uninformative["separated"])
    sizes = np.sqrt(np.abs(np.diag(newton.within)[: newton.terms]))
    is_absorbed = sizes**2 <= GRAM_TOLERANCE * newton.squares[: newton.terms]
    warnings = []
    if is_absorbed.any():
        terms = listing(f'"{names[term]}"' for term in np.flatnonzero(is_absorbed))
        warnings.append(f"not estimated, being explained by the absorbed factors{left}: {terms}.")
    for term, flat in zip(np.flatnonzero(~newton.estimable), newton.flat().T, strict=True):
        if not is_absorbed[term]:
            involved = np.flatnonzero(
                (np.abs(flat) * sizes > 1e-6 * sizes[term]) & newton.estimable
            )
            others = listing(f'"{names[other]}"' for other in involved)
            warnings.append(
                f'"{names[term]}" is collinear with {others} and the absorbed factors{left}, so it '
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
