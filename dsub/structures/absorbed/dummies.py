"""The regression of columns on all the levels' dummies: sums by level go in, and effects come out.

The largest factor's part of the normal equations has a small block for each level, so it is
eliminated. Conjugate gradients solve for the other factors, for all columns at once. Where the
levels mix slowly, the preconditioner is the approximate Cholesky factor of each two factors' graph
Laplacian: see Gao, Kyng and Spielman, "Robust and practical solution of Laplacian equations by
approximate elimination".
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from dsub.arrays import Floats
from dsub.structures.absorbed import limits
from dsub.structures.absorbed.blocks import Blocks, as_matrix, reciprocal
from dsub.structures.absorbed.level_table import FittedEffects, LevelTable
from dsub.structures.absorbed.pairs import Pairs
from dsub.structures.absorbed.working import spans_of

# A factor with so few levels makes too few slow directions to be worth a factorisation.
_FEW_LEVELS = 64


class Reduced:
    """The normal equations of the other factors, once the largest is eliminated."""

    def __init__(self, table: LevelTable) -> None:
        assert table.pair_weights is not None
        self.table, self.tables = table, table.pair_weights
        self.largest = max(table.blocks, key=lambda blocks: blocks.levels)
        self.others = [blocks for blocks in table.blocks if blocks is not self.largest]
        #: The places of the other factors' effects among all.
        self.rest = np.r_[(np.s_[:0], *(span for x in self.others for span in x.spans))]
        #: Each set's span among those, or among the effects of the largest factor.
        self.parts: dict[int, slice] = {}
        for side in ([self.largest], self.others):
            sizes = {k: blocks.levels for blocks in side for k in blocks.sets}
            self.parts |= zip(sizes, spans_of(list(sizes.values())), strict=True)

    def _crossing(self) -> Iterator[tuple[Pairs, bool, slice, slice]]:
        """Each table of the largest factor, whether that is its first, and the two sets' spans."""
        for two, pairs in self.tables.items():
            for own, other in (two, two[::-1]):
                if own in self.largest.sets:
                    yield pairs, own < other, self.parts[own], self.parts[other]

    def _between_others(self) -> Iterator[tuple[Pairs, slice, slice]]:
        for (first, second), pairs in self.tables.items():
            if first not in self.largest.sets and second not in self.largest.sets:
                yield pairs, self.parts[first], self.parts[second]

    def to_largest(self, values: Floats) -> Floats:
        sums = np.zeros((self.largest.levels * len(self.largest.sets), values.shape[1]))
        for pairs, is_first, own, other in self._crossing():
            pairs.carry(values[other], is_first, sums[own])
        return sums

    def from_largest(self, values: Floats) -> Floats:
        sums = np.zeros((len(self.rest), values.shape[1]))
        for pairs, is_first, own, other in self._crossing():
            pairs.carry(values[own], not is_first, sums[other])
        return sums

    def _by_level(self, apply: Callable[[Blocks, Floats], Floats], values: Floats) -> Floats:
        """Each other factor's own blocks, applied to its part of the values."""
        spans = spans_of([blocks.levels * len(blocks.sets) for blocks in self.others])
        parts = (apply(x, values[span]) for x, span in zip(self.others, spans, strict=True))
        return np.concatenate([values[:0], *parts])

    def times(self, values: Floats) -> Floats:
        if len(self.parts) == 2 and not self.table.has_slopes:
            return self.tables[0, 1].within(values, self.largest.inverses[0, 0])
        product = self._by_level(Blocks.times, values)
        product -= self.from_largest(self.largest.solve(self.to_largest(values)))
        for pairs, first, second in self._between_others():
            pairs.carry(values[second], True, product[first])
            pairs.carry(values[first], False, product[second])
        return product

    def solve(self, sums: Floats, squares: Floats) -> FittedEffects:
        """`squares` are the columns' sums of squares, against which a residual is judged."""
        largest_sums = sums[self.largest.places]
        residual = sums[self.rest] - self.from_largest(self.largest.solve(largest_sums))
        others, goals = np.zeros_like(residual), limits.SOLVED * squares
        by_level = partial(self._by_level, Blocks.solve)
        converged = self._iterate(others, residual, goals, by_level, limits.SLOWEST)
        if not converged:
            converged = self._iterate(others, residual, goals, self._factored())
        effects = np.zeros(sums.shape)
        effects[self.rest] = others
        effects[self.largest.places] = self.largest.solve(largest_sums - self.to_largest(others))
        # With the second term, the error is of the second order in the residual.
        return FittedEffects(effects, sums.T @ effects + others.T @ residual, converged)

    def _iterate(
        self,
        effects: Floats,
        residual: Floats,
        goals: Floats,
        preconditioned: Callable[[Floats], Floats],
        slowest: float | None = None,
    ) -> bool:
        """Conjugate gradients, in place. A column that has reached its goal stays as it is.

        It gives up if the residual's square shrinks by less than `slowest` an iteration.
        """
        direction = preconditioned(residual)
        first = sizes = np.einsum("ij,ij->j", residual, direction)
        for turn in range(limits.MOST_ITERATIONS):
            if not (is_open := sizes > goals).any():
                break
            if slowest and turn > 2 and np.any(sizes[is_open] > slowest**turn * first[is_open]):
                return False
            product = self.times(direction)
            lengths = is_open * sizes * reciprocal(np.einsum("ij,ij->j", direction, product))
            effects += lengths * direction
            residual -= lengths * product
            steepest, before = preconditioned(residual), sizes
            sizes = np.einsum("ij,ij->j", residual, steepest)
            direction = steepest + is_open * sizes * reciprocal(before) * direction
        return bool((sizes <= goals).all())

    def _factored(self) -> Callable[[Floats], Floats]:
        """The sum, over each two large factors, of the approximate inverse of their equations."""
        is_left, blocks = np.ones((len(self.rest), 1)), []
        plain = {each.sets[0] for each in self.others if len(each.sets) == 1}
        for (first, second), pairs in (self.table.intercepts.pair_weights or {}).items():
            if len(pairs.column_levels) > _FEW_LEVELS:
                matrix = pairs.matrix()
                places = np.concatenate(
                    [
                        np.full(size, -1)
                        if k in self.largest.sets
                        else np.arange(size) + self.parts[k].start
                        for k, size in zip((first, second), matrix.shape, strict=True)
                    ]
                )
                # Turning the signs of one factor's effects makes their equations a Laplacian.
                signs = np.repeat([1.0, -1.0], matrix.shape)
                nodes, factor = _factored_laplacian(matrix, places < 0)
                blocks.append((factor, places[nodes], signs[nodes]))
                if {first, second} & {*self.largest.sets} and {first, second} & plain:
                    is_left[places[nodes][places[nodes] >= 0]] = 0.0

        def preconditioned(residual: Floats) -> Floats:
            result = self._by_level(Blocks.solve, residual) * is_left
            for factor, places, signs in blocks:
                nodes = np.flatnonzero(places >= 0)
                right = np.zeros(len(places))
                for k in range(residual.shape[1] if len(nodes) else 0):
                    right[nodes] = signs[nodes] * residual[places[nodes], k]
                    result[places[nodes], k] += signs[nodes] * factor.solve(right)[nodes]
            return result

        return preconditioned

    def among_others(self) -> Any:
        """The other factors' own part of the normal equations, as a sparse matrix."""
        matrix = scipy.sparse.block_diag([as_matrix(x.grams) for x in self.others], "csr")
        for pairs, first, second in self._between_others():
            met = pairs.matrix().tocoo()
            places = met.row + first.start, met.col + second.start
            block = scipy.sparse.csr_array((met.data, places), matrix.shape)
            matrix = matrix + block + block.T
        return matrix

    def across(self) -> Any:
        """Likewise the part between the largest factor and them."""
        crossed = {
            (own.start, other.start): pairs.matrix() if is_first else pairs.matrix().T.tocsr()
            for pairs, is_first, own, other in self._crossing()
        }
        rows, columns = (sorted(set(starts)) for starts in zip(*crossed, strict=True))
        return scipy.sparse.block_array(
            [[crossed[a, b] for b in columns] for a in rows], format="csr"
        )

    def rank(self) -> int:
        """Of all the dummies together, from a dense Cholesky factor with pivoting."""
        from scipy.linalg.lapack import dpstrf

        if not self.others:
            return int(self.largest.ranks.sum())
        dense, across = self.among_others().toarray(), self.across()
        scales = np.sqrt(reciprocal(np.diag(dense).copy()))
        dense -= (across.T @ (as_matrix(self.largest.inverses).tocsr() @ across)).toarray()
        scaled = dense * scales * scales[:, None]
        # LAPACK takes the first pivot whatever its size.
        rank = dpstrf(scaled, tol=1e-10)[2] if np.diag(scaled).max() > 1e-10 else 0
        return int(rank + self.largest.ranks.sum())


def _factored_laplacian(matrix: Any, eliminated: Any) -> tuple[Any, Any]:
    """The nodes of a two-sided graph that matter, and their Laplacian's approximate factor."""
    import approx_chol

    graph = scipy.sparse.block_array([[None, matrix], [matrix.T, None]], format="csr")
    # A worker who never moves joins no firms.
    nodes = np.flatnonzero(np.diff(graph.indptr) > eliminated)
    graph = graph[nodes][:, nodes]
    joined = np.flatnonzero((degrees := graph.sum(axis=1)) > 0)
    # The small ridge makes the matrix definite, however many connected sets there are.
    laplacian = scipy.sparse.diags_array(degrees[joined] * (1 + 1e-10)) - graph[joined][:, joined]
    return nodes[joined], approx_chol.factorize(laplacian.tocsr()) if len(joined) else None


def solution_of(table: LevelTable, squares: Floats, probes: Floats | None) -> FittedEffects:
    """The effects that best fit the table's first columns, one for each of `squares`."""
    sums = table.columns[:, : len(squares)]
    if table.solved is not None:
        return table.solved
    if not table.blocks:
        return FittedEffects(np.zeros(sums.shape), np.zeros((len(squares), len(squares))))
    if table.pair_weights is not None:
        return Reduced(table).solve(sums, squares)

    # Without pair tables a pass is one iteration of conjugate gradients. The sums of the probes'
    # columns are the normal equations' matrix times the probes, so the best mix of those is known.
    mixed, residual, moved = np.zeros(sums.shape), sums, np.zeros(sums.shape)
    if probes is not None:
        products = table.columns[:, len(squares) :]
        gram = probes.T @ products
        scales = np.sqrt(reciprocal(np.diag(gram).copy()))[:, None]
        inverse = np.linalg.pinv(gram * scales * scales.T, 1e-12, hermitian=True)
        mix = scales * (inverse @ (scales * (probes.T @ sums)))
        mixed, residual = probes @ mix, sums - products @ mix
        moved = mixed + probes[:, : len(squares)]
    # This guess is exact for a balanced panel: each factor's means, with the overall mean once.
    guess, first = np.zeros(sums.shape), table.spans[0]
    for blocks in table.blocks:
        guess[blocks.places] = blocks.solve(residual[blocks.places])
    last = table.spans[table.factors - 1]
    guess[first.stop : last.stop] -= residual[first].sum(axis=0) / table.weight
    unsolved = np.einsum("ij,ij->j", residual, guess)
    return FittedEffects(mixed + guess, sums.T @ mixed, True, unsolved, np.hstack([guess, moved]))
