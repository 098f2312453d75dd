"""Compilation by numba: cached on disk, and free of the GIL."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

Array = Any


def compiled(function: Callable[..., Any]) -> Any:
    """Sums may be reordered, for vector instructions. NaN and infinity keep their meaning."""
    return _compiled(function, {"reassoc", "contract", "nsz"})


def compiled_in_order(function: Callable[..., Any]) -> Any:
    """For formulas whose digits depend on the order of their steps."""
    return _compiled(function, {"contract"})


def _compiled(function: Callable[..., Any], freedoms: set[str]) -> Any:
    options = {"nogil": True, "error_model": "numpy", "fastmath": freedoms}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install nor the user's cache folder can be written
        return numba.njit(**options)(function)


class _Notice(event.Listener):  # type: ignore[misc]
    """Explains the wait, once in a process, when code of ours is not in the cache."""

    told = False

    def on_start(self, started: Any) -> None:
        module = getattr(started.data["dispatcher"].py_func, "__module__", None) or ""
        if not self.told and module.startswith("dsub."):
            self.told = True
            logging.getLogger("dsub").warning(
                "dsub is compiling its kernel, which takes some seconds. Later fits reuse it.",
                extra={"event": "compiling"},
            )

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _Notice())
