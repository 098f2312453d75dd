"""The flags that say how to read text files, shared by every command that reads a table."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import click

from dsub.data.options import Csv

_FLAGS = (
    click.option("--names", metavar="A,B,...", help="Column names, for CSV files with no header."),
    click.option(
        "--missing",
        metavar="MARK",
        multiple=True,
        help="A mark of a missing value in CSV files; repeat it for more. In text columns it "
        'replaces NA, NULL and the like, so "" keeps those as labels.',
    ),
    click.option("--delimiter", metavar="CHAR", help='The character between cells, or "tab".'),
    click.option("--decimal", metavar="CHAR", help='The decimal mark in CSV files: "." or ",".'),
    click.option("--encoding", metavar="NAME", help="The encoding of CSV files, such as cp1251."),
    click.option("--skip", metavar="N", type=int, help="Lines above the table in each CSV file."),
    click.option("--date-format", metavar="FORMAT", help="How dates are written, as in %d/%m/%Y."),
)


def reading_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags to a command, which gets them as one keyword argument, `csv: Csv | None`."""

    @functools.wraps(command)
    def with_csv(*args: Any, **arguments: Any) -> Any:
        flags = {field.name: arguments.pop(field.name) for field in fields(Csv)}
        given = {name: value for name, value in flags.items() if value not in (None, ())}
        if "names" in given:
            given["names"] = given["names"].split(",")
        if given.get("delimiter") in ("tab", r"\t"):
            given["delimiter"] = "\t"
        return command(*args, csv=Csv(**given) if given else None, **arguments)

    for flag in reversed(_FLAGS):
        with_csv = flag(with_csv)
    return with_csv
