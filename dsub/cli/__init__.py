"""The `dsub` command. Its modules import the numerical packages only inside functions."""

from __future__ import annotations

import gc
from typing import Any

import click

from dsub._version import __version__
from dsub.cli.demo import demo_command
from dsub.cli.fit_commands import fit_command, size_command
from dsub.cli.job_commands import run_command, submit_command
from dsub.cli.output import explained, tell
from dsub.cli.reading_commands import (
    evaluate_command,
    lift_command,
    margins_command,
    predict_command,
    residuals_command,
    show_command,
    tariff_command,
)
from dsub.cli.selection_commands import label_command, select_command


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except Exception as error:
            if context.meta.get("debug"):
                raise
            message, status = explained(error)
            tell("error", message)
            context.exit(status)


def _note_debug(context: click.Context, _: click.Parameter, value: bool) -> None:
    context.meta["debug"] = context.meta.get("debug") or value


_debug = click.option(
    "--debug",
    is_flag=True,
    expose_value=False,
    callback=_note_debug,
    help="Show a stack trace for an error.",
)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="dsub")
@_debug
def main() -> None:
    """The full-data regression from about one read of the table.

    The exit status is 0 for a checked result, 2 for bad input or usage, 3 for a fit that failed
    its checks, and 1 for anything else.
    """


for _command in (
    demo_command,
    fit_command,
    predict_command,
    residuals_command,
    show_command,
    evaluate_command,
    lift_command,
    tariff_command,
    margins_command,
    size_command,
    select_command,
    label_command,
    run_command,
    submit_command,
):
    main.add_command(_debug(_command))


def start() -> None:
    """Run the command as a process of its own.

    Imports make many objects and no garbage. Searching them for it, as they are made and again
    at the exit, would take a quarter of a short fit's time.
    """
    gc.set_threshold(200_000)
    try:
        main()
    finally:
        gc.freeze()
