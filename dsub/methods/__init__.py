"""Ways to fit, each a short chain of steps on the one pipeline."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from dsub.errors import DsubError, listing, suggest
from dsub.methods.auto import Auto
from dsub.methods.base import Method
from dsub.methods.elw import Elw
from dsub.methods.mvrs import STRATA, Mvrs
from dsub.methods.osumc import Osumc
from dsub.methods.scored import FLOORS, Scored

__all__ = ["METHODS", "Elw", "Mvrs", "Scored", "method_named"]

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
