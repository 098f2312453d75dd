"""Solving with a Gram matrix that is mostly the block of one factor.

A factor's levels share no row, so their block is diagonal. To eliminate it first costs little, and
leaves a small matrix to factorise.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.linalg
import scipy.sparse

from dsub.arrays import Bools, Floats, Ints
from dsub.linalg.thin import Thin

# From so many columns on, a matrix's structure is worth looking for.
_MANY_COLUMNS = 100
# Each pivot must keep this share of its diagonal entry. Worse matrices are left to other methods.
_LEAST_PIVOT = 1e-9


@dataclass(frozen=True)
class Eliminated:
    #: The columns of the diagonal block, and the others.
    block: slice
    rest: Ints
    #: (block,) the block, and (block, rest) the entries beside it over those.
    diagonal: Floats
    ratios: Floats
    #: (rest, rest) the inverse of the lower Cholesky factor of what the elimination leaves.
    root: Floats

    @classmethod
    def of(cls, gram: Floats) -> Eliminated | None:
        """None unless the block is most of a large matrix, and the rest is well conditioned."""
        if len(gram) < _MANY_COLUMNS or not np.isfinite(gram @ np.ones(len(gram))).all():
            return None
        block = _diagonal_block(gram)
        rest, diagonal = np.delete(np.arange(len(gram)), block), np.diag(gram)[block]
        if not 0 < len(rest) <= len(diagonal) or not diagonal.min() > 0:
            return None
        cross = gram[block][:, rest]
        ratios = cross / diagonal[:, None]
        left = gram[rest][:, rest] - cross.T @ ratios
        factor, failed = scipy.linalg.lapack.dpotrf(left, lower=True)
        if failed or not (np.diag(factor) ** 2 >= _LEAST_PIVOT * np.diag(gram)[rest]).all():
            return None
        return cls(block, rest, diagonal, ratios, scipy.linalg.lapack.dtrtri(factor, lower=True)[0])

    def solve(self, b: Floats) -> Floats:
        x, block, rest = np.empty(len(b)), self.block, self.rest
        x[rest] = self.root @ (b[rest] - b[block] @ self.ratios) @ self.root
        x[block] = b[block] / self.diagonal - self.ratios @ x[rest]
        return x

    def inverse(self) -> Floats:
        columns, diagonal = self._parts()
        inverse = columns @ columns.T
        inverse[np.diag_indices_from(inverse)] += diagonal
        return inverse

    def thin_inverse(self) -> Thin:
        columns, diagonal = self._parts()
        return Thin(scipy.sparse.diags_array(diagonal, format="csr"), columns, columns)

    def remainders(self) -> Floats:
        """Each column's sum of squares, less what all the other columns explain."""
        columns, diagonal = self._parts()
        return np.asarray(1 / (diagonal + np.einsum("ij,ij->i", columns, columns)))

    def _parts(self) -> tuple[Floats, Floats]:
        """The inverse is `columns @ columns.T` plus a diagonal."""
        size = len(self.rest) + len(self.diagonal)
        columns, diagonal = np.empty((size, len(self.rest))), np.zeros(size)
        columns[self.rest], columns[self.block] = self.root.T, -self.ratios @ self.root.T
        diagonal[self.block] = 1 / self.diagonal
        return columns, diagonal


def _diagonal_block(gram: Floats) -> slice:
    """The longest run of columns of which no two have an entry in common."""
    places, links = np.arange(len(gram)), (gram != 0) & _above_diagonal(len(gram))
    first = links.argmax(axis=1)
    stops = np.minimum.accumulate(np.where(links[places, first], first, len(gram))[::-1])[::-1]
    start = int(np.argmax(stops - places))
    return slice(start, int(stops[start]))


@lru_cache(maxsize=2)
def _above_diagonal(size: int) -> Bools:
    return ~np.tri(size, dtype=bool)
