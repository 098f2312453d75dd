"""A small table as a file in the format that its name says. A spreadsheet runs none of its text."""

from __future__ import annotations

import csv
import io
import re
from datetime import date
from decimal import Decimal

import pyarrow as pa

from dsub.data.extras import library
from dsub.data.times import for_python
from dsub.errors import DsubError
from dsub.results.store.writing import Place, has_ending

# A spreadsheet takes a cell that begins with one of these for a formula.
FORMULA_STARTS = ("=", "+", "-", "@")
PARQUET_ENDINGS = ".parquet", ".pq"
TABLE_ENDINGS = ".csv", ".tsv", ".xlsx", *PARQUET_ENDINGS

_EXCEL_ROWS, _EXCEL_COLUMNS = 2**20, 2**14
# XML cannot hold these.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f]")


def is_table(path: Place) -> bool:
    """Whether the name is a table's. If its format needs a library, that must be installed."""
    if has_ending(path, ".xlsx"):
        library("openpyxl", "excel", "an Excel file")
    return has_ending(path, *TABLE_ENDINGS)


def encode_table(table: pa.Table, path: Place, title: str = "table") -> bytes:
    """`title` names a workbook's sheet."""
    if has_ending(path, *PARQUET_ENDINGS):
        import pyarrow.parquet

        pyarrow.parquet.write_table(table, buffer := io.BytesIO())
        return buffer.getvalue()
    if has_ending(path, ".xlsx"):
        return _workbook(table, title)
    return encode_text(table, "\t" if has_ending(path, ".tsv") else ",")


def encode_text(sheet: pa.Table, delimiter: str = ",") -> bytes:
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter)
    quoting = csv.writer(text, writer.dialect, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(map(_cell, sheet.column_names))
    for row in zip(*(column.to_pylist() for column in for_python(sheet).columns), strict=True):
        cells = list(map(_cell, row))
        # Where semicolons part cells, a bare "a;=b" would become two, and the second a formula.
        is_risky = any(isinstance(cell, str) and {";", "\t", ","} & set(cell) for cell in cells)
        (quoting if is_risky else writer).writerow(cells)
    # Excel takes a file without a byte-order mark for its own code page.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _cell(value: object) -> object:
    if value is None or value != value:
        return ""
    is_formula = isinstance(value, str) and value.lstrip().startswith(FORMULA_STARTS)
    return f"'{value}" if is_formula else value


def _workbook(sheet: pa.Table, title: str) -> bytes:
    """Each text is marked as one, so that none is run as a formula or taken for a number."""
    openpyxl = library("openpyxl", "excel", "an Excel file")

    if len(sheet) >= _EXCEL_ROWS or sheet.num_columns > _EXCEL_COLUMNS:
        raise DsubError("the sheet has more rows or columns than Excel takes. Write it as .csv.")
    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet(title)
    page.freeze_panes = "A2"

    def cell(value: object) -> object:
        if not isinstance(value := _for_excel(value), str):
            return value
        text = openpyxl.cell.WriteOnlyCell(page, _CONTROL.sub(_escaped, value))
        text.data_type, text.number_format = "s", "@"
        return text

    page.append(list(map(cell, sheet.column_names)))
    for row in zip(*(column.to_pylist() for column in for_python(sheet).columns), strict=True):
        page.append(list(map(cell, row)))
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _for_excel(value: object) -> object:
    """Text for what Excel would change: it keeps 15 digits, no zone, and no date before 1900."""
    if value is None or value != value:
        return None
    if isinstance(value, int | float | Decimal):
        return value if abs(float(value)) < 1e15 else str(value)
    if isinstance(value, date):
        return str(value) if getattr(value, "tzinfo", None) or value.year <= 1900 else value
    return str(value)


def _escaped(control: re.Match[str]) -> str:
    return f"_x{ord(control[0]):04X}_"
