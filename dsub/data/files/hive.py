"""Columns that are written in folder names, as in year=2024/month=04/part-0.parquet."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import datetime
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from dsub.data.columns import as_requested, nulls
from dsub.data.table import Kind, Request, Schema

_NULL = "__HIVE_DEFAULT_PARTITION__"
# Longer runs of digits are codes: they fit neither an int64 nor a float64.
_WHOLE = r"-?[0-9]{1,18}"
_PATTERNS: dict[Kind, str] = {
    "number": rf"{_WHOLE}|-?[0-9]+\.[0-9]+([eE][-+]?[0-9]+)?",
    "boolean": r"(?i)true|false",
    "time": r"[0-9]{4}-[0-9]{2}-[0-9]{2}([ T][0-9:.]+)?",
}
_PARSERS: dict[Kind, Callable[[str], Any]] = {
    "number": lambda text: float(text) if "." in text else int(text),
    "boolean": lambda text: text.lower() == "true",
    "time": lambda text: (
        datetime.fromisoformat(text) if text[10:] else datetime.fromisoformat(text).date()
    ),
    "text": str,
}


def keys_of(name: str) -> dict[str, str | None]:
    """The keys in a file's path, each with its value as text."""
    pairs = (folder.partition("=") for folder in name.split("/")[:-1])
    return {
        unquote(key): None if value in (_NULL, "") else unquote(value)
        for key, sign, value in pairs
        if key and sign
    }


def with_keys(stored: Schema, names: Iterable[str]) -> Schema:
    """The schema of the files, with the keys in their `names`, each judged by all its values."""
    values: dict[str, set[str]] = {}
    for name in names:
        for key, value in keys_of(name).items():
            # Some writers also keep a key inside the files, where it has its true type.
            if key not in stored.kinds:
                values.setdefault(key, set()).update([value] if value else [])
    kinds = {key: _kind(list(texts)) for key, texts in values.items()}
    spelt, padded = set(), set()
    for key in (key for key, kind in kinds.items() if kind == "number"):
        numbers = {text: _PARSERS["number"](text) for text in values[key]}
        if len(set(numbers.values())) < len(numbers):
            spelt.add(key)
        elif any(text != str(number) for text, number in numbers.items()):
            padded.add(key)
    # A categorical of codes such as "07" held text, and one of 7 may have held either.
    factors: dict[str, Kind] = {
        key: "text" if key in spelt | padded else kinds[key]
        for key in kinds.keys() & stored.categoricals.keys()
    }
    return replace(
        stored,
        kinds={**stored.kinds, **kinds, **dict.fromkeys(factors, "text")},
        spelt=stored.spelt | spelt,
        padded=frozenset(padded),
        categoricals={**stored.categoricals, **factors},
    )


def key_column(value: str | pa.Scalar | None, name: str, request: Request, size: int) -> pa.Array:
    """A key's value, once for each row. That of a lake table has its type already."""
    if isinstance(value, pa.Scalar):
        one = as_requested(pa.repeat(value, 1), name, request)
        return one.take(pa.repeat(pa.scalar(0, pa.int32()), size))
    schema = request.schema
    as_text = name in request.labels and (schema.textual or name in schema.spelt)
    kind = "text" if as_text else schema.categoricals.get(name, schema.kinds[name])
    if value is None:
        return nulls(kind, size)
    values = pa.array([_PARSERS[kind](value)])
    if as_text or schema.kinds[name] == "text":
        return pa.DictionaryArray.from_arrays(pa.repeat(pa.scalar(0, pa.int32()), size), values)
    return pa.repeat(values[0], size)


def _kind(texts: list[str]) -> Kind:
    for kind, pattern in _PATTERNS.items():
        if all(re.fullmatch(pattern, text) for text in texts):
            try:
                for text in texts:
                    _PARSERS[kind](text)
            except ValueError:  # Such as 0000-00-00.
                break
            return kind
    return "text"
