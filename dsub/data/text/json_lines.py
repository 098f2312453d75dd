"""JSON Lines files: one object on each line, cut into pieces as CSV files are."""

from __future__ import annotations

import codecs
import json
import re
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa

from dsub.data.columns import kind_of, normalise
from dsub.data.files.paths import File
from dsub.data.files.pieces import Piece, conformed, sampled
from dsub.data.files.typed import ArrowRun, Typed
from dsub.data.options import Csv
from dsub.data.table import Request, Schema
from dsub.data.text.blocks import TextBlock, blocks, open_text, place
from dsub.data.text.cells import BadCell, missing_marks, without_codes
from dsub.data.text.json_values import NESTED, Key, as_texts, converted, key_of
from dsub.data.text.parser import locate
from dsub.data.text.rows import Grammar
from dsub.data.times import zones_of
from dsub.errors import DsubError

# The first lines give the types. More are read while some key has shown only nulls,
# or only one word.
_HEAD_LINES, _SEARCHED_LINES = 1_000, 100_000
# An array, or an object that is spread over lines.
_ONE_DOCUMENT = re.compile(rb'\s*(?:(\[)|\{[ \t]*\r?\n\s*")')


class _Lines(Grammar):
    """JSON escapes a line end inside a text, so quotes do not matter."""

    def spans(self, data: bytes, start: int = 0) -> Iterator[tuple[int, int]]:
        return (line.span() for line in re.compile(rb"[^\n]*\n|[^\n]+").finditer(data, start))

    def whole_rows(self, data: bytes, final: bool) -> tuple[int, bool]:
        return len(data) if final else data.rfind(b"\n") + 1, True

    def next_row(self, data: bytes) -> int | None:
        return data.find(b"\n") + 1 or None


_LINES = _Lines(" ")


@dataclass(frozen=True)
class JsonLines(Typed):
    """A key that a line lacks is missing there."""

    #: For values in quotes.
    csv: Csv

    may_be_empty = True

    def head(self, file: File) -> pa.Table:
        return _types(self._keys([file])).empty_table()

    def describe(self, files: Sequence[File]) -> Schema:
        keys = self._keys(sampled(files))
        faults = {
            name: f'"{name}" holds lists or objects, and no model can use those.\n'
            "Write what you need of them under keys of their own."
            for name, key in keys.items()
            if key.type == NESTED
        }
        kinds = {name: kind_of(key.type) for name, key in keys.items() if name not in faults}
        spelt = frozenset(name for name, key in keys.items() if key.is_spelt)
        return Schema(kinds, faults=faults, spelt=spelt, zones=zones_of(_types(keys)), details=keys)

    def runs(self, piece: Piece, request: Request, threads: bool) -> Generator[ArrowRun]:
        keys: dict[str, Key] = {name: request.schema.details[name] for name in request.columns}
        types = {name: key.parsed_as for name, key in keys.items()}
        notes = frozenset(
            f'"{name}" holds whole numbers in quotes, which were read as numbers. '
            f"If they are labels, write C({name})."
            for name, key in keys.items()
            if key.may_be_codes and name not in request.labels | request.exact
        )
        for block in _blocks(piece):
            where = partial(locate, piece.file, Csv(), _LINES, block.offset)
            if (rows := _by_arrow(block, types)) is None:
                rows = _by_python(block, keys, piece.file)
            for number, name in enumerate(rows.column_names):
                if (column := rows.column(number).combine_chunks()).type == pa.string():
                    values = self._values(column, name, request, where)
                    if values.type == pa.float64() and types[name] == pa.int64():
                        types[name] = pa.float64()
                    rows = rows.set_column(number, name, values)
            yield ArrowRun(rows, block.offset, block.share, where, notes)

    def as_requested(self, column: Any, name: str, request: Request, file: File) -> pa.Array:
        if column.type == pa.string():  # also numbers that are labels
            return normalise(column)
        values = conformed(column, name, request, file)
        is_coded = self.csv.missing and kind_of(values.type) == "number"
        return without_codes(values, self.csv.missing or ()) if is_coded else values

    def _values(
        self, texts: pa.Array, name: str, request: Request, where: Callable[[int], str]
    ) -> pa.Array:
        try:
            return converted(texts, name, request, self.csv)
        except BadCell as bad:
            cells = enumerate(texts.to_pylist())
            row = next((row for row, text in cells if text and text.strip() == bad.value), 0)
            shown = json.dumps(bad.value, ensure_ascii=False)[:60]
            raise DsubError(
                f'"{name}" is {shown} ({where(row)}), which {bad.problem}.\n{bad.fix}'
            ) from None

    def _keys(self, files: Sequence[File]) -> dict[str, Key]:
        """Each key, as its first values show it."""
        seen: dict[str, list[Any]] = {}
        absent, unclear = missing_marks(self.csv, "number"), set[str]()
        for file in files:
            pieces = _blocks(Piece(file, 0, file.size))
            objects = (row for block in pieces for _, row in _objects(block, file))
            for count, row in enumerate(islice(objects, _SEARCHED_LINES // len(files))):
                if count >= _HEAD_LINES and not unclear:
                    break
                for name, value in row.items():
                    if name not in seen:
                        unclear.add(name)
                    values = seen.setdefault(name, [])
                    if value is None or value != value or value in absent:
                        continue
                    # One word throughout may be a mark of missing numbers, such as "?".
                    is_telling = not isinstance(value, str) or any(value != v for v in values[:1])
                    if count < _HEAD_LINES or not values or (is_telling and name in unclear):
                        values.append(value)
                    if is_telling:
                        unclear.discard(name)
        if not seen:
            raise DsubError(f"{files[0].name} holds no table. Check the file.")
        return {name: key_of(values, self.csv) for name, values in seen.items()}


def _types(keys: Mapping[str, Key]) -> pa.Schema:
    return pa.schema({name: key.type for name, key in keys.items()})


def _blocks(piece: Piece) -> Iterator[TextBlock]:
    with open_text(piece.file, None) as text:
        head = text.read(256)
        start = len(codecs.BOM_UTF8) * head.startswith(codecs.BOM_UTF8)
        if document := _ONE_DOCUMENT.match(head, start):
            form = "holds a JSON array" if document[1] else "spreads an object over several lines"
            raise DsubError(
                f"{piece.file.name} {form}, but JSON Lines has one object on each line.\n"
                f"Convert it with jq -c '.{'[]' * bool(document[1])}', or with pandas' "
                'to_json(orient="records", lines=True).'
            )
        yield from blocks(text.rewound(), piece, start, _LINES)


class _Twice(Exception):
    """An object has a key twice."""


def _unique(names: Mapping[str, Any], pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(row := dict(pairs)) < len(pairs):
        counts = Counter(name for name, _ in pairs)
        for name in (name for name in names if counts[name] > 1):
            raise _Twice(name)
    return row


def _objects(
    block: TextBlock, file: File, used: Mapping[str, Any] | None = None
) -> Iterator[tuple[int, dict[str, Any]]]:
    decoder = json.JSONDecoder(object_pairs_hook=partial(_unique, used) if used else None)
    for offset, line in _LINES.rows(bytes(block.data)):
        try:
            row = decoder.decode(line.decode())
        except (ValueError, RecursionError):
            row = None
        except _Twice as twice:
            where = place(file, None, block.offset + offset)
            raise DsubError(f'a line has the key "{twice}" twice ({where}). Drop one.') from None
        if not isinstance(row, dict):
            cause = "" if line.endswith(b"\n") else "The file may be cut off. "
            cause = "Lines must end in a line feed. " if b"\r{" in line else cause
            raise DsubError(
                f"a line is not one whole JSON object in UTF-8 "
                f"({place(file, None, block.offset + offset)}).\n"
                f"{cause}Write each row as {{...}} on a line of its own."
            )
        yield block.offset + offset, row


def _by_arrow(block: TextBlock, types: Mapping[str, pa.DataType]) -> pa.Table | None:
    """Arrow is quick, but takes only values of these very types, in strict JSON."""
    import pyarrow.json

    data = _without_nan(bytes(block.data))
    with suppress(pa.ArrowException):
        return pyarrow.json.read_json(
            pa.BufferReader(data),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
            pyarrow.json.ParseOptions(pa.schema(types), unexpected_field_behavior="ignore"),
        )
    return None


def _without_nan(data: bytes) -> bytes:
    """With null for Python's NaN, where counting quotes shows that none is part of a text."""
    if b"NaN" not in data or b'\\"' in data:
        return data
    is_in_text = any(piece.count(b'"') % 2 for piece in data.split(b"NaN"))
    return data if is_in_text else data.replace(b"NaN", b"null")


def _by_python(block: TextBlock, keys: Mapping[str, Key], file: File) -> pa.Table:
    """Every value as text, whatever its type."""
    rows = [[row.get(name) for name in keys] for _, row in _objects(block, file, keys)]
    for number, row in enumerate(rows):
        for name, value in zip(keys, row, strict=True):
            if isinstance(value, list | dict):
                where = locate(file, Csv(), _LINES, block.offset, number)
                raise DsubError(
                    f'"{name}" is {json.dumps(value)[:60]} ({where}), which is not of the type of '
                    "its first values.\nWrite it in one way throughout, and as null where it is "
                    "missing."
                )
    texts = {n: as_texts([row[k] for row in rows], keys[n]) for k, n in enumerate(keys)}
    # A table with no column keeps its number of rows only if it is cut from a wider one.
    return pa.table(texts) if texts else pa.table({"": pa.nulls(len(rows))}).select([])
