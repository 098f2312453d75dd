"""A filter's conditions in Spark's terms, so that it need not read or convert the other rows.

dsub filters what comes again. So Spark's condition may keep more rows, as it does with NaN, which
it takes to be the largest number. It must never keep fewer, and where it might there is none.
"""

from __future__ import annotations

import operator
from collections.abc import Mapping
from datetime import datetime, time, timedelta
from functools import reduce
from typing import Any

from pyspark.sql import functions, types

from dsub.data.table import Condition, Predicate

_RELATIONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
# No two zones' clocks differ by this much.
_MARGIN = timedelta(days=2)


def as_column(condition: Condition, fields: Mapping[str, tuple[str, Any]]) -> Any:
    """None if Spark cannot be asked. `fields` gives each column's name in the frame, and type."""
    if isinstance(condition, Predicate):
        name, datatype = fields[condition.column]
        return _compared(functions.col(name), datatype, condition.relation, condition.value)
    columns = [as_column(member, fields) for member in condition.members]
    known = [column for column in columns if column is not None]
    if not known or (not condition.needs_all and len(known) < len(columns)):
        return None
    return _joined(operator.and_ if condition.needs_all else operator.or_, known)


def _joined(join: Any, columns: list[Any]) -> Any:
    """In halves, since a long list of values would nest too deep."""
    if (half := len(columns) // 2) < 2:
        return reduce(join, columns)
    return join(_joined(join, columns[:half]), _joined(join, columns[half:]))


def _compared(column: Any, datatype: Any, relation: str, value: Any) -> Any:
    if isinstance(datatype, types.DateType | types.TimestampType | types.TimestampNTZType):
        return _in_time(column, datatype, relation, value)
    if isinstance(datatype, types.IntegralType | types.DoubleType):
        # Decimals and short floats are compared in other ways, and so are long integers.
        is_alike = type(value) in (int, float) and abs(value) < 2**53
    elif isinstance(datatype, types.StringType):
        # A collation may order text in its own way, and take more of it to be equal.
        is_alike = isinstance(value, str) and relation == "=="
    else:
        is_alike = isinstance(datatype, types.BooleanType) and isinstance(value, bool)
    return _RELATIONS[relation](column, functions.lit(value)) if is_alike else None


def _in_time(column: Any, datatype: Any, relation: str, value: Any) -> Any:
    try:
        moment = datetime.fromisoformat(value)
        ends = [(moment + shift).date() for shift in (-_MARGIN, _MARGIN)]
    except (TypeError, ValueError, OverflowError):
        return None
    if isinstance(datatype, types.DateType) and moment.timetz() == time():
        return _RELATIONS[relation](column, functions.lit(str(moment.date())).cast(datatype))
    low, high = (functions.lit(str(end)).cast(datatype) for end in ends)
    if relation == "!=":
        return None
    return {"<": column <= high, ">": column >= low, "=": column.between(low, high)}[relation[0]]
