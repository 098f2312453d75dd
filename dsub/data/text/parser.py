"""A block of delimited rows as typed columns.

Arrow converts clean cells as it parses. Only where it fails is a block parsed again as text and
converted here, which either copes with the cell or says where and what it is.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dsub.data.columns import normalise, nulls
from dsub.data.files.paths import File
from dsub.data.files.pieces import position
from dsub.data.options import Csv, spell
from dsub.data.table import Kind, Request
from dsub.data.text import cells
from dsub.data.text.blocks import BLOCK_BYTES, LONGEST_ROW, Text, TextBlock, open_text, place
from dsub.data.text.dialect import Dialect
from dsub.data.text.rows import Grammar, grammar
from dsub.data.text.spelling import to_values
from dsub.data.times import is_zoned, to_stamps
from dsub.errors import DsubError, plural

_RAW = pa.dictionary(pa.int32(), pa.binary())


class Parser:
    """Reads the requested columns from the blocks of one file."""

    def __init__(
        self, text: Text, dialect: Dialect, names: Sequence[str], request: Request, csv: Csv
    ) -> None:
        self.text, self.dialect, self.request, self.csv = text, dialect, request, csv
        self.grammar = grammar(dialect.delimiter)
        self.positions = {name: position(name, names, text.file) for name in request.columns}
        self.kinds: dict[str, Kind] = {
            name: "text" if name in request.labels else request.schema.kinds[name]
            for name in request.columns
        }
        marks = [dialect.decimals[self.positions[name]] for name in self.kinds]
        self.decimal = "," if marks.count(",") > marks.count(".") else "."
        #: The type that Arrow is asked for, by position. It adapts to the blocks seen.
        self.types = {self.positions[name]: self._first_type(name) for name in self.kinds}

    def parse(self, block: TextBlock) -> tuple[dict[str, pa.Array], int, set[str]]:
        """The block's columns, its number of rows, and notes for the user."""
        table = self._arrow(block.data, self.types) if block.standard else None
        if table is not None:
            columns, notes = self._columns(table, block)
            if not self._may_have_blank_rows(columns, block):
                return columns, table.num_rows, notes
        table = self._as_text(block)
        columns, notes = self._columns(table, block)
        for name, column in columns.items():
            if self.types[self.positions[name]] == pa.int64() and column.type == pa.float64():
                self.types[self.positions[name]] = self._float_type(name)
        return columns, table.num_rows, notes

    def _first_type(self, name: str) -> pa.DataType:
        if self.kinds[name] == "boolean":
            return pa.bool_()
        if self.kinds[name] != "number":
            return _RAW
        return pa.int64() if self.dialect.whole[self.positions[name]] else self._float_type(name)

    def _float_type(self, name: str) -> pa.DataType:
        """Arrow may convert a column only if its decimal mark is certain."""
        mark = self.dialect.decimals[self.positions[name]]
        if mark is None and self.dialect.delimiter == ",":
            mark = "."
        return pa.float64() if mark == self.decimal else _RAW

    def _arrow(self, data: bytes | memoryview, types: dict[int, Any]) -> pa.Table | None:
        # Arrow takes an empty list of columns to mean all of them.
        wanted = {str(index): datatype for index, datatype in (types or {0: _RAW}).items()}
        try:
            return pyarrow.csv.read_csv(
                pa.BufferReader(pa.py_buffer(data or b"\n")),
                pyarrow.csv.ReadOptions(
                    column_names=[str(index) for index in range(len(self.dialect.names))],
                    use_threads=False,
                    block_size=len(data) + 1,
                ),
                pyarrow.csv.ParseOptions(delimiter=self.dialect.delimiter, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(
                    column_types=wanted,
                    include_columns=list(wanted),
                    null_values=cells.missing_marks(self.csv, "number"),
                    true_values=cells.TRUE,
                    false_values=cells.FALSE,
                    decimal_point=self.decimal,
                ),
            )
        except pa.ArrowInvalid:
            return None

    def _may_have_blank_rows(self, columns: dict[str, pa.Array], block: TextBlock) -> bool:
        """Rows of bare delimiters are no rows, and that must not depend on the columns read."""
        if any(column.null_count == 0 for column in columns.values()):
            return False
        blank = rb"[ \t\x1a%b]++(?:[\r\n]|\Z)" % re.escape(self.grammar.delimiter)
        return any(
            (re.search(start + blank, block.data) if start else re.match(blank, block.data))
            for start in (b"", b"\n", b"\r")
        )

    def _as_text(self, block: TextBlock) -> pa.Table:
        """The block's cells as bytes, whatever is odd about its rows."""
        as_bytes = dict.fromkeys(self.types, _RAW)
        tidy = block.standard and not self._may_have_blank_rows({}, block)
        if tidy and (table := self._arrow(block.data, as_bytes)) is not None:
            return table
        rows = list(self.grammar.rows(bytes(block.data)))
        for offset, row in () if block.standard else rows:
            if self.grammar.has_runaway_quote(row):
                raise DsubError(
                    f"a quote is not closed where its cell ends ({self._place(block, offset)}), "
                    "and takes in the lines below.\n"
                    'If the quote is part of the text, write the cell as """so".'
                )
        mended = (row if block.standard else self.grammar.standard(row) for _, row in rows)
        if (table := self._arrow(b"".join(mended), as_bytes)) is not None:
            return table
        width = len(self.dialect.names)
        offset, row = next(row for row in rows if len(self.grammar.cells(row[1])) != width)
        count = len(self.grammar.cells(row))
        if count > width:
            fix = f'Put quotes around cells that hold "{self.dialect.delimiter}".'
        else:
            fix = "Complete or remove the line." if row[-1] in b"\r\n" else "Is the file cut off?"
        raise DsubError(
            f"a row has {plural(count, 'cell')}, but the table has {plural(width, 'column')} "
            f'({self._place(block, offset)}): "{_shown(row)}".\n'
            f"{fix} If the layout was misjudged, set {spell('delimiter')} or {spell('skip')}."
        )

    def _columns(self, table: pa.Table, block: TextBlock) -> tuple[dict[str, pa.Array], set[str]]:
        columns: dict[str, pa.Array] = {}
        notes: set[str] = set()
        for name, index in self.positions.items():
            column = normalise(table.column(str(index)))
            if column.type == _RAW:
                try:
                    column = self._convert(name, column, notes)
                except cells.BadCell as bad:
                    raise self._refusal(name, bad, block) from None
            if self.kinds[name] == "number" and self.csv.missing:
                column = cells.without_codes(column, self.csv.missing)
            columns[name] = column
        return columns, notes

    def _convert(self, name: str, raw: pa.DictionaryArray, notes: set[str]) -> pa.Array:
        """Each distinct cell is converted once."""
        kind, index = self.kinds[name], self.positions[name]
        texts, guessed = cells.decode_all(raw.dictionary, self.text.encoding)
        if guessed and kind == "text":
            notes.add(
                f'Column "{name}" is not UTF-8, and was read as Windows-1252. '
                f"If its labels look wrong, set {spell('encoding')}."
            )
        stored, has_zone = self.request.schema.kinds[name], self.request.schema.zones.get(name)
        marks = pa.array(cells.missing_marks(self.csv, stored), pa.string())
        absent = pc.is_in(texts, marks)
        if absent.true_count:
            present = sorted({f'"{mark}"' for mark in texts.filter(absent).to_pylist() if mark})
            if stored == "text" and self.csv.missing is None:
                notes.update(
                    f'{mark} in column "{name}" was read as missing. '
                    f"To keep it as a label, set {spell('missing', '')}."
                    for mark in present
                )
            texts = pc.if_else(absent, None, texts)
        if texts.null_count == len(texts):
            return nulls("text" if has_zone and name in self.request.exact else kind, len(raw))
        if kind == "text":
            if stored == "boolean":
                texts = pc.replace_substring_regex(texts, "(?i)^t(rue)?$", "True")
                texts = pc.replace_substring_regex(texts, "(?i)^f(alse)?$", "False")
            has_comma = stored == "number" and self.dialect.decimals[index] == ","
            if has_comma and name in self.request.exact:
                texts = pc.replace_substring_regex(texts, r"^(-?\d+),(\d+)$", r"\1.\2")
            # Trimming may have made two cells equal.
            levels = texts.dictionary_encode()
            codes = levels.indices.take(raw.indices)
            return pa.DictionaryArray.from_arrays(codes, levels.dictionary, safe=False)
        style = self.dialect.decimals[index], self.dialect.day_first[index]
        values = to_values(texts, kind, self.csv, *style, self.dialect.delimiter)
        if kind == "time" and name in self.request.exact and (is_zoned(values.type) or has_zone):
            values = normalise(to_stamps(texts, values))
        return values.take(raw.indices)

    def _refusal(self, name: str, bad: cells.BadCell, block: TextBlock) -> DsubError:
        def is_culprit(row: bytes) -> bool:
            cell = self.grammar.cells(row)[self.positions[name]]
            return bad.value in (cell, cells.decode(cell, self.text.encoding, "replace"))

        rows = self.grammar.rows(bytes(block.data))
        offset = next((offset for offset, row in rows if is_culprit(row)), 0)
        fix = bad.fix
        if block.offset + offset == self.dialect.first_row:
            fix += "\nIf the line holds units or more of the header, remove it."
        return DsubError(
            f'column "{name}" holds "{_shown(bad.value)}" ({self._place(block, offset)}), '
            f"which {bad.problem}.\n{fix}"
        )

    def _place(self, block: TextBlock, offset: int) -> str:
        return place(self.text.file, self.csv.encoding, block.offset + offset)


def locate(file: File, csv: Csv, rules: Grammar, block_offset: int, row: int) -> str:
    """The line of a row of a block, which is read again to find it."""
    data, passed = b"", 0
    with open_text(file, csv.encoding) as text:
        if text.splittable:
            passed = text.raw.seek(block_offset)
        while len(data) < 4 * BLOCK_BYTES + LONGEST_ROW and (more := text.read(BLOCK_BYTES)):
            data += more[max(block_offset - passed, 0) :]
            passed += len(more)
    offset, _ = next(islice(rules.rows(data), row, None))
    return place(file, csv.encoding, block_offset + offset)


def _shown(value: str | bytes) -> str:
    """The start of a cell or a row, safe to print on a terminal."""
    text = (cells.decode(value, None) if isinstance(value, bytes) else value)[:200]
    printable = "".join(sign if sign.isprintable() else ascii(sign)[1:-1] for sign in text)
    return printable if len(printable) <= 60 else printable[:57] + "..."
