"""Polars frames as Arrow tables."""

from __future__ import annotations

from typing import Any

import pyarrow as pa


def to_arrow(frame: Any) -> pa.Table:
    """Arrow has no 128-bit integers. They become decimals, or text inside lists and structs."""
    import polars

    wide = {name: dtype for name, dtype in frame.schema.items() if "Int128" in str(dtype)}
    texts = frame.cast({name: _with_text(dtype) for name, dtype in wide.items()}) if wide else frame
    table = texts.to_arrow(compat_level=polars.CompatLevel.newest())
    for name in (name for name, dtype in wide.items() if dtype.is_integer()):
        numbers = table[name].cast(pa.large_string()).cast(pa.decimal256(39, 0))
        table = table.set_column(table.column_names.index(name), name, numbers)
    return table


def _with_text(dtype: Any) -> Any:
    import polars

    if isinstance(dtype, polars.Struct):
        return polars.Struct({field.name: _with_text(field.dtype) for field in dtype.fields})
    if isinstance(dtype, polars.List | polars.Array):
        return polars.List(_with_text(dtype.inner))
    return polars.String if "Int128" in str(dtype) and dtype.is_integer() else dtype
