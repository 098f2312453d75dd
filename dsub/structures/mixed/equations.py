"""The equations of the random effects: sums by level go in, and solves and variances come out.

As in Bates, Mächler, Bolker and Walker, "Fitting linear mixed-effects models using lme4", a level's
effects are Λu, where u is a standard normal vector times the residuals' deviation. With A for the
dummies' weighted products, the equations of u have the matrix M = ΛᵀAΛ + I. The largest factor's
part of it has a small block for each level, and is eliminated. What is left is factored densely.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from dsub.arrays import Floats, Ints
from dsub.compiling import Array, compiled
from dsub.errors import DsubError
from dsub.linalg import cores
from dsub.structures.absorbed import limits
from dsub.structures.absorbed.blocks import Blocks, as_matrix, blockwise
from dsub.structures.absorbed.dummies import Reduced
from dsub.structures.absorbed.level_table import LevelTable


class Equations(Reduced):
    def __init__(self, table: LevelTable) -> None:
        if table.pair_weights is None:
            raise DsubError(
                "the random factors' levels meet in too many pairs for memory.\n"
                "Leave out one of the smaller factors, or make it coarser."
            )
        super().__init__(table)
        if len(self.rest) > limits.MOST_OTHER_EFFECTS:
            raise DsubError(
                f"beside the largest, the random factors have {len(self.rest):,} effects, and the "
                f"limit is {limits.MOST_OTHER_EFFECTS:,}.\nLeave one out, or make it coarser."
            )
        self.blocks = [self.largest, *self.others]
        if self.others:
            self.among = self.among_others()
            levels = self.largest.levels
            self.starts, self.columns, self.values = self._met()
            # The levels, for the cores. Each half has a dense matrix of its own.
            self.pieces = cores.pieces(levels, float(np.mean(np.diff(self.starts) ** 2.0)))
            self.halves = self.pieces[:1]
            if len(self.pieces) > 1:
                self.halves = [slice(0, levels // 2), slice(levels // 2, levels)]

    def _met(self) -> tuple[Ints, Any, Any]:
        """Of the largest factor's levels: where each starts, the effects met, and the weights.

        Each of its sets meets the same effects, and has a row of weights.
        """
        if len(self.tables) == 1 == len(self.largest.sets):  # whose narrow types take a third
            (pairs,) = self.tables.values()
            return pairs.starts, pairs.columns, pairs.values[:, :1].T.copy()
        across, levels = self.across(), self.largest.levels
        across.sort_indices()
        starts = across.indptr[: levels + 1].astype(np.int64)
        columns = across.indices[: starts[-1]].astype(np.int32)
        return starts, columns, across.data.reshape(len(self.largest.sets), -1)

    def product(self, effects: Floats) -> Floats:
        """A times (levels, any) effects."""
        sums = np.zeros(effects.shape)
        for blocks in self.blocks:
            sums[blocks.places] = blocks.times(effects[blocks.places])
        for (first, second), pairs in self.tables.items():
            one, other = self.table.spans[first], self.table.spans[second]
            pairs.carry(effects[other], True, sums[one])
            pairs.carry(effects[one], False, sums[other])
        return sums


@dataclass(frozen=True)
class Factored:
    """M at given Λ. Arrays by level are (levels, any), with all the sets one after another."""

    equations: Equations
    #: Λ for each of `Equations.blocks`.
    roots: Sequence[Floats]
    #: (sets, sets, levels) the inverse of the largest factor's own part of M.
    own: Floats
    #: The others' part of M's inverse.
    rest: Floats
    log_determinant: float

    @classmethod
    def of(cls, equations: Equations, roots: Sequence[Floats]) -> Factored:
        root = roots[0]
        own, logs = _inverted(
            _around(root.T, equations.largest.grams) + np.eye(len(root))[..., None]
        )
        if not equations.others:
            return cls(equations, roots, own, np.empty((0, 0)), logs)
        left, shares = equations.among.toarray(), _around(root, own)

        def explained(levels: slice) -> Floats:
            starts, sums = equations.starts[levels.start : levels.stop + 1], np.zeros(left.shape)
            _explain(starts, equations.columns, equations.values, shares, levels.start, sums)
            return sums

        for half in cores.each(explained, equations.halves):
            left -= half + half.T - np.diag(np.diag(half))
        scaling = _scaling(equations, roots).T
        left = scaling @ (scaling @ left).T
        left[np.diag_indices_from(left)] += 1
        lower, fault = scipy.linalg.lapack.dpotrf(left.T, lower=True, overwrite_a=True)
        logs += np.inf if fault else 2 * float(np.log(np.diag(lower)).sum())
        lower = scipy.linalg.lapack.dpotri(lower, lower=True, overwrite_c=True)[0]
        return cls(equations, roots, own, lower + np.tril(lower, -1).T, logs)

    @property
    def own_variances(self) -> Floats:
        """(sets, sets, levels) of the largest factor's effects, were the others' known."""
        return _around(self.roots[0], self.own)

    def scaled(self, values: Floats, transposed: bool = False) -> Floats:
        """Λ times the values, or its transpose."""
        out = np.zeros(values.shape)
        for blocks, root in zip(self.equations.blocks, self.roots, strict=True):
            by_set = values[blocks.places].reshape(len(root), -1)
            out[blocks.places] = ((root.T if transposed else root) @ by_set).reshape(
                -1, values.shape[1]
            )
        return out

    def solve(self, values: Floats) -> Floats:
        """M's inverse times the values."""
        equations, out = self.equations, np.zeros(values.shape)
        largest, rest = equations.largest.places, equations.rest
        out[largest] = blockwise(self.own, values[largest])
        if equations.others:
            crossed = np.zeros(values.shape)
            crossed[rest] = equations.from_largest(self.scaled(out)[largest])
            out[rest] = self.rest @ (values - self.scaled(crossed, True))[rest]
            crossed[largest] = equations.to_largest(self.scaled(out)[rest])
            out[largest] -= blockwise(self.own, self.scaled(crossed, True)[largest])
        return out

    @cached_property
    def _others(self) -> Floats:
        """The other factors' part of ΛM⁻¹Λᵀ."""
        scaling = _scaling(self.equations, self.roots)
        return np.ascontiguousarray(scaling @ (scaling @ self.rest).T)

    def _carried(self, with_product: bool) -> tuple[Floats, Floats]:
        """With C for A's part between the largest factor and the others, and G for `_others`.

        They are the product CG on the pattern of C, and the (sets, sets, levels) blocks of CGCᵀ.
        """
        equations, others = self.equations, self._others
        once = np.zeros(equations.values.shape if with_product else (0, 0))
        twice = np.zeros(self.own.shape)

        def carry(levels: slice) -> None:
            starts = equations.starts[levels.start : levels.stop + 1]
            _carry(starts, equations.columns, equations.values, others, levels.start, once, twice)

        cores.each(carry, equations.pieces)
        return once, twice

    @cached_property
    def diagonals(self) -> list[Floats]:
        """For each factor, the (sets, sets, levels) blocks on the diagonal of M's inverse."""
        equations, own = self.equations, self.own
        if not equations.others:
            return [own]
        carried = _around(self.roots[0].T, self._carried(with_product=False)[1])
        diagonals = [own + np.einsum("abl,bcl,cdl->adl", own, carried, own)]
        for blocks in equations.others:
            places = np.array([np.r_[equations.parts[k]] for k in blocks.sets])
            diagonals.append(self.rest[places[:, None], places])
        return diagonals

    def variances(self) -> list[tuple[Blocks, Floats]]:
        """Likewise of the effects themselves: ΛM⁻¹Λᵀ."""
        parts = zip(self.equations.blocks, self.roots, self.diagonals, strict=True)
        return [(blocks, _around(root, diagonal)) for blocks, root, diagonal in parts]

    def covariances(self) -> dict[tuple[int, int], Any]:
        """The rest of ΛM⁻¹Λᵀ, for levels that meet in a row: a sparse table for each two sets."""
        equations, tables = self.equations, dict[tuple[int, int], Any]()
        if not equations.others:
            return {}
        shares = np.repeat(self.own_variances, np.diff(equations.starts), axis=2)
        shape = equations.largest.levels, len(equations.rest)
        carried = self._carried(with_product=True)[0]
        for k, share in zip(equations.largest.sets, shares, strict=True):
            values = -np.sum(share * carried, axis=0)
            table = scipy.sparse.csr_array((values, equations.columns, equations.starts), shape)
            table = table.sorted_indices()
            others = (j for blocks in equations.others for j in blocks.sets)
            tables |= {(k, j): table[:, equations.parts[j]] for j in others}
        for (first, second), pairs in equations.tables.items():
            if not {first, second} & {*equations.largest.sets}:
                met, block = (
                    pairs.matrix().tocoo(),
                    self._others[equations.parts[first], equations.parts[second]],
                )
                tables[first, second] = scipy.sparse.csr_array(
                    (block[met.coords], met.coords), met.shape
                )
        return tables


def _around(root: Floats, blocks: Floats) -> Floats:
    """R B Rᵀ for each of the (sets, sets, levels) blocks B."""
    return np.asarray(np.kron(root, root) @ blocks.reshape(root.size, -1)).reshape(blocks.shape)


def _scaling(equations: Equations, roots: Sequence[Floats]) -> Any:
    """The other factors' Λ, as a sparse matrix."""
    pairs = zip(equations.others, roots[1:], strict=True)
    each = [as_matrix(root[..., None] * np.ones(blocks.levels)) for blocks, root in pairs]
    return scipy.sparse.block_diag(each, "csr")


def _inverted(blocks: Floats) -> tuple[Floats, float]:
    """The inverses of (sets, sets, levels) blocks, by sweeping, and their log determinants' sum."""
    logs = 0.0
    for k in range(len(blocks)):
        pivot, line = blocks[k, k].copy(), blocks[k].copy()
        blocks = blocks - line * (line / pivot)[:, None]
        blocks[k] = blocks[:, k] = line / pivot
        blocks[k, k] = -1 / pivot
        logs += float(np.log(pivot).sum())
    return -blocks, logs


@compiled
def _explain(
    starts: Array, columns: Array, values: Array, shares: Array, first: int, out: Array
) -> None:
    """Add Cᵀ shares C for the levels from `first` on, with each pair once, on either side."""
    for level in range(len(starts) - 1):
        begin = np.uint64(starts[level])
        for a in range(len(values)):
            line = values[a]
            for entry in range(begin, np.uint64(starts[level + 1])):
                size, sums = 0.0, out[np.uint32(columns[entry])]
                for b in range(len(values)):
                    size += shares[a, b, first + level] * values[b, entry]
                for other in range(begin, entry + np.uint64(1)):
                    sums[np.uint32(columns[other])] += size * line[other]


@compiled
def _carry(
    starts: Array,
    columns: Array,
    values: Array,
    given: Array,
    first: int,
    once: Array,
    twice: Array,
) -> None:
    for level in range(len(starts) - 1):
        entries = range(np.uint64(starts[level]), np.uint64(starts[level + 1]))
        for a in range(len(values)):
            line = values[a]
            for entry in entries:
                total, row = 0.0, given[np.uint32(columns[entry])]
                for other in entries:
                    total += row[np.uint32(columns[other])] * line[other]
                if len(once):
                    once[a, entry] = total
                for b in range(len(values)):
                    twice[a, b, first + level] += total * values[b, entry]
