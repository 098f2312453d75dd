"""The kernel from Python: a design matrix comes in, and its scores and sums go out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dsub.arrays import Floats, Ints, plain
from dsub.linalg.design import Design
from dsub.linalg.kernel_types import (
    BLOCK,
    LANES,
    TILE,
    Drawing,
    KernelSums,
    Layout,
    Sparse,
    Weights,
    Work,
)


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

    def zero_sums(self, grams: int) -> KernelSums:
        d = len(self.centre)
        q = len(self.metric) - d + 1
        shapes = [
            (d + q,),
            (grams, padded(d), padded(d)),
            (grams, q, padded(d, LANES)),
            (grams, q, q),
        ]
        return KernelSums(*map(np.zeros, shapes))

    def gradient(self, sums: KernelSums) -> Floats:
        """(terms,) Σ slope·u."""
        d, centred = len(self.centre), sums.centred_gradient
        return np.concatenate([centred[:d] @ self.whitening, centred[d:-1]])


def padded(columns: int, unit: int = TILE) -> int:
    return columns + -columns % unit


class Sweeper:
    """A geometry, laid out for the kernel. One task makes one, and uses it for every batch."""

    def __init__(self, geometry: Geometry) -> None:
        d = len(geometry.centre)
        metric = np.pad(geometry.metric, (0, 1))
        is_identity = np.allclose(metric[:d, :d], np.eye(d), atol=1e-6)

        def tiled(matrix: Floats) -> Any:
            whole = np.pad(matrix, (0, padded(len(matrix)) - len(matrix)))
            return np.ascontiguousarray(whole, geometry.precision)

        scales, whitening = np.ones(d), geometry.whitening.T
        if np.count_nonzero(whitening) == np.count_nonzero(np.diag(whitening)):
            scales, whitening = np.diag(whitening), whitening[:0, :0]
        self._layout = Layout(
            geometry.centre,
            np.pad(scales, (0, padded(d) - d)),
            tiled(whitening),
            not np.tril(geometry.whitening, -1).any(),
            tiled(metric[:0, :0] if is_identity else metric[:d, :d]),
            np.ascontiguousarray(np.pad(metric[d:, :d], [(0, 0), (0, -d % LANES)])),
            np.ascontiguousarray(metric[d:, d:]),
        )

    def sweep(
        self, design: Design, drawing: Drawing, slope: Floats, curvatures: Floats, sums: KernelSums
    ) -> tuple[Floats, Ints]:
        """Add the rows to `sums`. It returns every row's score, and the rows drawn."""
        from dsub.linalg import kernel

        d, precision = len(design.dense), self._layout.whitening.dtype
        work = Work(
            np.empty(design.size),
            np.empty(design.size, np.int64),
            block_of_zeros(padded(d), precision),
            block_of_zeros(padded(d) + TILE, precision),
            np.zeros((BLOCK, padded(d, LANES))),
            np.empty(BLOCK),
            np.empty(BLOCK, precision),
            np.empty(d),
        )
        # The slope is writable, as the kernel's own weights are, so that one compilation serves.
        weights = Weights(np.require(slope, float, ["C", "W"]), plain(curvatures))
        count = kernel.sweep(*_addressed(design), self._layout, drawing, weights, sums, work)
        return work.scores, work.drawn[:count]


def block_of_zeros(rows: int, precision: Any) -> Any:
    """Zeros for a block. Each row starts on a line of the cache, and no two on the same one."""
    memory = np.zeros(rows * (BLOCK + 16) + 16, precision)
    skip = -memory.ctypes.data % 64 // memory.itemsize
    return memory[skip : skip + rows * (BLOCK + 16)].reshape(rows, BLOCK + 16)


def weighted_sums(design: Design, centre: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Σ weight·u and Σ weight·uuᵀ, where u is a row with its dense columns centred."""
    geometry = Geometry(centre, np.eye(len(centre)), np.eye(design.width), np.float64)
    sums = geometry.zero_sums(1)
    nothing = Drawing.none(np.zeros(design.size))
    _, overflowed = Sweeper(geometry).sweep(design, nothing, weights, weights[None], sums)
    return geometry.gradient(sums), sums.gram(0) + (np.inf if len(overflowed) else 0.0)


def linear_predictor(design: Design, coefficients: Floats, offset: Floats) -> Floats:
    """As `design.times(coefficients) + offset`, compiled."""
    from dsub.linalg import kernel

    blocks = coefficients.reshape(-1, design.width)
    eta = np.empty((len(blocks), len(offset)))
    for block, out in zip(blocks, eta, strict=True):
        kernel.product(*_addressed(design), np.append(block, 0.0), plain(offset), out)
    return eta if len(blocks) > 1 else eta[0]


def _addressed(design: Design) -> tuple[Ints, Sparse | None]:
    def addresses(columns: list[Floats]) -> Ints:
        for column in columns:  # the kernel trusts what it is given
            if column.dtype != np.float64 or column.shape != (design.size,):
                raise TypeError("a design's columns must be float64, with one entry a row")
            if not column.flags.c_contiguous:
                raise TypeError("a design's columns must be contiguous")
        return np.array([column.ctypes.data for column in columns], np.int64)

    sparse = Sparse(design.slots, addresses(design.values)) if design.values else None
    return addresses(design.dense), sparse
