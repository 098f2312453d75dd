"""Whether parsed JSON has the shape that a stored format promises.

A shape is a test of one value; `[shape]` for a list; or `{name: shape}` for an object. A name that
ends in "?" may be absent, as in older files, and "*" stands for every name. Other names are passed
over, since later releases may add some.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, get_args

import numpy as np
import pyarrow as pa

from dsub.data.table import Kind
from dsub.formula.expressions.expression import Expression

Shape = Any


class OrNull(NamedTuple):
    shape: Shape


def check(value: Any, shape: Shape, place: str = "") -> None:
    """Raise a `ValueError` that names the first field that is absent or of another shape."""
    if isinstance(shape, OrNull):
        if value is not None:
            check(value, shape.shape, place)
    elif isinstance(shape, list) and isinstance(value, list):
        for number, item in enumerate(value):
            check(item, shape[0], f"{place}[{number}]")
    elif isinstance(shape, dict) and isinstance(value, dict):
        fields: dict[str, Any] = dict.fromkeys(value, shape["*"]) if "*" in shape else shape
        for key, inner in fields.items():
            name = key if "*" in shape else key.removesuffix("?")
            inside = f"{place}.{name}".removeprefix(".")
            if name in value:
                check(value[name], inner, inside)
            elif name == key:
                raise ValueError(f"it lacks {inside}")
    elif not (callable(shape) and shape(value)):
        raise ValueError(f"its {place} cannot be {str(value)[:40]}")


def text(value: Any) -> bool:
    return isinstance(value, str)


def flag(value: Any) -> bool:
    return isinstance(value, bool)


def count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**63


def number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def figure(value: Any) -> bool:
    """A number that need not be finite. A fit then has null, and a state NaN or infinity."""
    return value is None or type(value) in (int, float)


def size(value: Any) -> bool:
    return number(value) and value >= 0


def seed(value: Any) -> bool:
    return type(value) is int and value >= 0


def level(value: Any) -> bool:
    """One that is infinite is stored as null."""
    return not isinstance(value, list | dict)


def kind(value: Any) -> bool:
    return value in get_args(Kind)


#: What a model has learnt, in a fit and in a selection.
MODEL: dict[str, Any] = {
    "roles": {"*": text},
    "max_terms": count,
    "exact?": flag,
    "levels": {"*": [level]},
    "states": {
        "*": {
            **dict.fromkeys(["centre?", "spread?", "lower_bound?", "upper_bound?"], number),
            **{name: [number] for name in ("centres?", "norms?", "knots?", "breaks?", "means?")},
            **{name: [[number]] for name in ("constraints?", "axes?")},
            "kept?": [text],
            "levels?": [level],
        }
    },
}


def check_states(expressions: Iterable[Expression], states: Mapping[str, Any]) -> None:
    """Each transform must make its columns from its state, which only trying it can show."""
    for key, transform, _ in (each for e in expressions for each in e.transforms()):
        try:
            x = np.array([states[key].get("lower_bound", 0.0)])
            x = np.zeros((len(states[key]["axes"]), 1)) if transform.takes_several else x
            with np.errstate(all="ignore"):
                columns = transform.apply(pa.array(x) if transform.takes_labels else x, states[key])
        except LookupError:
            columns = ()
        if len(columns) != len(transform.labels() or [0]):
            raise ValueError(f"it lacks some of what {key.replace('`', '')} has learnt")
    if any("levels" not in state for key, state in states.items() if key.startswith("order(")):
        raise ValueError("it lacks the levels of an ordered column")
