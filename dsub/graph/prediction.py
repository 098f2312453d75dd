"""Predictions: at once for a frame in memory, lazily for anything else."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from dask.delayed import delayed

from dsub.data.frames import ArrowTable, FramePart, PandasTable, pandas_schema
from dsub.data.options import Csv
from dsub.data.sources import is_a, open_table
from dsub.data.table import Part, Schema
from dsub.formula.rows import usable
from dsub.results.record import Record

_NAME = "prediction"


def predict(
    record: Record, data: Any, csv: Csv | None, storage_options: Mapping[str, Any] | None
) -> Any:
    table = open_table(data, csv, storage_options)
    schema = table.peek()
    if schema is not None:  # a missing column is an error at once, for lazy input too
        table = table.narrowed(record.recipe.for_prediction(schema).model.request().columns)
    if isinstance(table, PandasTable):
        return _for_frame(table.source, record)
    if isinstance(table, ArrowTable):
        return _for_part(FramePart(table.source), table.peek(), record)

    import dask.dataframe as dd

    if is_a(data, "dask.dataframe", "DataFrame"):
        return table.source.map_partitions(_for_frame, record, meta=(_NAME, "f8"))  # type: ignore[attr-defined]
    lazy_schema = delayed(table.describer())()
    held = delayed(record, traverse=False)
    pieces = [
        delayed(_for_part)(delayed(part, traverse=False), lazy_schema, held)
        for part in table.parts()
    ]
    return dd.from_delayed(pieces, meta=(_NAME, "f8"), prefix="dsub-predict")


def _for_frame(frame: pd.DataFrame, record: Record) -> pd.Series:
    return _for_part(FramePart(frame), pandas_schema(frame), record).set_axis(frame.index)


def _for_part(part: Part, schema: Schema, record: Record) -> pd.Series:
    recipe = record.recipe.for_prediction(schema)
    coefficients = record.coefficients[recipe.places]
    means = [np.empty(0)]
    for batch in part.read(recipe.model.request()):
        rows, _ = usable(batch, recipe.model)
        eta = recipe.design(rows, recipe.codes(rows)).times(coefficients) + recipe.offset(rows)
        means.append(np.full(batch.size, np.nan))
        means[-1][rows.index] = record.family.mean(eta)
    return pd.Series(np.concatenate(means), name=_NAME)
