"""The commands that take a saved fit, and print or write a table from it."""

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
    "baseline": "baseline",
    "coefficients": "tidy",
    "event-study": "event_study",
    "instruments": "instrument_tests",
    "proportionality": "proportionality_test",
    "ratios": "ratios",
    "relativities": "relativities",
    "tariff": "tariff",
    "terms": "wald_test_terms",
}

_saved = flags.together(click.argument("saved", metavar="FIT.json"), flags.model_option)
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
_by = click.option(
    "--by", metavar="EXPR", multiple=True, help="Within each group; repeat for more."
)
_rows = flags.together(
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
@click.option("--keep", metavar="TERM", multiple=True, help="Of several fits, show these terms.")
@click.option("--drop", metavar="TERM", multiple=True, help="Of several fits, leave these out.")
@click.option(
    "--labels",
    metavar="NAME=TEXT",
    multiple=True,
    callback=flags.by_name,
    help="What to write for a name; repeat it for more.",
)
@click.option("--digits", type=int, metavar="N", help="The decimals of the estimates.")
@_output
def show_command(
    saved: str,
    model: str | None,
    table: str | None,
    form: str | None,
    out: str | None,
    **style: Any,
) -> None:
    """Print a saved fit again, or one of its tables."""
    from dsub.api.loading import load, load_fit
    from dsub.results.fit import Fit, Fits
    from dsub.results.report import tables
    from dsub.results.store.fits import summary_format

    refuse_to_replace_data([saved], out)
    result = load(saved) if model is None else load_fit(saved, model=model)
    form = tables.format_of(out, form)
    style = {name: value for name, value in style.items() if value or value == 0}
    if isinstance(result, Fits) and table is None and form == "text":
        _give(f"{result.summary(summary_format(out), **style)}\n".encode(), out)
    elif style:
        raise DsubError(f"--{next(iter(style))} serves the summary of several fits. Leave it out.")
    elif table is None and form == "text":
        _give(f"{result.summary()}\n".encode(), out)
    elif table is None and form == "json" and isinstance(result, Fit | Fits):
        _give(json_report(result).encode(), out)
    elif hasattr(result, method := _TABLES[table or "coefficients"]):
        with noted_only():
            _give_table(getattr(result, method)(), form, out)
    else:
        raise DsubError(
            f'"{saved}" holds no single fit, so it has no such table. Name one with --model.'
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
        help="What an unseen level, or a term that is not finite, gives. [default: error]",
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
@click.option(
    "--at",
    metavar="NAME=VALUE",
    multiple=True,
    callback=flags.by_name,
    help="Give every row this value; repeat it for more columns.",
)
@click.option(
    "--times", metavar="A,B,...", multiple=True, help="The chance of surviving each of these times."
)
@click.option("--after", metavar="EXPR", help="The time that each row has already survived.")
@flags.scheduler_option
@flags.table_options
def predict_command(at: dict[str, str], times: tuple[str, ...], **arguments: Any) -> None:
    """Write a saved fit's prediction for every row of the data, in the rows' order."""
    arguments["at"] = {name: _value(text) for name, text in at.items()}
    arguments["times"] = [_value(text) for texts in times for text in texts.split(",")] or None
    _write_rows("predict", "prediction", **arguments)


@click.command("residuals")
@_row_by_row
@click.option(
    "--kind",
    type=click.Choice(["response", "pearson", "deviance", "martingale"]),
    help="[default: response]",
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
    model: str | None,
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

    fit = _loaded(saved, model, data, out)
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
@_by
@_rows
@_output
def evaluate_command(saved: str, data: Data, by: tuple[str, ...], **arguments: Any) -> None:
    """Hold the predictions of a saved fit, or of each fit of a set, against the responses."""
    _on_data("evaluate", saved, data, by=by or None, **arguments)


@click.command("lift")
@_saved
@flags.data_argument
@click.option(
    "--against", metavar="FIT", help="For a double lift: a saved fit, or another model of the set."
)
@click.option("--bins", type=int, default=10, metavar="N", help="[default: 10]")
@_rows
@_output
def lift_command(saved: str, data: Data, against: str | None, **arguments: Any) -> None:
    """Print actual and expected in bins of equal exposure, from the lowest prediction up."""
    from dsub.api.loading import load_against

    if against is not None:
        refuse_to_replace_data([against], arguments["out"])
        arguments["against"] = load_against(against, saved)
    _on_data("lift", saved, data, **arguments)


@click.command("tariff")
@_saved
@click.argument("data", nargs=-1)
@click.option("--alpha", type=float, default=0.05, metavar="A", help="[default: 0.05]")
@_rows
@_output
def tariff_command(saved: str, data: Data, **arguments: Any) -> None:
    """Print a saved fit's rating table. With data, it has each level's exposure."""
    _on_data("tariff", saved, data, **arguments)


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
@click.option(
    "--compare",
    type=click.Choice(["difference", "ratio", "none"]),
    help="How each level's average prediction is held against the reference's.",
)
@click.option("--between", is_flag=True, help="Hold each group of --by against the first.")
@_by
@_rows
@_output
def margins_command(
    saved: str,
    data: Data,
    variables: tuple[str, ...],
    by: tuple[str, ...],
    at: dict[str, str],
    **others: Any,
) -> None:
    """Average a saved fit's marginal effects over the data."""
    points = {name: list(map(_value, _COMMA.split(text))) for name, text in at.items()}
    _on_data(
        "margins", saved, data, variables=variables or None, at=points, by=by or None, **others
    )


def _value(text: str) -> Any:
    with suppress(ValueError):
        return json.loads(text.lower() if text in ("True", "False") else text)
    return text.strip()


def _loaded(saved: str, model: str | None, data: Data, out: str | None, sets: bool = False) -> Any:
    """The fit, once it is clear that `out` can be written and replaces no input."""
    from dsub.api.loading import load_fit, load_fits

    fit: Any = (load_fits if sets else load_fit)(saved, model=model)
    refuse_to_replace_data(data, out)
    refuse_to_replace_data([saved], out)
    require_writable(out)
    if not getattr(fit, "converged", True):  # a set holds only fits that met their checks
        warn([f"the fit failed its checks: {fit.warnings[0]}"])
    return fit


def _on_data(
    method: str,
    saved: str,
    data: Data,
    *,
    model: str | None,
    scheduler: str,
    form: str | None,
    out: str | None,
    **arguments: Any,
) -> None:
    from dsub.cli.progress import compute
    from dsub.results.report.tables import format_of

    fit, form = _loaded(saved, model, data, out, method == "evaluate"), format_of(out, form)
    with noted_only():
        job = getattr(fit, method)(data or None, **arguments)
        _give_table(compute(job, scheduler) if data else job, form, out)
