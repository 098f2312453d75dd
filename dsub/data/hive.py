"""Columns that are written in folder names, as in year=2024/month=04/part-0.parquet."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from datetime import datetime
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from dsub.data.columns import normalise, nulls
from dsub.data.table import Kind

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


def key_kinds(names: Iterable[str]) -> dict[str, Kind]:
    """The kind of each key, judged by its values in all the files."""
    values: dict[str, set[str | None]] = {}
    for name in names:
        for key, value in keys_of(name).items():
            values.setdefault(key, set()).add(value)
    return {key: _kind([text for text in texts if text]) for key, texts in values.items()}


def key_column(value: str | None, kind: Kind, size: int) -> pa.Array:
    """A key's value, once for each row."""
    if value is None:
        return nulls(kind, size)
    return pa.repeat(normalise(pa.array([_PARSERS[kind](value)]))[0], size)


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
