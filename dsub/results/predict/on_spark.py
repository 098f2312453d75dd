"""A `Predictor` and a Spark DataFrame go in, and a lazy Spark DataFrame comes out."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark.sql.types import DoubleType, StructField, StructType

from dsub.data.frames.in_memory import FramePart
from dsub.data.spark.frames import SparkTable
from dsub.data.spark.parts import gathered, partition_number
from dsub.data.table import Table
from dsub.engine.spark_jobs import mapped
from dsub.errors import DsubWarning, escaped
from dsub.formula.conditions import Where
from dsub.formula.recipe import Recipe
from dsub.results.predict.predictor import Predictor


def predict_on_spark(predictor: Predictor, table: Table, keep: Sequence[str]) -> Any:
    assert isinstance(table, SparkTable)
    recipe, keep = predictor.recipe(table.peek()), list(map(table.peek().find, keep))
    if predictor.where is not None:
        own = replace(recipe.model.specification, formula="~ 1", roles={"where": predictor.where})
        table = table.restricted(Where(own))
    columns = list(dict.fromkeys([*keep, *recipe.model.request().columns]))
    frame = table.selected(columns)
    types = [field.dataType for field in frame.schema.fields[: len(keep)]]
    types += [DoubleType()] * len(predictor.names)
    schema = StructType([StructField(f"c{k}", datatype) for k, datatype in enumerate(types)])
    function = partial(_predicted, predictor, recipe, columns, keep)
    return mapped(frame, function, schema).toDF(*keep, *predictor.names)


def _predicted(
    predictor: Predictor,
    recipe: Recipe,
    columns: Sequence[str],
    keep: Sequence[str],
    batches: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    request, number, first = recipe.model.request(), partition_number(), 0
    for rows in gathered(batches, columns, request.batch_rows):
        for batch in FramePart(rows, first, number, f"partition {number}, ").read(request):
            values, cautions = predictor.values(recipe, batch)
            for caution in cautions:
                warnings.warn(escaped(caution), DsubWarning, stacklevel=2)
            arrays = [rows[name].slice(batch.first - first, batch.size) for name in keep]
            arrays += [pa.array(own, from_pandas=True) for own in values]
            table = pa.table(arrays, [f"c{k}" for k in range(len(arrays))])
            passing = predictor.passing(recipe, batch)
            yield from (table if passing is None else table.take(passing)).to_batches()
        first += len(rows)
