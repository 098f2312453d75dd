"""Columns that are copied beside a result, such as an id. They keep their types and spelling."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from dsub.data.columns import decoded, normalise
from dsub.data.numbers import FLOAT_DIGITS, as_printed
from dsub.data.table import Batch, Part, Request, Schema, Table
from dsub.errors import DsubError


def kept_types(table: Table, keep: list[str]) -> pa.Schema:
    """The types of the kept columns, as far as they are known before a row is read."""
    stored = table.types() if keep else pa.schema([])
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


def read_with(part: Part, request: Request, keep: list[str]) -> Iterator[tuple[Batch, Batch]]:
    """Each batch as requested, and the same rows with the kept columns as they are written."""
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


def restored(column: pa.Array, stored: pa.Field) -> pa.Array:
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
