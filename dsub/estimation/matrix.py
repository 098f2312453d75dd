"""A sample's design in working coordinates, and the linear algebra of its Gram matrices."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from dsub.arrays import Bools, Floats, Ints

#: A Gram matrix cannot tell a column from the span of others once its squared sine is below this.
GRAM_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Matrix:
    """Dense columns, then sparse ones."""

    #: (rows, dense columns)
    dense: Floats
    #: (rows, sparse columns), compressed by row; None if there are none.
    sparse: Any

    @property
    def width(self) -> int:
        return int(self.dense.shape[1] + (0 if self.sparse is None else self.sparse.shape[1]))

    def take(self, index: Ints) -> Matrix:
        return Matrix(self.dense[index], None if self.sparse is None else self.sparse[index])

    def times(self, vector: Floats) -> Floats:
        """X @ vector; a (terms, k) matrix works too."""
        d = self.dense.shape[1]
        product = self.dense @ vector[:d]
        return product if self.sparse is None else product + self.sparse @ vector[d:]

    def total(self, weights: Floats) -> Floats:
        """Σ weightᵢ xᵢ."""
        total = weights @ self.dense
        return total if self.sparse is None else np.r_[total, self.sparse.T @ weights]

    def gram(self, weights: Floats) -> Floats:
        """Σ weightᵢ xᵢxᵢᵀ, for weights that are not negative."""
        roots = np.sqrt(weights)[:, None]
        dense = self.dense * roots
        if self.sparse is None:
            return dense.T @ dense
        sparse = self.sparse.copy()
        sparse.data *= np.repeat(roots, np.diff(sparse.indptr))
        cross = sparse.T @ dense
        return np.block([[dense.T @ dense, cross.T], [cross, (sparse.T @ sparse).toarray()]])

    def quadratic(self, metric: Floats) -> Floats:
        """xᵢᵀ metric xᵢ for each row."""
        d = self.dense.shape[1]
        half = self.dense @ metric[:d, :d]
        if self.sparse is None:
            return np.asarray(np.einsum("ij,ij->i", half, self.dense))
        half += 2 * (self.sparse @ metric[d:, :d])
        out = np.einsum("ij,ij->i", half, self.dense)
        # Entry by entry: sparse @ metric would be as large as a dense design.
        starts, counts = self.sparse.indptr[:-1], np.diff(self.sparse.indptr)
        for first in range(counts.max(initial=0)):
            rows = np.flatnonzero(counts > first)
            one = starts[rows] + first
            for second in range(first + 1):
                two = starts[rows] + second
                entries = metric[d + self.sparse.indices[one], d + self.sparse.indices[two]]
                entries *= self.sparse.data[one] * self.sparse.data[two]
                out[rows] += entries if first == second else 2 * entries
        return np.asarray(out)


def cholesky(gram: Floats) -> Floats | None:
    """The lower factor, or None if the matrix is not positive definite."""
    try:
        return np.linalg.cholesky(gram) if np.isfinite(gram).all() else None  # type: ignore[return-value]
    except np.linalg.LinAlgError:
        return None


def inverse(gram: Floats, kept: Bools) -> Floats | None:
    """The inverse over the `kept` columns, with zeros elsewhere; None if it is not definite."""
    block = np.ix_(kept, kept)
    if (factor := cholesky(gram[block])) is None:
        return None
    out = np.zeros_like(gram)
    out[block] = scipy.linalg.cho_solve((factor, True), np.eye(len(factor)))
    return out


def independent_columns(gram: Floats, squares: Floats | None = None) -> Bools:
    """Which columns are not in the span of those before them.

    `squares` are the sizes against which each column's remainder is judged; by default, its own.
    """
    floors = GRAM_TOLERANCE * (np.diag(gram) if squares is None else squares)
    kept = np.diag(gram) > floors
    factor = cholesky(gram[np.ix_(kept, kept)])
    if factor is not None and (np.diag(factor) ** 2 > floors[kept]).all():
        return kept
    lower = np.zeros_like(gram)
    for j in np.flatnonzero(kept):
        remainder = gram[j:, j] - lower[j:, :j] @ lower[j, :j]
        kept[j] = remainder[0] > floors[j]
        if kept[j]:
            lower[j:, j] = remainder / np.sqrt(remainder[0])
    return kept


def null_space(gram: Floats, kept: Bools) -> Floats:
    """(columns, columns not kept): each such column, less its projection on the kept ones."""
    null = np.zeros((len(gram), int((~kept).sum())))
    null[~kept] = np.eye(null.shape[1])
    if null.size and kept.any():
        factor = scipy.linalg.cho_factor(gram[np.ix_(kept, kept)])
        null[kept] = -scipy.linalg.cho_solve(factor, gram[np.ix_(kept, ~kept)])
    return null
