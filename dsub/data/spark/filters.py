"""A filter's conditions in Spark's terms, so that it need not read or convert the other rows."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from datetime import date
from typing import Any

import pyarrow as pa
from pyspark.sql import functions, types

from dsub.data.pushing import translated
from dsub.data.table import Condition, Predicate

_RELATIONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_COMPARED_AS = {
    types.IntegralType: pa.int64(),
    types.DoubleType: pa.float64(),
    types.StringType: pa.string(),
    types.BooleanType: pa.bool_(),
    types.DateType: pa.date32(),
    types.TimestampType: pa.timestamp("us"),
    types.TimestampNTZType: pa.timestamp("us"),
}


def as_column(condition: Condition, fields: Mapping[str, tuple[str, Any]]) -> Any:
    """None if Spark cannot be asked. `fields` gives each column's name in the frame, and type."""

    def compare(predicate: Predicate) -> Any:
        (name, datatype), (_, relation, value) = fields[predicate.column], predicate
        if isinstance(value, str) and relation == "!=":  # a collation takes more text to be equal
            return None
        is_date = isinstance(value, date)
        other = functions.lit(str(value)).cast(datatype) if is_date else functions.lit(value)
        return _RELATIONS[relation](functions.col(name), other)

    known = {
        column: arrow
        for column, (_, datatype) in fields.items()
        for kind, arrow in _COMPARED_AS.items()
        if isinstance(datatype, kind)
    }
    return translated(condition, known, compare, lambda both, a, b: a & b if both else a | b)
