"""The methods by name."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

from dsub.errors import DsubError, listing, suggest
from dsub.methods.auto import Auto
from dsub.methods.base import Method
from dsub.methods.elw import Elw
from dsub.methods.mvrs import STRATA, Mvrs
from dsub.methods.scored import FLOORS, Scored
from dsub.selection.osumc import Osumc

METHODS: dict[str, Callable[[], Method]] = {
    "auto": Auto,
    **{score: partial(Scored, score) for score in FLOORS},
    "osumc": Osumc,
    "mvrs-u": partial(Mvrs, "uniform"),
    "mvrs-o": partial(Mvrs, "opt-a"),
    "optmvrs-u": partial(Mvrs, "uniform", strata="n"),
    "optmvrs-o": partial(Mvrs, "opt-a", strata="n"),
    "elw": Elw,
    "elwai": partial(Elw, response=True),
    "mvrs-elw": partial(Elw, strata=STRATA),
}


def method_named(name: str | Method) -> Method:
    if isinstance(name, Method):
        return name
    if not isinstance(name, str) or name not in METHODS:
        raise DsubError(
            f'there is no method "{name}".{suggest(str(name), METHODS)}\n'
            f"The methods are {listing(METHODS, 20)}."
        )
    return METHODS[name]()


def configured(name: str | None, options: dict[str, Any]) -> Any:
    """The named method with these options, as the command line and job files give them."""

    def with_options(method: Any, options: dict[str, Any]) -> Any:
        known = {field.name for field in fields(method)} if method else set()
        if unknown := [option for option in options if option not in known]:
            flag = "--" + unknown[0].replace("_", "-")
            raise DsubError(
                f'method "{name}" does not take {flag}. Leave it out, or choose another method.'
                if name
                else f"{flag} is an option of a method. Name one with --method."
            )
        return replace(method, **options)

    method = name and method_named(name)
    if isinstance(method, Mvrs):
        own = {"strata": options.pop("strata")} if "strata" in options else {}
        return replace(method, base=with_options(Scored(str(method.base)), options), **own)
    return with_options(method, options)
