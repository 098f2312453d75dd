"""Ways to fit, each a short chain of steps on the one pipeline."""

from __future__ import annotations

from collections.abc import Callable

from dsub.errors import DsubError, listing, suggest
from dsub.methods.auto import Auto
from dsub.methods.base import Method

METHODS: dict[str, Callable[[], Method]] = {"auto": Auto}


def method_named(name: str | Method) -> Method:
    if isinstance(name, Method):
        return name
    if not isinstance(name, str) or name not in METHODS:
        raise DsubError(
            f'there is no method "{name}".{suggest(str(name), METHODS)}\n'
            f"The methods are {listing(METHODS, 20)}."
        )
    return METHODS[name]()
