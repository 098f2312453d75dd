"""What the values under one key of JSON Lines mean. Text in quotes is read as a cell of CSV is."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from dsub.data.columns import kind_of, nulls
from dsub.data.options import Csv
from dsub.data.table import Request
from dsub.data.text import cells
from dsub.data.text.dates import day_comes_first, have_offsets
from dsub.data.text.spelling import kind_among, to_values

#: Stands for lists and objects, which are not read.
NESTED = pa.binary()
_BARE = {bool: pa.bool_(), int: pa.int64(), float: pa.float64()}
_WHOLE = re.compile(r"[-+]?\d+")


class Key(NamedTuple):
    """How a key's values are written, as the first of them show."""

    type: pa.DataType
    #: What Arrow's parser is asked for.
    parsed_as: pa.DataType
    #: Whether they are numbers that must stay text as labels: in quotes, or beyond 64 bits.
    is_spelt: bool = False
    #: Whether they are all whole numbers in quotes.
    may_be_codes: bool = False
    decimal: str | None = None
    day_first: bool | None = None


def key_of(values: Sequence[Any], csv: Csv) -> Key:
    """From values that are not missing."""
    types = set(map(type, values))
    plain = [value for value in values if not isinstance(value, list | dict)]
    if values and 2 * len(plain) <= len(values):
        return Key(NESTED, NESTED)
    is_long = any(isinstance(value, int) and not -(2**63) <= value < 2**63 for value in plain)
    if not is_long and (types <= {int, float} or types == {bool}):
        datatype = _BARE[types.pop() if len(types) == 1 else float]
        return Key(datatype, datatype)
    quoted = [value.strip() for value in plain if isinstance(value, str)]
    texts = [*quoted, *(str(value) for value in plain if not isinstance(value, str))]
    kind, text = kind_among(Counter(texts), csv) or "number", pa.string()
    if kind == "number":
        codes = len(quoted) == len(texts) and all(map(_WHOLE.fullmatch, texts))
        is_spelt = is_long or any(map(cells.is_numeric, quoted))
        decimal = csv.decimal or cells.decimal_mark(quoted)
        return Key(pa.float64(), text, is_spelt, codes, decimal)
    if kind == "time":
        clock = pa.timestamp("us", "UTC" if have_offsets(texts) else None)
        datatype = clock if any(":" in each for each in texts) else pa.date32()
        return Key(datatype, text, day_first=day_comes_first(texts))
    return Key({"boolean": pa.bool_(), "duration": pa.duration("us")}.get(kind, text), text)


def as_texts(values: Sequence[Any], key: Key) -> pa.Array:
    """Python writes NaN for a missing number."""

    def text(value: Any) -> str | None:
        if value is None or value != value:
            return None
        if isinstance(value, float):
            return repr(value).replace(".", key.decimal or ".")
        # Half of a character, which JSON can spell and UTF-8 cannot.
        return str(value).encode(errors="backslashreplace").decode()

    return pa.array(map(text, values), pa.string())


def converted(texts: pa.Array, name: str, request: Request, csv: Csv) -> pa.Array:
    """The values of a key that came as text. It raises `BadCell`."""
    key: Key = request.schema.details[name]
    if (kind := kind_of(key.type)) == "text":
        # JSON has null, so "NA" is a label unless the user says otherwise.
        return _without(texts, csv.missing) if csv.missing else texts
    coded = pc.utf8_trim_whitespace(texts).dictionary_encode()
    distinct = _without(coded.dictionary, cells.missing_marks(csv, kind))
    if key.is_spelt and name in request.labels:
        return distinct.take(coded.indices)
    if distinct.null_count == len(distinct):
        return nulls(kind, len(texts))
    if kind == "time":  # without the digits below a microsecond
        distinct = pc.replace_substring_regex(distinct, r"(:\d\d\.\d{6})\d+", r"\1")
    values = to_values(distinct, kind, csv, key.decimal, key.day_first)
    if values.type == pa.float64() and name in request.labels | request.exact:
        values = _long_integers(distinct, key) or values
    return values.take(coded.indices)


def _long_integers(texts: pa.Array, key: Key) -> pa.Array | None:
    """Whole numbers from 2⁶³ on, of which floats would join some."""
    long = texts.filter(pc.match_substring_regex(texts, r"^-?\d{19,}$"))
    if len(long) and not key.is_spelt:
        raise cells.BadCell(
            long[0].as_py(),
            "has more digits than the key's first values, and than a float keeps",
            "Write all values of the key in quotes.",
        )
    with suppress(pa.ArrowInvalid):
        return texts.cast(pa.decimal128(38, 0)) if len(long) else None
    return None


def _without(texts: pa.Array, marks: Sequence[str]) -> pa.Array:
    return pc.if_else(pc.is_in(texts, pa.array(marks, pa.string())), None, texts)
