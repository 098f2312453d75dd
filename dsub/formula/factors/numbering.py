"""Numbers for millions of levels: columns of any type go in, and each row's code comes out.

`Levels` makes a Python object of each level, which is too slow for so many. Here a level has a key
of 96 bits. A whole number or a time is its own key. Text, and a combination of columns, is hashed:
among 100 million levels, the chance that any two share a key is below 1 in 10 million million.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsub.arrays import Bools, Ints
from dsub.compiling import Array, compiled
from dsub.data.columns import decoded
from dsub.data.numbers import as_digits
from dsub.formula.expressions.evaluate import Scope, undefined
from dsub.formula.expressions.expression import Expression
from dsub.linalg.cache_hints import AHEAD, prefetch

# The share of a hash table's slots that may be taken before it is enlarged.
_LOAD = 0.6
# A plain array may have so many places for each key that it holds. The first rows of a large table
# show few of its keys, so it may also have the second number for each row, up to the third.
_FEW_PLACES, _PLACES, _MOST_PLACES = 8, 64, 2**23
_MICROSECONDS = {"s": 10**6, "ms": 10**3, "us": 1}


class Keys(NamedTuple):
    """A key's first 64 bits, and its other 32, which are 0 for a whole number."""

    words: Ints
    checks: Ints

    def take(self, index: Ints | Bools) -> Keys:
        return Keys(self.words[index], self.checks[index])

    def hashes(self) -> Ints:
        """Evenly spread over 0 to 2⁶³."""
        # `ufunc.at` is ten times slower on a copy of numpy's type, such as Arrow's arrays have.
        return (combined([self, self]).words & (2**63 - 1)).view(np.int64)


def labels_of(scope: Scope, factor: Sequence[Expression]) -> list[pa.Array]:
    """The columns whose combinations are the factor's levels."""
    columns = []
    for expression in factor:
        if expression.column in scope.spelt:
            column = scope.groups(expression)
        elif pc.is_null(column := scope.array(expression), nan_is_null=True).true_count:
            raise undefined(expression.text)
        columns.append(column)
    return columns


def keys_of(columns: Sequence[pa.Array]) -> Keys:
    """7, 7.0 and "7" have one key, so a fit to a text file predicts on a frame. "07" differs."""
    return combined([_keys(column) for column in columns])


def combined(keys: Sequence[Keys]) -> Keys:
    return reduce(lambda first, second: Keys(*_combine(*first, *second)), keys)


def _keys(column: pa.Array) -> Keys:
    types, datatype = pa.types, column.type
    if types.is_dictionary(datatype):
        if len(column.dictionary) > len(column) or column.dictionary.null_count:
            return _keys(decoded(column))
        return _keys(column.dictionary).take(column.indices.to_numpy())
    if types.is_date(datatype):
        return _keys(column.cast(pa.timestamp("ms")))
    if types.is_timestamp(datatype):
        ticks = column.cast(pa.int64()).to_numpy()
        if datatype.unit == "ns":
            return Keys(ticks // 1000, (ticks % 1000).astype(np.int32))
        return Keys(ticks * _MICROSECONDS[datatype.unit], np.zeros(len(ticks), np.int32))
    if types.is_integer(datatype) or types.is_boolean(datatype) or types.is_floating(datatype):
        with suppress(pa.ArrowInvalid):
            words = np.array(column.cast(pa.int64()))
            return Keys(words, np.zeros(len(words), np.int32))
    if types.is_floating(datatype):
        return _keys_of_fractions(column.cast(pa.float64()).to_numpy())
    if not types.is_binary(datatype):
        column = as_digits(column)
    _, offsets, content = (column := column.cast(pa.large_binary())).buffers()
    ends = np.frombuffer(offsets, np.int64)[column.offset :][: len(column) + 1]
    return Keys(*_hash_texts(ends.copy(), np.frombuffer(content or b"", np.uint8).copy()))


def _keys_of_fractions(values: Any) -> Keys:
    keys = _keys(pa.array(values).cast(pa.string()))
    whole = (np.floor(values) == values) & (np.abs(values) < 2.0**63)
    keys.words[whole], keys.checks[whole] = values[whole], 0
    return keys


class Numbering:
    """Codes from 0 up, in the order in which the keys came.

    While the keys are whole numbers that lie close together, as most ids are, each has a place in a
    plain array. That is a tenth of the size of a hash table, which takes over when they are not.
    """

    def __init__(self, keys: Keys | None = None) -> None:
        self.count = 0
        #: The hash table, if there is one. Else 1 + the code of each number from `_low` on, or 0.
        self._slots: Ints | None = None
        self._low, self._places = 0, np.zeros(0, np.int32)
        if keys is not None:
            self.add(keys)

    def __reduce__(self) -> tuple[Any, ...]:
        return Numbering, (self.keys(),)

    def copy(self) -> Numbering:
        other = Numbering()
        other.count, other._low, other._places = self.count, self._low, self._places.copy()
        other._slots = None if self._slots is None else self._slots.copy()
        return other

    def keys(self) -> Keys:
        if self._slots is not None:
            return Keys(*_listed(self._slots, self.count))
        words, places = np.empty(self.count, np.int64), np.flatnonzero(self._places)
        words[self._places[places] - 1] = self._low + places
        return Keys(words, np.zeros(self.count, np.int32))

    def find(self, keys: Keys) -> Ints:
        """Each key's code, or -1."""
        codes = np.empty(len(keys.words), np.int32)
        if self._slots is None:
            _look_at(self._places, self._low, -1, *keys, codes)
        else:
            _look_up(self._slots, self.count, -1, *keys, 0, codes)
        return codes

    def codes_of(self, other: Numbering) -> Ints:
        """`find` for all the other's keys."""
        return np.arange(self.count, dtype=np.int32) if other is self else self.find(other.keys())

    def add(self, keys: Keys) -> Ints:
        """Each key's code. A key that is new gets the next."""
        codes, done = np.empty(len(keys.words), np.int32), 0
        if self._slots is None and len(codes):
            self._make_room(keys)
        if self._slots is None:
            self.count = _look_at(self._places, self._low, self.count, *keys, codes)
            return codes
        while True:
            most = int(_LOAD * len(self._slots))
            done, self.count = _look_up(self._slots, self.count, most, *keys, done, codes)
            if done == len(codes):
                return codes
            self._slots = _enlarged(
                self._slots, self.count + min(len(codes) - done, 8 * self.count)
            )

    def _make_room(self, keys: Keys) -> None:
        """Widen the array to hold these keys, or else move to a hash table."""
        low, high = int(keys.words.min()), int(keys.words.max()) + 1
        start, stop = (self._low, self._low + len(self._places)) if self.count else (low, low)
        below, above = max(start - low, 0), max(high - stop, 0)
        size = stop - start + below + above
        most = max(_FEW_PLACES * self.count, min(_PLACES * len(keys.words), _MOST_PLACES))
        if keys.checks.any() or max(-low, high) > 2**62 or (below + above and size > most):
            known, self._places = self.keys(), self._places[:0].copy()
            self._slots, self.count = _enlarged(np.zeros((0, 2), np.int64), self.count), 0
            self.add(known)
        elif below + above:
            below, above = (extra + size // 8 * bool(extra) for extra in (below, above))
            self._low, self._places = start - below, np.pad(self._places, (below, above))


def _enlarged(slots: Ints, count: int) -> Ints:
    larger = np.zeros((2 ** int(count / _LOAD + 64).bit_length(), 2), np.int64)
    _move(slots, larger)
    return larger


@compiled
def _mixed(word: Array) -> Array:
    """SplitMix64's last step, in which every bit changes about half of the others."""
    bits = np.uint64(word)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits ^ (bits >> np.uint64(31)))


@compiled
def _combine(words: Array, checks: Array, other_words: Array, other_checks: Array) -> Array:
    new_words, new_checks = np.empty_like(words), np.empty_like(checks)
    for i in range(len(words)):
        both = (np.int64(checks[i]) << 32) + other_checks[i]
        new_words[i] = _mixed(_mixed(_mixed(words[i] + 1) + other_words[i]) + both)
        new_checks[i] = _mixed(_mixed(_mixed(both + 2) + other_words[i]) + words[i]) >> 32
    return new_words, new_checks


@compiled
def _hash_texts(ends: Array, content: Array) -> Array:
    words, checks = np.empty(len(ends) - 1, np.int64), np.empty(len(ends) - 1, np.int32)
    for i in range(len(words)):
        start, end = ends[i], ends[i + 1]
        first = start + (end > start and content[start] == ord("-"))
        # Only a number's own spelling is that number: no sign on 0, and no zeros in front.
        is_whole = 0 < end - first <= 19 and (content[first] != ord("0") or end - start == 1)
        number, word, check = 0, _mixed(end - start + 1), _mixed(start - end - 1)
        for block in range(start, end, 8):
            bits = 0
            for place in range(block, min(block + 8, end)):
                bits = (bits << 8) | content[place]
                if is_whole and place >= first:
                    digit = np.int64(content[place]) - ord("0")
                    is_whole = 0 <= digit <= 9 and number <= (2**63 - 1 - digit) // 10
                    number = 10 * number + int(digit)
            word, check = _mixed(word ^ bits), _mixed(check + bits)
        words[i] = (-number if first > start else number) if is_whole else word
        checks[i] = 0 if is_whole else check >> 32
    return words, checks


@compiled
def _look_at(places: Array, low: int, count: int, words: Array, checks: Array, codes: Array) -> int:
    """It adds no key if `count` is -1. Returns the new count."""
    for i in range(len(words)):
        prefetch(places, words[min(i + 2 * AHEAD, len(words) - 1)] - low)
        place = np.uint64(words[i] - low)
        if checks[i] or place >= np.uint64(len(places)):
            codes[i] = -1
        elif count < 0:
            codes[i] = places[place] - 1
        else:
            is_new = places[place] == 0
            count += is_new
            places[place] += is_new * count
            codes[i] = places[place] - 1
    return count


# A slot holds a key's word, and then its check above its code plus 1. An empty slot holds 0.


@compiled
def _place(word: int, check: int) -> Array:
    """By both, since many keys may share a word, as one time does in many strata."""
    return _mixed(word + (np.int64(check) << 32))


@compiled
def _look_up(
    slots: Array, count: int, most: int, words: Array, checks: Array, start: int, codes: Array
) -> tuple[int, int]:
    """It stops when `most` keys are held, and adds none if that is -1. Returns (done, count)."""
    mask = len(slots) - 1
    for i in range(start, len(words)):
        soon = min(i + AHEAD, len(words) - 1)
        prefetch(slots, _place(words[soon], checks[soon]) & mask)
        place = _place(words[i], checks[i]) & mask
        while slots[place, 1] and (
            slots[place, 0] != words[i] or slots[place, 1] >> 32 != checks[i]
        ):
            place = (place + 1) & mask
        if not slots[place, 1] and most >= 0:
            if count >= most:
                return i, count
            count += 1
            slots[place, 0], slots[place, 1] = words[i], (np.int64(checks[i]) << 32) | count
        codes[i] = (slots[place, 1] & 0xFFFFFFFF) - 1
    return len(words), count


@compiled
def _move(slots: Array, larger: Array) -> None:
    mask = len(larger) - 1
    for old in range(len(slots)):
        if slots[old, 1]:
            place = _place(slots[old, 0], slots[old, 1] >> 32) & mask
            while larger[place, 1]:
                place = (place + 1) & mask
            larger[place, 0], larger[place, 1] = slots[old, 0], slots[old, 1]


@compiled
def _listed(slots: Array, count: int) -> Array:
    words, checks = np.empty(count, np.int64), np.empty(count, np.int32)
    for place in range(len(slots)):
        if slots[place, 1]:
            code = (slots[place, 1] & 0xFFFFFFFF) - 1
            words[code], checks[code] = slots[place, 0], slots[place, 1] >> 32
    return words, checks
