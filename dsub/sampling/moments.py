"""The full-data sums of a scan, and the calls of the kernel that fill them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dsub.arrays import Floats, Ints, plain
from dsub.formula.design import Design

#: A row that scores this or more is "wild": the expansion at the current estimate cannot be
#: trusted for it. It is kept whole, and stays out of the sums. A score is about a probability.
WILD_SCORE = 8.0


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


@dataclass(frozen=True)
class Sums:
    """Σ slope·u and, for each of several weights, Σ weight·uuᵀ. The kernel adds in place."""

    centred_gradient: Floats
    dense: Floats
    cross: Floats
    sparse: Floats

    @classmethod
    def zero(cls, geometry: Geometry, grams: int) -> Sums:
        d = len(geometry.centre)
        q = len(geometry.metric) - d + 1
        shapes = [(d + q,), (grams, _padded(d), _padded(d)), (grams, q, d), (grams, q, q)]
        return cls(*map(np.zeros, shapes))

    def merge(self, other: Sums) -> Sums:
        return Sums(*(a + b for a, b in zip(self._arrays(), other._arrays(), strict=True)))

    def _arrays(self) -> tuple[Floats, ...]:
        return self.centred_gradient, self.dense, self.cross, self.sparse

    def gradient(self, geometry: Geometry) -> Floats:
        d = len(geometry.centre)
        return np.r_[self.centred_gradient[:d] @ geometry.whitening, self.centred_gradient[d:-1]]  # type: ignore[no-any-return]

    def gram(self, number: int) -> Floats:
        cross, half = self.cross[number, :-1], self.sparse[number, :-1, :-1]
        lower = np.tril(self.dense[number])[: cross.shape[1], : cross.shape[1]]
        dense, sparse = (part + part.T - np.diag(np.diag(part)) for part in (lower, half))
        return np.block([[dense, cross.T], [cross, sparse]])


def _padded(columns: int) -> int:
    from dsub.sampling.kernel import TILE

    return columns + -columns % TILE


class Sweeper:
    """A geometry, laid out for the kernel. One task makes one, and uses it for every batch."""

    def __init__(self, geometry: Geometry) -> None:
        d = len(geometry.centre)
        metric = np.pad(geometry.metric, (0, 1))
        is_identity = np.allclose(metric[:d, :d], np.eye(d), atol=1e-6)

        def tiled(matrix: Floats) -> Any:
            padded = np.pad(matrix, (0, _padded(len(matrix)) - len(matrix)))
            return np.ascontiguousarray(padded, geometry.precision)

        scales, whitening = np.ones(d), geometry.whitening.T
        if np.count_nonzero(whitening) == np.count_nonzero(np.diag(whitening)):
            scales, whitening = np.diag(whitening), whitening[:0, :0]
        self._layout = (
            geometry.centre,
            np.pad(scales, (0, _padded(d) - d)),
            tiled(whitening),
            not np.tril(geometry.whitening, -1).any(),
            tiled(metric[:0, :0] if is_identity else metric[:d, :d]),
            np.ascontiguousarray(metric[d:, :d]),
            np.ascontiguousarray(metric[d:, d:]),
        )

    def sweep(
        self,
        design: Design,
        sums: Sums,
        *,
        priority: Floats,
        base: float,
        slope: Floats,
        curvatures: Floats,
        stream: np.uint64,
        index: Ints,
        limit: float,
    ) -> tuple[Floats, Ints]:
        """Add the rows to `sums`. Returns every row's score, and the rows drawn.

        A row scores priority · leverage + base. It is drawn if it is wild, or if its uniform
        number is below limit · score.
        """
        from dsub.sampling import kernel

        scores, drawn = np.empty(design.size), np.empty(design.size, np.int64)
        count = kernel.sweep(
            *_addressed(design),
            *self._layout,
            priority,
            float(base),
            WILD_SCORE,
            *map(plain, (slope, curvatures)),
            stream,
            index,
            float(limit),
            *sums._arrays(),
            scores,
            drawn,
        )
        return scores, drawn[:count]


def linear_predictor(design: Design, coefficients: Floats, offset: Floats) -> Floats:
    """As `design.times(coefficients) + offset`, compiled."""
    from dsub.sampling import kernel

    blocks = coefficients.reshape(-1, design.width)
    eta = np.empty((len(blocks), len(offset)))
    for block, out in zip(blocks, eta, strict=True):
        kernel.product(*_addressed(design), np.append(block, 0.0), plain(offset), out)
    return eta if len(blocks) > 1 else eta[0]


def _addressed(design: Design) -> tuple[Ints, Ints, Ints]:
    def addresses(columns: list[Floats]) -> Ints:
        for column in columns:  # the kernel trusts what it is given
            if column.dtype != np.float64 or column.shape != (design.size,):
                raise TypeError("a design's columns must be float64, with one entry a row")
            if not column.flags.c_contiguous:
                raise TypeError("a design's columns must be contiguous")
        return np.array([column.ctypes.data for column in columns], np.int64)

    return addresses(design.dense), design.slots, addresses(design.values)
