"""Average marginal effects: a `Record` and a table go in, and a DataFrame comes out.

A pass adds up each effect and its gradient in the coefficients, from which the delta method gives
its standard error. The covariates are held fixed, as in Stata's default.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import product
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed

from dsub.arrays import Floats
from dsub.data.table import Batch, Table
from dsub.engine.steps import Step
from dsub.errors import DsubError, listing, one_of, plural, suggest
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import predicted_labels
from dsub.families.refusals import check_prediction
from dsub.formula.applying import asked_roles
from dsub.formula.expressions.evaluate import as_floats
from dsub.formula.factors.levels import Key
from dsub.formula.model import columns_of
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Rows, Tally
from dsub.formula.unsearched import on_usable
from dsub.results import inference
from dsub.results.predict import sums
from dsub.results.predict.contrasts import between_groups, between_levels, exponentiated
from dsub.results.predict.counterfactuals import Averaging, Effect, effects_of, moves_absorbed
from dsub.results.predict.scoring import lost_rows
from dsub.results.record import Record
from dsub.results.report.cautions import cautioned, unfiltered
from dsub.results.variables import short_names

Point = Mapping[str, Any]

#: The most sums, over all groups, points, effects and terms. A task holds about three copies.
MOST_SUMS = 20_000_000
# So many derivatives of a mean in a linear predictor are held at once, over all rows.
_MOST_DERIVATIVES = 2**21


def margins(
    record: Record,
    table: Table,
    variables: Any,
    by: Any,
    at: Any,
    where: Any,
    compare: str | None = None,
    between: bool = False,
) -> Delayed:
    require_errors(record)
    if compare is not None:
        one_of("compare", compare, ("difference", "ratio", "none"))
    if record.absorbed and compare in ("ratio", "none"):
        raise DsubError(
            "an average prediction holds the absorbed effects, which have no standard errors. Use "
            'compare="difference", or write the factors as C(name).'
        )
    if between and not by:
        raise DsubError("between= (--between) compares the groups of by= (--by). Name them.")
    known, roles = effects_of(record.recipe), asked_roles(by, where)
    names = known if variables is None else variables
    names = names if pd.api.types.is_list_like(names) else [names]
    variables_in = dict.fromkeys(variable_named(record.recipe, name) for name in names)
    effects = [effect for name in variables_in for effect in known[name]]
    if compare is not None:
        effects = _levels_of(record.recipe, effects, named=variables is not None)
    if not effects:
        raise DsubError("there is no variable to take the effect of. Name one of the model's.")
    points = _points(record, len(effects), at)
    asked = LevelComparison(compare, bool(between), variables is not None)
    begin = partial(averages, record, effects, points, unfiltered(record, where), asked)
    return sums.on_table("margins", table, record.recipe, roles, begin, with_counts=True)


class LevelComparison(NamedTuple):
    #: As `margins` takes them. With `compare`, each effect is the mean at one level.
    compare: str | None = None
    between: bool = False
    #: Whether the user named the variables, so that none may be left out.
    named: bool = True


def _levels_of(recipe: Recipe, effects: Sequence[Effect], named: bool) -> list[Effect]:
    """The mean at each level of these effects' variables, the reference first.

    A column of numbers is taken for one of 0 and 1, until the pass shows that it is not.
    """
    model, levels = recipe.model, dict[tuple[str, Any], None]()
    for effect in effects:
        name = effect.variable
        if effect.values or (name in model.sources and model.kind(name) == "number"):
            levels |= dict.fromkeys((name, x) for x in reversed(effect.values or (1, 0)))
        elif named:
            raise _has_no_levels(name)
    columns = {e.variable for e in effects if not e.values}
    return [Effect(name, str(x), (x,), name in columns) for name, x in levels]


def _has_no_levels(name: str) -> DsubError:
    return DsubError(
        f'compare= (--compare) needs a factor or a column of 0 and 1, which "{name}" is not. '
        "Leave it out for the slope, or band the column with cut(...)."
    )


def require_errors(record: Record) -> None:
    """Refuse a fit that has no mean, or whose effects on it would have no standard errors."""
    check_prediction(record.family, None)
    if record.absorbed and not isinstance(record.family, LeastSquares):
        raise DsubError(
            "these effects depend on the absorbed factors' own, which have no standard errors. "
            "Use ratios(), or write the factors as C(name)."
        )


def variable_named(recipe: Recipe, name: Any) -> str:
    """A factor may be named by its text, as "C(region)", or by the column inside it."""
    known, factors = effects_of(recipe), recipe.model.factors
    name = str(name)
    if name in factors and name not in known:
        name = factors[name].column or name
    if name not in known and (meant := _factors_called(recipe, name)):
        if len(meant) > 1:
            raise DsubError(f'"{name}" may mean any of {listing(meant)}. Name one in full.')
        name = meant[0]
    if name not in known:
        raise DsubError(
            f'the model has no variable "{name}".{suggest(name, known)}\n'
            f"Its variables are {listing(known, 20) or 'none'}."
        )
    return str(name)


def _factors_called(recipe: Recipe, name: str) -> list[str]:
    factors = recipe.model.factors.values()
    return [*dict.fromkeys(f.column or f.text for f in factors if name in short_names(recipe, f))]


def _points(record: Record, effects: int, at: Any) -> list[Point]:
    if not isinstance(at := at or {}, Mapping):
        raise DsubError('at must map columns to values, as {"age": [30, 60]} does.')
    recipe = record.recipe
    known = {*columns_of(recipe.model.expressions()), *effects_of(recipe)}
    for name in at.keys() - known:
        if not _factors_called(recipe, name):
            raise DsubError(
                f'at names "{name}", which the model does not use.{suggest(str(name), known)}'
            )
    values = [list(given) if pd.api.types.is_list_like(given) else [given] for given in at.values()]
    if not all(values) or any(pd.isna(value) for listed in values for value in listed):
        raise DsubError("at must give each column a value, or a list of them.")
    _require_room(record, effects, math.prod(map(len, values)), 1)
    return [dict(zip(at, point, strict=True)) for point in product(*values)]


def _mean_count(record: Record) -> int:
    """A multinomial fit has an effect on each label's probability."""
    return max(len(predicted_labels(record.family)), 1)


def _require_room(record: Record, effects: int, points: int, groups: int) -> None:
    terms, effects = len(record.coefficients), effects * _mean_count(record)
    # A row of the result takes about as much memory as so many sums, however few the terms.
    if groups * points * effects * max(terms, 20) > MOST_SUMS:
        raise DsubError(
            f"margins for {plural(effects, 'effect')} at {plural(points, 'point')} in "
            f"{plural(groups, 'group')} or more, with {plural(terms, 'term')}, pass the limit of "
            f"{MOST_SUMS:,} sums.\nName fewer variables (--variables), give fewer values in at= "
            "(--at), or take some groups at a time with where= (--where)."
        )


@dataclass(frozen=True)
class _EffectSums:
    tally: Tally = field(default_factory=Tally)
    #: By group, (points, effects, means, 2 + terms): the rows, and `Averaging`'s totals.
    totals: Mapping[Key, Floats] = field(default_factory=dict)
    #: For each column whose slope is taken, up to three of its distinct values.
    values: Mapping[str, frozenset[float]] = field(default_factory=dict)


@dataclass(frozen=True)
class _Margins(sums.RecipePass[_EffectSums]):
    effects: Sequence[Effect]
    points: Sequence[Point]

    def start(self) -> _EffectSums:
        return _EffectSums()

    def add(self, summary: _EffectSums, batch: Batch) -> _EffectSums:
        longest = _MOST_DERIVATIVES // _mean_count(self.record) ** 2
        return reduce(self._add_piece, batch.pieces(longest), summary)

    def _add_piece(self, summary: _EffectSums, batch: Batch) -> _EffectSums:
        # A column that `at` replaces would not show its missing values.
        is_clean = not (summary.tally.missing or self.points[0])
        trusted = self.recipe.plain_columns if is_clean else ()
        work = partial(self._sums_of, summary)
        added, _ = on_usable(batch, self.recipe.model, trusted, work, itemgetter(1))
        return self.merge(summary, added)

    def _sums_of(self, summary: _EffectSums, rows: Rows, tally: Tally) -> tuple[_EffectSums, bool]:
        """Those of these rows alone, and whether their linear predictors are finite."""
        if not len(rows):
            return _EffectSums(tally), True
        keys, codes = sums.groups_in(self.recipe, rows)
        self._require_room({*keys, *summary.totals})
        shape = len(keys), len(self.points), len(self.effects), _mean_count(self.record)
        totals = np.empty((*shape, 2 + len(self.record.coefficients)))
        values = self._few_values(rows, summary)
        seen = {name: x | values.get(name, x) for name, x in summary.values.items()}
        many = {name for name, distinct in (values | seen).items() if distinct - {0, 1}}
        for i, given in enumerate(self.points):
            point = {self._variable(name): value for name, value in given.items()}
            averaging = Averaging(self.record, self.recipe, rows, codes, len(keys), point)
            totals[:, i, :, :, 0] = averaging.sizes[:, None, None]
            for j, effect in enumerate(self.effects):
                totals[:, i, j, :, 1:] = (
                    np.nan if effect.is_flag and effect.variable in many else averaging.of(effect)
                )
        # Copies, so that one group does not keep the whole array alive.
        by_group = dict(zip(keys, map(np.copy, totals), strict=True))
        return _EffectSums(tally, by_group, values), averaging.is_finite

    def merge(self, first: _EffectSums, second: _EffectSums) -> _EffectSums:
        self._require_room({*first.totals, *second.totals})
        values = {name: x | first.values.get(name, x) for name, x in second.values.items()}
        totals = sums.merged(first.totals, second.totals)
        return _EffectSums(first.tally.merge(second.tally), totals, {**first.values, **values})

    def _require_room(self, groups: set[Key]) -> None:
        _require_room(self.record, len(self.effects), len(self.points), len(groups))

    def _variable(self, name: str) -> str:
        return name if name in self.recipe.model.sources else variable_named(self.recipe, name)

    def _few_values(self, rows: Rows, so_far: _EffectSums) -> dict[str, frozenset[float]]:
        model = self.recipe.model
        scope = model.scope(rows.columns, len(rows), {})
        return {
            name: _three_of(scope.values(name))
            for name in {
                effect.variable for effect in self.effects if effect.is_flag or not effect.values
            }
            if name in model.sources and model.kind(name) == "number"
            if len(so_far.values.get(name, ())) < 3
        }


def _three_of(column: pa.Array) -> frozenset[float]:
    """Up to three distinct values. Most columns show as many in their first rows."""
    if len(distinct := column[:100].unique().drop_null()) < 3:
        distinct = column.unique().drop_null()
    return frozenset(as_floats(distinct[:3]).tolist())


def averages(
    record: Record,
    effects: Sequence[Effect],
    points: Sequence[Point],
    cautions: Sequence[str],
    asked: LevelComparison,
    recipe: Recipe,
) -> Step[pd.DataFrame]:
    scan = _Margins(record, recipe, effects, points)
    return Step(scan, partial(_table, scan, cautions, asked))


def _table(
    scan: _Margins, cautions: Sequence[str], asked: LevelComparison, summary: _EffectSums
) -> pd.DataFrame:
    summary.tally.require_rows()
    record, model = scan.record, scan.recipe.model
    totals = sums.in_order(scan.recipe, summary.totals)
    groups, means = list(totals), {}
    for k, effect in enumerate(scan.effects):
        if effect.is_flag and summary.values[effect.variable] - {0, 1}:
            if asked.named or all(
                e.is_flag and summary.values[e.variable] - {0, 1} for e in scan.effects
            ):
                raise _has_no_levels(effect.variable)
            continue
        # An effect's rows stand together, within it a label's, and within that a point's.
        block = np.array([group[:, k] for group in totals.values()]).swapaxes(0, 2)
        means[effect] = block[..., 1:] / block[..., :1]
    if asked.compare in ("difference", "ratio"):
        means = between_levels(means, asked.compare)
    if asked.between:
        means, groups = between_groups(means, groups, asked.compare)
    blocks = [_estimates(record, block.reshape(-1, block.shape[-1])) for block in means.values()]
    absorbed, aliased = dict[str, None](), dict[str, None]()
    for effect, block in zip(means, blocks, strict=True):
        if moves_absorbed(model, effect):
            block[:], absorbed[effect.variable] = np.nan, None
        elif np.isnan(block[0]).any():
            aliased[effect.variable] = None
    estimates, errors, subsampling = np.hstack(blocks)
    table = inference.wald_table(inference.degrees(record), estimates, errors, 0.05)
    table["subsampling_error"] = subsampling
    table = exponentiated(table) if asked.compare == "ratio" else table
    outcomes = [(label,) for label in predicted_labels(record.family)] or [()]
    labels = [
        (effect.variable, effect.contrast, *outcome, *point.values(), *group)
        for effect, outcome, point, group in product(means, outcomes, scan.points, groups)
    ]
    names = ["variable", "contrast", *["label"] * bool(predicted_labels(record.family))]
    for name in (*scan.points[0], *(way.text for way in model.groupings)):
        names.append(f"by_{name}" if name in (*names, *table) else name)
    table = pd.concat([pd.DataFrame(labels, columns=names), table], axis=1)
    table.attrs["notes"] = lost_rows(summary.tally)
    of_effects = _cautions(absorbed, aliased, {} if asked.compare else summary.values)
    return cautioned(table, [*cautions, *of_effects, *sums.alike_groups(scan.recipe, totals)])


def _estimates(record: Record, means: Floats) -> Floats:
    """(3, rows) estimates and their two kinds of error, from each beside its gradient."""
    gradients = means[:, 1:][:, np.argsort(record.places)]
    # Only the terms that the effect depends on, which for a factor's contrast may be few.
    used = gradients.any(axis=0) & record.estimable
    block, slopes = np.ix_(used, used), gradients[:, used]

    def variances(square: Floats) -> Floats:
        return np.asarray(np.sum(slopes @ square[block] * slopes, axis=1))

    subsampling = variances(record.subsampling_covariance)
    total = record.unless_negative(variances(record.covariance) + subsampling, variances)
    # An effect that moves with an aliased term is not determined by the table.
    moved = gradients @ record.undetermined.T
    sizes = np.abs(gradients) @ np.abs(record.undetermined.T)
    is_aliased = (np.abs(moved) > 1e-6 * sizes).any(axis=1)
    return np.where(is_aliased, np.nan, [means[:, 0], *np.sqrt(np.abs([total, subsampling]))])


def _cautions(
    absorbed: Iterable[str], aliased: Iterable[str], values: Mapping[str, frozenset[float]]
) -> Iterator[str]:
    for name in absorbed:
        yield (
            f'"{name}" has no margins (NaN), since it is absorbed, and absorbed effects have no '
            "errors. Compare predictions at its values, or move it before the bar in C(...)."
        )
    if names := listing(f'"{name}"' for name in aliased):
        yield f"some margins of {names} are NaN, since they rest on terms that are not estimated."
    for name, distinct in sorted(values.items()):
        if len(distinct) == 2 or distinct <= {0, 1}:
            shown = " and ".join(f"{value:g}" for value in sorted(distinct))
            yield (
                f'"{name}" is only {shown} here, but as a number it gets a slope, which need not '
                f"be the difference between two values. For that, write C({name}) in the formula, "
                'or give compare="difference".'
            )
