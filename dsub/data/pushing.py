"""The parts of a filter that Spark or a database can apply, so that it sends fewer rows.

dsub filters what comes again. So the other system may keep more rows, as it does with NaN, which it
takes to be the largest number. It must never keep fewer, and where it might it is not asked.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from datetime import datetime, time, timedelta
from typing import Any, TypeVar

import pyarrow as pa

from dsub.data.table import Condition, Junction, Predicate

Theirs = TypeVar("Theirs")

# No two zones' clocks differ by this much.
_MARGIN = timedelta(days=2)


def translated(
    condition: Condition,
    types: Mapping[str, pa.DataType],
    compare: Callable[[Predicate], Theirs | None],
    join: Callable[[bool, Theirs, Theirs], Theirs],
) -> Theirs | None:
    """The condition in another system's terms; None if that cannot be asked anything.

    `compare` is given a number, a text, a boolean or a date, and may decline it. `join` is told
    whether both its conditions must be met.
    """

    def in_halves(needs_all: bool, members: list[Theirs | None]) -> Theirs | None:
        """A long list of values would otherwise nest too deep."""
        if (half := len(members) // 2) == 0:
            return members[0] if members else None
        first, second = in_halves(needs_all, members[:half]), in_halves(needs_all, members[half:])
        if first is not None and second is not None:
            return join(needs_all, first, second)
        return (second if first is None else first) if needs_all else None

    def walk(part: Condition) -> Theirs | None:
        if isinstance(part, Junction):
            return in_halves(part.needs_all, list(map(walk, part.members)))
        safe = _safe(types.get(part.column, pa.null()), part.relation, part.value)
        return in_halves(True, [compare(Predicate(part.column, *each)) for each in safe])

    return walk(condition)


def _safe(datatype: pa.DataType, relation: str, value: Any) -> list[tuple[str, Any]]:
    """Relations and values that every row which meets this one meets too, in any system."""
    if pa.types.is_date(datatype) or pa.types.is_timestamp(datatype):
        return _in_time(pa.types.is_date(datatype), relation, value)
    if pa.types.is_integer(datatype) or datatype == pa.float64():
        # Decimals and short floats are compared in other ways, and so are long integers.
        is_alike = type(value) in (int, float) and abs(value) < 2**53
    elif datatype == pa.string():
        # A collation may order text in its own way.
        is_alike = isinstance(value, str) and relation in ("==", "!=")
    else:
        is_alike = datatype == pa.bool_() and isinstance(value, bool)
    return [(relation, value)] * is_alike


def _in_time(is_date: bool, relation: str, value: Any) -> list[tuple[str, Any]]:
    try:
        moment = datetime.fromisoformat(value)
        low, high = (">=", (moment - _MARGIN).date()), ("<=", (moment + _MARGIN).date())
    except (TypeError, ValueError, OverflowError):
        return []
    if is_date and moment.timetz() == time():
        return [(relation, moment.date())]
    return {"<": [high], ">": [low], "=": [low, high], "!": []}[relation[0]]
