"""A job file's values: parameters filled in, and keys and types checked against signatures."""

from __future__ import annotations

import dataclasses
import inspect
import os
import re
import tomllib
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal

from dsub.data.sql.source import is_database
from dsub.errors import DsubError, listing, suggest

_PLACEHOLDER = re.compile(r"\$(\$?)\{([^{}]*)\}")
_WORDS = {str: "text", int: "a whole number", float: "a number", bool: "true or false"}


class Filled(str):
    """Text that is one parameter and nothing else, so that it may stand for a number."""


class JobParameters:
    """Fills in `${name}`, and keeps track of the names that it met."""

    def __init__(self, values: Mapping[str, str]) -> None:
        self.values = values
        self.used: set[str] = set()
        #: What came from the environment.
        self.secrets: set[str] = set()

    def fill(self, value: Any, place: str) -> Any:
        if isinstance(value, dict):
            return {key: self.fill(item, f"{place}.{key}") for key, item in value.items()}
        if isinstance(value, list):
            return [self.fill(item, place) for item in value]
        if not isinstance(value, str):
            return value
        if place in ("cluster.prologue", "cluster.directives", "cluster.driver.directives"):
            for _, name in _PLACEHOLDER.findall(value):
                if name in self.values:
                    raise DsubError(
                        f"{place} uses the parameter {name}, whose value would become a command "
                        "there. Write the line out."
                    )
            return value
        text = _PLACEHOLDER.sub(lambda match: self._value(match, place), value)
        return Filled(text) if _PLACEHOLDER.fullmatch(value) else text

    def _value(self, match: re.Match[str], place: str) -> str:
        escaped, name = match.groups()
        if escaped:
            return match[0][1:]
        if name.startswith("env:"):
            # The variable may be a database's whole URL, or a part of one.
            whole = os.environ.get(name[4:], "postgres://") if match.start() == 0 else match.string
            is_url = place.endswith(".data") and is_database(whole)
            if "storage_options" not in place.split(".") and not is_url:
                raise DsubError(
                    f"{place} reads the environment, which only storage_options may do, and a "
                    "database's URL. Results record the other settings: use a parameter and --set."
                )
            if name[4:] not in os.environ:
                raise DsubError(f"{place} needs the environment variable {name[4:]}. Set it.")
            self.secrets.add(os.environ[name[4:]])
            return os.environ[name[4:]]
        if name not in self.values:
            raise DsubError(
                f'{place} uses the parameter "{name}", which has no value.'
                f"{suggest(name, self.values)}\n"
                f"Give it with --set {name}=VALUE, or a default under [parameters]."
            )
        self.used.add(name)
        return self.values[name]


@dataclasses.dataclass(frozen=True)
class TomlKeys:
    """The keys that a table of a job file may have, with their types."""

    hints: Mapping[str, Any]
    required: frozenset[str] = frozenset()

    @classmethod
    def of(cls, function: Callable[..., Any]) -> TomlKeys:
        """Those of a function's arguments, or a dataclass's fields, that TOML can spell."""
        hints = typing.get_type_hints(function)
        arguments = inspect.signature(function).parameters
        known = {name: hints[name] for name in arguments if name != "self"}
        needed = (name for name in known if arguments[name].default is inspect.Parameter.empty)
        return cls(known, frozenset(needed))

    def plus(self, required: Sequence[str] = (), **hints: Any) -> TomlKeys:
        return TomlKeys({**self.hints, **hints}, self.required.union(required))

    def check(self, table: Any, place: str) -> dict[str, Any]:
        """The table, with each value in its type."""
        if not isinstance(table, dict):
            raise DsubError(f"{place} must be a table. Write [{place}] on a line above its keys.")
        for key in table:
            if key not in self.hints:
                raise DsubError(
                    f'[{place}] has no key "{key}".{suggest(key, self.hints)}\n'
                    f"Its keys are {listing(sorted(self.hints), 40)}."
                )
        if absent := sorted(self.required - table.keys()):
            raise DsubError(f'[{place}] lacks the key "{absent[0]}". Add it.')
        checked = {}
        for key, value in table.items():
            try:
                checked[key] = _typed(value, self.hints[key], f"{place}.{key}")
            except TypeError:
                # A value of the wrong type may be a secret in the wrong place, so it is not shown.
                raise DsubError(f"{place}.{key} must be {_described(self.hints[key])}.") from None
        return checked


def _typed(value: Any, hint: Any, place: str) -> Any:
    origin, inner = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        for choice in inner:
            with suppress(TypeError):
                return _typed(value, choice, place)
    elif isinstance(value, dict):
        if origin in (dict, Mapping):
            return value
        if _is_table(hint):
            return hint(**TomlKeys.of(hint).check(value, place))
    elif isinstance(value, list):
        if origin in (list, Sequence):
            return [_typed(item, inner[0], place) for item in value]
    elif origin is Literal:
        if value in inner:
            return str(value)
    else:
        return _scalar(value, hint, place)
    raise TypeError


def _scalar(value: Any, hint: Any, place: str) -> Any:
    if isinstance(value, str) and hint is str:
        return str(value)
    if isinstance(value, Filled) and hint in _WORDS:
        with suppress(tomllib.TOMLDecodeError):
            return _typed(tomllib.loads(f"value = {value}")["value"], hint, place)
    if type(value) is hint or (hint is float and type(value) is int):
        return value
    if hint is int and type(value) is float and value.is_integer():
        return int(value)
    raise TypeError


def _is_table(hint: Any) -> bool:
    """Whether it is a group of options, such as `Csv`, and no abstract kind such as `Method`."""
    return dataclasses.is_dataclass(hint) and not inspect.isabstract(hint)


def _described(hint: Any) -> str:
    origin, inner = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return " or ".join(dict.fromkeys(filter(None, map(_described, inner))))
    if origin is Literal:
        return " or ".join(f'"{choice}"' for choice in inner)
    if origin in (list, Sequence):
        return f"a list, each item {_described(inner[0])}"
    if origin in (dict, Mapping) or _is_table(hint):
        return "a table"
    return _WORDS.get(hint, "")
