"""`dsub size`."""

from __future__ import annotations

from typing import Any

import click

from dsub.cli.methods import SAMPLERS, method_options
from dsub.cli.options import given, json_option, model_options, scheduler_option, seed_option
from dsub.cli.output import tell
from dsub.cli.reading import reading_options


@click.command("size")
@click.argument("data", nargs=-1, required=True)
@model_options
@click.option("--mse", type=float, metavar="C", help="The mean squared error to reach (M1).")
@click.option("--error", type=float, metavar="D", help="The distance to stay within (M2).")
@click.option("--confidence", type=float, metavar="P", help="For --error. [default: 0.95]")
@click.option(
    "--about",
    type=click.Choice(["population", "table"]),
    help="Measure errors from the population value (default), or from the full-data fit.",
)
@method_options(f"{SAMPLERS}. [default: elw]")
@click.option("--pilot", type=int, metavar="N", help="The pilot's size.")
@seed_option
@scheduler_option
@json_option
@reading_options
def command(data: tuple[str, ...], scheduler: str, as_json: bool, **arguments: Any) -> None:
    """Find the smallest subsample for a precision."""
    from dataclasses import asdict

    from dsub.api.sizing import sample_size
    from dsub.cli.progress import compute
    from dsub.results.storage import to_json

    size = compute(sample_size(data=data, **given(arguments)), scheduler)
    click.echo(to_json(asdict(size)) if as_json else size.summary(warnings=False), nl=not as_json)
    for warning in size.warnings:
        tell("warning", warning)
