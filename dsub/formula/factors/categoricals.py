"""Rows for the user, whose categoricals list their levels in the model's order.

statsmodels and R take a categorical's first level as the reference, and would otherwise take
whichever level a file happened to store first.
"""

from __future__ import annotations

from collections.abc import Mapping

import pyarrow as pa
import pyarrow.compute as pc

from dsub.data.columns import decoded
from dsub.formula.factors.levels import Levels, as_level, ordered
from dsub.formula.model import Model


def with_ordered_levels(table: pa.Table, model: Model, levels: Mapping[str, Levels]) -> pa.Table:
    """A categorical that is no factor of the model keeps a declared order, or is sorted."""
    factors = {
        model.sources[expression.column]: levels[expression.text]
        for expression in model.modelled()
        if expression.column and expression.text in levels
    }
    for number, name in enumerate(table.column_names):
        column, known = table[name].combine_chunks(), factors.get(name)
        is_categorical = pa.types.is_dictionary(column.type)
        is_ordered = is_categorical and column.type.ordered
        if known is None and (is_ordered or not is_categorical):
            continue
        present = decoded(column).drop_null().unique()
        values = list(map(as_level, present.to_pylist()))
        known = known or Levels(ordered(values, None, model.schema.is_spelt(name)))
        order = sorted(range(len(values)), key=lambda k: known.place(values[k]) % (len(known) + 1))
        # Plain values whose sorted order is the model's need no categorical.
        if is_categorical or [values[k] for k in order] != sorted(values):
            present = present.take(pa.array(order, pa.int64()))
            codes = pc.index_in(decoded(column), present)
            column = pa.DictionaryArray.from_arrays(codes, present, ordered=is_ordered)
            table = table.set_column(number, name, column)
    return table
