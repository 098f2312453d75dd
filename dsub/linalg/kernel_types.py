"""What the kernel is handed. It needs no numba, which is slow to import.

A row has d dense columns and q sparse ones. D is d rounded up to whole tiles, and the sparse
arrays have one more place, for "no entry".
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsub.arrays import Floats, Ints

#: A row that scores this or more is outlying: it is always drawn, and stays out of the sums. A
#: score is about a probability, so such a row has many times the leverage that the pilot foresaw.
OUTLYING_SCORE = 8.0
#: Matrix products work on 3 × 3 tiles, whose sums and operands just fit 16 vector registers.
TILE = 3
#: Rows in a block: its working copy stays in the CPU's cache, and its float32 sums stay short.
BLOCK = 1024
#: So many float64 numbers fill a vector register. P is d rounded up to whole vectors.
LANES = 4


class Sparse(NamedTuple):
    """The sparse columns of a `Design`, with their values as addresses."""

    slots: Ints
    values: Ints


class Weights(NamedTuple):
    """The (rows,) weights of the gradient, and the (m, rows) weights of m Gram matrices."""

    slope: Floats
    curvatures: Floats


class Work(NamedTuple):
    """The kernel's memory. It allocates none itself, which halves the time to compile it."""

    #: (rows,) each, and its results: every row's score, and the rows drawn.
    scores: Floats
    drawn: Ints
    #: A block's whitened dense columns: (D, BLOCK), room for as much again, and (BLOCK, P).
    z: Floats
    scratch: Floats
    by_row: Floats
    #: (BLOCK,) weights in float64 and in the precision of z, and the block's (d,) gradient.
    wide: Floats
    narrow: Floats
    gradient: Floats


class Layout(NamedTuple):
    """A `Geometry`: z = whitening @ (scales · (x − centre)), and the blocks of the metric."""

    #: (d,) and (D,).
    centre: Floats
    scales: Floats
    #: (D, D), or (0, 0) for none. Its precision is that of z.
    whitening: Floats
    #: Whether the whitening is lower triangular, which halves its cost.
    is_lower: bool
    #: (D, D), or (0, 0) for the identity; (q + 1, P); and (q + 1, q + 1).
    dense_metric: Floats
    cross_metric: Floats
    sparse_metric: Floats


class Drawing(NamedTuple):
    """A row scores priority · leverage + base. It is drawn if its key is below `limit`."""

    #: (rows,)
    priority: Floats
    base: float
    #: A row's random number is a hash of `stream` plus its (rows,) place in the batch.
    stream: np.uint64
    places: Ints
    limit: float

    @classmethod
    def none(cls, priority: Floats) -> Drawing:
        """For a sweep that only scores or adds up. It still lists the outlying rows."""
        return cls(priority, 0.0, np.uint64(0), np.zeros(len(priority), np.int64), limit=0.0)


class KernelSums(NamedTuple):
    """Σ slope·u and, for each of m weights, Σ weight·uuᵀ. The kernel adds in place."""

    #: (d + q + 1,) over columns that are centred but not whitened.
    centred_gradient: Floats
    #: (m, D, D) on and below the diagonal; (m, q + 1, P); and (m, q + 1, q + 1), with each pair
    #: of blocks once, on either side.
    dense: Floats
    cross: Floats
    sparse: Floats

    def merge(self, other: KernelSums) -> KernelSums:
        return KernelSums(*(a + b for a, b in zip(self, other, strict=True)))

    def gram(self, number: int) -> Floats:
        d = len(self.centred_gradient) - self.sparse.shape[1]
        cross, half = self.cross[number, :-1, :d], self.sparse[number, :-1, :-1]
        lower = np.tril(self.dense[number])[:d, :d]
        dense, sparse = (part + part.T - np.diag(np.diag(part)) for part in (lower, half))
        return np.block([[dense, cross.T], [cross, sparse]])
