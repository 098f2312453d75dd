"""From the last Newton step to a `Fit`: degrees of freedom, errors, effects and warnings.

The small-sample factors are fixest's defaults, with the rank of the dummies where it counts levels.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsub.arrays import Bools, Floats, Ints
from dsub.core.clustering import checked_clustering, fewest_clusters
from dsub.core.plausibility import seldom_meant
from dsub.core.problem import Problem
from dsub.errors import listing, plural
from dsub.families.base import Fitted
from dsub.formula import doubts
from dsub.formula.factors import references
from dsub.formula.rows import Rows, Tally
from dsub.linalg.matrix import GRAM_TOLERANCE
from dsub.linalg.roots import sandwich
from dsub.results.effects import Absorbed, Effects
from dsub.results.fit import Fit
from dsub.results.record import Record
from dsub.structures.absorbed import limits
from dsub.structures.absorbed.connected import Forests, Sets, forests_of
from dsub.structures.absorbed.dropping import Dropped
from dsub.structures.absorbed.dummies import Reduced
from dsub.structures.absorbed.newton import Newton
from dsub.structures.absorbed.sandwich import Meat
from dsub.structures.absorbed.working import KEPT, Linear, Point


@dataclass(frozen=True)
class Outcome:
    """A fit but for its covariance. It holds none of the pass's tables."""

    problem: Problem
    #: With the bread in place of the covariance.
    record: Record
    point: Point
    sets: Sets
    #: (terms,) how far the coefficients can be from the full-data fit's.
    distances: Floats
    passes: int = 0
    #: The check that failed, if one did.
    doubt: str | None = None

    def fit(self, meat: Meat | None) -> Fit:
        record = self._with_errors(meat)
        with np.errstate(all="ignore"):
            bounds = self.distances / np.sqrt(np.diag(record.covariance))
        # A fit without residuals has errors of 0, or of the size of rounding.
        is_far = self.distances > 1e-13 * np.abs(record.coefficients)
        bound, doubt = float(np.max(bounds[is_far & ~np.isnan(bounds)], initial=0.0)), self.doubt
        if not doubt and bound > self.problem.settings.tolerance:
            doubt = f"its error bound of {bound:.2g} standard errors is above the tolerance"
        if doubt:
            fix = "Raise max_passes= (--max-passes)"
            if self.passes < self.problem.settings.max_passes:
                fix = "Look for extreme weights, or absorb fewer factors"
            failure = f"the fit did not converge in {plural(self.passes, 'pass')}: {doubt}. {fix}."
            record = replace(record, converged=False, warnings=(failure, *record.warnings))
        return Fit(replace(record, passes=self.passes, error_bound=np.inf if self.doubt else bound))

    def _with_errors(self, meat: Meat | None) -> Record:
        record, family = self.record, self.record.family
        assert record.absorbed is not None
        bread, rows = record.covariance, record.tally.used
        degrees = rows - record.rank if rows > record.rank else np.nan
        if meat is None:
            # A dispersion that is estimated has the degrees of freedom in it already.
            factor = record.dispersion if family.dispersed else (rows - 1) / degrees
            return replace(record, covariance=factor * bread)
        plain = np.sum([sign * sandwich(bread, root) for sign, root in meat.roots], axis=0)
        if not meat.clusters:
            return replace(record, cov="robust", covariance=rows / degrees * plain)

        names = [cluster.text for cluster in record.recipe.model.clusters]
        counts = {name: meat.clusters[way] for way, name in enumerate(names)}
        fewest = fewest_clusters(counts)
        # Effects that are nested in the clusters count only as the constant that they span.
        terms = int(record.estimable.sum())
        counted = max(record.rank - max(self.sets.rank(meat.nested) - 1, 0), terms + 1)
        factor = fewest / (fewest - 1) * (rows - 1) / (rows - counted) if degrees > 0 else np.nan
        covariance, negative, warnings = checked_clustering(
            factor * plain, record.estimable, record.names, counts
        )
        for name, labels in zip(names, meat.labels, strict=True):
            warnings += doubts.alike(name, labels)
        return replace(
            record,
            cov="cluster",
            covariance=covariance,
            negative_covariance=negative,
            absorbed=replace(record.absorbed, degrees=family.degrees_of_t(fewest - 1)),
            warnings=tuple(dict.fromkeys([*record.warnings, *warnings])),
        )


def outcome_of(
    problem: Problem,
    newton: Newton,
    gone: Dropped,
    forests: Forests | None,
    labels: Sequence[pa.Table],
    warnings: Sequence[str],
) -> Outcome:
    recipe, family, table = problem.recipe, problem.settings.family, newton.table
    point, kept = newton.after(newton.step()), gone.fates == KEPT
    sets = Sets.of(forests or forests_of(table, kept), table.spans, kept)
    singletons = len(gone.singletons)
    tally = table.sums.tally.merge(Tally(uninformative=Counter(singletons=singletons)))
    tally = tally.with_skipped(recipe.model.schema.skipped)
    rank = int(newton.estimable.sum()) + _rank(newton, sets, singletons)

    totals, y = dict(table.sums.scalars), newton.terms
    before = totals.get("deviance", table.sums.gram[y, y] if family.quadratic else np.nan)
    deviance = max(float(before) - newton.decrement, 0.0)
    if "jacobian" in totals:
        totals["jacobian"] -= float(np.log(gone.singletons[:, 0].clip(1e-300)).sum()) / 2
    fitted = Fitted(totals, deviance, tally.used, tally.used - rank, np.ones(0), np.ones(0))
    shares = _rsquared(newton, point, gone, deviance) if family.quadratic else (np.nan, np.nan)

    orders = [
        _sorted_levels(own, kept[span]) + span.start
        for own, span in zip(labels, table.spans, strict=True)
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
    record = Record(
        recipe=recipe,
        family=family,
        method="auto",
        cov="model",
        ridge=0.0,
        seed=problem.settings.seed,
        coefficients=point.estimate.coefficients * newton.estimable,
        estimable=newton.estimable,
        covariance=newton.bread,
        subsampling_covariance=np.zeros_like(newton.bread),
        undetermined=np.reshape([change.coefficients for change in changes], (len(changes), y)),
        rank=rank,
        deviance=deviance,
        dispersion=family.dispersion(fitted),
        log_likelihood=family.log_likelihood(fitted),
        error_bound=0.0,
        tally=tally,
        subsample_size=0,
        effective_sample_size=float(tally.used),
        largest_weight=1.0,
        passes=0,
        converged=True,
        warnings=_warnings(problem, newton, tally, rank, warnings),
        absorbed=Absorbed(effects, sets.overall(), family.degrees_of_t(tally.used - rank), *shares),
    )
    distances = np.zeros(y) if family.quadratic or "deviance" not in totals else newton.distances()
    return Outcome(problem, record, point, sets, distances)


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
    weight = table.weights[table.spans[0]].sum() - weights.sum()
    total = table.sums.scalars.get("sum", table.columns[table.spans[0], y].sum() - sums.sum())
    squares = table.sums.scalars.get("squares", table.sums.gram[y, y] - sums @ (sums / weights))
    coefficients = point.estimate.coefficients
    within = residual + coefficients @ newton.within[:y, :y] @ coefficients
    wholes = squares - total**2 / weight, within
    shares = [float(1 - residual / whole) if whole > 0 else np.nan for whole in wholes]
    return shares[0], shares[1]


def _sorted_levels(labels: pa.Table, kept: Bools) -> Ints:
    order = pc.sort_indices(labels, [(name, "ascending") for name in labels.column_names])
    codes: Ints = order.to_numpy().astype(np.int64)
    return codes[kept[codes]]


def _normalised(effects: Floats, sets: Sets, orders: Sequence[Ints]) -> Floats:
    """Each later factor's first level is 0, in each of its connected sets with the first factor."""
    effects = effects.copy()
    for factor, order in enumerate(orders[1:], 1):
        roots, shifts = sets.roots[0, factor], np.zeros(len(effects))
        found, firsts = np.unique(roots[order], return_index=True)
        shifts[found] = effects[order[firsts]]
        effects[order] -= shifts[roots[order]]
        effects[orders[0]] += shifts[roots[orders[0]]]
    return effects


def _undetermined(newton: Newton, sets: Sets) -> list[Linear]:
    """A random mixture of the changes that move no row, if some new row could be moved by one."""
    random, spans = np.random.default_rng(0), newton.table.spans
    parted = [two for two in sets.roots if sets.count(*two) > 1]
    if newton.estimable.all() and not parted:
        return []
    weight = newton.table.weights[spans[0]].sum()
    sizes = np.sqrt(newton.squares[: newton.terms][~newton.estimable] / weight)
    change = newton.flat_change(random.uniform(1, 2, len(sizes)) / np.where(sizes > 0, sizes, 1))
    for two in parted:
        shifts = random.uniform(0, 1e6, len(sets.kept))[sets.roots[two]]
        for factor, sign in zip(two, (1, -1), strict=True):
            change.effects[spans[factor]] += sign * shifts[spans[factor]]
    return [change]


def _warnings(
    problem: Problem, newton: Newton, tally: Tally, rank: int, earlier: Sequence[str]
) -> tuple[str, ...]:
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
    warnings += references.unused(recipe, newton.estimable)
    if left:
        warnings.append(
            f"separation: the model predicts {plural(tally.uninformative['separated'], 'row')} "
            "perfectly. The estimates are those of the remaining rows."
        )
    if rank >= tally.used:
        warnings.append(
            "there are no more rows than terms and effects, so there are no standard errors."
        )
    no_rows = {name: pa.nulls(0, pa.float64()) for name in recipe.model.sources}
    lost = replace(tally, uninformative=Counter())
    later = seldom_meant(recipe, Rows(no_rows, np.arange(0), str), lost)
    said = [*warnings, *problem.settings.warnings, *earlier, *later, *tally.remarks()]
    return tuple(dict.fromkeys(said))
