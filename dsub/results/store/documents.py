"""JSON documents of any format: written strictly, and read with their damage explained."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from dsub._version import __version__
from dsub.data.files.paths import without_secrets
from dsub.errors import UNSAFE, DsubError
from dsub.results.store.spreadsheet import TABLE_ENDINGS
from dsub.results.store.writing import Options, Place, has_ending, read_whole

_DAMAGE = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    LookupError,
    OSError,
    TypeError,
    ValueError,
    pa.ArrowException,
)


def to_json(document: dict[str, Any]) -> str:
    """Strict JSON, with null for a number that is not finite. A field takes one line."""
    fields = (
        f" {json.dumps(name)}: {json.dumps(_strict(value), ensure_ascii=False, allow_nan=False)}"
        for name, value in document.items()
    )
    fields = (UNSAFE.sub(lambda sign: f"\\u{ord(sign[0]):04x}", field) for field in fields)
    return "{\n" + ",\n".join(fields) + "\n}\n"


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _shown(path: Place) -> str:
    return without_secrets(os.fspath(path))


def read_json(path: Place, storage_options: Options) -> Any:
    if (content := read_whole(path, storage_options)) is None:
        raise DsubError(f'cannot read "{_shown(path)}": there is no such file. Check the path.')
    try:
        return json.loads(content)
    except (ValueError, RecursionError) as error:
        if has_ending(path, *TABLE_ENDINGS):
            raise DsubError(
                f'"{_shown(path)}" is a table, and no saved result. Save the result as .json.'
            ) from None
        raise DsubError(
            f'"{_shown(path)}" is damaged or is not JSON ({error}). Write it again.'
        ) from None


@contextmanager
def reading(document: Any, path: Place, form: str, version: int, fix: str) -> Iterator[None]:
    """Refuse a document of another kind or a later version, and explain any damage in it."""
    if not isinstance(document, dict) or document.get("format") != form:
        raise DsubError(
            f'"{_shown(path)}" is not a {form} file. Give a file that dsub saved as one.'
        )
    if document.get("version") not in range(1, version + 1):
        raise DsubError(
            f'"{_shown(path)}" has format version {document.get("version")!r}, but this dsub '
            f"({__version__}) reads up to version {version}. Upgrade dsub."
        )
    try:
        yield
    except _DAMAGE as error:
        cause = str(error) if type(error) is ValueError else repr(error)
        raise DsubError(f'"{_shown(path)}" is damaged ({cause}). {fix}') from None
