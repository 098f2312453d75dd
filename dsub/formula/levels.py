"""A factor's levels: counting them, ordering them, and matching rows to them."""

from __future__ import annotations

import datetime
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from dsub.arrays import Ints

Level = str | int | float | bool

# No leading zero: "007" is a code, and stays one.
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,17})(\.\d+)?([eE][-+]?\d{1,2})?")
_ANY_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?")


def encoded(array: pa.Array, textual: bool) -> tuple[list[Level], Ints]:
    """The distinct values, and each row's index among them.

    In a `textual` column of numbers, "7" and "7.0" are the number 7.
    """
    if not pa.types.is_dictionary(array.type):
        array = array.dictionary_encode()
    values = [as_level(value, textual) for value in array.dictionary.to_pylist()]
    return values, array.indices.to_numpy(zero_copy_only=False)


def as_level(value: Any, textual: bool = False) -> Level:
    if isinstance(value, datetime.date):
        return str(value).removesuffix(" 00:00:00")
    if textual and isinstance(value, str) and (match := _NUMBER.fullmatch(value)):
        return float(value) if match[2] or match[3] else int(value)
    return value if isinstance(value, Level) else str(value)


def count_levels(array: pa.Array, textual: bool) -> Counter[Level]:
    values, index = encoded(array, textual)
    counts = np.bincount(index, minlength=len(values))
    found: Counter[Level] = Counter()
    for place in np.flatnonzero(counts):
        found[values[place]] += int(counts[place])
    return found


def ordered(found: Iterable[Level], declared: Sequence[Any] | None, textual: bool) -> list[Level]:
    """Levels in their `declared` order, then the rest sorted; numbers sort as numbers."""
    found = list(found)
    if not any(isinstance(level, str) for level in found) and float in map(type, found):
        found = [float(level) for level in found]
    rank = {as_level(level): place for place, level in enumerate(declared or ())}

    def key(level: Level) -> tuple[int, bool, float, str]:
        numeric = not isinstance(level, str) or (textual and _ANY_NUMBER.fullmatch(level))
        return rank.get(level, len(rank)), not numeric, float(level) if numeric else 0, str(level)

    return sorted(found, key=key)


class Levels(tuple[Level, ...]):
    """The levels of a factor, in order."""

    @cached_property
    def _places(self) -> dict[Level, int]:
        # A fit made from a text file must predict on a frame, and the other way round.
        spelt = {str(level): place for place, level in enumerate(self)}
        read = {as_level(level, textual=True): place for place, level in enumerate(self)}
        return spelt | read | {level: place for place, level in enumerate(self)}

    def place(self, value: Any) -> int:
        """The value's place among the levels, or -1."""
        return self._places.get(as_level(value), -1)

    def codes(self, array: pa.Array, textual: bool) -> Ints:
        """Each row's place among the levels, or -1."""
        values, index = encoded(array, textual)
        return np.array([self.place(value) for value in values], np.int32).take(index)
