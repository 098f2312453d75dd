"""`dsub select` turns a table into a sheet, and `dsub label` turns filled sheets into a fit."""

from __future__ import annotations

import re
import shlex
from pathlib import Path
from typing import Any

import click

from dsub.cli import flags
from dsub.cli.output import (
    refuse_to_replace_data,
    require_writable,
    show_fit,
    show_fits,
    tell,
    warn,
)
from dsub.data.sql.source import Data, Sql, shown, source_of
from dsub.errors import DsubError


@click.command("select")
@flags.data_argument
@flags.formula_option
@flags.flags_of("select")
@flags.model_option
@click.option("--labels", metavar="SHEET", multiple=True, help="The pilot's filled sheet.")
@click.option(
    "--sheet", type=flags.FILE, help="Write the sheet to fill in: .csv, .tsv, .xlsx or .parquet."
)
@click.option("--show", metavar="A,B,...", help="The sheet's columns beside the id. [default: all]")
@click.option("--out", type=flags.FILE, help="Save the selection. [default: SHEET.selection.json]")
@click.option("--overwrite", is_flag=True, help="Replace a sheet or a selection that is there.")
@flags.scheduler_option
@flags.json_option
@flags.table_options
def select_command(
    data: Data,
    model: str | None,
    labels: tuple[str, ...],
    sheet: str | None,
    show: str | None,
    out: str | None,
    overwrite: bool,
    scheduler: str,
    as_json: bool,
    **arguments: Any,
) -> None:
    """Choose the rows whose response is worth measuring. `dsub label` fits their labels."""
    from dsub.api.loading import load_selection
    from dsub.api.selecting import labelled_pilot, select
    from dsub.cli.progress import compute
    from dsub.data.files.paths import without_secrets
    from dsub.results.store.documents import to_json
    from dsub.results.store.spreadsheet import is_table
    from dsub.results.store.writing import has_ending, write_whole
    from dsub.selection.labels.sheets import require_format
    from dsub.selection.result import refuse_to_replace
    from dsub.selection.storage import encode, report
    from dsub.selection.summary import summarise

    if sheet is not None:
        require_format(Path(sheet))
        out = out or sheet.removesuffix(Path(sheet).suffix) + ".selection.json"
    require_writable(sheet, out)
    refuse_to_replace_data(data, sheet, out)
    for path in filter(None, [*labels, arguments["coefficients"], arguments["pilot"]]):
        # A later wave holds its pilot, and so may take that selection's place.
        is_saved_pilot = path == arguments["pilot"] and has_ending(path, ".json")
        refuse_to_replace_data([path], sheet, None if is_saved_pilot else out)
    if out is not None and is_table(out):
        raise DsubError("--out saves the selection as JSON. For a table of the rows use --sheet.")
    if has_ending(arguments["pilot"] or "", ".json"):
        pilot = load_selection(arguments["pilot"])
        arguments["pilot"] = labelled_pilot(pilot, labels, arguments["formula"])
    elif labels:
        raise DsubError("--labels are those of a pilot. Give its saved selection with --pilot.")
    if arguments["coefficients"] is not None:
        arguments["coefficients"] = guessed(arguments["coefficients"], model)

    picked = compute(select(data=data, **flags.given(arguments)), scheduler)
    record, content = picked._record, encode(picked._record)
    if out is not None and not overwrite:
        refuse_to_replace(out, content)
    if sheet is not None:
        response, columns = record.response or "label", None if show is None else show.split(",")
        picked.write_sheet(sheet, response, columns=columns, overwrite=overwrite)
    if out is not None:
        write_whole(out, content)
    text = to_json(report(record)) if as_json else summarise(record, warnings=False)
    click.echo(text, nl=not as_json)
    warn(picked.warnings)
    if sheet is not None:
        formula = "" if record.response else f' --formula "label {record.formula}"'
        words = [shown(data), "--sql", data.query] if isinstance(data, Sql) else data
        formula += f" --data {shlex.join(map(without_secrets, words))}" * bool(record.assist)
        tell("next", f'fill in "{sheet}", and then run: dsub label {out} {sheet}{formula}')
    elif out is None and not as_json:
        tell("next", "nothing was written. Add --sheet FILE for the rows.")


def guessed(text: str, model: str | None) -> Any:
    from dsub.api.loading import load_fit
    from dsub.results.store.writing import has_ending

    if has_ending(text, ".json"):
        return load_fit(text, model=model)
    # A term's name may hold commas and equals signs, so only a number's comma parts the items.
    pairs = re.findall(r"\s*(.+?)\s*=\s*([-+.\deE]+)\s*(?:,|$)", text)
    try:
        if pairs and text.rstrip().endswith(pairs[-1][1]):
            return {term: float(value) for term, value in pairs}
        return [float(value) for value in text.split(",")]
    except ValueError:
        raise DsubError(
            f'cannot read --coefficients "{text}". Give a saved fit (.json), or numbers as in '
            '"Intercept=-2,age=0.05" or "-2,0.05".'
        ) from None


@click.command("label")
@click.argument("selection", type=flags.FILE)
@click.argument("sheets", nargs=-1, required=True)
@click.option("--formula", help="The model to fit. [default: the selection's]")
@click.option("--family", metavar="NAME", help="[default: the selection's]")
@flags.flags_of("label")
@click.option("--by", metavar="EXPR", multiple=True, help="Fit each group; repeat it for more.")
@click.option(
    "--data",
    metavar="PATH",
    multiple=True,
    help="The table, which is checked and may assist. The reading flags then apply to it alone.",
)
@flags.sql_option
@flags.scheduler_option
@flags.json_option
@flags.out_option
@flags.reading_options
def label_command(
    selection: str,
    sheets: tuple[str, ...],
    data: tuple[str, ...],
    sql: str | None,
    scheduler: str,
    as_json: bool,
    out: str | None,
    **arguments: Any,
) -> None:
    """Take the filled sheets of a saved selection, and fit them."""
    from dsub.api.loading import load_selection
    from dsub.cli.progress import compute

    require_writable(out)
    refuse_to_replace_data([selection, *sheets], out)
    refuse_to_replace_data(table := source_of(data, sql), out)
    picked = load_selection(selection)
    fit = picked.fit(labelled=list(sheets), data=table or None, **flags.given(arguments))
    show = show_fits if arguments["by"] else show_fit
    show(compute(fit, scheduler) if data else fit, as_json=as_json, out=out)
