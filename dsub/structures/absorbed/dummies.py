"""The regression of columns on all the levels' dummies: sums by level go in, and effects come out.

The largest factor's block of the normal equations is diagonal, so it is eliminated. Conjugate
gradients solve for the other factors, for all columns at once. Where the levels mix slowly, the
preconditioner is the approximate Cholesky factor of each two factors' graph Laplacian: see Gao,
Kyng and Spielman, "Robust and practical solution of Laplacian equations by approximate
elimination".
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from dsub.arrays import Floats
from dsub.structures.absorbed import limits
from dsub.structures.absorbed.summing import LevelTable, Tables
from dsub.structures.absorbed.working import spans_of

# A factor with so few levels makes too few slow directions to be worth a factorisation.
_FEW_LEVELS = 64


@dataclass(frozen=True)
class FittedEffects:
    #: (levels, columns)
    effects: Floats
    #: (columns, columns) what the effects take off the columns' Gram matrix.
    explained: Floats
    #: Whether the iterations reached their goal.
    converged: bool = True
    #: Only without pair tables: (columns,) about how much more there is to explain, and the effects
    #: that the next pass must probe.
    unsolved: Floats | None = None
    probes: Floats | None = None


def reciprocal(weights: Floats) -> Floats:
    """With 0 for a level that has no weight."""
    return np.divide(1, weights, out=np.zeros_like(weights), where=weights > 1e-300)


class Reduced:
    """The normal equations of the other factors, once the largest is eliminated."""

    def __init__(self, spans: Sequence[slice], weights: Floats, tables: Tables) -> None:
        sizes = [span.stop - span.start for span in spans]
        self.largest = int(np.argmax(sizes))
        self.spans, self.weights, self.tables = spans, weights, tables
        #: The places of the other factors' levels among all, and each factor's span among those.
        self.rest = np.delete(np.arange(len(weights)), spans[self.largest])
        self.parts = spans_of([size * (k != self.largest) for k, size in enumerate(sizes)])
        self._diagonal = weights[self.rest, None]
        self._inverse = reciprocal(weights[spans[self.largest], None])

    def _to_largest(self, values: Floats) -> Floats:
        sums = np.zeros((len(self._inverse), values.shape[1]))
        for (first, second), pairs in self.tables.items():
            if self.largest in (first, second):
                other = self.parts[first + second - self.largest]
                pairs.carry(values[other], first == self.largest, sums)
        return sums

    def _from_largest(self, values: Floats) -> Floats:
        sums = np.zeros((len(self.rest), values.shape[1]))
        for (first, second), pairs in self.tables.items():
            if self.largest in (first, second):
                other = self.parts[first + second - self.largest]
                pairs.carry(values, first != self.largest, sums[other])
        return sums

    def times(self, values: Floats) -> Floats:
        if len(self.spans) == 2:
            return self.tables[0, 1].within(values, self._inverse[:, 0])
        means = self._to_largest(values)
        means *= self._inverse
        product = self._diagonal * values - self._from_largest(means)
        for (first, second), pairs in self.tables.items():
            if self.largest not in (first, second):
                pairs.carry(values[self.parts[second]], True, product[self.parts[first]])
                pairs.carry(values[self.parts[first]], False, product[self.parts[second]])
        return product

    def solve(self, sums: Floats, squares: Floats) -> FittedEffects:
        """`squares` are the columns' sums of squares, against which a residual is judged."""
        largest_sums = sums[self.spans[self.largest]]
        residual = sums[self.rest] - self._from_largest(
            np.multiply(largest_sums, self._inverse, order="C")
        )
        others, goals = np.zeros_like(residual), limits.SOLVED * squares
        inverse = reciprocal(self._diagonal)
        converged = self._iterate(others, residual, goals, lambda r: r * inverse, limits.SLOWEST)
        if not converged:
            converged = self._iterate(others, residual, goals, self._factored())
        effects = np.empty(sums.shape)
        effects[self.rest] = others
        effects[self.spans[self.largest]] = (
            largest_sums - self._to_largest(others)
        ) * self._inverse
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
        inverse, blocks = reciprocal(self._diagonal), []
        for (first, second), pairs in self.tables.items():
            if len(pairs.column_levels) > _FEW_LEVELS:
                matrix = pairs.matrix()
                places = np.concatenate(
                    [
                        np.full(size, -1)
                        if k == self.largest
                        else np.arange(size) + self.parts[k].start
                        for k, size in zip((first, second), matrix.shape, strict=True)
                    ]
                )
                # Turning the signs of one factor's effects makes their equations a Laplacian.
                signs = np.repeat([1.0, -1.0], matrix.shape)
                nodes, factor = _factored_laplacian(matrix, places < 0)
                blocks.append((factor, places[nodes], signs[nodes]))
                if self.largest in (first, second):
                    inverse[places[nodes][places[nodes] >= 0]] = 0.0

        def preconditioned(residual: Floats) -> Floats:
            result = residual * inverse
            for factor, places, signs in blocks:
                nodes = np.flatnonzero(places >= 0)
                right = np.zeros(len(places))
                for k in range(residual.shape[1] if len(nodes) else 0):
                    right[nodes] = signs[nodes] * residual[places[nodes], k]
                    result[places[nodes], k] += signs[nodes] * factor.solve(right)[nodes]
            return result

        return preconditioned

    def rank(self) -> int:
        """Of all the dummies together, from a dense Cholesky factor with pivoting."""
        from scipy.linalg.lapack import dpstrf

        dense, crossed = np.diag(self._diagonal[:, 0]), []
        for (first, second), pairs in self.tables.items():
            if self.largest in (first, second):
                crossed.append(pairs.matrix() if first == self.largest else pairs.matrix().T)
            else:
                dense[self.parts[first], self.parts[second]] = block = pairs.matrix().toarray()
                dense[self.parts[second], self.parts[first]] = block.T
        across = scipy.sparse.hstack(crossed, "csr")
        dense -= (across.T @ across.multiply(self._inverse)).toarray()
        scales = np.sqrt(reciprocal(self._diagonal))
        scaled = dense * scales * scales.T
        # LAPACK takes the first pivot whatever its size.
        rank = dpstrf(scaled, tol=1e-10)[2] if np.diag(scaled).max() > 1e-10 else 0
        return int(rank + np.count_nonzero(self._inverse))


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
    if table.pair_weights is not None:
        return Reduced(table.spans, table.weights, table.pair_weights).solve(sums, squares)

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
    guess = residual * reciprocal(table.weights)[:, None]
    first = table.spans[0]
    guess[first.stop :] -= residual[first].sum(axis=0) / table.weights[first].sum()
    unsolved = np.einsum("ij,ij->j", residual, guess)
    return FittedEffects(mixed + guess, sums.T @ mixed, True, unsolved, np.hstack([guess, moved]))
