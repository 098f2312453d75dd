"""The kernel from Python: a design matrix comes in, and its scores and sums go out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dsub.arrays import Floats, Ints, addresses, constant, counting, is_constant, plain
from dsub.linalg.design import Design, Stored
from dsub.linalg.kernel_types import (
    BLOCK,
    GRAMS,
    LANES,
    TILE,
    Columns,
    Drawing,
    KernelLoss,
    KernelSums,
    Layout,
    Sparse,
    Work,
)

_COLUMN_TYPES = np.float64, np.int8, np.int32, np.int64


@dataclass(frozen=True)
class Geometry:
    """How the kernel whitens a row, and measures its leverage."""

    #: (dense columns,) and (dense columns, dense columns): z = (x - centre) @ whitening.
    centre: Floats
    whitening: Floats
    #: (terms, terms): leverage = uᵀ metric u, where u is z followed by the sparse columns.
    metric: Floats
    #: float32 or float64, for z and the Gram matrices of one block. Gradients are float64.
    precision: Any

    def zero_sums(self, grams: int, folds: int = 1) -> KernelSums:
        d, grams = len(self.centre), grams * folds
        q = len(self.metric) - d + 1
        groups = padded(d + 2, LANES) // LANES
        return KernelSums(
            np.zeros(d * folds),
            np.zeros((grams, padded(d), padded(d))),
            _aligned((grams, groups, q, LANES)),
            np.zeros((grams, q, q)),
        )

    def gradient(self, sums: KernelSums) -> Floats:
        """(terms,) Σ slope·u."""
        return np.concatenate([sums.centred_gradient @ self.whitening, sums.by_level(0)[:, 0]])


class Factor(NamedTuple):
    """A factor whose rows the kernel counts, by their (rows,) codes."""

    codes: Ints
    size: int
    #: Whether it adds up their rates too.
    is_summed: bool = False


class Folds(NamedTuple):
    """Rows whose sums are kept apart."""

    #: (rows,) each one's fold, of so many.
    numbers: Ints
    folds: int

    def blocks(self) -> tuple[Ints, Ints]:
        """As in `Columns`. The folds take turns within a stretch of rows that stays cached."""
        stretches = np.arange(len(self.numbers)) // (self.folds * BLOCK * 7 // 8)
        runs = (stretches * self.folds + self.numbers).astype(np.uint16)
        ends = np.cumsum(np.bincount(runs)).tolist()
        blocks = [
            (start, min(BLOCK, end - start), run % self.folds)
            for run, (first, end) in enumerate(pairwise([0, *ends]))
            for start in range(first, end, BLOCK)
        ]
        return np.argsort(runs, kind="stable"), np.array(blocks, np.int64).reshape(-1, 3)


class Swept(NamedTuple):
    """What a sweep gives, beside its sums."""

    #: The rows drawn, and their scores.
    drawn: Ints
    scores: Floats
    #: For each factor, by its codes: (codes,) the rows, and (codes, rates) any sums.
    counts: list[Ints]
    rates: list[Floats]
    #: From a compiled loss: (folds,) its totals, Pearson's, and the null model's three.
    losses: Floats
    pearson: float
    null: Floats
    #: Whether an outlying row's linear predictor is NaN or infinite.
    has_overflowed: bool


def padded(columns: int, unit: int = TILE) -> int:
    return columns + -columns % unit


class Sweeper:
    """A geometry and a point, laid out for the kernel. It serves every batch, on any thread."""

    def __init__(self, geometry: Geometry, coefficients: Floats | None = None) -> None:
        d = len(geometry.centre)
        metric = np.pad(geometry.metric, (0, 1))
        is_identity = np.allclose(metric[:d, :d], np.eye(d), atol=1e-6)
        coefficients = np.zeros(len(geometry.metric)) if coefficients is None else coefficients

        def tiled(values: Floats, precision: Any = np.float64) -> Any:
            return np.ascontiguousarray(np.pad(values, (0, -len(values) % TILE)), precision)

        scales, whitening = np.ones(d), geometry.whitening.T
        if np.count_nonzero(whitening) == np.count_nonzero(np.diag(whitening)):
            scales, whitening = np.diag(whitening), whitening[:0, :0]
        self._layout = Layout(
            np.array(geometry.centre),
            tiled(scales),
            tiled(whitening, geometry.precision),
            not np.tril(geometry.whitening, -1).any(),
            tiled(metric[:0, :0] if is_identity else metric[:d, :d], geometry.precision),
            tiled(coefficients[:d]),
            np.append(coefficients[d:], 0.0),
        )
        self._metrics = metric[d:, :d].copy(), metric[d:, d:].copy(), np.diag(metric)[d:] ** 0.5

    def sweep(
        self,
        design: Stored,
        loss: KernelLoss,
        columns: Sequence[Floats],
        drawing: Drawing,
        sums: KernelSums,
        factors: Sequence[Factor] = (),
        rates: int = 0,
        folds: Folds | None = None,
    ) -> Swept:
        """Add the rows to `sums`. The `columns` are the loss's: see `Columns`."""
        from dsub.linalg import kernel

        size, d, precision = design.size, len(design.dense), self._layout.whitening.dtype
        given = [*design.dense, *design.values, *map(np.ascontiguousarray, columns)]
        codes, lookups = [factor.codes for factor in factors], design.slots
        if folds:
            count, (order, blocks) = folds.folds, folds.blocks()
            given = [x[order] if x.dtype.kind == "i" else x for x in given]
            codes = [each[order] for each in codes]
            lookups = [each._replace(codes=each.codes[order]) for each in lookups]
            forced = np.flatnonzero(np.isin(order, drawing.forced))
            drawing = drawing._replace(places=drawing.places[order], forced=forced)
        else:
            starts, count, order = np.arange(0, size, BLOCK), 1, np.empty(0, np.int64)
            blocks = np.stack([starts, (size - starts).clip(0, BLOCK), 0 * starts], 1)
        steps = [0 if is_constant(column) else column.itemsize for column in given]
        kinds = np.array([steps, [column.dtype.kind == "i" for column in given]])
        addressed = Columns(
            addresses(given, size, _COLUMN_TYPES), kinds[0], kinds[1], order, blocks
        )
        work = Work(
            np.empty(size, np.int64),
            np.empty(size),
            np.zeros((count, 6)),
            np.empty(len(given), np.int64),
            np.empty((len(given), BLOCK)),
            block_of_zeros(padded(d + 1), precision)[: padded(d)],
            block_of_zeros(padded(d) + TILE, precision),
            block_of_zeros(GRAMS + max(len(sums.dense) // count, 1) + rates, np.float64),
            _aligned((BLOCK,)),
            _aligned((BLOCK,)),
            _aligned((BLOCK,)),
            _aligned((BLOCK,)),
            _aligned((BLOCK,), precision),
            np.zeros(BLOCK, np.int8),
            np.empty(BLOCK + 1, np.int64),
        )
        counts = [np.zeros(factor.size, np.int64) for factor in factors]
        by_code = [np.zeros((factor.size, rates * factor.is_summed)) for factor in factors]
        # These lists keep alive the arrays whose addresses are taken.
        codes = [np.ascontiguousarray(each, np.int32) for each in codes]
        slots = [np.ascontiguousarray(x, np.int32) for lookup in lookups for x in lookup[::-1]]
        sparse = None
        if codes or slots:
            summed = [x.ctypes.data * bool(x.size) for x in by_code]
            sparse = Sparse(
                np.c_[addresses(slots[::2], size), addresses(slots[1::2])],
                np.c_[addresses(codes, size), addresses(counts), np.array(summed, np.int64)],
                *self._metrics,
                np.empty((len(design.slots), BLOCK), np.int32),
                _aligned((BLOCK, LANES)),
            )
        drawing = drawing._replace(places=plain(drawing.places, np.int64))
        length = kernel.sweep(addressed, sparse, self._layout, loss, drawing, sums, work)
        drawn, scores = work.drawn[:length], work.scores[:length]
        if folds:
            by_row = np.argsort(order[drawn])
            drawn, scores = order[drawn[by_row]], scores[by_row]
        _, pearson, *null, gaps = work.totals.sum(axis=0).tolist()
        totals = work.totals[:, 0], pearson, np.array(null), math.isnan(gaps)
        return Swept(drawn, scores, counts, by_code, *totals)

    def add(
        self, design: Design, columns: Sequence[Floats], sums: KernelSums, limit: float
    ) -> Swept:
        """For terms that are given, and no draw: the limit is 0 or infinite."""
        drawing = Drawing(0.0, limit, np.uint64(0), counting(design.size), np.empty(0, np.int64))
        return self.sweep(Stored.of(design), KernelLoss(), columns, drawing, sums)


def _aligned(shape: tuple[int, ...], precision: Any = np.float64) -> Any:
    """Zeros that start on a line of the cache."""
    memory = np.zeros((size := math.prod(shape)) + 16, precision)
    skip = -memory.ctypes.data % 64 // memory.itemsize
    return memory[skip : skip + size].reshape(shape)


def block_of_zeros(rows: int, precision: Any) -> Any:
    """Zeros for a block. Each row starts on a line of the cache, and no two on the same one."""
    return _aligned((rows, BLOCK + 16), precision)


def weighted_sums(design: Design, centre: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Σ weight·u and Σ weight·uuᵀ, where u is a row with its dense columns centred."""
    geometry = Geometry(centre, np.eye(len(centre)), np.eye(design.width), np.float64)
    sums, terms = geometry.zero_sums(1), [constant(0.0, design.size), weights, weights]
    overflowed = Sweeper(geometry).add(design, terms, sums, limit=0.0).drawn
    return geometry.gradient(sums), sums.gram(0) + (np.inf if len(overflowed) else 0.0)


def linear_predictor(design: Design, coefficients: Floats, offset: Floats) -> Floats:
    """As `design.times(coefficients) + offset`, compiled."""
    from dsub.linalg import kernel

    dense, values = (addresses(x, design.size, [np.float64]) for x in (design.dense, design.values))
    blocks, slots = coefficients.reshape(-1, design.width), plain(design.slots, np.int32)
    eta = np.empty((len(blocks), len(offset)))
    for block, out in zip(blocks, eta, strict=True):
        kernel.product(dense, slots, values, np.append(block, 0.0), plain(offset), out)
    return eta if len(blocks) > 1 else eta[0]
