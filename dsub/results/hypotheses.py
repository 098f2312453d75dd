"""From the ways of writing a hypothesis to its matrix.

A function of the coefficients that is not linear is taken by its tangent at the estimate, which is
the delta method.
"""

from __future__ import annotations

import ast
import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.errors import DsubError, listing, suggest
from dsub.families.kinds import Nonlinear
from dsub.formula.parsing.terms import as_written
from dsub.formula.recipe import Recipe
from dsub.results import events
from dsub.results.record import Record
from dsub.results.variables import short_names

#: Each function of the coefficients, with its derivative.
_SMOOTH: dict[str, tuple[Callable[[float], float], Callable[[float], float]]] = {
    "exp": (math.exp, math.exp),
    "expm1": (math.expm1, math.exp),
    "log": (math.log, lambda x: 1 / x),
    "log1p": (math.log1p, lambda x: 1 / (1 + x)),
    "log10": (math.log10, lambda x: 1 / (x * math.log(10))),
    "sqrt": (math.sqrt, lambda x: 0.5 / math.sqrt(x)),
    "abs": (abs, lambda x: x / abs(x)),
    "sin": (math.sin, math.cos),
    "cos": (math.cos, lambda x: -math.sin(x)),
    "tanh": (math.tanh, lambda x: 1 - math.tanh(x) ** 2),
    "expit": (lambda x: (1 + math.tanh(x / 2)) / 2, lambda x: (1 - math.tanh(x / 2) ** 2) / 4),
}


class Hypothesis(NamedTuple):
    """`matrix` times the coefficients equals `values`."""

    labels: list[str]
    #: (constraints, coefficients)
    matrix: Floats
    values: Floats
    #: What a tangent adds to both sides, to give the function's own estimate and null value.
    shifts: Floats | float = 0.0


def read_hypothesis(record: Record, given: Any) -> Hypothesis:
    """A text or a list of texts, each a term or an equation; or a matrix, alone or with values."""
    texts = [given] if isinstance(given, str) else given
    if isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts):
        labels, *arrays = zip(*(_from_text(record, text) for text in texts), strict=True)
        flat = [label for some in labels for label in some]
        tested = Hypothesis(flat, *map(np.concatenate, arrays))
    else:
        tested = _from_matrix(given, len(record.names))
    if not (np.isfinite(tested.matrix).all() and np.isfinite(tested.values).all()):
        raise DsubError("a hypothesis holds a number that is not finite. Correct it.")
    if lacking := [
        record.names[k] for k in np.flatnonzero(tested.matrix.any(0) & ~record.estimable)
    ]:
        raise DsubError(
            f"there is no estimate of {listing(lacking)}, as the fit's warnings explain. "
            "Leave such terms out of the hypothesis."
        )
    if not tested.matrix.any(axis=1).all():
        raise DsubError("a hypothesis involves no coefficient. Name one, or leave it out.")
    return tested


def formula_terms(record: Record) -> dict[str, Ints]:
    """For each term of the formula, the places of its coefficients."""
    # An M-estimator's parameters belong to no term of the formula.
    if isinstance(record.family, Nonlinear):
        return {name: np.array([place]) for place, name in enumerate(record.names)}
    recipe = record.recipe
    terms = {
        ":".join(factor.text for factor in as_written(term)) or "Intercept": term
        for term in recipe.model.formula.terms
        if term or [] in recipe.products
    }
    owners: list[str] = []
    for product in recipe.products:
        # "g:h" brings columns for "g" alone, unless an earlier term has done so.
        texts = {piece.text for piece in product}
        owner = next(
            name
            for name, term in terms.items()
            if texts <= {factor.text for factor in term}
            and all(factor.text in texts or recipe.adds_up_to_one(factor) for factor in term)
        )
        owners += [owner] * int(np.prod([len(piece.names) for piece in product]))
    # The terms repeat once for each linear predictor.
    stacked = np.tile(owners, len(record.names) // max(len(owners), 1))
    return {name: np.flatnonzero(stacked == name) for name in terms}


def _from_text(record: Record, text: str) -> Hypothesis:
    names, terms = record.names, formula_terms(record)
    if (name := _term_named(record.recipe, list(terms), text)) is None:
        return _from_equations(record, text, list(terms))
    if not len(places := terms[name]):
        raise DsubError(f'the term "{name}" has no coefficient. Test another.')
    if record.estimable[places].any():
        places = places[record.estimable[places]]
    rows = (places[:, None] == np.arange(len(names))).astype(float)
    return Hypothesis([names[k] for k in places], rows, *np.zeros((2, len(places))))


def _term_named(recipe: Recipe, terms: Sequence[str], text: str) -> str | None:
    """A term's own spelling comes before its factors' short names."""
    pieces = _spelling(text)
    if exact := [name for name in terms if _spelling(name) == pieces]:
        return exact[0]
    meant = [
        name
        for term in recipe.model.formula.terms
        if len(term) == len(pieces) and (name := ":".join(f.text for f in term)) in terms
        if all(
            any(
                _spelling(each)[0] in pieces for each in (factor.text, *short_names(recipe, factor))
            )
            for factor in term
        )
    ]
    if len(meant) > 1:
        raise DsubError(f'"{text}" may mean any of the terms {listing(meant)}. Name one in full.')
    return meant[0] if meant else None


def _short_coefficients(record: Record) -> dict[str, int]:
    """Such as "g[T.b]" for "C(g)[T.b]", with its place. One that two would share is left out."""
    shortened, recipe = record.names, record.recipe
    for text, factor in recipe.model.factors.items():
        for short in short_names(recipe, factor)[:1]:
            shortened = [name.replace(f"{text}[", f"{short}[") for name in shortened]
    counts = Counter(shortened)
    return {name: place for place, name in enumerate(shortened) if counts[name] == 1}


def _spelling(term: str) -> list[str]:
    return sorted(re.sub(r"[\s`]", "", term).replace('"', "'").split(":"))


def _from_equations(record: Record, text: str, terms: Sequence[str]) -> Hypothesis:
    averages = {k: x for k, x in events.averages(record).items() if np.isfinite(x).all()}
    names, short = [*record.names, *averages], _short_coefficients(record)
    forms = np.vstack([np.eye(len(record.names)), *averages.values()])
    # A term without an estimate must stay in its function, so that it is refused by name.
    point = np.where(record.estimable, record.coefficients, 0.5)
    leaves = [_Tangent(float(form @ point), np.r_[form, 0.0]) for form in forms]

    def named(plain: str) -> str:
        return re.sub(r"\b_(\d+)_\b", lambda match: names[int(match[1])], plain)

    def tangent(side: str) -> _Tangent:
        return _tangent(ast.parse(side.strip().replace("^", "**"), mode="eval").body, leaves)

    # A name may hold any sign, so the parser sees only stand-ins. A number needs backticks.
    spelt = {name: k for name, k in short.items() if name != names[k]}
    spelt |= {f"`{name}`": k for k, name in enumerate(names)}
    spelt |= {name: k for k, name in enumerate(names) if not re.fullmatch(r"[\d.]+", name)}
    known = "|".join(map(re.escape, sorted(spelt, key=len, reverse=True)))
    plain = re.sub(rf"(?<![\w.])(?:{known})(?![\w.\[(:])", lambda m: f"_{spelt[m[0]]}_", text)
    bare = re.sub(rf"(?<![\w.])(np\.)?({'|'.join(_SMOOTH)})\(", "(", plain)
    if unknown := re.search(r"(?<![\w.])(?!_\d+_)[^\W\d][^\s=+*/,^-]*", bare):
        word = named(unknown[0] if "(" in unknown[0] else unknown[0].rstrip(")"))
        raise DsubError(
            f'the fit has no coefficient "{word}".{suggest(word, [*names, *terms])}\n'
            f"Its coefficients are {listing(names, 12)}."
        )
    labels, rows, shifts = [], [], []
    try:
        for equation in plain.split(","):
            sides = re.split("==?", equation)
            for pair in pairwise(sides if len(sides) > 1 else [*sides, "0"]):
                left, right = map(tangent, pair)
                rows.append(left.form - right.form)
                constants = (s.form[-1] * s.form[:-1].any() for s in (left, right))
                is_curved = left.is_curved or right.is_curved
                shifts.append(np.subtract(*constants) if is_curved else 0.0)
                labels.append(named("=".join(pair) if len(sides) > 1 else equation).strip())
    except (ArithmeticError, ValueError):
        raise DsubError(
            f'cannot read the hypothesis "{text}": it has no value or no slope at the estimates. '
            "Look for a division by 0, or the logarithm or root of a negative number."
        ) from None
    except (LookupError, MemoryError, RecursionError, SyntaxError):
        raise DsubError(
            f'cannot read the hypothesis "{text}". Write a term of the formula, or equations in '
            f'the coefficients, such as "a = 2 * b, a / c = 1", with {listing(_SMOOTH, 20)}.'
        ) from None
    return Hypothesis(labels, np.array(rows)[:, :-1], -np.array(rows)[:, -1], np.array(shifts))


class _Tangent(NamedTuple):
    """A function of the coefficients, near their estimates."""

    value: float
    #: The factor of each coefficient, and then the constant.
    form: Floats
    is_curved: bool = False

    @classmethod
    def chained(cls, value: float, *inner: tuple[float, _Tangent]) -> _Tangent:
        """The chain rule, from the function's derivative in each of its arguments."""
        form = np.sum([slope * each.form for slope, each in inner], axis=0)
        form[-1] += value - sum(slope * each.value for slope, each in inner)
        return cls(value, form, bool(form[:-1].any()))


@np.errstate(all="ignore")
def _tangent(node: ast.expr, leaves: Sequence[_Tangent]) -> _Tangent:
    """`leaves` are those of the names, by the numbers of their stand-ins."""
    match node:
        case ast.Name(stand_in):
            return leaves[int(stand_in.strip("_"))]
        case ast.Constant(int(number) | float(number)):
            return _Tangent(float(number), np.r_[0 * leaves[0].form[:-1], float(number)])
        case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
            return _times(_tangent(operand, leaves), 1 if isinstance(sign, ast.UAdd) else -1)
        case ast.Call(name, [argument], []):
            function, slope = _SMOOTH[ast.unparse(name).removeprefix("np.")]
            x = _tangent(argument, leaves)
            return _Tangent.chained(function(x.value), (slope(x.value), x))
        case ast.BinOp(first, operator, second):
            return _combined(_tangent(first, leaves), operator, _tangent(second, leaves))
    raise SyntaxError


def _times(x: _Tangent, factor: float) -> _Tangent:
    return _Tangent(x.value * factor, x.form * factor, x.is_curved)


def _combined(x: _Tangent, operator: ast.operator, y: _Tangent) -> _Tangent:
    a, b, is_constant = x.value, y.value, not y.form[:-1].any()
    match operator:
        case ast.Add():
            return _Tangent(a + b, x.form + y.form, x.is_curved or y.is_curved)
        case ast.Sub():
            return _combined(x, ast.Add(), _times(y, -1))
        case ast.Mult() if is_constant or not x.form[:-1].any():
            return _times(x, b) if is_constant else _times(y, a)
        case ast.Mult():
            return _Tangent.chained(a * b, (b, x), (a, y))
        case ast.Div() if is_constant:
            return _times(x, 1 / b)
        case ast.Div():
            return _Tangent.chained(a / b, (1 / b, x), (-a / b**2, y))
        case ast.Pow():
            power = math.pow(a, b)
            in_exponent = 0.0 if is_constant else power * math.log(a)
            return _Tangent.chained(power, (b * math.pow(a, b - 1), x), (in_exponent, y))
    raise SyntaxError


def _from_matrix(given: Any, width: int) -> Hypothesis:
    try:
        is_pair = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
        rows, constants = given if is_pair else (given, 0)
        matrix = np.atleast_2d(np.asarray(rows, float))
        values = np.broadcast_to(np.asarray(constants, float).ravel(), len(matrix))
    except (TypeError, ValueError):
        matrix = np.empty((0, 0))
    if matrix.shape[1:] != (width,) or not len(matrix):
        raise DsubError(
            'a hypothesis is a text such as "a = b", a list of texts, or a matrix with one column '
            f"for each of the {width} coefficients, alone or paired with one value a row."
        )
    return Hypothesis([f"c{k}" for k in range(len(matrix))], matrix, values)
