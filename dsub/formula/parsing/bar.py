"""The parts of a formula that formulaic does not read.

Those are the bars of "y1 + y2 ~ x | firm[trend] + year | price ~ cost", and of "y ~ (1 + x | g)".
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from dsub.errors import DsubError
from dsub.formula.expressions.expression import NAME, STRING, Expression, parse
from dsub.formula.expressions.functions import Functions
from dsub.formula.factors.contrasts import Reference

_PIECE = re.compile(rf"{STRING}|`[^`]*`|.", re.DOTALL)

#: The expressions whose combinations are an absorbed factor's levels.
Factor = tuple[Expression, ...]


@dataclass(frozen=True)
class EffectTerm:
    """One effect for each level of a factor: its intercept, or its slope in a variable."""

    factor: Factor
    variable: Expression | None = None
    #: For a random slope in a factor, once its levels are known: the name of one of its columns,
    #: and that column's value at each level.
    label: str = ""
    by_level: tuple[float, ...] = ()
    #: Whether "||" has made it independent of the term's other effects.
    is_apart: bool = False

    @property
    def name(self) -> str:
        return factor_name(self.factor) + (f"[{self.variable.text}]" if self.variable else "")

    @property
    def group(self) -> str:
        """The factor and the effect, as lme4 names those of a random term."""
        return ":".join(part.text for part in self.factor)

    @property
    def term(self) -> str:
        return self.label or (self.variable.text if self.variable else "Intercept")

    @property
    def key(self) -> frozenset[str]:
        """The same for all the effects of one factor."""
        return frozenset(part.text for part in self.factor)


#: Random effects of one factor that may be correlated, as those of "(1 + x | shop)" are.
RandomTerm = tuple[EffectTerm, ...]


class Parts(NamedTuple):
    """Those that the formula lacks are None."""

    model: str
    absorbed: str | None = None
    endogenous: str | None = None
    instruments: str | None = None
    #: What stands inside the brackets of each random term.
    random: tuple[str, ...] | None = None


def _outside(text: str) -> Iterator[re.Match[str]]:
    """The pieces that stand outside brackets and quotes, and the outermost brackets."""
    depth = 0
    for piece in _PIECE.finditer(text):
        depth -= piece[0] in ")]}"
        if not depth:
            yield piece
        depth += piece[0] in "([{"


def split(text: str, signs: str) -> list[str]:
    """The text cut at each of the signs that stands outside brackets and quotes."""
    parts, start = [], 0
    for piece in _outside(text):
        if piece[0] in signs:
            parts.append(text[start : piece.start()])
            start = piece.end()
    return [*parts, text[start:]]


def before_bar(formula: str) -> str:
    return split(formula, "|")[0] if "|" in formula else formula


def parts_of(formula: object) -> Parts:
    """Instruments stand after the last bar, as in fixest, or in brackets, as in linearmodels."""
    if not isinstance(formula, str) or not re.search(r"[|[]", formula):
        return Parts(str(formula))
    model, *others = split(formula, "|")
    if others and (inside := re.fullmatch(r"\s*\((.*~.*)\)\s*", others[-1], re.DOTALL)):
        others[-1] = inside[1] if len(split(others[-1], "~")) == 1 else others[-1]
    stages = [others.pop()] if others and len(split(others[-1], "~")) > 1 else []
    brackets = [piece.start() for piece in _outside(model) if piece[0] in "[]"]
    for start, end in reversed(list(zip(brackets[::2], brackets[1::2], strict=False))):
        if len(split(stage := model[start + 1 : end], "~")) > 1:
            before = model[:start].rstrip()
            model = (before[:-1] if before.endswith("+") else before + " 1") + model[end + 1 :]
            stages.append(stage)
    if len(others) > 1 or any(len(split(other, "~")) > 1 for other in others):
        raise _unreadable(formula, 'it has too many "|", or instruments before its last one')
    absorbed = others[0] if others and not (stages and others[0].strip() == "0") else None
    model, random = _without_random(model)
    if not stages:
        return Parts(model, absorbed, random=random)
    sides = split(stages[0], "~")
    if len(stages) > 1 or len(sides) > 2 or not all(side.strip() for side in sides):
        raise _unreadable(formula, "it must list the endogenous terms and the instruments once")
    return Parts(model, absorbed, sides[0], sides[1], random)


def _without_random(model: str) -> tuple[str, tuple[str, ...] | None]:
    *left, right = split(model, "~")
    kept, random = list[str](), []
    for term in split(right, "+"):
        first = split(term, "-")[0]
        inside = re.fullmatch(r"\s*\((.*)\)\s*", first, re.DOTALL)
        if inside and len(split(first, "*/:^")) == 1 and len(split(inside[1], "|")) > 1:
            random.append(inside[1])
            kept[-1:] = [(kept[-1] if kept else " 1 ") + term[len(first) :]]
        else:
            kept.append(term)
    return ("~".join([*left, "+".join(kept)]), tuple(random)) if random else (model, None)


def has_bar(formula: object) -> bool:
    """Whether it has absorbed factors, random effects or instruments, and so is summed by level."""
    return any(part is not None for part in parts_of(formula)[1:])


def refuse_bar(formula: object, taker: str) -> None:
    """Only a fit to all rows can absorb factors, or use instruments. `taker` was asked to."""
    if (parts := parts_of(formula)).instruments:
        raise DsubError(
            f"{taker} does not go with instruments: it rests on a loss that is a sum over rows, "
            'and two-stage least squares has none.\nUse dsub.fit (dsub fit) with method "auto".'
        )
    if parts.random:
        raise DsubError(
            f"{taker} does not go with random effects, since a subsample misses most rows of each "
            'level.\nUse dsub.fit (dsub fit) with method "auto", or write the factor as C(name).'
        )
    if parts.absorbed is not None:
        raise DsubError(
            f'{taker} cannot absorb the factors after "|", since a subsample misses most of their '
            'levels.\nUse dsub.fit (dsub fit) with method "auto", or write a factor of few levels '
            "as C(name) and leave out the bar."
        )


def by_response(formula: object) -> dict[str, str]:
    """For "y1 + y2 ~ x" or "c(y1, y2) ~ x", each response's own formula. It is empty for one."""
    if not isinstance(formula, str) or len(sides := split(model := before_bar(formula), "~")) != 2:
        return {}
    listed = re.fullmatch(r"\s*c\((.*)\)\s*", sides[0], re.DOTALL)
    responses = [x.strip() for x in (split(listed[1], ",") if listed else split(sides[0], "+"))]
    if len(responses) < 2 or not all(responses):
        return {}
    # A dot stands for no response.
    has_dot = "." in map(str.strip, split(sides[1], "+-"))
    right = sides[1].rstrip() + "".join(f" - {response}" for response in responses if has_dot)
    rest = formula[len(model.rstrip()) :]
    return {response.strip("`"): f"{response} ~{right}{rest}" for response in responses}


def after_bar(formula: str, functions: Functions) -> tuple[EffectTerm, ...]:
    """The intercepts of all the absorbed factors, and then their slopes."""
    effects: dict[tuple[frozenset[str], str], EffectTerm] = {}
    absorbed = parts_of(formula).absorbed
    for term in [] if absorbed is None else map(str.strip, split(absorbed, "+")):
        start = next((x.start() for x in _outside(term) if x[0] == "["), len(term))
        parts = (_expression(formula, x.strip(), functions) for x in split(term[:start], "^:"))
        factor = tuple({part.text: part for part in parts}.values())
        for variable in _variables(formula, term[start:], functions):
            effect = EffectTerm(factor, variable)
            effects.setdefault((effect.key, variable.text if variable else ""), effect)
    return tuple(sorted(effects.values(), key=lambda effect: effect.variable is not None))


def random_terms(formula: str, functions: Functions) -> tuple[RandomTerm, ...]:
    """As lme4 reads them: "a/b" is "b:a" and "a", and "||" gives each effect a term of its own."""
    terms, seen = list[RandomTerm](), set()
    for text in parts_of(formula).random or ():
        left, *between, right = split(text, "|")
        if between not in ([], [""]):
            raise _unreadable(formula, f'"({text[:80]})" has too many "|"')
        variables = _random_variables(formula, left, functions)
        parts = [
            [_expression(formula, x.strip(), functions) for x in split(each, "^:")]
            for each in split(right, "/")
        ]
        for depth in range(len(parts), 0, -1):
            factor = tuple({x.text: x for each in parts[:depth][::-1] for x in each}.values())
            effects = tuple(EffectTerm(factor, x, is_apart=bool(between)) for x in variables)
            terms += [(effect,) for effect in effects] if between else [effects]
    for effect in (effect for term in terms for effect in term):
        if (key := (effect.key, effect.term)) in seen:
            reason = f'"{effect.group}" has the effect "{effect.term}" twice: leave one out with 0'
            raise _unreadable(formula, reason)
        seen.add(key)
    return tuple(terms)


def _random_variables(formula: str, text: str, functions: Functions) -> list[Expression | None]:
    given = [x.strip() for x in split(re.sub(r"-\s*1(?![\w.])\s*(?=\+|$)", "+ 0", text), "+")]
    variables: list[Expression | None] = [] if "0" in given else [None]
    for each in dict.fromkeys(x for x in given if x not in ("", "0", "1")):
        if len(split(each, "-*/:^")) > 1:
            raise no_random_slope(formula, each)
        variable = parse(each, functions, factor=True)
        if (coding := variable.coding) and (
            coding.indicators or coding.reference is Reference.LARGEST
        ):
            raise no_random_slope(formula, each)
        variables.append(
            variable if variable.depth or coding else _expression(formula, each, functions)
        )
    if not variables:
        raise _unreadable(formula, "a random term has no effect")
    return variables


def no_random_slope(formula: str, text: str) -> DsubError:
    return _unreadable(
        formula,
        f'a random slope is in one number or a plain factor, which "{text[:80]}" is not: '
        "write a product as I(x * z), and a factor as arm or C(arm)",
    )


def _variables(formula: str, text: str, functions: Functions) -> list[Expression | None]:
    """None stands for the intercept, which double brackets leave out."""
    if not text:
        return [None]
    if not (inside := re.fullmatch(r"\[\s*\[(.+)\]\s*\]|\[(.+)\]", text, re.DOTALL)):
        raise _unreadable(formula, f'"{text[:80]}" names no slope')
    variables = [parse(x.strip(), functions) for x in split(inside[1] or inside[2], ",+")]
    if any(variable.depth or not variable.columns for variable in variables):
        raise _unreadable(formula, f'"{text[:80]}" holds no number that each row gives by itself')
    named = [Expression.of_column(x.column) if x.column else x for x in variables]
    return [*[None] * (inside[1] is None), *named]


def factor_name(factor: Factor) -> str:
    return "^".join(part.text for part in factor)


def _expression(formula: str, text: str, functions: Functions) -> Expression:
    if not text:
        raise _unreadable(formula, "a factor is missing after the bar")
    if (name := re.fullmatch(NAME, text)) and not re.fullmatch(r"[\d.]+", text):
        return Expression.of_column(name["word"] or name["name"])
    if not re.fullmatch(r"[\w.]+\s*\(.*\)", text, re.DOTALL):
        raise _unreadable(formula, f'"{text[:80]}" is no factor')
    factor = parse(text, functions, factor=True)
    is_call = factor.coding is not None or isinstance(factor.tree, ast.Call)
    if factor.coding and factor.coding.indicators:
        raise _unreadable(formula, f'"{text[:80]}" belongs before the bar')
    if factor.depth or not factor.columns or not is_call:
        raise _unreadable(formula, f'"{text[:80]}" is no factor that each row gives by itself')
    return Expression(text, factor.tree)


def _unreadable(formula: str, reason: str) -> DsubError:
    return DsubError(
        f'cannot read the formula "{formula[:200]}": {reason}.\n'
        'Absorbed factors look like "y ~ x | firm[trend] + year^region + I(age // 10)", '
        'instruments like "y ~ x | firm | price ~ cost + tax", '
        'and random effects like "y ~ x + (1 + x | shop) + (1 | region/town)".'
    )
