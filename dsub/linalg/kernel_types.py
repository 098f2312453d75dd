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
#: So many float64 numbers are added to a level's sums at once.
LANES = 8
#: It keeps exp() and its powers away from underflow, far beyond where a row is saturated.
LEAST_ETA = -300.0

#: The losses that the kernel can differentiate. With `GIVEN`, it is handed each row's terms.
GIVEN, SQUARES, LOGIT, POISSON = range(4)
#: The rows of `Work.terms`. From `GRAMS` on come each Gram matrix's weights, and then the rates.
LOSS, PEARSON, PRIORITY, SLOPE, GRAMS = range(5)


class Columns(NamedTuple):
    """A batch's columns: the dense ones, the entries of each sparse block, and then the loss's.

    A compiled loss has the response, the offset and the weights. Any other has the rows of
    `Work.terms` from `PRIORITY` on.
    """

    #: (columns,) each: the first entry's address, the bytes to the next, which are 0 for a column
    #: that is constant, and whether the entries are integers. The others are float64.
    addresses: Ints
    steps: Ints
    are_integers: Ints
    #: Only with folds: the rows in the kernel's order. A float64 column is read through this, and
    #: all else has been put in that order.
    order: Ints
    #: (blocks, 3) each one's first row, its length and its fold.
    blocks: Ints


class Sparse(NamedTuple):
    """A batch's factors, as the addresses of int32 codes, and all that only they need."""

    #: (blocks, 2) for each block of sparse columns: the rows' codes, and each code's column.
    blocks: Ints
    #: (factors, 3) for each factor: the rows' codes, the (codes,) int64 counts of its rows, and its
    #: (codes, rates) sums, or 0 if it has none.
    factors: Ints
    #: The blocks of the metric, (q + 1, d) and (q + 1, q + 1), and the root of its diagonal.
    cross_metric: Floats
    metric: Floats
    roots: Floats
    #: Room: (blocks, BLOCK) the rows' columns, and (BLOCK, LANES) what they add to those.
    slots: Ints
    by_row: Floats


class KernelLoss(NamedTuple):
    """A row's priority is gain · weight · (curvature + floor + misfit · slope²)."""

    kind: int = GIVEN
    gain: float = 0.0
    floor: float = 0.0
    misfit: float = 0.0
    #: It is infinite if the squared slope is so many times the curvature.
    refuting: float = np.inf
    #: Where the loss of a model with no terms is added up too; NaN for nowhere.
    null_intercept: float = np.nan
    has_pearson: bool = False


class Layout(NamedTuple):
    """A `Geometry`: z = whitening @ (scales · (x − centre)), and the dense block of its metric."""

    #: (d,) and (D,).
    centre: Floats
    scales: Floats
    #: (D, D), or (0, 0) for none. Its precision is that of z.
    whitening: Floats
    #: Whether the whitening is lower triangular, which halves its cost.
    is_lower: bool
    #: (D, D), or (0, 0) for the identity.
    metric: Floats
    #: (D,) and (q + 1,) for the linear predictor.
    coefficients: Floats
    effects: Floats


class Drawing(NamedTuple):
    """A row scores priority · leverage + base. It is drawn if its key is below `limit`."""

    base: float
    limit: float
    #: A row's random number is a hash of `stream` plus its (rows,) place in the batch.
    stream: np.uint64
    places: Ints
    #: The rows that are outlying whatever they score, in order.
    forced: Ints


class Work(NamedTuple):
    """The kernel's memory. It allocates none itself, which halves the time to compile it."""

    #: Its results: the rows drawn and their scores, with room for all. Then, for each fold, six
    #: totals: the loss, Pearson's χ², the null model's loss, slope and curvature, 0 · predictor.
    drawn: Ints
    scores: Floats
    totals: Floats
    #: (columns,) the address of each one's block as float64, and (columns, BLOCK) room for those.
    addresses: Ints
    widened: Floats
    #: (D, BLOCK) a block's whitened dense columns, and room for a tile more than that.
    z: Floats
    scratch: Floats
    #: (any, BLOCK) the rows' terms.
    terms: Floats
    #: (BLOCK,) each: zeros, the linear predictor, the leverage of the dense columns, the most that
    #: the root of the others' can be, room in the precision of z, flags of one byte, and the
    #: rows that may be drawn.
    zeros: Floats
    eta: Floats
    leverage: Floats
    reach: Floats
    narrow: Floats
    flags: Ints
    near: Ints


class KernelSums(NamedTuple):
    """Σ slope·u and, for each of m weights, Σ weight·uuᵀ. The kernel adds in place.

    The sums of several folds stand one after another, along each array's first axis.
    """

    #: (d,) over columns that are centred but not whitened.
    centred_gradient: Floats
    #: (m, D, D) on and below the diagonal.
    dense: Floats
    #: (m, groups, q + 1, LANES) for each sparse column: its entry of the gradient, of the diagonal,
    #: and beside each dense column. They are dealt into groups of `LANES`.
    levels: Floats
    #: (m, q + 1, q + 1) off the diagonal, with each pair of blocks once, on either side.
    pairs: Floats

    def merge(self, other: KernelSums) -> KernelSums:
        return KernelSums(*(a + b for a, b in zip(self, other, strict=True)))

    def split(self, folds: int) -> list[KernelSums]:
        return [KernelSums(*own) for own in zip(*(np.split(x, folds) for x in self), strict=True)]

    def zeros(self) -> KernelSums:
        return KernelSums(*map(np.zeros_like, self))

    def by_level(self, number: int) -> Floats:
        """(q, 2 + d) the `levels` of one Gram matrix."""
        return np.hstack(list(self.levels[number]))[:-1, : 2 + len(self.centred_gradient)]

    def gram(self, number: int) -> Floats:
        d, levels, half = len(self.centred_gradient), self.by_level(number), self.pairs[number]
        gram, lower = np.empty((d + len(levels),) * 2), np.tril(self.dense[number])[:d, :d]
        gram[:d, :d], gram[d:, d:] = lower + np.tril(lower, -1).T, (half + half.T)[:-1, :-1]
        gram[d:, :d], gram[:d, d:] = levels[:, 2:], levels[:, 2:].T
        np.fill_diagonal(gram[d:, d:], levels[:, 1])
        return gram
