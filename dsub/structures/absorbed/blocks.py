"""A factor's own part of the normal equations, which has one small block for each level.

Without slopes a block is one number, the level's weight. With them it holds the weighted products
of 1 and the slopes' variables. It is singular where the level has too few distinct rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from dsub.arrays import Floats, Ints
from dsub.linalg.matrix import GRAM_TOLERANCE


def reciprocal(weights: Floats) -> Floats:
    """With 0 for a level that has no weight."""
    return np.divide(1, weights, out=np.zeros_like(weights), where=weights > 1e-300)


@dataclass(frozen=True)
class Blocks:
    """It takes arrays of (effects a level × levels, any): the intercepts, then slope by slope."""

    #: The factor's sets of effects, by their numbers among all, and where each stands.
    sets: Sequence[int]
    spans: Sequence[slice]
    #: (effects a level, effects a level, levels)
    grams: Floats

    @property
    def levels(self) -> int:
        return int(self.grams.shape[2])

    @cached_property
    def places(self) -> Ints | slice:
        return np.r_[tuple(self.spans)] if len(self.spans) > 1 else self.spans[0]

    @cached_property
    def _factored(self) -> tuple[Floats, Ints]:
        """By Gram and Schmidt. A slope that the effects before it explain is held at 0."""
        if len(self.sets) == 1:
            return (inverses := reciprocal(self.grams)), 1 * (inverses[0, 0] > 0)
        basis = np.zeros(self.grams.shape)
        for k, vector in enumerate(basis):
            vector[k] = 1
            for earlier in basis[:k]:
                vector -= earlier * np.einsum("al,al->l", earlier, self.grams[k])
            left = np.einsum("al,abl,bl->l", vector, self.grams, vector)
            vector *= np.sqrt(reciprocal(left * (left > GRAM_TOLERANCE * self.grams[k, k])))
        return np.einsum("kal,kbl->abl", basis, basis), basis.any(axis=1).sum(axis=0)

    @property
    def inverses(self) -> Floats:
        return self._factored[0]

    @property
    def ranks(self) -> Ints:
        """(levels,) how many of its effects each level's rows determine."""
        return self._factored[1]

    def times(self, values: Floats) -> Floats:
        return blockwise(self.grams, values)

    def solve(self, sums: Floats) -> Floats:
        return blockwise(self.inverses, sums)

    def undetermined(self, change: Floats) -> Floats:
        """The part of a change to the effects that moves no row."""
        flat = change - self.solve(self.times(change[:, None]))[:, 0]
        return np.asarray(flat * np.tile(self.ranks < len(self.sets), len(self.sets)))


def blockwise(blocks: Floats, values: Floats) -> Floats:
    """Each level's block, times that level's part of the values."""
    stacked = values.reshape(len(blocks), blocks.shape[2], values.shape[1])
    product = np.multiply(blocks[:, 0, :, None], stacked[0], order="C")
    for k in range(1, len(blocks)):
        product += blocks[:, k, :, None] * stacked[k]
    return np.asarray(product.reshape(values.shape))


def as_matrix(blocks: Floats) -> Any:
    """The sparse matrix that multiplies as these `grams` or `inverses` do."""
    return scipy.sparse.block_array([list(map(scipy.sparse.diags_array, row)) for row in blocks])
