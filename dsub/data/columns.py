"""Arrow's many column types, brought down to the few that formulas work with."""

from __future__ import annotations

import pyarrow as pa

from dsub.data.table import Kind

_TYPES = {
    "number": pa.float64(),
    "boolean": pa.bool_(),
    "text": pa.dictionary(pa.int32(), pa.string()),
    "time": pa.timestamp("us"),
    "other": pa.null(),
}
_AS_THEY_ARE = (pa.float64(), pa.int64())


def kind_of(datatype: pa.DataType) -> Kind:
    """What a formula can do with a column. A dictionary is "text" even if it holds numbers."""
    if datatype in _AS_THEY_ARE:
        return "number"
    types = pa.types
    if types.is_dictionary(datatype):
        return "text"
    if types.is_null(datatype):
        return "number"
    if types.is_boolean(datatype):
        return "boolean"
    if types.is_integer(datatype) or types.is_floating(datatype) or types.is_decimal(datatype):
        return "number"
    if types.is_timestamp(datatype) or types.is_date(datatype):
        return "time"
    return "text" if _is_string(datatype) else "other"


def normalise(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One array of integers, float64, booleans, dates, timestamps or dictionary codes.

    Text becomes a dictionary. A NaN stays as it is: formulas treat it as missing.
    """
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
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
        if _is_string(datatype.value_type) and datatype.value_type != pa.string():
            return pa.DictionaryArray.from_arrays(array.indices, array.dictionary.cast(pa.string()))
        return array
    if _is_string(datatype):
        return array.cast(pa.string()).dictionary_encode()
    return array


def decoded(array: pa.Array) -> pa.Array:
    """Values in place of a dictionary's codes."""
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def nulls(kind: Kind, size: int) -> pa.Array:
    """A column of this kind in which every value is missing."""
    return pa.nulls(size, _TYPES[kind])


def _is_string(datatype: pa.DataType) -> bool:
    types = pa.types
    return bool(
        types.is_string(datatype)
        or types.is_large_string(datatype)
        or types.is_string_view(datatype)
    )
