"""A small DataFrame goes in, and text, JSON or a table's file comes out."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from dsub.errors import DsubError
from dsub.results.report.summary import Summary
from dsub.results.store.documents import to_json
from dsub.results.store.spreadsheet import encode_table, encode_text, is_table
from dsub.results.store.writing import Place, has_ending

# A file of these kinds that held text would not open.
_UNWRITTEN = ".xls", ".xlsm", ".ods", ".feather", ".arrow", ".dta", ".sav", ".gz", ".zip", ".zst"


def format_of(path: Place | None, asked: str | None = None) -> str:
    """One of "text", "csv" and "json"; or "file", for another format that the ending names."""
    if path is not None and has_ending(path, *_UNWRITTEN):
        raise DsubError(
            f'cannot write a table as "{Path(path).suffix}". '
            "Let the name end in .csv, .tsv, .xlsx, .parquet, .json or .txt."
        )
    endings = (name for name in ("csv", "json") if path and has_ending(path, f".{name}"))
    form = next(endings, "file" if path and is_table(path) else "text")
    if asked and form == "file":
        raise DsubError(f'"{Path(str(path)).name}" would not be {asked}. Leave out the format.')
    return asked or form


def encoded(table: pd.DataFrame, form: str, path: Place = "") -> bytes:
    """A named index becomes the first columns. JSON has the rows as objects, under "rows"."""
    if any(table.index.names):
        names = [f"by_{name}" if name in table else name for name in table.index.names]
        table = table.rename_axis(names).reset_index()
    if form == "json":
        return to_json({"rows": table.to_dict("records")}).encode()
    if form in ("csv", "file"):
        texts = {name: str for name, column in table.items() if column.dtype == object}
        typed = pa.Table.from_pandas(table.astype(texts), preserve_index=False)
        return encode_text(typed) if form == "csv" else encode_table(typed, path)
    cells = [list(map(_cell, row)) for row in table.itertuples(index=False)]
    return (Summary.of("", [], [list(table.columns), *cells], []).strip("\n") + "\n").encode()


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return "" if value != value else f"{value:,.1f}" if 1e4 <= abs(value) < 1e15 else f"{value:.5g}"
