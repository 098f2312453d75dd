"""Working coordinates in which a sample's dense columns are orthonormal.

Normal equations in these coordinates are as accurate as a QR factorisation of the design.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dsub.arrays import Bools, Floats
from dsub.linalg import cores
from dsub.linalg.design import Design
from dsub.linalg.matrix import Matrix, cholesky, independent_columns, inverse, null_space

# A dense column is dependent if its remainder is this small beside its spread, or beside its size.
_OF_SPREAD = 1e-9
_OF_SIZE = 1e-14
# Whitening by the Gram matrix loses digits by the inflation of the columns' variances.
_MOST_INFLATION = 100


@dataclass(frozen=True)
class Basis:
    """Working columns: (x - centre) @ whitening for the dense ones; the sparse ones as they are."""

    centre: Floats
    whitening: Floats
    #: (terms, terms) the weighted mean of uuᵀ over the working rows u.
    gram: Floats
    #: (terms,) the working columns that are not combinations of earlier ones.
    free: Bools
    #: With several linear predictors, their coefficients stand one block after another.
    predictors: int = 1

    @classmethod
    def of(cls, design: Design, weights: Floats) -> tuple[Basis, Matrix]:
        """The basis of the rows with weights above 0, and all the rows in it."""
        shares = weights / (weights.sum() or 1.0)
        dense = design.dense_matrix()
        centre = np.zeros(dense.shape[1])
        if design.intercept and shares.any():
            # Any typical value does, and a median is deaf to outliers.
            some = np.flatnonzero(shares)
            some = some[:: max(1, len(some) // 200)]
            centre[1:] = np.quantile(dense[some, 1:], 0.5, axis=0, method="lower")
            dense -= centre
        whitening, spanning, is_exact = _whiten(dense, shares, centre)
        # SciPy's sparse products want rows together; NumPy's weighting wants columns together.
        sparse = design.sparse_matrix() if design.sparse_width else None
        dense = cores.product(dense, whitening, "F" if sparse is None else "C")
        matrix = Matrix(dense, sparse, shares if is_exact else None)
        gram = matrix.gram(shares)
        squares = np.diag(gram).copy()
        squares[: len(centre)][~spanning] = np.inf
        return cls(centre, whitening, gram, independent_columns(gram, squares)), matrix

    def with_roots(self, roots: list[Floats]) -> Basis:
        """In which a direction that moves no row is free too, if a penalty holds it."""
        change, gram = self.to_terms(np.eye(len(self.free))), self.gram.copy()
        for root in roots:
            working = root @ change
            gram += 1e-3 * working.T @ working / np.sum(working[:, self.free] ** 2).clip(1e-100)
        is_dense = np.arange(len(gram)) < len(self.centre)
        free = independent_columns(gram, np.maximum(np.diag(gram), 1e-3 * is_dense))
        return Basis(self.centre, self.whitening, gram, free)

    def stacked(self, predictors: int) -> Basis:
        gram, free = np.kron(np.eye(predictors), self.gram), np.tile(self.free, predictors)
        return Basis(self.centre, self.whitening, np.asarray(gram, float), free, predictors)

    def single(self) -> Basis:
        width = len(self.free) // self.predictors
        return Basis(self.centre, self.whitening, self.gram[:width, :width], self.free[:width])

    @property
    def rank(self) -> int:
        return int(self.free.sum())

    def null(self) -> Floats:
        """(terms, terms - rank) the working directions that move none of the basis's rows."""
        return null_space(self.gram, self.free)

    def to_terms(self, working: Floats) -> Floats:
        """Working coefficients as the design's own; (terms,) or (terms, k)."""
        d = len(self.centre)
        out = working.copy()
        for block in np.split(out, self.predictors) if d else ():
            block[:d] = self.whitening @ block[:d]
            block[0] -= self.centre @ block[:d]
        return out

    def covariance_of_terms(self, working: Floats) -> Floats:
        covariance = self.to_terms(self.to_terms(working).T)
        return (covariance + covariance.T) / 2

    def change_from(self, centre: Floats, whitening: Floats) -> Floats:
        """The matrix M for which this basis's working rows are the other's times M."""
        d = len(centre)
        change, shifted = np.eye(len(self.free) // self.predictors), self.whitening.copy()
        if d:
            shifted[0] += (centre - self.centre) @ self.whitening
            change[:d, :d] = scipy.linalg.solve_triangular(whitening, shifted)
        return np.asarray(np.kron(np.eye(self.predictors), change), float)

    def leverage_metric(self) -> Floats:
        """A for which uᵀAu averages the rank, and is huge for a row outside the basis's span."""
        metric = inverse(self.gram, self.free)
        assert metric is not None
        squares = np.diag(self.gram)[~self.free]
        is_dense = np.flatnonzero(~self.free) < len(self.centre)
        # As high as rounding allows. A column that was all zero has none.
        gain = np.where(is_dense, 1e18, 1e8 / np.where(squares > 0, squares, 1.0))
        gain[squares == 0] = 1e60
        null = self.null()
        null[:, is_dense] *= ~self.free[:, None]
        return np.asarray(metric + (null * gain) @ null.T)


def _whiten(dense: Floats, shares: Floats, centre: Floats) -> tuple[Floats, Bools, bool]:
    """An upper triangular W that makes the columns orthonormal, which of them span anew, and
    whether they are then orthonormal to about 12 digits.

    A column that does not span anew keeps its remainder, in units of its own size.
    """
    d = dense.shape[1]
    gram = Matrix(dense, None).gram(shares)
    spreads = np.sqrt(np.diag(gram))
    floors = np.maximum(_OF_SPREAD * spreads, _OF_SIZE * np.abs(centre))
    factor = cholesky(gram)
    if factor is not None and (np.diag(factor) > np.maximum(1e-3 * spreads, floors)).all():
        whitening = scipy.linalg.solve_triangular(factor.T, np.eye(d))
        inflations = np.sum((spreads[:, None] * whitening) ** 2, axis=1)
        return whitening, np.ones(d, bool), bool(inflations.max(initial=0.0) < _MOST_INFLATION)

    # Gram-Schmidt, twice over, on the triangle that stands for the columns.
    triangle = np.asarray(np.linalg.qr(dense * np.sqrt(shares)[:, None], mode="r"))
    axes, whitening = np.zeros_like(triangle), np.eye(d)
    spanning = np.zeros(d, bool)
    for j in range(d):
        remainder = triangle[:, j].copy()
        for _ in range(2):
            loadings = remainder @ axes[:, :j]
            remainder -= axes[:, :j] @ loadings
            whitening[:, j] -= whitening[:, :j] @ loadings
        length = float(np.linalg.norm(remainder))
        spanning[j] = length > floors[j]
        if spanning[j]:
            axes[:, j] = remainder / length
        else:
            length = max(np.sqrt(np.mean(dense[:, j] ** 2)), 1e-5 * abs(centre[j])) or 1.0
        whitening[:, j] /= length
    return whitening, spanning, False
