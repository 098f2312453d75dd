"""Which format a set of files has."""

from __future__ import annotations

from collections.abc import Sequence

from dsub.data.extras import library
from dsub.data.files.feather import Feather
from dsub.data.files.names import format_named
from dsub.data.files.paths import File
from dsub.data.files.pieces import Format
from dsub.data.options import Csv, spell
from dsub.data.packages.readstat import ReadStat
from dsub.data.parquet.reader import Parquet
from dsub.data.text.delimited import Delimited
from dsub.data.text.excel import Excel
from dsub.data.text.json_lines import JsonLines
from dsub.errors import DsubError


def format_of(files: Sequence[File], csv: Csv | None) -> Format:
    """The format that the names tell. A file with an unknown name must read like the others."""
    named: dict[str, File] = {}
    for file in files:
        if form := format_named(file.name):
            named.setdefault(form, file)
    if len(named) > 1:
        (one, first), (other, second), *_ = sorted(named.items())
        raise DsubError(
            f"the data set mixes {one} ({first.name}) with {other} ({second.name}).\n"
            f'Choose one kind with a pattern, such as "folder/**/*.{first.name.split(".")[-1]}".'
        )
    if not named:
        with files[0].open() as stream:
            named["Parquet" if stream.read(4) == b"PAR1" else "text"] = files[0]
    ((name, file),), csv = named.items(), csv or Csv()
    if name == "Excel":
        library("openpyxl", "excel", f"the Excel file {file.name}")
        return Excel(csv)
    if name == "text":
        if csv.worksheet is not None:
            raise DsubError(
                f"{file.name} is text, so {spell('worksheet')} does not apply. Drop it."
            )
        return Delimited(csv)
    for_values = Csv(missing=csv.missing, decimal=csv.decimal, date_format=csv.date_format)
    if name == "JSON Lines" and csv == for_values:
        return JsonLines(csv)
    if csv != Csv():
        raise DsubError(f"{file.name} is {name}, so options for CSV do not apply. Drop them.")
    if name in ("Stata", "SAS", "SPSS"):
        library("polars_readstat", "stata", f"the {name} file {file.name}")
        return ReadStat(name)
    return Parquet() if name == "Parquet" else Feather()
