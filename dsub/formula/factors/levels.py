"""A factor's levels: counting them, ordering them, and matching rows to them."""

from __future__ import annotations

import datetime
import math
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pyarrow as pa

from dsub.arrays import Ints
from dsub.data.times import as_python

Level = str | int | float | bool
#: A group of `by`: its level in each grouping.
Key = tuple[Level, ...]
MOST_GROUPS = 10_000

# No leading zero: "007" is a code, and stays one.
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,17})(\.\d+)?([eE][-+]?\d{1,2})?")
_ANY_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?")
_ZONED = re.compile(r"\d{4}-\d\d-\d\d [\d:.]+[-+]\d\d:\d\d")
_DURATION = re.compile(r"-?\d+ days?(,? \+?[\d:.]+)?|\d\d?:\d\d:[\d.]+")
# To look up one value in Python costs as much as to hash so many rows.
_ROWS_FOR_A_VALUE = 200
#: A whole number as a writer spells it once its column has a gap, and so holds floats.
FLOATED = r"^(-?(?:0|[1-9]\d*))\.0$"


def encoded(array: pa.Array) -> tuple[list[Level], Ints]:
    """The distinct values, and each row's index among them. A missing value is NaN."""
    if not pa.types.is_dictionary(array.type):
        array = array.dictionary_encode()
    dictionary, index = array.dictionary, array.indices
    is_plain = dictionary.type in (pa.string(), pa.int64(), pa.float64())
    if is_plain and not dictionary.null_count:  # ten times as quick
        values = dictionary.to_numpy(zero_copy_only=False).tolist()
    else:
        values = [as_level(value) for value in as_python(dictionary)]
    if index.null_count:
        values, index = [*values, math.nan], index.cast(pa.int32()).fill_null(len(values))
    return values, index.to_numpy(zero_copy_only=False)


def _spanned(array: pa.Array) -> tuple[list[Level], Ints]:
    """As `encoded`, but perhaps with values that no row has. Close integers need no hashing."""
    if pa.types.is_integer(array.type) and len(array) and not array.null_count:
        numbers = array.to_numpy()
        low, high = int(numbers.min()), int(numbers.max())
        if high - low < len(array) // _ROWS_FOR_A_VALUE and high < 2**63:
            # Both are cut to 32 bits, in which their difference is still right.
            index = np.subtract(numbers, np.int64(low), dtype=np.int32, casting="unsafe")
            return list(range(low, high + 1)), index
    return encoded(array)


def combinations_in(arrays: Iterable[pa.Array], rows: int) -> tuple[list[Key], Ints]:
    """The distinct combinations of the arrays' values, and each row's index among them."""
    keys: list[Key] = [()]
    codes: Ints = np.zeros(rows, np.intp)
    for values, index in map(_spanned, arrays):
        cells = pa.array(codes * len(values) + index).dictionary_encode()
        pairs = (divmod(cell, len(values)) for cell in cells.dictionary.to_numpy().tolist())
        keys = [(*keys[before], values[last]) for before, last in pairs]
        codes = cells.indices.to_numpy().astype(np.intp)
    return keys, codes


def looked_up(table: Ints, index: Ints) -> Ints:
    """`table[index]`. NumPy would first widen the index, which takes as long again."""
    return np.asarray(pa.array(table).take(pa.array(index)).to_numpy())


def as_level(value: Any, textual: bool = False) -> Level:
    """In a `textual` column of numbers, "7" and "7.0" are the number 7."""
    if isinstance(value, datetime.date):
        return str(value).removesuffix(" 00:00:00")
    if textual and isinstance(value, str) and (match := _NUMBER.fullmatch(value)):
        return float(value) if match[2] or match[3] else int(value)
    return value if isinstance(value, Level) else str(value)


def count_levels(array: pa.Array) -> Counter[Level]:
    values, index = _spanned(array)
    return by_value(values, np.bincount(index, minlength=len(values)))


def by_value(values: list[Level], counts: Ints) -> Counter[Level]:
    """Without the values that no row has. A dictionary may hold a value twice."""
    seen, numbers = list(compress(values, counts.tolist())), counts[counts > 0].tolist()
    rows = Counter(dict(zip(seen, numbers, strict=True)))
    if len(rows) < len(seen):
        rows.clear()
        for value, count in zip(seen, numbers, strict=True):
            rows[value] += count
    return rows


def unfloated(level: Level) -> Level:
    return re.sub(FLOATED, r"\1", level) if isinstance(level, str) else level


def ordered(values: Iterable[Level], declared: Sequence[Any] | None, textual: bool) -> list[Level]:
    """Levels in their `declared` order, then the rest sorted; numbers sort as numbers."""
    values = list(values)
    levels = _alike({as_level(level, textual): None for level in values})
    codes = set(map(unfloated, values))
    if textual and (len(levels) < len(codes) or _are_versions(values)):
        # They are no numbers after all. Only "7.0" beside "7" is still that level.
        levels = [x for x in values if unfloated(x) == x or unfloated(x) not in values]
    rank = {as_level(level): place for place, level in enumerate(declared or ())}

    def key(level: Level) -> tuple[int, bool, float, int, str]:
        numeric = not isinstance(level, str) or (textual and _ANY_NUMBER.fullmatch(level))
        size = float(level) if numeric else 0
        digits = int(level) if numeric and str(level).removeprefix("-").isdecimal() else 0
        return rank.get(level, len(rank)), not numeric, size, digits, str(level)

    return sorted(levels, key=key)


def _are_versions(texts: Iterable[Level]) -> bool:
    """As "1.10" beside "1.2": a writer of numbers pads all of them with zeros, or none."""
    tails = [tail for text in texts if (tail := str(text).partition(".")[2]).isdecimal()]
    return len(set(map(len, tails))) > 1 and any(tail[1:].endswith("0") for tail in tails)


def _alike(levels: Iterable[Level]) -> list[Level]:
    """Whole numbers beside fractions become floats too."""
    kinds = set(map(type, levels))
    return list({*map(float, levels)} if float in kinds and str not in kinds else levels)


def _meaning(text: str) -> Hashable:
    """The number, instant or number of days that a text spells; else the text."""
    with suppress(ValueError):
        if _ZONED.fullmatch(text):
            return datetime.datetime.fromisoformat(text)
        if _DURATION.fullmatch(text):
            import pandas as pd

            days, rest = divmod(pd.Timedelta(text), pd.Timedelta(days=1))
            return float(days + rest / pd.Timedelta(days=1))
    return as_level(text, textual=True)


class Coded:
    """A factor in one batch. As an array it is each row's place among the levels."""

    def __init__(self, values: list[Level], index: Ints, places: Ints) -> None:
        #: The batch's own values, each row's index among them, and each value's place or -1.
        self.values, self.index, self.places = values, index, places
        self._codes: Ints | None = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Ints:
        if self._codes is None:
            self._codes = looked_up(self.places, self.index)
        return self._codes

    def unknown(self) -> Ints:
        """The rows whose value is no level."""
        if self.places.min(initial=0) >= 0:
            return np.empty(0, int)
        return np.flatnonzero(np.asarray(self) < 0)


class Levels(tuple[Level, ...]):
    """The levels of a factor, in order."""

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        spelt: dict[Hashable, int] = {str(level): place for place, level in enumerate(self)}
        return spelt | {level: place for place, level in enumerate(self)}

    @cached_property
    def _meanings(self) -> dict[Hashable, int]:
        """What the texts among the levels spell, where only one spells it."""
        meant = [(_meaning(x), place) for place, x in enumerate(self) if isinstance(x, str)]
        counts = Counter(meaning for meaning, _ in meant)
        return {meaning: place for meaning, place in meant if counts[meaning] == 1}

    def place(self, value: Any) -> int:
        """The value's place among the levels, or -1.

        A fit made from a text file must predict on a frame, and the other way round. So a text
        finds the number that it spells, and a number its text, but "1.10" does not find "1.1".
        """
        places, level = self._places, as_level(value)
        if level in places:
            return places[level]
        if isinstance(level, str):
            meaning = _meaning(level)
            if isinstance(meaning, datetime.datetime):
                return self._meanings.get(meaning, -1)
            return places.get(unfloated(level), places.get(meaning, places.get(f"{level}.0", -1)))
        spelt = places.get(str(level), places.get(unfloated(str(level)), -1))
        return spelt if spelt >= 0 else self._meanings.get(level, -1)

    def codes(self, array: pa.Array) -> Ints:
        """Each row's place among the levels, or -1."""
        return np.asarray(self.coded(array))

    def coded(self, array: pa.Array) -> Coded:
        values, index = _spanned(array)
        places = list(map(self._places.get, values))
        if None in places:
            pairs = zip(places, values, strict=True)
            places = [self.place(value) if place is None else place for place, value in pairs]
        return Coded(values, index, np.array(places, np.int32))
