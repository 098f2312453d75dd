"""The commands that take a saved fit: show, predict, residuals, evaluate and margins."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from typing import Any

import click

from dsub.cli import flags
from dsub.cli.output import json_report, noted_only, refuse_to_replace_data, require_writable, warn
from dsub.data.sql.source import Data
from dsub.errors import DsubError, plural

_TABLES = {
    "coefficients": "tidy",
    "ratios": "ratios",
    "relativities": "relativities",
    "terms": "wald_test_terms",
}

_saved = click.argument("saved", metavar="FIT.json")
_output = flags.together(
    click.option(
        "--format",
        "form",
        type=click.Choice(["text", "csv", "json"]),
        help="[default: text, or by the ending of --out]",
    ),
    click.option("--json", "form", flag_value="json", help="The same as --format json."),
    click.option(
        "--out",
        type=flags.FILE,
        help="Write it to this file: .csv, .xlsx, .parquet, .json or text.",
    ),
)
_rows = flags.together(
    click.option("--by", metavar="EXPR", multiple=True, help="Within each group; repeat for more."),
    click.option("--where", metavar="EXPR", help="Use only the rows for which this is true."),
    flags.scheduler_option,
    flags.table_options,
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
    warn(table.attrs.get("notes", ()))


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

    refuse_to_replace_data([saved], out)
    result, form = load(saved), tables.format_of(out, form)
    if table is None and form == "text":
        _give(f"{result.summary()}\n".encode(), out)
    elif table is None and form == "json" and isinstance(result, Fit | Fits):
        _give(json_report(result).encode(), out)
    elif hasattr(result, method := _TABLES[table or "coefficients"]):
        with noted_only():
            _give_table(getattr(result, method)(), form, out)
    else:
        raise DsubError(
            f'"{saved}" holds no single fit, so it has no such table. Leave out --table.'
        )


_row_by_row = flags.together(
    _saved,
    flags.data_argument,
    click.option("--out", required=True, metavar="FILE", help="Ends in .parquet or .csv."),
    click.option(
        "--keep",
        metavar="A,B,...",
        multiple=True,
        help="Columns to copy beside the results, such as an id.",
    ),
    click.option(
        "--unseen",
        type=click.Choice(["error", "missing"]),
        help="What a level that the fit has not seen gives. [default: error]",
    ),
    click.option("--where", metavar="EXPR", help="Leave out the rows for which this is not true."),
    click.option(
        "--guard-cells",
        is_flag=True,
        help="In CSV, put ' before text that a spreadsheet would run as a formula.",
    ),
)


@click.command("predict")
@_row_by_row
@click.option(
    "--interval",
    type=click.Choice(["confidence", "prediction"]),
    help="Add an interval for the mean, or for a new response.",
)
@click.option("--alpha", type=float, metavar="A", help="One less its level. [default: 0.05]")
@click.option(
    "--scale", type=click.Choice(["response", "link"]), help="link gives the linear predictor."
)
@flags.scheduler_option
@flags.table_options
def predict_command(**arguments: Any) -> None:
    """Write a saved fit's prediction for every row of the data, in the rows' order."""
    _write_rows("predict", "prediction", **arguments)


@click.command("residuals")
@_row_by_row
@click.option(
    "--kind", type=click.Choice(["response", "pearson", "deviance"]), help="[default: response]"
)
@flags.scheduler_option
@flags.table_options
def residuals_command(**arguments: Any) -> None:
    """Write a saved fit's residual for every row of the data, in the rows' order."""
    _write_rows("residuals", "residual", **arguments)


def _write_rows(
    method: str,
    noun: str,
    *,
    saved: str,
    data: Data,
    out: str,
    keep: tuple[str, ...],
    guard_cells: bool,
    scheduler: str,
    spark: Any,
    **arguments: Any,
) -> None:
    from dsub.cli.progress import compute
    from dsub.data.files.paths import without_secrets
    from dsub.results.predict.file import write_predictions

    fit = _loaded(saved, data, out)
    names = [name.strip() for names in keep for name in names.split(",")]
    frame = getattr(fit, method)(data, keep=names, **flags.given(arguments))
    with noted_only():
        lazy = write_predictions(frame, out, guard_cells=guard_cells, spark=spark)
        written = compute(lazy, scheduler)
    click.echo(f'Wrote {plural(written.rows, "row")} to "{without_secrets(out)}".')
    warn([*written.gaps(fit._record, arguments["unseen"], noun), *written.warnings[:10]])


@click.command("evaluate")
@_saved
@flags.data_argument
@_rows
@_output
def evaluate_command(saved: str, data: Data, **arguments: Any) -> None:
    """Hold a saved fit's predictions against the responses of the data."""
    _on_data("evaluate", saved, data, **arguments)


@click.command("margins")
@_saved
@flags.data_argument
@click.option(
    "--variables", metavar="NAME", multiple=True, help="Repeat it for more. [default: all]"
)
@click.option(
    "--at",
    metavar="NAME=A,B",
    multiple=True,
    callback=flags.by_name,
    help="Give every row each of these values in turn; repeat it for more columns.",
)
@_rows
@_output
def margins_command(
    saved: str, data: Data, variables: tuple[str, ...], at: dict[str, str], **others: Any
) -> None:
    """Average a saved fit's marginal effects over the data."""
    points = {name: list(map(_value, _COMMA.split(text))) for name, text in at.items()}
    _on_data("margins", saved, data, variables=variables or None, at=points, **others)


def _value(text: str) -> Any:
    with suppress(ValueError):
        return json.loads(text.lower() if text in ("True", "False") else text)
    return text.strip()


def _loaded(saved: str, data: Data, out: str | None) -> Any:
    """The fit, once it is clear that `out` can be written and replaces no input."""
    from dsub.api.loading import load_fit

    fit = load_fit(saved)
    refuse_to_replace_data(data, out)
    refuse_to_replace_data([saved], out)
    require_writable(out)
    if not fit.converged:
        warn([f"the fit failed its checks: {fit.warnings[0]}"])
    return fit


def _on_data(
    method: str,
    saved: str,
    data: Data,
    *,
    by: tuple[str, ...],
    scheduler: str,
    form: str | None,
    out: str | None,
    **arguments: Any,
) -> None:
    from dsub.cli.progress import compute
    from dsub.results.report.tables import format_of

    fit, form = _loaded(saved, data, out), format_of(out, form)
    job = getattr(fit, method)(data, by=by or None, **arguments)
    with noted_only():
        _give_table(compute(job, scheduler), form, out)
