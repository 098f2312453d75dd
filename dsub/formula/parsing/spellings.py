"""The parts of an R formula that are options in dsub: a formula goes in, and roles come out."""

from __future__ import annotations

import re
from collections.abc import Mapping

from dsub.errors import DsubError
from dsub.formula.expressions.expression import NAME
from dsub.formula.parsing.bar import before_bar, split

# An argument of `Surv`, perhaps with its name in R, and the places that those names have.
_ARGUMENT = r"\s*(?:(time|time2|event)\s*=(?!=))?\s*(\S.*?)\s*"
_PLACES = {"time": -1, "time2": 1, "event": 3}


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


def without_times(formula: str) -> tuple[str, dict[str, str]]:
    """The formula with the event of `Surv(...)` as its response, and the roles of the rest.

    Those are "stop", any "start", and one for each column in a `strata(...)`.
    """
    if not isinstance(formula, str) or "Surv" not in formula:
        return formula, {}
    left, *right = split(model := before_bar(formula), "~")
    if len(right) != 1 or (inner := _inside("Surv", left)) is None:
        return formula, {}
    matches = [re.fullmatch(_ARGUMENT, text, re.DOTALL) for text in split(inner, ",")]
    ranked = sorted((_PLACES.get(x[1], k), x[2]) for k, x in enumerate(matches) if x)
    *times, event = [text for _, text in ranked] or [""]
    if len(times) not in (1, 2) or len(ranked) < len(matches):
        raise DsubError(
            f'cannot read "{left.strip()}". Write Surv(time, event), or Surv(start, stop, event).'
        )
    roles = dict(zip(("start", "stop")[-len(times) :], times, strict=True))
    terms = {term: _inside("strata", term) for term in split(right[0], "+")}
    ways = [way.strip() for inner in terms.values() if inner for way in split(inner, ",")]
    roles |= {f"strata {k + 1}" if k else "strata": way for k, way in enumerate(ways)}
    kept = "+".join(term for term, inner in terms.items() if not inner) or " 1 "
    event = event if re.fullmatch(NAME, event) and not event.isdigit() else f"I({event})"
    return f"{event} ~{kept}{formula[len(model) :]}", roles
