"""From the ways of writing a linear hypothesis to its matrix."""

from __future__ import annotations

import ast
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.errors import DsubError, listing, suggest
from dsub.families.kinds import Nonlinear
from dsub.formula.expressions.expression import Expression, TransformCall
from dsub.formula.recipe import Recipe
from dsub.results.record import Record
from dsub.results.variables import short_names


class Hypothesis(NamedTuple):
    """`matrix` times the coefficients equals `values`."""

    labels: list[str]
    #: (constraints, coefficients)
    matrix: Floats
    values: Floats


def read_hypothesis(record: Record, given: Any) -> Hypothesis:
    """A text or a list of texts, each a term or an equation; or a matrix, alone or with values."""
    texts = [given] if isinstance(given, str) else given
    if isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts):
        labels, matrices, values = zip(*(_from_text(record, text) for text in texts), strict=True)
        flat = [label for some in labels for label in some]
        tested = Hypothesis(flat, np.vstack(matrices), np.concatenate(values))
    else:
        tested = _from_matrix(given, len(record.names))
    if not (np.isfinite(tested.matrix).all() and np.isfinite(tested.values).all()):
        raise DsubError("a hypothesis holds a number that is not finite. Correct it.")
    if not tested.matrix.any(axis=1).all():
        raise DsubError("a hypothesis involves no coefficient. Name one, or leave it out.")
    if lacking := [
        record.names[k] for k in np.flatnonzero(tested.matrix.any(0) & ~record.estimable)
    ]:
        raise DsubError(
            f"there is no estimate of {listing(lacking)}, as the fit's warnings explain. "
            "Leave such terms out of the hypothesis."
        )
    return tested


def formula_terms(record: Record) -> dict[str, Ints]:
    """For each term of the formula, the places of its coefficients."""
    # An M-estimator's parameters belong to no term of the formula.
    if isinstance(record.family, Nonlinear):
        return {name: np.array([place]) for place, name in enumerate(record.names)}
    recipe = record.recipe
    terms = {
        ":".join(factor.text for factor in term) or "Intercept": term
        for term in recipe.model.formula.terms
        if term or not record.absorbed
    }
    owners: list[str] = []
    for product in recipe.products:
        # "g:h" brings columns for "g" alone, unless an earlier term has done so.
        texts = {piece.text for piece in product}
        owner = next(
            name
            for name, term in terms.items()
            if texts <= {factor.text for factor in term}
            and all(factor.text in texts or _adds_up_to_one(factor, recipe) for factor in term)
        )
        owners += [owner] * int(np.prod([len(piece.names) for piece in product]))
    # The terms repeat once for each linear predictor.
    stacked = np.tile(owners, len(record.names) // max(len(owners), 1))
    return {name: np.flatnonzero(stacked == name) for name in terms}


def _adds_up_to_one(factor: Expression, recipe: Recipe) -> bool:
    tree = factor.tree
    return factor.text in recipe.levels or (
        isinstance(tree, TransformCall) and tree.transform.spans_intercept
    )


def _from_text(record: Record, text: str) -> Hypothesis:
    names, terms = record.names, formula_terms(record)
    if (name := _term_named(record.recipe, list(terms), text)) is None:
        return _from_equations(text, names, list(terms), _short_coefficients(record))
    if not len(places := terms[name]):
        raise DsubError(f'the term "{name}" has no coefficient. Test another.')
    if record.estimable[places].any():
        places = places[record.estimable[places]]
    rows = (places[:, None] == np.arange(len(names))).astype(float)
    return Hypothesis([names[k] for k in places], rows, np.zeros(len(places)))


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


def _from_equations(
    text: str, names: Sequence[str], terms: Sequence[str], short: Mapping[str, int]
) -> Hypothesis:
    def named(plain: str) -> str:
        return re.sub(r"\b_(\d+)_\b", lambda match: names[int(match[1])], plain)

    # A name may hold any sign, so the parser sees only stand-ins. A number needs backticks.
    spelt = {name: k for name, k in short.items() if name != names[k]}
    spelt |= {f"`{name}`": k for k, name in enumerate(names)}
    spelt |= {name: k for k, name in enumerate(names) if not re.fullmatch(r"[\d.]+", name)}
    known = "|".join(map(re.escape, sorted(spelt, key=len, reverse=True)))
    plain = re.sub(rf"(?<![\w.])(?:{known})(?![\w.\[(:])", lambda m: f"_{spelt[m[0]]}_", text)
    if unknown := re.search(r"(?<![\w.])(?!_\d+_)[^\W\d][^\s=+*/,-]*", plain):
        word = named(unknown[0])
        raise DsubError(
            f'the fit has no coefficient "{word}".{suggest(word, [*names, *terms])}\n'
            f"Its coefficients are {listing(names, 12)}."
        )
    labels, rows = [], []
    try:
        for equation in plain.split(","):
            sides = re.split("==?", equation)
            for pair in pairwise(sides if len(sides) > 1 else [*sides, "0"]):
                left, right = (_linear(ast.parse(s.strip(), mode="eval").body, names) for s in pair)
                rows.append(left - right)
                labels.append(named("=".join(pair) if len(sides) > 1 else equation).strip())
    except (ArithmeticError, LookupError, MemoryError, RecursionError, SyntaxError, ValueError):
        raise DsubError(
            f'cannot read the hypothesis "{text}". Write a term of the formula, or equations '
            'that are linear in the coefficients, such as "a = 2 * b, c = 0".'
        ) from None
    return Hypothesis(labels, np.array(rows)[:, :-1], -np.array(rows)[:, -1])


def _linear(node: ast.expr, names: Sequence[str]) -> Floats:
    """The factor of each coefficient, and then the constant."""
    form = np.zeros(len(names) + 1)
    match node:
        case ast.Name(stand_in):
            form[int(stand_in.strip("_"))] = 1
            return form
        case ast.Constant(int(number) | float(number)):
            form[-1] = number
            return form
        case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
            return _linear(operand, names) * (1 if isinstance(sign, ast.UAdd) else -1)
        case ast.BinOp(first, operator, second):
            left, right = _linear(first, names), _linear(second, names)
            if isinstance(operator, ast.Add | ast.Sub):
                return left + right if isinstance(operator, ast.Add) else left - right
            if isinstance(operator, ast.Mult) and not left[:-1].any():
                return right * float(left[-1])
            if isinstance(operator, ast.Mult | ast.Div) and not right[:-1].any():
                factor = float(right[-1])
                return left * (factor if isinstance(operator, ast.Mult) else 1 / factor)
    raise ValueError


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
