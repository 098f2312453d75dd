"""A fit on a table's rows: batches come in, and sums by group, or by group and bin, go out.

There are few groups, so NumPy adds them up. `Keyed` would have numba loaded, which takes longer
than most of these passes do.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed

from dsub.arrays import Floats, Ints, constant, plain
from dsub.data.table import Request, Schema, Table
from dsub.engine.choice import lazily
from dsub.engine.passes import Pass, Summary
from dsub.engine.steps import Chain, Program, Reads
from dsub.errors import DsubError
from dsub.formula import doubts
from dsub.formula.applying import applied
from dsub.formula.conditions import Where
from dsub.formula.factors.levels import MOST_GROUPS, Key, Levels, combinations_in, ordered
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Rows
from dsub.linalg.design import Design
from dsub.results.record import Record

# Beyond so many cells, bins are widened.
_MOST_CELLS = 2**17
# From so many rows on, a batch goes through compiled loops.
_LONG_BATCH = 200_000


def on_table(
    name: str,
    table: Table,
    recipe: Recipe,
    roles: Mapping[str, str],
    begin: Callable[[Recipe], Chain[Any]],
    **needs: Any,
) -> Delayed:
    """The lazy result of one scan, which `begin` makes of the fit's recipe on this table.

    `roles` are the user's groups and filter, and `needs` go to `applied`. Where the schema is
    known, a missing column is an error at once.
    """
    start = partial(_on_schema, partial(applied, recipe, asked=roles, **needs), begin)
    return scanning(name, table, recipe, roles.get("where"), start)


def _on_schema(recipe_for: Any, begin: Any, schema: Schema) -> Any:
    return begin(recipe_for(schema))


def scanning(
    name: str, table: Table, recipe: Recipe, where: Any, begin: Callable[[Schema], Any]
) -> Delayed:
    """Likewise, where `begin` makes the step from the schema, as it must for several fits."""
    table = restricted(table.direct(), recipe, where)
    if (schema := table.peek()) is not None:
        table = table.narrowed(begin(schema).scan.request.columns)
    return lazily(Program(name, table, partial(_start, begin), Reads(scans=1), by_place=False))


def _start(begin: Any, schema: Schema, _: int) -> Any:
    return begin(schema)


def restricted(table: Table, recipe: Recipe, where: str | None) -> Table:
    """The table, which need not read the rows that fail the filter."""
    if where is None:
        return table
    filter_only = replace(recipe.model.specification, formula="~ 1", roles={"where": where})
    return table.restricted(Where(filter_only))


@dataclass(frozen=True)
class RecipePass(Pass[Summary]):
    """A pass over the columns of a fit's recipe, as it applies to the table."""

    record: Record
    recipe: Recipe

    @property
    def request(self) -> Request:
        return replace(self.recipe.model.request(), most_rows=250_000)


def groups_in(recipe: Recipe, rows: Rows) -> tuple[list[Key], Ints]:
    """The rows' distinct values of `by`, and each row's place among them."""
    scope = recipe.model.scope(rows.columns, len(rows), recipe.states)
    keys, codes = combinations_in(map(scope.groups, recipe.model.groupings), len(rows))
    _require_few(len(keys))
    return keys, codes


def group_filter(ways: Iterable[str], group: Key, columns: Container[str]) -> str:
    """The filter that leaves one group's rows. A way may be the bare name of one of `columns`."""
    names = (f"`{text}`" if text in columns else f"({text})" for text in ways)
    values = (x if isinstance(x, int | float) else str(x) for x in group)
    return " and ".join(f"{name} == {x!r}" for name, x in zip(names, values, strict=True))


def exposure_of(recipe: Recipe, rows: Rows) -> Floats:
    """(rows,) 1 where the model has no exposure."""
    if (exposure := recipe.model.roles.get("exposure")) is None:
        return constant(1.0, len(rows))
    return recipe.model.scope(rows.columns, len(rows), {}).numbers(exposure)[0]


def totals_by(codes: Ints, count: int, columns: Iterable[Floats]) -> Floats:
    """(groups, columns) the sums of each column, by the rows' codes."""
    if count == 1:
        return np.array([[column.sum() for column in columns]])
    return np.array([np.bincount(codes, column, count) for column in columns], float).T


def predictors(design: Design, coefficients: Floats, offset: Floats) -> Floats:
    """The linear predictors. Only a long batch is worth the time to load compiled code."""
    if design.size < _LONG_BATCH:
        return design.times(coefficients) + offset
    from dsub.linalg.moments import linear_predictor

    return linear_predictor(design, coefficients, offset)


def merged(first: Mapping[Key, Any], second: Mapping[Key, Any]) -> dict[Key, Any]:
    _require_few(len(first.keys() | second.keys()))
    return {
        **first,
        **{key: first[key] + sums if key in first else sums for key, sums in second.items()},
    }


def _require_few(groups: int) -> None:
    if groups > MOST_GROUPS:
        raise DsubError(
            f"by, or a plot's variable, makes over {MOST_GROUPS:,} groups, which is the limit.\n"
            "Group a number by bands, as in cut(age, [25, 40]), or take fewer rows with where=."
        )


def alike_groups(recipe: Recipe, keys: Iterable[Key]) -> list[str]:
    """Warnings of groups that are spelt nearly alike."""
    ways = zip(recipe.model.groupings, zip(*keys, strict=True), strict=False)
    return [warning for way, values in ways for warning in doubts.alike(way.text, values)]


def in_order(recipe: Recipe, sums: Mapping[Key, Any]) -> dict[Key, Any]:
    """The sums by the groups' levels, sorted. A text file may spell a level in two ways."""
    model, levels = recipe.model, []
    for way, values in zip(model.groupings, zip(*sums, strict=True), strict=False):
        stored = model.schema.orders.get(model.sources.get(way.column or "", ""))
        order = getattr(
            getattr(way.tree, "cut", None), "names", recipe.levels.get(way.text, stored)
        )
        levels.append(Levels(ordered(set(values), order, model.is_textual(way))))
    placed: dict[Key, Any] = {}
    for key, total in sums.items():
        places = tuple(map(Levels.place, levels, key))
        placed[places] = placed[places] + total if places in placed else total
    return {tuple(map(Levels.__getitem__, levels, at)): placed[at] for at in sorted(placed)}  # type: ignore[arg-type]


@dataclass(frozen=True)
class Bins:
    """Sums by group and by the value of a number. They are exact until there are many values.

    The values are then rounded down to multiples of a power of 2, so that any bins merge.
    """

    keys: Sequence[Key] = ()
    #: "group", the place among `keys`; "value"; and the sums.
    table: pa.Table | None = field(default=None)
    width: float = 0.0

    def with_rows(
        self, keys: Sequence[Key], codes: Ints, values: Floats, sums: Mapping[str, Floats]
    ) -> Bins:
        width, most = self.width, _most_cells(len(keys))
        # To sort the values is much quicker than to find by hashing that they are too many.
        if not width and len(values) > most and len(distinct := np.unique(values)) > most:
            width = _fine_width(distinct)
        return self.merge(Bins(keys, pa.table({"group": codes, "value": values, **sums}), width))

    def merge(self, other: Bins) -> Bins:
        places = {key: place for place, key in enumerate(dict.fromkeys([*self.keys, *other.keys]))}
        if other.table is None:
            return self
        _require_few(len(places))
        table, moved = other.table, np.array([places[key] for key in other.keys])
        if (moved != np.arange(len(moved))).any():
            table = table.set_column(0, "group", pa.array(moved[table["group"].to_numpy()]))
        tables = [table] if self.table is None else [self.table, table]
        width = max(self.width, other.width)
        while len(table := _added_up(tables, len(places), width)) > _most_cells(len(places)):
            tables, width = [table], max(2 * width, _fine_width(table["value"].to_numpy()))
        return Bins(list(places), table, width)

    def frame(self) -> pd.DataFrame:
        assert self.table is not None
        return self.table.to_pandas().sort_values(["group", "value"], ignore_index=True)


def _most_cells(groups: int) -> int:
    return max(_MOST_CELLS, 256 * groups)


def _fine_width(values: Floats) -> float:
    """By the quartiles, since a few far values need no fine bins."""
    low, high = np.quantile(values, [0.25, 0.75])
    return 2.0 ** math.floor(math.log2((high - low) / 2**12 + 1e-300))


def _added_up(tables: list[pa.Table], count: int, width: float) -> pa.Table:
    """The sums of so many groups, by bins of this width."""
    pieces = [[column.to_numpy() for column in table.columns] for table in tables]
    names, rows = tables[0].column_names, sum(map(len, tables))
    if width and rows >= _LONG_BATCH:
        ends = np.floor(np.array([(x.min(), x.max()) for _, x, *_ in pieces]) * (1 / width))
        if count * (bins := float(ends.max()) - float(low := ends.min()) + 1) < rows:
            from dsub.results.predict.bin_kernel import add_to_bins

            grid = np.zeros((count, int(bins), len(names) - 1))
            for groups, values, *sums in pieces:
                numbers = plain(values), 1 / width, low, tuple(map(plain, sums))
                add_to_bins(plain(groups, np.int64), *numbers, grid)
            groups, places = np.nonzero(grid[..., -1])
            totals = (grid[groups, places, k] for k in range(len(names) - 2))
            return pa.table([groups, (low + places) * width, *totals], names)
    return _in_numpy(names, width, *map(np.concatenate, zip(*pieces, strict=True)))


def _in_numpy(
    names: list[str], width: float, groups: Any, values: Floats, *sums: Floats
) -> pa.Table:
    """Not by Arrow's own grouping, whose hash crowds the multiples of a power of 2 together."""
    cells, values = _binned(values, width)
    if count := groups.max(initial=0):
        cells = groups * len(values) + cells
    places: Any
    if (count + 1) * len(values) > len(cells):
        (cells, places), filled = pd.factorize(cells), np.s_[:]
    else:
        places = filled = np.flatnonzero(np.bincount(cells))  # type: ignore[assignment]
    totals = (np.bincount(cells, column)[filled] for column in sums)
    keys = places // len(values), values[places % len(values)]
    return pa.table([*keys, *totals], names)


@np.errstate(invalid="ignore")
def _binned(values: Floats, width: float) -> tuple[Ints, Floats]:
    """Each value's bin, and the bins' values. Bins that lie close together need no hashing."""
    if width:
        steps = np.floor(values * (1 / width))
        if (count := steps.max() - (low := steps.min())) < len(values):
            return (steps - low).astype(np.intp), (low + np.arange(count + 1)) * width
        values = steps * width
    return pd.factorize(values, False, False)  # type: ignore[no-any-return]
