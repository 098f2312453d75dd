"""A `SelectionRecord` goes in, and out comes the sheet on which responses are filled in."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from dsub.data.columns import kind_of
from dsub.data.table import Schema
from dsub.errors import DsubError
from dsub.results.store.spreadsheet import FORMULA_STARTS, encode_table, is_table
from dsub.selection.record import PLACE, SelectionRecord


def sheet_of(
    record: SelectionRecord, responses: Sequence[str], columns: Sequence[str] | None
) -> pa.Table:
    """The new rows: their names, the responses, and then other columns.

    They come in random order, so that a sheet left half done is still a fair sample.
    """
    table = record.labelled(record.pilot_size)
    if columns is None:
        columns = [field.name for field in table.schema if kind_of(field.type) != "other"]
    schema = Schema(dict.fromkeys(table.column_names, "other"))
    sheet = {record.id or PLACE: record.names[record.pilot_size :]}
    if record.has_long_ids:
        sheet[PLACE] = pa.array(record.places[record.pilot_size :])
    for name in responses:
        sheet[name] = table[name] if name in schema.kinds else pa.nulls(len(table), pa.float64())
    for name in map(schema.find, columns):
        sheet.setdefault(name, table[name])
    return pa.table(sheet).take(np.random.default_rng(record.seed).permutation(len(table)))


def require_format(path: Path) -> None:
    if not is_table(path):
        raise DsubError(
            f'the name of the sheet "{path.name}" must end in .csv, .tsv, .xlsx or .parquet.'
        )


def encode_sheet(sheet: pa.Table, path: Path) -> bytes:
    require_format(path)
    return encode_table(sheet, path, "labels")


def unescaped(text: str) -> str:
    """Without the apostrophe that kept a cell from being a formula."""
    return text[1:].strip() if text[:1] == "'" and text[1:].lstrip()[:1] in FORMULA_STARTS else text
