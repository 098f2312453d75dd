"""A `Predictor` and a table go in, and a prediction for each row comes out.

They come at once for a frame in memory, and lazily for anything else.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from dask.delayed import delayed

from dsub.data.columns import concatenated, decoded, normalise
from dsub.data.files.manifest import FileTable
from dsub.data.frames.dask_frames import DaskTable
from dsub.data.frames.in_memory import (
    ArrowTable,
    FramePart,
    PandasTable,
    pandas_columns,
    pandas_schema,
)
from dsub.data.frames.queries import QueryTable
from dsub.data.numbers import FLOAT_DIGITS, as_printed
from dsub.data.options import Csv
from dsub.data.sources import open_table
from dsub.data.table import Batch, Part, Request, Schema, Table
from dsub.engine.threads import single_threaded
from dsub.errors import DsubError, DsubWarning, escaped
from dsub.results.predict.predictor import Predictor


def predict(
    predictor: Predictor,
    data: Any,
    keep: str | Sequence[str] | None,
    csv: Csv | None,
    storage_options: Mapping[str, Any] | None,
) -> Any:
    names, table = _kept(keep, predictor), open_table(data, csv, storage_options)
    if table.spark is not None:
        from dsub.results.predict.on_spark import predict_on_spark

        return predict_on_spark(predictor, table, names)
    frame = _predict(predictor, table, names)
    return frame[predictor.names[0]] if keep is None and len(predictor.names) == 1 else frame


def _kept(keep: Any, predictor: Predictor) -> list[str]:
    if keep is None:
        return []
    names = list(dict.fromkeys(map(str, keep if pd.api.types.is_list_like(keep) else [keep])))
    for name in names:
        if name in predictor.names:
            raise DsubError(
                f'cannot keep "{name}", since the result has a column of that name. '
                "Rename it, or leave it out."
            )
    return names


def _predict(predictor: Predictor, table: Table, keep: list[str]) -> Any:
    # Where the schema is known, a missing column is an error at once.
    if (schema := table.peek()) is not None:
        needed = predictor.recipe(schema).model.request().columns
        table = table.narrowed(list(dict.fromkeys([*needed, *map(schema.find, keep)])))
    if isinstance(table, PandasTable):
        return _for_frame(table.source, predictor, keep)
    if isinstance(table, DaskTable):
        meta = _for_frame(table.source._meta, predictor, keep)
        held = delayed(predictor, traverse=False)
        return table.source.map_partitions(_for_frame, held, keep, meta=meta)
    kept = _types(table, keep)
    if isinstance(table, ArrowTable):
        return _for_part(FramePart(table.source), table.peek(), predictor, kept)

    import dask.dataframe as dd

    shared = delayed(table.describer())(), delayed(predictor, traverse=False)
    pieces = [
        delayed(_for_part)(delayed(part, traverse=False), *shared, kept) for part in table.parts()
    ]
    meta = _joined(predictor, [], kept.empty_table())
    return dd.from_delayed(pieces, meta=meta, prefix="dsub-predict", verify_meta=False)


def _types(table: Table, keep: list[str]) -> pa.Schema:
    """The types of the kept columns, as far as they are known before a row is read."""
    stored = pa.schema([])
    if isinstance(table, QueryTable):
        stored = table.source.types
    elif not isinstance(table, FileTable):
        stored = table.source.schema  # type: ignore[attr-defined]
    elif keep:
        stored = table.format.types(table.files[0])
    schema = (table.peek() if keep else None) or Schema({})
    codes = schema.spelt | schema.padded
    kinds = {name: kind for name, kind in schema.kinds.items() if name not in codes}
    # The others are a folder's key, or the columns of a text file.
    keys = {"number": pa.int64(), "boolean": pa.bool_(), "time": pa.timestamp("us")}
    types = {name: keys.get(kinds.get(name, "text"), pa.string()) for name in keep}
    for name in set(keep) & set(stored.names):
        datatype = stored.field(name).type
        as_read = decoded(normalise(pa.nulls(0, datatype))).type
        is_restored = pa.types.is_decimal(datatype) or datatype == pa.float32()
        types[name] = datatype if is_restored else as_read
    return pa.schema(types)


def _for_frame(frame: pd.DataFrame, predictor: Predictor, keep: list[str]) -> pd.DataFrame:
    schema = pandas_schema(frame)
    predicted, kept = (
        _for_part(FramePart(frame), schema, predictor, pa.schema([])),
        pandas_columns(frame, keep),
    )
    kept = kept if predictor.where is None else kept.iloc[predicted.index]
    return pd.concat([kept.set_axis(predicted.index), predicted], axis=1).set_axis(kept.index)


def _for_part(part: Part, schema: Schema, predictor: Predictor, kept: pa.Schema) -> pd.DataFrame:
    recipe = predictor.recipe(schema)
    keep = [recipe.model.schema.find(name) for name in kept.names]
    values, tables, notes = [], [], set[str]()
    places, read = [np.empty(0, int)], 0
    with single_threaded():
        for batch, written in _read(part, recipe.model.request(), keep):
            predicted, cautions = predictor.values(recipe, batch)
            for caution in cautions - notes:
                warnings.warn(escaped(caution), DsubWarning, stacklevel=2)
            carried = [written.columns[name] for name in keep]
            if (passing := predictor.passing(recipe, batch)) is not None:
                predicted, carried = predicted[:, passing], [x.take(passing) for x in carried]
                places, read = [*places, read + passing], read + batch.size
            values.append(predicted)
            columns = map(_restored, carried, kept)
            tables.append(pa.table(list(columns), kept.names))
            notes |= batch.notes | cautions
    table = concatenated(tables or [kept.empty_table()])
    frame = _joined(predictor, values, table)
    if predictor.where is not None:
        frame.index = pd.Index(np.concatenate(places))
    if notes:
        frame.attrs["notes"] = sorted(notes)
    return frame


def _read(part: Part, request: Request, keep: list[str]) -> Iterator[tuple[Batch, Batch]]:
    """Each batch for the model, and the same rows with the kept columns as they are written."""
    labels = frozenset(keep)
    schema = request.schema.as_written(keep)
    shared = labels.intersection(request.columns)
    if (schema.textual and shared - request.labels) or shared & schema.spelt:
        # A column that is needed both as numbers and as text is parsed twice.
        as_text = Request(schema, tuple(keep), labels)
        return zip(part.read(request), part.read(as_text), strict=True)
    columns = tuple(dict.fromkeys([*request.columns, *keep]))
    if not columns and not request.schema.textual:  # Polars gives no rows for no columns
        columns = tuple(request.schema.kinds)[:1]
    batches = part.read(
        replace(request, schema=schema, columns=columns, labels=request.labels | labels)
    )
    return ((batch, batch) for batch in batches)


def _restored(column: pa.Array, stored: pa.Field) -> pa.Array:
    """Undo what the readers do to a column for the sake of formulas."""
    if column.null_count == len(column):
        return pa.nulls(len(column), stored.type)
    column = decoded(column)
    if stored.type == pa.float32():
        # The column stays long if another file has values that float32 cannot hold.
        short = column.cast(stored.type, safe=False)
        lost = pc.and_(pc.not_equal(column, short), pc.not_equal(column, as_printed(short)))
        return column if pc.and_not(lost, pc.is_nan(short)).true_count else short
    if not pa.types.is_decimal(stored.type):
        return column
    most = 10.0 ** (FLOAT_DIGITS - stored.type.scale)
    if not pa.types.is_floating(column.type) or pc.max(pc.abs(column)).as_py() < most:
        with suppress(pa.ArrowInvalid):
            return column.cast(pa.string()).cast(stored.type)
    raise DsubError(
        f'cannot keep "{stored.name}" exactly, since it holds more digits than its type in the '
        "first file.\nWrite it with one type in all files, or store it as text."
    )


def _joined(predictor: Predictor, values: list[Any], kept: pa.Table) -> pd.DataFrame:
    stacked = np.hstack([np.empty((len(predictor.names), 0)), *values])
    # Arrow's types, since NumPy's would turn whole ids into floats beside one missing value.
    columns = {name: pd.arrays.ArrowExtensionArray(kept[name]) for name in kept.column_names}
    return pd.DataFrame(columns | dict(zip(predictor.names, stacked, strict=True)), copy=False)
