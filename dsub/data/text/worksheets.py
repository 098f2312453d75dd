"""An Excel workbook goes in, and its worksheets come out as CSV text."""

from __future__ import annotations

import csv
import io
import re
import warnings
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import IO, Any

import pandas as pd

from dsub.data.extras import library
from dsub.data.files.paths import File
from dsub.data.files.pieces import SAMPLED_FILES
from dsub.data.options import Csv
from dsub.data.text.dates import looks_like_iso
from dsub.errors import DsubError, listing, suggest

# How a workbook writes the characters that XML cannot hold.
_CONTROL = re.compile(r"_x(00[01][0-9A-F])_")

#: The cells that hold something, by Excel's numbers for their row and column.
_Cells = dict[int, dict[int, str]]


@dataclass(frozen=True)
class Worksheet(File):
    """It reads as a CSV file whose lines are the sheet's rows."""

    title: str = ""
    text: bytes = field(default=b"", repr=False, compare=False)
    #: For each column, its error cells, as in "C7 is #DIV/0!".
    errors: Sequence[Sequence[str]] = field(default=(), repr=False, compare=False)
    #: For each column, its merged cells: where their first row is in the text, and as in "C2:C6".
    merged: Sequence[Sequence[tuple[int, str]]] = field(default=(), repr=False, compare=False)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        yield io.BytesIO(self.text)


@lru_cache(SAMPLED_FILES)
def worksheets(file: File, options: Csv) -> list[Worksheet]:
    """The sheet that the options name, or else those that are visible and hold something."""
    openpyxl = library("openpyxl", "excel", f"the Excel file {file.name}")
    # It warns of each style and extension that it would not write back.
    warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
    # The zip archive, its XML and openpyxl have exceptions of all kinds.
    with file.open() as stream, file.decoding("an Excel workbook", Exception):
        packed = io.BytesIO(stream.read())
        with closing(openpyxl.load_workbook(packed, read_only=True, data_only=True)) as book:
            sheets = [_decoded(each, file, options) for each in _asked(book, file, options)]
    return [sheet for sheet in sheets if sheet.text != b"\n"] or sheets[:1]


def _asked(book: Any, file: File, options: Csv) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if (wanted := options.worksheet) is None:
        return [s for s in book.worksheets if s.sheet_state == "visible"] or [book.worksheets[0]]
    if wanted not in sheets:
        raise DsubError(
            f'{file.name} has no worksheet "{wanted}".{suggest(wanted, sheets)}\n'
            f"Its worksheets are {listing(sheets, 20)}."
        )
    return [sheets[wanted]]


def _decoded(sheet: Any, file: File, options: Csv) -> Worksheet:
    rows, errors, ranges = _cells(sheet, options)
    numbers = sorted(rows)
    for cells in ranges:
        # Only rows that hold something else are rows of the table.
        if value := rows.get(cells.min_row, {}).get(cells.min_col):
            below = bisect_right(numbers, cells.min_row), bisect_right(numbers, cells.max_row)
            for number in numbers[slice(*below)]:
                rows[number][cells.min_col] = value
    used = sorted({column for row in rows.values() for column in row})
    packed, offsets = io.BytesIO(), {}
    text = io.TextIOWrapper(packed, "utf-8", "replace", newline="", write_through=True)
    writer = csv.writer(text, lineterminator="\n")
    for before, number in zip([0, *numbers], numbers, strict=False):
        text.write("\n" * (number - before - 1))
        offsets[number] = packed.tell()
        writer.writerow([rows[number].get(column, "") for column in used])
    merged = defaultdict(list)
    for cells in (cells for cells in ranges if cells.min_row in offsets):
        for column in used[bisect_left(used, cells.min_col) : bisect_right(used, cells.max_col)]:
            merged[column].append((offsets[cells.min_row], cells.coord))
    content = packed.getvalue() or b"\n"
    return Worksheet(
        *(file.name, len(content), file.mtime, file.etag, file.number, file.path, None),
        title=sheet.title,
        text=content,
        errors=[errors[column] for column in used],
        merged=[merged[column] for column in used],
    )


def _cells(sheet: Any, options: Csv) -> tuple[_Cells, dict[int, list[str]], list[Any]]:
    """The sheet's cells, each column's error cells, and the ranges of merged cells.

    This takes openpyxl's private parser. Its public readers either hold an object for each cell,
    or hide merged cells and pad each row up to its last formatted one, which may be the 16,384th.
    """
    from openpyxl.utils import get_column_letter
    from openpyxl.worksheet._reader import WorkSheetParser

    book, errors = sheet.parent, defaultdict(list)
    rows: _Cells = defaultdict(dict)
    formats = {"date_formats": book._date_formats, "timedelta_formats": book._timedelta_formats}
    with sheet._get_source() as source:
        parser = WorkSheetParser(source, sheet._shared_strings, True, book.epoch, **formats)
        for number, cells in parser.parse():
            parser.row_dimensions.clear()  # it would keep the style of each empty row
            for cell in cells:
                column, value = cell["column"], cell["value"]
                if cell["data_type"] == "e":
                    errors[column].append(f"{get_column_letter(column)}{number} is {value}")
                elif value is not None and (text := _text(value, options)):
                    rows[number][column] = text
    return rows, errors, list(parser.merged_cells.mergeCell if parser.merged_cells else ())


def _text(value: Any, options: Csv) -> str:
    if isinstance(value, str):
        return _CONTROL.sub(lambda code: chr(int(code[1], 16)), value)
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", options.decimal or ".")
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    if isinstance(value, timedelta):
        return str(pd.Timedelta(value))
    text = str(value).removesuffix(" 00:00:00")
    # A true date must be written so that the format for text cells does not take it.
    is_mistakable = isinstance(value, date) and looks_like_iso(options.date_format)
    return text.replace("-", "/") if is_mistakable else text
