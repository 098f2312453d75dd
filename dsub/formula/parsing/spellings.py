"""The parts of an R formula that are options in dsub: a formula goes in, and roles come out."""

from __future__ import annotations

import re
from collections.abc import Mapping

from dsub.errors import DsubError
from dsub.formula.parsing.bar import before_bar, split


def _inside(name: str, text: str) -> str | None:
    """The arguments, if the text is one call of that name."""
    call = re.fullmatch(rf"\s*{name}\s*\((.*)\)\s*", text, re.DOTALL)
    return call[1].strip() if call and len(split(text, "+-*/:^")) == 1 else None


def without_roles(formula: str, roles: Mapping[str, str]) -> tuple[str, dict[str, str]]:
    """R's `offset(...)` and `cbind(successes, failures)`, moved from a formula to its roles."""
    roles = dict(roles)
    if not isinstance(formula, str) or not re.search(r"\b(offset|cbind)\s*\(", formula):
        return formula, roles
    model = before_bar(formula)
    *left, right = split(model, "~")
    terms = split(right, "+")
    # What is taken away from an offset, as in "offset(x) - 1", stays in the formula.
    pieces = [(first := split(term, "-")[0], term[len(first) :]) for term in terms]
    if offsets := [inner for first, _ in pieces if (inner := _inside("offset", first))]:
        offsets += [roles["offset"]] if "offset" in roles else []
        roles["offset"] = " + ".join(f"({x})" for x in offsets) if offsets[1:] else offsets[0]
        kept = (
            " 1 " * bool(rest) + rest if _inside("offset", a) else a + rest for a, rest in pieces
        )
        right = "+".join(filter(None, kept)) or " 1"
    if left and (both := _inside("cbind", left[0])) is not None:
        counts = [text.strip() for text in split(both, ",")]
        if len(counts) != 2 or "trials" in roles:
            raise DsubError("write cbind(successes, failures), and leave out trials=.")
        roles["trials"] = f"({counts[0]}) + ({counts[1]})"
        left[0] = f"{counts[0]} " if counts[0].isidentifier() else f"I({counts[0]}) "
    return "~".join([*left, right]).rstrip() + formula[len(model.rstrip()) :], roles
