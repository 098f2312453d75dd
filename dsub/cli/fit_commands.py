"""`dsub fit` and `dsub size`: flags go in, and a summary comes out."""

from __future__ import annotations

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
from dsub.cli.selection_commands import guessed
from dsub.data.sql.source import Data
from dsub.errors import DsubError


@click.command("fit")
@flags.data_argument
@click.option(
    "--formula",
    "formulas",
    required=True,
    multiple=True,
    help='Such as "y ~ x + log(z) + C(g)"; repeat it for several models.',
)
@click.option(
    "--by", metavar="EXPR", multiple=True, help="Fit within each group; repeat it for more columns."
)
@flags.flags_of("fit")
@flags.sampler_options
@flags.scheduler_option
@flags.json_option
@flags.out_option
@click.option("--subsample", type=flags.FILE, help="Save the rows kept as Parquet.")
@flags.table_options
def fit_command(
    data: Data,
    formulas: tuple[str, ...],
    by: tuple[str, ...],
    scheduler: str,
    as_json: bool,
    out: str | None,
    subsample: str | None,
    **arguments: Any,
) -> None:
    """Fit a regression to files, folders, globs or URLs, to a lake table, or to a database."""
    from dsub.api.fitting import fit
    from dsub.cli.progress import compute
    from dsub.formula.parsing.bar import by_response, has_bar
    from dsub.results.store.writing import has_ending, write_whole

    if subsample is not None and has_ending(subsample, ".csv", ".tsv", ".xlsx", ".json"):
        raise DsubError("a subsample is written as Parquet. Let --subsample end in .parquet.")
    if subsample is not None and any(map(has_bar, formulas)):
        raise DsubError(
            "a fit with absorbed factors or instruments has no subsample. Leave out --subsample."
        )
    require_writable(out, subsample)
    refuse_to_replace_data(data, out, subsample, arguments["state"])
    if by or len(formulas) > 1 or by_response(formulas[0]):
        from dsub.api.fitting_many import fit_many

        if subsample is not None:
            raise DsubError("--subsample serves one fit. Give one --formula, and no --by.")
        models = formulas if len(formulas) > 1 else formulas[0]
        fits = compute(fit_many(models, data, by=by or None, **flags.given(arguments)), scheduler)
        show_fits(fits, as_json=as_json, out=out)
        return
    result = compute(fit(formulas[0], data, **flags.given(arguments)), scheduler)
    if subsample is not None and not result.converged:
        tell("error", f'the fit failed its checks, so "{subsample}" was not written.')
    show_fit(result, as_json=as_json, out=out)
    if subsample is not None:
        write_whole(subsample, result.subsample.to_parquet(index=False))


@click.command("size")
@flags.data_argument
@flags.formula_option
@flags.flags_of("sample_size")
@flags.model_option
@click.option("--labels", metavar="SHEET", multiple=True, help="The pilot's filled sheet.")
@flags.sampler_options
@flags.scheduler_option
@flags.json_option
@flags.table_options
def size_command(
    data: Data,
    model: str | None,
    labels: tuple[str, ...],
    scheduler: str,
    as_json: bool,
    **arguments: Any,
) -> None:
    """Find the smallest subsample, or the fewest labels, for a precision."""
    from dataclasses import asdict

    from dsub.api.loading import load_selection
    from dsub.api.selecting import labelled_pilot
    from dsub.api.sizing import sample_size
    from dsub.cli.progress import compute
    from dsub.results.store.documents import to_json

    if (pilot := arguments["pilot"]) is not None and not pilot.lstrip("-").isdecimal():
        arguments["pilot"] = labelled_pilot(load_selection(pilot), labels, arguments["formula"])
    elif labels:
        raise DsubError("--labels are those of a pilot. Give its saved selection with --pilot.")
    elif pilot is not None:
        arguments["pilot"] = int(pilot)
    if arguments["coefficients"] is not None:
        arguments["coefficients"] = guessed(arguments["coefficients"], model)
    size = compute(sample_size(data=data, **flags.given(arguments)), scheduler)
    click.echo(to_json(asdict(size)) if as_json else size.summary(warnings=False), nl=not as_json)
    warn(size.warnings)
