"""`dsub show`, `dsub evaluate` and `dsub margins`: a saved fit goes in, and a table comes out."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from typing import Any

import click

from dsub.cli.flags import FILE, by_name, data_argument, reading_options, scheduler_option, together
from dsub.cli.output import noted_only, refuse_to_replace_data, require_writable, tell
from dsub.errors import DsubError

_TABLES = {
    "coefficients": "tidy",
    "ratios": "ratios",
    "relativities": "relativities",
    "terms": "wald_test_terms",
}

_saved = click.argument("saved", metavar="FIT.json")
_output = together(
    click.option(
        "--format",
        "form",
        type=click.Choice(["text", "csv", "json"]),
        help="[default: text, or by the ending of --out]",
    ),
    click.option("--json", "form", flag_value="json", help="The same as --format json."),
    click.option(
        "--out", type=FILE, help="Write it to this file: .csv, .xlsx, .parquet, .json or text."
    ),
)
_rows = together(
    click.option("--by", metavar="EXPR", multiple=True, help="Within each group; repeat for more."),
    click.option("--where", metavar="EXPR", help="Use only the rows for which this is true."),
    scheduler_option,
    reading_options,
)

# Between values, and not inside a band such as "(25, 40]".
_COMMA = re.compile(r",(?![^,(\[]*[)\]])")


def _give(content: bytes, out: str | None) -> None:
    from dsub.results.store.writing import write_whole

    if out is None:
        click.echo(content.decode("utf-8-sig"), nl=False)
    else:
        write_whole(out, content)


def _give_table(table: Any, form: str, out: str | None) -> None:
    from dsub.results.report import tables

    _give(tables.encoded(table, form, out or ""), out)
    for note in table.attrs.get("notes", ()):
        tell("warning", note)


@click.command("show")
@_saved
@click.option(
    "--table", type=click.Choice(list(_TABLES)), help="Print this table in place of the summary."
)
@_output
def show_command(saved: str, table: str | None, form: str | None, out: str | None) -> None:
    """Print a saved fit again, or one of its tables."""
    from dsub.api.loading import load
    from dsub.results.fit import Fit
    from dsub.results.fits import Fits
    from dsub.results.report import tables
    from dsub.results.store import fit as storage
    from dsub.results.store import fits as fits_storage

    refuse_to_replace_data([saved], out)
    found, form = load(saved), tables.format_of(out, form)
    if table is None and form == "text":
        _give(f"{found.summary()}\n".encode(), out)
    elif table is None and form == "json" and isinstance(found, Fit | Fits):
        is_one = isinstance(found, Fit)
        report = storage.report(found._record) if is_one else fits_storage.report(found._members)  # type: ignore[union-attr]
        _give(storage.to_json(report).encode(), out)
    elif hasattr(found, method := _TABLES[table or "coefficients"]):
        with noted_only():
            _give_table(getattr(found, method)(), form, out)
    else:
        raise DsubError(
            f'"{saved}" holds no single fit, so it has no such table. Leave out --table.'
        )


@click.command("evaluate")
@_saved
@data_argument
@_rows
@_output
def evaluate_command(saved: str, data: tuple[str, ...], **arguments: Any) -> None:
    """Hold a saved fit's predictions against the responses of the data."""
    _on_data("evaluate", saved, data, **arguments)


@click.command("margins")
@_saved
@data_argument
@click.option(
    "--variables", metavar="NAME", multiple=True, help="Repeat it for more. [default: all]"
)
@click.option(
    "--at",
    metavar="NAME=A,B",
    multiple=True,
    callback=by_name,
    help="Give every row each of these values in turn; repeat it for more columns.",
)
@_rows
@_output
def margins_command(
    saved: str, data: tuple[str, ...], variables: tuple[str, ...], at: dict[str, str], **others: Any
) -> None:
    """Average a saved fit's marginal effects over the data."""
    points = {name: list(map(_value, _COMMA.split(text))) for name, text in at.items()}
    _on_data("margins", saved, data, variables=variables or None, at=points, **others)


def _value(text: str) -> Any:
    with suppress(ValueError):
        return json.loads(text.lower() if text in ("True", "False") else text)
    return text.strip()


def _on_data(
    method: str,
    saved: str,
    data: tuple[str, ...],
    *,
    by: tuple[str, ...],
    scheduler: str,
    form: str | None,
    out: str | None,
    **arguments: Any,
) -> None:
    from dsub.api.loading import load_fit
    from dsub.cli.progress import compute
    from dsub.results.report.tables import format_of

    fit, form = load_fit(saved), format_of(out, form)
    refuse_to_replace_data([*data, saved], out)
    require_writable(out)
    if not fit.converged:
        tell("warning", f"the fit failed its checks: {fit.warnings[0]}")
    job = getattr(fit, method)(data, by=by or None, **arguments)
    with noted_only():
        _give_table(compute(job, scheduler), form, out)
