"""The flags that choose a method and its options."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import click

from dsub.cli.options import Command, together

SAMPLERS = (
    "uniform, opt-a, opt-l, lcc, leverage, slev, mvrs-u, mvrs-o, optmvrs-u, optmvrs-o, elw, elwai "
    "or mvrs-elw"
)
_FLAGS = together(
    click.option(
        "--draw",
        type=click.Choice(["poisson", "fixed", "replacement"]),
        help="How uniform and the scored methods draw.",
    ),
    click.option("--floor", type=float, metavar="SHARE", help="The share drawn uniformly."),
    click.option(
        "--strata", type=int, metavar="K", help="For MVRS and ELW. [default: 30 for MVRS]"
    ),
    click.option("--criterion", type=click.Choice(["A", "L"]), help="For ELW. [default: A]"),
    click.option(
        "--auxiliary",
        metavar="EXPR",
        multiple=True,
        help="ELW matches this column's or expression's mean; repeat it for more.",
    ),
    click.option("--pilot-score", is_flag=True, help="ELW matches the pilot's mean gradient."),
    click.option(
        "--target",
        metavar="TERM",
        multiple=True,
        help="Minimise the error of this term alone; repeat it for more.",
    ),
)
_OPTIONS = ("draw", "floor", "strata", "criterion", "auxiliary", "pilot_score", "target")


def method_options(names: str) -> Callable[[Command], Command]:
    return together(click.option("--method", metavar="NAME", help=names), _configuring)


def _configuring(command: Command) -> Command:
    """Add the flags to a command, which gets one keyword argument, `method`; None if left out."""

    @functools.wraps(command)
    def with_method(*args: Any, method: str | None, **arguments: Any) -> Any:
        from dsub.api.methods import configured

        flags = {name: arguments.pop(name) for name in _OPTIONS}
        options = {k: v for k, v in flags.items() if v not in (None, ()) and v is not False}
        chosen = configured(method, options) if options else method
        return command(*args, method=chosen, **arguments)

    return _FLAGS(with_method)
