"""A sample's design in working coordinates, and the linear algebra of its Gram matrices."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from dsub.arrays import Bools, Floats, Ints, plain
from dsub.linalg import cores, uncompiled
from dsub.linalg.design import Design
from dsub.linalg.elimination import Eliminated
from dsub.linalg.thin import Thin

#: A Gram matrix cannot tell a column from the span of others once its squared sine is below this.
GRAM_TOLERANCE = 1e-11
# Above this squared sine a column is its own, however its rounding has grown.
_CLEAR_SINE = 1e-7
# A block of so many numbers stays in the CPU's cache.
_CACHED_CELLS = 120_000
# So many numbers of a sparse design are written out at a time.
_BLOCK_CELLS = 4_000_000


@dataclass(frozen=True)
class Matrix:
    """Dense columns, then sparse ones."""

    #: (rows, dense columns)
    dense: Floats
    #: (rows, sparse columns), compressed by row; None if there are none.
    sparse: Any
    #: (rows,) weights under which the dense columns are orthonormal, if any are known.
    orthonormal: Floats | None = None

    @classmethod
    def of(cls, design: Design, centre: Floats, whitening: Floats) -> Matrix:
        """The design in working coordinates that were made from other rows."""
        sparse = design.sparse_matrix() if design.sparse_width else None
        dense = np.empty((whitening.shape[1], design.size))
        block = np.empty((len(centre), _cached_rows(len(centre))))
        for start in range(0, design.size, block.shape[1]):
            some = np.s_[start : start + block.shape[1]]
            centred = block[:, : design.size - start]
            for column, middle, out in zip(design.dense, centre, centred, strict=True):
                np.subtract(column[some], middle, out=out)
            np.matmul(whitening.T, centred, out=dense[:, some])
        return cls(dense.T, sparse)

    @property
    def width(self) -> int:
        return int(self.dense.shape[1] + (0 if self.sparse is None else self.sparse.shape[1]))

    def take(self, index: Ints) -> Matrix:
        return Matrix(self.dense[index], None if self.sparse is None else self.sparse[index])

    def times(self, vector: Floats) -> Floats:
        """X @ vector. For K stacked vectors it is (K, rows)."""
        d = self.dense.shape[1]
        if len(vector) > self.width:
            blocks = vector.reshape(-1, self.width)
            product = blocks[:, :d] @ self.dense.T
            return product if self.sparse is None else product + (self.sparse @ blocks[:, d:].T).T
        product = self.dense @ vector[:d]
        return product if self.sparse is None else product + self.sparse @ vector[d:]

    def total(self, weights: Floats) -> Floats:
        """Σ weightᵢ xᵢ; stacked, for (K, rows) weights."""
        total = weights @ self.dense
        if self.sparse is not None:
            total = np.concatenate([total, weights @ self.sparse], axis=-1)
        return total.ravel()

    def gram(self, weights: Floats, *, is_batch: bool = False) -> Floats:
        """Σ weightᵢ xᵢxᵢᵀ; in K × K blocks, for symmetric (K, K, rows) weights.

        A pass has many batches, which repay the compiling of a quicker product.
        """
        if weights.ndim == 3:
            return in_blocks([self.gram(pair, is_batch=is_batch) for pair in pairs(weights)])
        d = self.dense.shape[1]
        if self.orthonormal is not None and _are_proportional(weights, self.orthonormal):
            dense = weights.sum() * np.eye(d)
        elif is_batch:
            from dsub.linalg.gram_kernel import gram_and_sizes

            dense = gram_and_sizes(self.dense.T, weights)[0]
        else:
            runs = cores.pieces(len(weights), d * d / 2)
            dense = reduce(
                np.add, cores.each(lambda run: _gram(self.dense[run], weights[run]), runs)
            )
        if self.sparse is None:
            return np.asarray(dense)
        gram, sparse = np.zeros((self.width, self.width)), self.sparse
        if uncompiled.is_preferred.get():
            gram[d:] = uncompiled.compressed_gram(sparse, self.dense, weights)
        else:
            from dsub.linalg.sparse_kernel import add_compressed_gram

            places = (np.asarray(array, np.int64) for array in (sparse.indptr, sparse.indices))
            rows = plain(self.dense.T).T if is_batch else plain(self.dense)
            add_compressed_gram(*places, plain(sparse.data), rows, plain(weights), gram[d:])
        gram[:d, :d], gram[:d, d:] = dense, gram[d:, :d].T
        return gram

    def scaled_rows(self, factors: Floats) -> Iterator[Floats]:
        """Blocks of the rows factorᵢ xᵢ, with every 0 written out; K wide, for K factors a row."""
        factors = np.atleast_2d(factors)
        step = max(_BLOCK_CELLS // max(len(factors) * self.width, 1), 1)
        for start in range(0, len(self.dense), step):
            some = np.s_[start : start + step]
            rows = self.dense[some]
            rows = rows if self.sparse is None else np.c_[rows, self.sparse[some].toarray()]
            yield np.hstack([rows * factor[some, None] for factor in factors])

    def cross(self, other: Matrix) -> Floats:
        """(width, the other's width) Σ xᵢzᵢᵀ, with z the other's rows."""
        left, right = ([p for p in (m.dense, m.sparse) if p is not None] for m in (self, other))
        blocks: list[list[Any]] = [[a.T @ b for b in right] for a in left]
        return np.block([[b.toarray() if hasattr(b, "nnz") else b for b in row] for row in blocks])

    def quadratic(self, metric: Floats) -> Floats:
        """xᵢᵀ metric xᵢ for each row."""
        d = self.dense.shape[1]
        half = cores.product(self.dense, metric[:d, :d], "F" if self.sparse is None else "C")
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


def _are_proportional(weights: Floats, shares: Floats) -> bool:
    """To rounding. A few rows usually show that they are not."""
    total = weights.sum()
    return all(
        (np.abs(weights[some] - total * shares[some]) <= 1e-14 * weights[some]).all()
        for some in (np.s_[:8], np.s_[:])
    )


def _cached_rows(columns: int) -> int:
    """Wide blocks are longer, since each product has a cost for every pair of columns."""
    return max(_CACHED_CELLS // max(columns, 1), 4 * columns)


def _gram(rows: Floats, weights: Floats) -> Floats:
    d = rows.shape[1]
    gram, step = np.zeros((d, d)), _cached_rows(d)
    roots = np.sqrt(weights) if weights.min(initial=0.0) >= 0 else None
    for start in range(0, len(weights), step):
        block = rows[start : start + step].T
        if roots is None:
            gram += (block * weights[start : start + step]) @ block.T
        else:  # BLAS does half the work for a matrix times itself
            block = block * roots[start : start + step]
            gram += block @ block.T
    return gram


def pairs(weights: Floats) -> list[Floats]:
    """The distinct (rows,) entries of symmetric (K, K, rows) weights; (rows,) weights are one."""
    if weights.ndim == 1:
        return [weights]
    return [weights[k, other] for k in range(len(weights)) for other in range(k + 1)]


def in_blocks(grams: list[Floats]) -> Floats:
    """One matrix from a Gram matrix for each of `pairs`."""
    if len(grams) == 1:
        return grams[0]
    count = range(math.isqrt(2 * len(grams)))
    return np.block(
        [[grams[max(j, k) * (max(j, k) + 1) // 2 + min(j, k)] for k in count] for j in count]
    )


def is_definite(gram: Floats) -> bool:
    return Eliminated.of(gram) is not None or cholesky(gram) is not None


def damped_solver(hessian: Floats) -> Callable[[Floats], Floats] | None:
    """b → H⁻¹b, with as little damping as makes H definite (Levenberg and Marquardt)."""
    if (eliminated := Eliminated.of(hessian)) is not None:
        return eliminated.solve
    scales = np.sqrt(np.abs(np.diag(hessian)) + 1e-280)
    scaled = hessian / scales / scales[:, None]
    for damping in 10.0 ** np.arange(-15, 7, 3):
        if (factor := cholesky(scaled + damping * np.eye(len(scales)))) is not None:
            solve = partial(scipy.linalg.cho_solve, (factor, True), check_finite=False)
            return lambda b: solve(b / scales) / scales
    return None


def added(first: Mapping[Any, Any], second: Mapping[Any, Any]) -> dict[Any, Any]:
    """Sums by name. A name that one of them lacks counts as 0 there."""
    return {name: first.get(name, 0.0) + second.get(name, 0.0) for name in {**first, **second}}


def cholesky(gram: Floats) -> Floats | None:
    """The lower factor, or None if the matrix is not positive definite."""
    try:
        return np.linalg.cholesky(gram) if np.isfinite(gram).all() else None  # type: ignore[return-value]
    except np.linalg.LinAlgError:
        return None


class Inverse(NamedTuple):
    matrix: Floats
    #: The same, in the form that is quickest to multiply.
    quick: Thin | Floats

    @classmethod
    def of(cls, gram: Floats, kept: Bools) -> Inverse | None:
        """Over the `kept` columns, with zeros elsewhere; None if it is not definite."""
        if kept.all() and (eliminated := Eliminated.of(gram)) is not None:
            return cls(eliminated.inverse(), eliminated.thin_inverse())
        return None if (matrix := _by_cholesky(gram, kept)) is None else cls(matrix, matrix)

    def around(self, middle: Floats) -> Floats:
        """matrix @ middle @ matrix, for a symmetric `middle`."""
        return self.quick @ (self.quick @ middle).T


def inverse(gram: Floats, kept: Bools) -> Floats | None:
    return None if (inverted := Inverse.of(gram, kept)) is None else inverted.matrix


def inverse_within(gram: Floats, span: Floats) -> Floats | None:
    """In the (terms, any) directions of `span` alone; None if it is not definite there."""
    inverted = inverse(span.T @ gram @ span, np.ones(span.shape[1], bool))
    return None if inverted is None else span @ inverted @ span.T


def _by_cholesky(gram: Floats, kept: Bools) -> Floats | None:
    block = np.s_[:, :] if kept.all() else np.ix_(kept, kept)
    if (factor := cholesky(gram[block])) is None:
        return None
    out = np.zeros_like(gram)
    if kept.any():
        lower = np.tril(scipy.linalg.lapack.dpotri(factor, lower=True)[0])
        out[block] = lower + np.tril(lower, -1).T
    return out


def independent_columns(gram: Floats, squares: Floats | None = None) -> Bools:
    """Which columns are not in the span of those before them.

    `squares` are the sizes against which each column's remainder is judged; by default, its own.
    """
    floors = GRAM_TOLERANCE * np.abs(np.diag(gram) if squares is None else squares)
    kept = np.diag(gram) > floors
    sizes = np.sqrt(np.abs(np.diag(gram)))
    if (eliminated := Eliminated.of(gram)) is not None and (eliminated.remainders() > floors).all():
        return kept
    factor = cholesky(gram[np.ix_(kept, kept)])
    clear = np.maximum(floors, _CLEAR_SINE * sizes**2)
    if factor is not None and (np.diag(factor) ** 2 > clear[kept]).all():
        return kept
    lower = np.zeros_like(gram)
    for j in np.flatnonzero(kept):
        remainder, floor = gram[j:, j] - lower[j:, :j] @ lower[j, :j], floors[j]
        if floor < remainder[0] <= clear[j] and len(before := np.flatnonzero(kept[:j])):
            # The parts that explain a column may be far larger than it, and so their rounding.
            triangle = lower[np.ix_(before, before)].T
            parts = (
                np.abs(scipy.linalg.solve_triangular(triangle, lower[j, before])) @ sizes[before]
            )
            floor = max(floor, 1e-14 * parts**2)
        kept[j] = remainder[0] > floor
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


def whitening(columns: Floats) -> Floats:
    """(k, rank) W for which `columns @ W` is orthonormal."""
    gram = columns.T @ columns
    lengths = np.sqrt(np.diag(gram))
    lengths[lengths == 0] = 1.0
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    kept = values > 1e-11 * values[-1]
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None])


def is_indefinite(covariance: Floats) -> bool:
    if not covariance.size or not np.isfinite(covariance).all():
        return False
    scales = np.sqrt(np.abs(np.diag(covariance))) + 1e-150
    return bool(np.linalg.eigvalsh(covariance / np.outer(scales, scales))[0] < -1e-9)
