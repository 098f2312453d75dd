"""The one list of the methods: a name goes in, and the object that fits or selects comes out.

Methods are listed by where they are, and imported when they are used. So the command's help reads
the list without loading Dask, and a plain fit does not load the ways to select rows.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from dsub.errors import DsubError, listing, one_of, suggest

if TYPE_CHECKING:
    from dsub.core.problem import Method
    from dsub.selection.selector import Selector

_SCORED = "dsub.samplers.scored:Scored"
_MVRS = "dsub.samplers.mvrs:Mvrs"
_OSUMC = "dsub.selection.draws.osumc:Osumc"
_ELW = "dsub.samplers.elw:Elw"


@dataclass(frozen=True)
class Entry:
    """What a name stands for in `dsub.fit`, in `dsub.select`, or in both."""

    #: A subclass of `Method`, and the arguments to make it with.
    fit: str = ""
    arguments: Mapping[str, Any] = field(default_factory=dict)
    #: A `Selector`.
    select: str = ""

    @property
    def sample_size(self) -> bool:
        """Only the samplers and the random selections can forecast their error at any size."""
        return self.fit.startswith("dsub.samplers.") or self.fit == _OSUMC


METHODS = {
    "auto": Entry("dsub.structures.dense.plan:Auto"),
    "active": Entry(_OSUMC, {"name": "active"}, "dsub.selection.draws.active:ACTIVE"),
    "exchange": Entry(select="dsub.selection.designs.choosers:EXCHANGE"),
    "odb": Entry(select="dsub.selection.designs.choosers:ODB"),
    "iboss": Entry(select="dsub.selection.designs.choosers:IBOSS"),
    "osumc": Entry(_OSUMC, select="dsub.selection.draws.samples:OSUMC"),
    "leverage": Entry(_SCORED, {"score": "leverage"}, "dsub.selection.draws.samples:LEVERAGE"),
    "uniform": Entry(_SCORED, {"score": "uniform"}, "dsub.selection.draws.samples:UNIFORM"),
    "opt-a": Entry(_SCORED, {"score": "opt-a"}),
    "opt-l": Entry(_SCORED, {"score": "opt-l"}),
    "lcc": Entry(_SCORED, {"score": "lcc"}),
    "slev": Entry(_SCORED, {"score": "slev"}),
    "mvrs-u": Entry(_MVRS, {"base": "uniform"}),
    "mvrs-o": Entry(_MVRS, {"base": "opt-a"}),
    "optmvrs-u": Entry(_MVRS, {"base": "uniform", "strata": "n"}),
    "optmvrs-o": Entry(_MVRS, {"base": "opt-a", "strata": "n"}),
    "elw": Entry(_ELW),
    "elwai": Entry(_ELW, {"response": True}),
    "mvrs-elw": Entry(_ELW, {"strata": 30}),
}


def methods_of(function: str) -> list[str]:
    """The names that "fit", "select" or "sample_size" takes."""
    return [name for name, entry in METHODS.items() if getattr(entry, function)]


def selector_named(name: str) -> Selector:
    one_of("method", name, methods_of("select"))
    selector: Selector = resolve_name(METHODS[name].select)
    return selector


def method_named(name: str | Method) -> Method:
    from dsub.core.problem import Method

    if isinstance(name, Method):
        return name
    known = methods_of("fit")
    if not isinstance(name, str) or name not in known:
        raise DsubError(
            f'there is no method "{name}".{suggest(str(name), known)}\n'
            f"The methods are {listing(known, 20)}."
        )
    method: Method = resolve_name(METHODS[name].fit)(**METHODS[name].arguments)
    return method


def method_options(name: str) -> set[str]:
    """The options that the named method takes. MVRS takes those of its base too."""
    method: Any = method_named(name)
    parts = [method, resolve_name(_SCORED)] if hasattr(method, "base") else [method]
    return {field.name for part in parts for field in fields(part)} - {"base", "score", "name"}


def configured(name: str, options: Mapping[str, Any]) -> Any:
    """The named method with some of its `method_options`, as a command or a job file gives them."""
    method: Any = method_named(name)
    given = {field.name: options[field.name] for field in fields(method) if field.name in options}
    if of_base := {key: value for key, value in options.items() if key not in given}:
        given["base"] = resolve_name(_SCORED)(method.base, **of_base)
    return replace(method, **given)
