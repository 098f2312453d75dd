"""The linear map Q of the coefficients whose error a method minimises."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsub.arrays import Floats
from dsub.core.problem import Problem
from dsub.errors import DsubError, listing, plural, suggest


@dataclass(frozen=True)
class Target:
    #: Q's rows.
    rows: tuple[tuple[float, ...], ...]
    #: The term of each column; None for every term, in the formula's order.
    terms: tuple[str, ...] | None = None

    @classmethod
    def of(cls, given: Any) -> Target | None:
        """From terms' names, a matrix, a data frame with terms for columns, or one mapping."""
        if given is None or isinstance(given, Target):
            return given
        terms, matrix = None, [given] if isinstance(given, str) else given
        if isinstance(matrix, list | tuple) and all(isinstance(name, str) for name in matrix):
            terms, matrix = tuple(matrix), np.eye(len(matrix))
        elif hasattr(given, "keys"):
            terms = tuple(map(str, given.keys()))
            matrix = list(given.values()) if isinstance(given, Mapping) else given
        try:
            numbers = np.atleast_2d(np.asarray(matrix, float))
        except (TypeError, ValueError):
            numbers = np.zeros(0)
        is_matrix = numbers.ndim == 2 and (terms is None or len(terms) == numbers.shape[1])
        if not (is_matrix and np.isfinite(numbers).all() and numbers.any()):
            raise DsubError(
                "target must be the names of terms, or a matrix of finite numbers, not all 0, "
                f"with a column for each term. It is {given!r}."
            )
        return cls(tuple(map(tuple, numbers.tolist())), terms)


def matrix_of(target: Target | None, problem: Problem) -> Floats | None:
    """(k, terms) Q, with its columns in the design's order."""
    if target is None:
        return None
    names, given = problem.names, np.array(target.rows)
    if target.terms is None and given.shape[1] != len(names):
        raise DsubError(
            f"the target has {plural(given.shape[1], 'column')}, but the model has "
            f"{plural(len(names), 'term')}: {listing(names)}. Give a column for each."
        )
    matrix = np.zeros((len(given), len(names)))
    for term, column in zip(target.terms or names, given.T, strict=True):
        if term not in names:
            raise DsubError(
                f'the target names "{term}", which is no term of the model.{suggest(term, names)}\n'
                f"Its terms are {listing(names, 20)}."
            )
        matrix[:, names.index(term)] += column
    return matrix[:, problem.places]
