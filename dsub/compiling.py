"""Compilation by numba: cached on disk, and free of the GIL.

All use of numba's private parts is in this file. If a release changes its cache, functions are
compiled in each process, and `tests/test_compiling.py` fails. The helpers for writing LLVM's code
have no such fallback, so `pyproject.toml` caps numba's version.
"""

from __future__ import annotations

import hashlib
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.core.compiler import Compiler

try:
    from numba.core.caching import FunctionCache, IndexDataCacheFile
except ImportError:
    FunctionCache = IndexDataCacheFile = object

Array = Any

_REORDERING = {"reassoc", "contract", "nsz"}


def compiled(function: Callable[..., Any]) -> Any:
    """Sums may be reordered, for vector instructions. NaN and infinity keep their meaning."""
    return _compiled(function, _REORDERING)


def outer(function: Callable[..., Any]) -> Any:
    """For a function that leaves all loops over rows to `inner` ones, and allocates nothing.

    numba would optimise them all again as parts of it, which doubles the time to compile.
    """
    return _compiled(function, set(), _nrt=False, pipeline_class=_Outer)


def inner(function: Callable[..., Any], freedoms: set[str] = _REORDERING) -> Any:
    """For a function that only compiled code calls. It needs no cache and no way in from Python."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(error_model="numpy", fastmath=freedoms, no_rewrites=True, **options)(function)


def inner_in_order(function: Callable[..., Any]) -> Any:
    """For formulas whose digits depend on the order of their steps."""
    return inner(function, {"contract"})


def array_fields(target: Any, builder: Any, kind: Any, array: Any) -> Any:
    """For intrinsics: an array's `data`, `shape` and `strides`."""
    return target.make_array(kind)(target, builder, array)


def _compiled(function: Callable[..., Any], freedoms: set[str], **more: Any) -> Any:
    options = {"nogil": True, "no_cfunc_wrapper": True, **more}
    dispatcher = numba.njit(error_model="numpy", fastmath=freedoms, **options)(function)
    # No cache folder may be writable, or numba's classes may have changed.
    with suppress(RuntimeError, OSError, AttributeError, TypeError):
        dispatcher._cache = _Cache(dispatcher)  # as cache=True does, with numba's class
    return dispatcher


class _Outer(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library.enable_object_caching()
        self.state.library, library._optimize_final_module = library, lambda: None
        return super().compile_extra(function)


def _ingredients(value: Any, seen: set[int]) -> Iterator[str]:
    """All that numba compiles into a function: its code, and the values of the names in it."""
    if hasattr(value, "py_func"):  # a compiled function
        yield from _ingredients(sorted(value.targetoptions.items()), seen)
    # A compiled function and an intrinsic both wrap a plain function.
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, FunctionType):
        if id(value) not in seen and not _is_library(value.__module__):
            seen.add(id(value))
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            used = _named(value.__globals__, _names(value.__code__))
            yield from _ingredients([value.__code__, value.__defaults__, cells, used], seen)
    elif isinstance(value, CodeType):
        yield from _ingredients([value.co_code, value.co_names, value.co_consts], seen)
    elif isinstance(value, list | tuple):
        yield f"{len(value)} items"
        for item in value:
            yield from _ingredients(item, seen)
    elif isinstance(value, set | frozenset):
        yield from sorted(map(repr, value))
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape, value.tobytes()))
    elif isinstance(value, int | float | complex | str | bytes | np.generic | numba.types.Type):
        yield repr(value)
    else:
        yield repr(getattr(value, "_fields", None))  # a named tuple's class has them


def _names(code: CodeType) -> list[str]:
    """The globals and attributes that the code names, also in its nested functions."""
    nested = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [*code.co_names, *(name for inside in nested for name in _names(inside))]


def _named(namespace: dict[str, Any], names: list[str]) -> list[Any]:
    """The values of these names, and of the same names in each module among them."""
    values = [namespace[name] for name in names if name in namespace]
    for module in [value for value in values if isinstance(value, ModuleType)]:
        if not _is_library(module.__name__):
            values += _named(vars(module), [n for n in names if namespace.get(n) is not module])
    return values


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in ("numba", "numpy", "llvmlite", "math")


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


class _CacheFiles(IndexDataCacheFile):  # type: ignore[misc]
    """One function's machine code: a file for each signature, and an index of them.

    numba takes these for current while the function's source file is unchanged, and would miss a
    changed constant or function in another file.
    """

    def __init__(self, dispatcher: Any, usual: Any) -> None:
        self.__dict__ = dict(vars(usual))
        del self._source_stamp
        self._dispatcher, self._stem = dispatcher, usual._index_name.removesuffix("nbi")

    @cached_property
    def _source_stamp(self) -> str:
        """Made at first use, when all that the function calls has been defined."""
        return _digest([numba.__version__, *_ingredients(self._dispatcher, set())])

    def save(self, key: Any, code: Any) -> None:
        """A file is named by its content's key.

        numba takes the next free number. Two processes that compile different signatures at once
        would take the same, and one signature would then load the other's code.
        """
        current = f"{self._stem}{self._source_stamp}."
        self._save_data(name := f"{current}{_digest(key)}.nbc", code)
        self._save_index(self._load_index() | {key: name})
        for file in Path(self._cache_path).glob("*.nbc"):
            if file.name.startswith(self._stem) and not file.name.startswith(current):
                file.unlink(missing_ok=True)


class _Cache(FunctionCache):  # type: ignore[misc]
    """A cache that is damaged or cannot be written costs a compilation, and nothing else."""

    def __init__(self, dispatcher: Any) -> None:
        super().__init__(dispatcher.py_func)
        self._cache_file: Any = _CacheFiles(dispatcher, self._cache_file)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError, AttributeError):
                os.unlink(self._cache_file._index_path)
            return None

    def save_overload(self, signature: Any, code: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, code)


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
