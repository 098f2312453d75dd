"""The covariates' region: the box of their ranges, crossed with every level of each factor."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats, Ints
from dsub.data.columns import normalise
from dsub.data.times import is_time, zone_of
from dsub.formula.block import Block
from dsub.formula.expressions.evaluate import as_floats
from dsub.formula.expressions.expression import function_name
from dsub.formula.rows import Rows
from dsub.linalg.design import Design
from dsub.selection.designs.criteria import Criterion
from dsub.selection.designs.grid import Optimum, optimum
from dsub.selection.passes.overview import Overview
from dsub.selection.passes.points import LocalModel, Points

_GRID_POINTS = 50_000


@dataclass(frozen=True)
class Region:
    """A grid. A place on it has an index for each of `columns`, then one for each factor."""

    overview: Overview
    #: The values on each column's axis. Numbers are in order.
    columns: Mapping[str, pa.Array]

    @classmethod
    def of(cls, overview: Overview) -> Region:
        sample, values = overview.sample().rows.columns, overview.spread.values
        count = int(np.clip(_GRID_POINTS ** (1 / max(len(values), 1)), 21, 1001)) | 1
        return cls(overview, {name: _axis(values[name], sample[name], count) for name in values})

    @property
    def shape(self) -> list[int]:
        recipe = self.overview.local.recipe
        return [*map(len, self.columns.values()), *map(len, recipe.levels.values())]

    def scaled(self) -> Points:
        """The design matrix that the covariates would give if each ran from −1 to 1.

        A term that is no product of powers, such as log(x), is itself put on −1…1. So is every
        term of a model that a shift of the covariates would turn into another, such as `x:z`.
        """
        by_range, recipe = self.overview.by_range(), self.overview.local.recipe
        plain = LocalModel(recipe, by_range.local.family)
        ranged, terms = replace(by_range, local=plain), len(recipe.names)
        raw = Points(plain, np.zeros(terms), np.eye(terms))
        free = self._scalable()
        unit = replace(self, columns={**self.columns, **{n: _unit(self.columns[n]) for n in free}})

        places = self._probes()
        stirred = places.copy()
        others = [axis for axis, name in enumerate(self.columns) if name not in free]
        stirred[:, others] = np.roll(places[:, others], 1, axis=0)
        given, wanted = self.points(ranged, places), unit.points(raw, places, roles=False)
        defined = given.any(axis=1)
        by_others = (wanted != unit.points(raw, stirred, roles=False))[defined].any(axis=0)
        wanted[:, by_others] = given[:, by_others]
        change, _, rank, _ = np.linalg.lstsq(given[defined], wanted[defined])
        if rank < terms or np.abs(given @ change - wanted)[defined].max() > 1e-6:
            return by_range
        return by_range.times(np.where(np.abs(change) > 1e-12, change, 0.0))

    def _scalable(self) -> set[str]:
        """The numeric columns that enter the model only as products of powers."""
        recipe = self.overview.local.recipe
        factors = [f for text, f in recipe.model.factors.items() if text not in recipe.levels]
        numeric = {name for name, axis in self.columns.items() if axis.type == pa.float64()}
        others = {name for f in factors if not _is_monomial(f.tree) for name in f.columns}
        return (numeric - others) & {name for factor in factors for name in factor.columns}

    def reduced(self, points: Points) -> Region:
        """Sensitivity is convex along an axis on which points are affine, so its ends will do."""
        places, columns = self._probes(), dict(self.columns)
        inner = self.points(points, places)
        for axis, (name, values) in enumerate(self.columns.items()):
            if values.type == pa.float64() and len(values) > 2:
                ends = np.repeat(places[None], 2, axis=0)
                ends[0, :, axis], ends[1, :, axis] = 0, len(values) - 1
                low, high = (self.points(points, end) for end in ends)
                shares = (_unit(values).to_numpy()[places[:, [axis]]] + 1) / 2
                if np.abs(low + shares * (high - low) - inner).max() < 1e-9 * np.abs(inner).max():
                    columns[name] = values.take([0, len(values) - 1])
        return replace(self, columns=columns)

    def optimum(self, points: Points, criterion: Criterion) -> Optimum:
        known = self.overview.information(points)
        return optimum(lambda places: self.points(points, places), self.shape, criterion, known)

    @np.errstate(all="ignore")
    def points(self, points: Points, places: Ints, *, roles: bool = True) -> Floats:
        """(places, terms). A place where the model is undefined gives 0, and no information."""
        recipe = points.local.recipe
        model, axes = recipe.model, np.ascontiguousarray(places.T)
        columns = {
            name: c.take(at) for (name, c), at in zip(self.columns.items(), axes, strict=False)
        }
        scope = model.scope(columns, len(places), recipe.states)
        defined = np.ones(len(places), bool)
        for expression in [*model.factors.values(), *(model.roles.values() if roles else ())]:
            is_computed = not expression.column and expression.text not in recipe.levels
            if is_computed and expression is not model.roles.get("where"):
                defined &= np.isfinite(scope.numbers(expression)).all(axis=0)
        rows = Rows(columns, np.arange(len(places)), "place {}".format, frozenset(columns))
        codes = dict(zip(recipe.levels, axes[len(columns) :, defined], strict=True))
        at_places = np.zeros((len(places), len(recipe.names)))
        at_places[defined] = points.of(
            _Placed(recipe, rows.where(defined), given=codes), checked=False
        )
        at_places[~np.isfinite(at_places).all(axis=1)] = 0
        return at_places

    def _probes(self) -> Ints:
        count = 200 + 20 * len(self.overview.local.recipe.names)
        return np.random.default_rng(0).integers(0, self.shape, (count, len(self.shape)))


@dataclass(frozen=True, kw_only=True)
class _Placed(Block):
    """Rows whose factors are given by their codes."""

    given: dict[str, Ints]

    @property
    def design(self) -> Design:
        return self.recipe.design(self.rows, self.given)


def _axis(ends_or_labels: frozenset[object], sample: pa.Array, count: int) -> pa.Array:
    values = pa.array(sorted(ends_or_labels))  # type: ignore[type-var]
    if is_time(sample.type):
        values = values.view(pa.timestamp("us", zone_of(sample.type)))
    if pa.types.is_temporal(values.type):
        datatype = pa.timestamp("us") if pa.types.is_date(values.type) else values.type
        ends = values.cast(datatype).cast(pa.int64()).to_numpy()
        ticks = np.linspace(ends[0], ends[-1], count)
        return pa.array(np.unique(ticks.astype(np.int64))).cast(datatype)
    if not (pa.types.is_floating(values.type) or pa.types.is_integer(values.type)):
        return normalise(values)
    low, high = as_floats(values)[[0, -1]]
    if np.isin(as_floats(sample), [low, high]).all():
        return pa.array(np.unique([low, high]))
    grid = np.linspace(low, high, count)
    # Over so wide a range, equal steps are too coarse for the column's logarithm.
    if low >= 0 and high > 100 * low:
        least = low or min(1.0, high / 1000)
        grid = np.union1d(grid, np.geomspace(least, high, count // 2)[:-1])
    return pa.array(grid)


def _unit(axis: pa.Array) -> pa.Array:
    values = axis.to_numpy()
    return pa.array(2 * (values - values[0]) / (np.ptp(values) or 1.0) - 1)


def _is_monomial(node: ast.expr) -> bool:
    match node:
        case ast.BinOp(left, ast.Mult(), right):
            return _is_monomial(left) and _is_monomial(right)
        case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))):
            return power > 0 and _is_monomial(left)
        case ast.Call(args=[inner]) if type(node) is ast.Call:
            return function_name(node) in ("I", "square") and _is_monomial(inner)
    return isinstance(node, ast.Name)
