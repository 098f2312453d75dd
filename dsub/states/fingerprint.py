"""A fingerprint of the user's functions: of their code, and of all the data that they reach.

A state's sums are right only for the functions that made them. So a function that may look beyond
its process, at a file or the clock, has no fingerprint.
"""

from __future__ import annotations

import dis
import hashlib
import inspect
import pickle
import re
import sys
import sysconfig
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

from dsub.errors import DsubError
from dsub.formula.expressions.functions import Functions

# Libraries whose functions depend on their arguments alone, but for those named below.
_PURE = re.compile(
    "_?(abc|bisect|builtins|cmath|collections|copyreg|dataclasses|datetime|decimal|enum|fractions|"
    "functools|itertools|math|numba|numpy|operator|pandas|polars|pyarrow|re|scipy|sklearn|"
    "statistics|string|types|typing|unicodedata|zoneinfo)"
)
_IMPURE = re.compile(
    "__import__|eval|exec|fromfile|genfromtxt|getattr|globals|input|load|loadmat|loadtxt|memmap|"
    "now|open|random|read_.*|scan_.*|today|utcnow|vars"
)


def fingerprint(functions: Functions) -> str:
    """The same in every process. A `DsubError` says why there is none."""
    digests = []
    for name, function in sorted(functions.items()):
        try:
            digests.append((name, _Describer().digest(function)))
        except Exception as error:  # to pickle a stranger's object can raise anything
            raise DsubError(
                f'dsub cannot tell whether the function "{name}" is the same as before: {error}. '
                "Load its data outside it, into arrays, frames or dicts."
            ) from None
    return hashlib.sha256(ascii(digests).encode()).hexdigest()


class _Describer(pickle.Pickler):
    """Pickle writes data by value, but code by name. This writes the user's code by value too."""

    def __init__(self, within: tuple[int, ...] = (), names: tuple[str, ...] = ()) -> None:
        self._hash = hashlib.sha256()
        super().__init__(SimpleNamespace(write=self._hash.update), protocol=4)
        self.fast = True  # no memo, which would depend on which equal values are one object
        #: The functions, classes and modules that lead here, and the names that the last uses.
        self._within, self._names = within, names

    def digest(self, value: Any) -> str:
        self.dump(value)
        return self._hash.hexdigest()

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, set | frozenset):  # whose order differs between processes
            return str(sorted(_Describer(self._within).digest(item) for item in value))
        if not (callable(value) or isinstance(value, ModuleType | CodeType | property)):
            return None
        if id(value) in self._within:
            return f"again {self._within.index(id(value))}"
        if (described := self._described(value)) is None:
            return None
        code = getattr(value, "__code__", None)
        names = tuple(_names(code)) if isinstance(code, CodeType) else self._names
        return _Describer((*self._within, id(value)), names).digest(described)

    def _described(self, value: Any) -> Any:
        """What stands for a piece of code; None for an object that pickle writes by value."""
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, value.co_consts
        if isinstance(value, property):
            return (value.fget,)
        if inspect.ismethod(value):
            return value.__func__, value.__self__
        if (inner := getattr(value, "__wrapped__", None)) and not isinstance(value, FunctionType):
            return type(value).__name__, inner
        if not (isinstance(value, ModuleType | FunctionType | type) or inspect.isbuiltin(value)):
            return None
        is_module = isinstance(value, ModuleType)
        module = value.__name__ if is_module else value.__module__ or "builtins"
        if _is_library(module):
            _require_pure(module, value.__name__)
            is_closed = isinstance(value, FunctionType) and "<locals>" in value.__qualname__
            if inspect.isbuiltin(value) and not isinstance(value.__self__, ModuleType | None):
                return value.__name__, value.__self__
            return module, value.__name__, _cells(value) if is_closed else ()
        if is_module:
            return {name: vars(value)[name] for name in self._names if name in vars(value)}
        if isinstance(value, type):
            members = vars(value).items()
            return value.__bases__, {n: x for n, x in members if _is_member(n, x)}
        return _contents(value)


def _contents(function: Any) -> Any:
    names = list(_names(function.__code__))
    for name in names:
        _require_pure("builtins", name)
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    defaults = function.__defaults__, function.__kwdefaults__
    return function.__code__, defaults, _cells(function), used, vars(function)


def _cells(function: Any) -> list[Any]:
    return [cell.cell_contents for cell in function.__closure__ or ()]


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that this code and the code inside it use."""
    yield from code.co_names
    for instruction in dis.get_instructions(code):
        if instruction.opname == "IMPORT_NAME":
            _require_pure(instruction.argval, "")
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _is_member(name: str, value: Any) -> bool:
    """Python's own entries in a class are left out, but for the methods that the user wrote."""
    if not name.startswith(("__", "_abc_")):
        return not (inspect.ismemberdescriptor(value) or inspect.isgetsetdescriptor(value))
    return isinstance(value, FunctionType) and name not in ("__repr__", "__replace__")


def _is_library(module: str) -> bool:
    package = module.partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    installed = sysconfig.get_path("purelib"), sysconfig.get_path("platlib")
    is_known = package in sys.stdlib_module_names or bool(_PURE.fullmatch(package))
    return package != "__main__" and (is_known or file.startswith(installed))


def _require_pure(module: str, name: str) -> None:
    if not _PURE.fullmatch(module.partition(".")[0]) or "random" in module:
        raise ValueError(f'it uses the module "{module}"')
    if _IMPURE.fullmatch(name):
        raise ValueError(f'it uses "{name}"')
