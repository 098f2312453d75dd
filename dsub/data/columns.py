"""Arrow's many column types, brought down to the few that formulas work with."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dsub.data.numbers import as_digits, as_printed, from_digits, is_long
from dsub.data.table import Kind, Request
from dsub.data.times import in_one_type, is_time, zone_of

_TYPES = {
    "number": pa.float64(),
    "boolean": pa.bool_(),
    "text": pa.dictionary(pa.int32(), pa.string()),
    "time": pa.timestamp("us"),
    "duration": pa.duration("us"),
    "other": pa.null(),
}
_AS_THEY_ARE = (pa.float64(), pa.int64())
_VIEW = pa.binary_view()
_SHORT_FLOATS = (pa.float32(), pa.float16())


def kind_of(datatype: pa.DataType) -> Kind:
    """What a formula can do with a column. A dictionary is "text" even if it holds numbers."""
    if datatype in _AS_THEY_ARE:
        return "number"
    types = pa.types
    if types.is_dictionary(datatype):
        return "text"
    if types.is_run_end_encoded(datatype):
        return kind_of(datatype.value_type)
    if types.is_null(datatype):
        return "number"
    if types.is_boolean(datatype):
        return "boolean"
    if types.is_integer(datatype) or types.is_floating(datatype) or types.is_decimal(datatype):
        return "number"
    if types.is_timestamp(datatype) or types.is_date(datatype):
        return "time"
    if types.is_duration(datatype):
        return "duration"
    return "text" if _is_string(datatype) else "other"


def normalise(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One array of integers, float64, booleans, times, durations or dictionary codes.

    Text becomes a dictionary. A NaN stays as it is: formulas treat it as missing.
    """
    array = _as_one(array)
    datatype = array.type
    if datatype in _AS_THEY_ARE:
        return array
    if pa.types.is_null(datatype):
        return nulls("number", len(array))
    if pa.types.is_decimal(datatype):
        # Arrow's direct cast can miss the nearest float, and then `price == 0.3` is false.
        return array.cast(pa.string()).cast(pa.float64())
    if pa.types.is_floating(datatype) and datatype != pa.float64():
        return array.cast(pa.float64())
    if pa.types.is_dictionary(datatype):
        values = _categories(array.dictionary)
        if values.type == datatype.value_type:
            return array
        return pa.DictionaryArray.from_arrays(array.indices, values, ordered=datatype.ordered)
    if _is_string(datatype):
        return array.cast(pa.string()).dictionary_encode()
    if (zone := zone_of(datatype)) and zone != datatype.tz:
        return array.view(pa.timestamp(datatype.unit, zone))
    if pa.types.is_run_end_encoded(datatype):
        return normalise(pc.run_end_decode(array))
    return array.cast(_plain(datatype)) if datatype.num_fields or datatype == _VIEW else array


def _as_one(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    if (wide := with_wide_codes(array.type)) is not None:
        array = array.cast(wide)
    if isinstance(array, pa.ChunkedArray):
        return array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    return array


def with_wide_codes(datatype: pa.DataType) -> pa.DataType | None:
    """For a dictionary with narrow codes: batches together may have more levels than they count."""
    if pa.types.is_dictionary(datatype) and datatype.index_type.bit_width < 32:
        return pa.dictionary(pa.int32(), datatype.value_type, datatype.ordered)
    return None


def _plain(datatype: pa.DataType) -> pa.DataType:
    """Without views, of which Arrow takes no rows, or fixed bytes, which pandas cannot nest."""
    types = pa.types
    if types.is_struct(datatype):
        return pa.struct([field.with_type(_plain(field.type)) for field in datatype])
    if (
        types.is_list(datatype)
        or types.is_large_list(datatype)
        or types.is_fixed_size_list(datatype)
    ):
        inner = _plain(datatype.value_type)
        return datatype if inner == datatype.value_type else pa.large_list(inner)
    if datatype == _VIEW or types.is_fixed_size_binary(datatype):
        return pa.large_binary()
    return pa.large_string() if types.is_string_view(datatype) else datatype


def _categories(values: pa.Array) -> pa.Array:
    if getattr(values.type, "extension_name", None) == "pandas.interval":
        return pa.array(list(map(str, values.to_pandas())), pa.string())
    if pa.types.is_timestamp(values.type):
        return normalise(values)
    return values.cast(pa.string()) if _is_string(values.type) else values


def as_requested(array: pa.Array | pa.ChunkedArray, name: str, request: Request) -> pa.Array:
    """`normalise`, but with every digit of a column that the request takes as labels or exactly."""
    schema = request.schema
    is_plain = type(array) is pa.DoubleArray and name not in request.labels
    if is_plain and name not in schema.categoricals:  # the usual case, on the scan's hot path
        return array
    array = _as_one(array)
    if name in schema.categoricals and kind_of(array.type) != "text":
        array = array.dictionary_encode()
    datatype = array.type
    is_coded = pa.types.is_dictionary(datatype)
    if name in request.exact and datatype in _SHORT_FLOATS:
        array = as_printed(array)
    elif name in request.exact and is_coded and datatype.value_type in _SHORT_FLOATS:
        values = as_printed(array.dictionary)
        array = pa.DictionaryArray.from_arrays(array.indices, values, ordered=datatype.ordered)
    if name in request.labels and (
        name in schema.spelt or (is_long(datatype) and schema.kinds[name] == "text")
    ):
        array = as_digits(array)
    elif name in request.exact and pa.types.is_decimal(datatype) and datatype.scale == 0:
        array = from_digits(as_digits(array))
    return normalise(array)


def concatenated(tables: Sequence[pa.Table]) -> pa.Table:
    """Tables as one. A column's type may differ between them, as files' types do."""
    if all(table.schema.equals(tables[0].schema) for table in tables[1:]):
        return pa.concat_tables(tables)
    tables = list(tables)
    for place, field in enumerate(tables[0].schema):
        columns = [table.column(place) for table in tables]
        if len({c.type for c in columns}) > 1 and all(is_time(c.type) for c in columns):
            for k, times in enumerate(in_one_type([c.combine_chunks() for c in columns])):
                tables[k] = tables[k].set_column(place, field.name, times)
    return pa.concat_tables(tables, promote_options="permissive")


def common_order(orders: Iterable[Sequence[Any]]) -> tuple[Any, ...]:
    """The one order that has all the others in it; empty if there is none."""
    lists = list(map(list, orders))
    longest = max(lists, key=len, default=[])
    agree = all(levels == list(filter(set(levels).__contains__, longest)) for levels in lists)
    return tuple(longest) if agree else ()


def in_order(values: pa.Array, order: Sequence[Any]) -> pa.Array:
    """As an ordered categorical, in which values that the order lacks come last."""
    levels = pa.concat_arrays([pa.array(order).cast(values.type), values.drop_null()]).unique()
    return pa.DictionaryArray.from_arrays(pc.index_in(values, levels), levels, ordered=True)


def pandas_categoricals(schema: pa.Schema) -> dict[str, bool]:
    """The columns that pandas noted as categoricals, and whether each was ordered."""
    with suppress(AttributeError, KeyError, TypeError, ValueError):  # none, or another's notes
        return {
            str(column["name"]): bool(column["metadata"]["ordered"])
            for column in schema.pandas_metadata["columns"]
            if column["pandas_type"] == "categorical"
        }
    return {}


def decoded(array: pa.Array) -> pa.Array:
    """Values in place of a dictionary's codes."""
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def nulls(kind: Kind, size: int) -> pa.Array:
    """A column of this kind in which every value is missing."""
    return pa.nulls(size, _TYPES[kind])


def _is_string(datatype: pa.DataType) -> bool:
    return datatype in (pa.string(), pa.large_string(), pa.string_view())
