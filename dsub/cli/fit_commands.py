"""`dsub fit`, `dsub size` and `dsub predict`: flags go in, and a summary or a file comes out."""

from __future__ import annotations

from typing import Any

import click

from dsub.cli.flags import (
    FILE,
    data_argument,
    flags_of,
    formula_option,
    given,
    json_option,
    out_option,
    reading_options,
    sampler_options,
    scheduler_option,
)
from dsub.cli.output import (
    noted_only,
    refuse_to_replace_data,
    require_writable,
    show_fit,
    show_fits,
    tell,
)
from dsub.errors import DsubError, plural


@click.command("fit")
@data_argument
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
@flags_of("fit")
@sampler_options
@scheduler_option
@json_option
@out_option
@click.option("--subsample", type=FILE, help="Save the rows kept as Parquet.")
@reading_options
def fit_command(
    data: tuple[str, ...],
    formulas: tuple[str, ...],
    by: tuple[str, ...],
    scheduler: str,
    as_json: bool,
    out: str | None,
    subsample: str | None,
    **arguments: Any,
) -> None:
    """Fit a regression to files, folders, globs or URLs, or to a lake table."""
    from dsub.api.fitting import fit
    from dsub.cli.progress import compute
    from dsub.formula.parsing.bar import has_bar
    from dsub.results.store.writing import has_ending, write_whole

    if subsample is not None and has_ending(subsample, ".csv", ".tsv", ".xlsx", ".json"):
        raise DsubError("a subsample is written as Parquet. Let --subsample end in .parquet.")
    if subsample is not None and any(map(has_bar, formulas)):
        raise DsubError("a fit with absorbed factors has no subsample. Leave out --subsample.")
    require_writable(out, subsample)
    refuse_to_replace_data(data, out, subsample, arguments["state"])
    if by or len(formulas) > 1:
        from dsub.api.fitting_many import fit_many

        if subsample is not None:
            raise DsubError("--subsample serves one fit. Give one --formula, and no --by.")
        models = formulas if len(formulas) > 1 else formulas[0]
        fits = compute(fit_many(models, data, by=by or None, **given(arguments)), scheduler)
        show_fits(fits, as_json=as_json, out=out)
        return
    result = compute(fit(formulas[0], data, **given(arguments)), scheduler)
    if subsample is not None and not result.converged:
        tell("error", f'the fit failed its checks, so "{subsample}" was not written.')
    show_fit(result, as_json=as_json, out=out)
    if subsample is not None:
        write_whole(subsample, result.subsample.to_parquet(index=False))


@click.command("size")
@data_argument
@formula_option
@flags_of("sample_size")
@sampler_options
@scheduler_option
@json_option
@reading_options
def size_command(data: tuple[str, ...], scheduler: str, as_json: bool, **arguments: Any) -> None:
    """Find the smallest subsample for a precision."""
    from dataclasses import asdict

    from dsub.api.sizing import sample_size
    from dsub.cli.progress import compute
    from dsub.results.store.fit import to_json

    size = compute(sample_size(data=data, **given(arguments)), scheduler)
    click.echo(to_json(asdict(size)) if as_json else size.summary(warnings=False), nl=not as_json)
    for warning in size.warnings:
        tell("warning", warning)


@click.command("predict")
@click.argument("saved", metavar="FIT.json")
@data_argument
@click.option("--out", required=True, metavar="FILE", help="Ends in .parquet or .csv.")
@click.option(
    "--keep",
    metavar="A,B,...",
    multiple=True,
    help="Columns to copy beside the predictions, such as an id.",
)
@click.option(
    "--unseen",
    type=click.Choice(["error", "missing"]),
    help="What a level that the fit has not seen gives. [default: error]",
)
@click.option(
    "--interval",
    type=click.Choice(["confidence", "prediction"]),
    help="Add an interval for the mean, or for a new response.",
)
@click.option("--alpha", type=float, metavar="A", help="One less its level. [default: 0.05]")
@click.option("--where", metavar="EXPR", help="Leave out the rows for which this is not true.")
@click.option(
    "--scale", type=click.Choice(["response", "link"]), help="link gives the linear predictor."
)
@click.option(
    "--guard-cells",
    is_flag=True,
    help="In CSV, put ' before text that a spreadsheet would run as a formula.",
)
@scheduler_option
@reading_options
def predict_command(
    saved: str,
    data: tuple[str, ...],
    out: str,
    keep: tuple[str, ...],
    guard_cells: bool,
    scheduler: str,
    **arguments: Any,
) -> None:
    """Write a saved fit's prediction for every row of the data, in the rows' order."""
    from dsub.api.loading import load_fit
    from dsub.cli.progress import compute
    from dsub.data.files.paths import without_secrets
    from dsub.results.predict.file import write_predictions

    fit = load_fit(saved)
    refuse_to_replace_data(data, out)
    refuse_to_replace_data([saved], out)
    require_writable(out)
    if not fit.converged:
        tell("warning", f"the fit failed its checks: {fit.warnings[0]}")
    names = [name.strip() for names in keep for name in names.split(",")]
    frame = fit.predict(data, keep=names, **given(arguments))
    with noted_only():
        written = compute(write_predictions(frame, out, guard_cells=guard_cells), scheduler)
    click.echo(f'Wrote {plural(written.rows, "row")} to "{without_secrets(out)}".')
    for note in [*written.gaps(fit._record, arguments["unseen"]), *written.warnings[:10]]:
        tell("warning", note)
