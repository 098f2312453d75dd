"""One Newton step for coefficients and effects together: sums go in, and the step comes out.

By Frisch, Waugh and Lovell, the coefficients' part is the regression of the working response on the
terms, once the effects are taken out of both. For least squares the first step is the answer.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dsub.arrays import Bools, Floats, Ints
from dsub.families.base import Family
from dsub.linalg.matrix import independent_columns, inverse, null_space
from dsub.linalg.roots import sandwich
from dsub.structures.absorbed import limits
from dsub.structures.absorbed.dummies import Solution, reciprocal, solution_of
from dsub.structures.absorbed.summing import Table
from dsub.structures.absorbed.working import Linear, Point


@dataclass(frozen=True)
class Newton:
    """A pass's table, the point at which it was added up, and what follows from them."""

    table: Table
    point: Point
    solution: Solution
    #: (columns,) the sums of squares against which rounding is judged.
    squares: Floats
    #: (columns, columns) the Gram matrix of the columns less their effects.
    within: Floats
    estimable: Bools
    #: (terms, terms) the inverse of the terms' part of `within`, with 0 for those not estimable.
    bread: Floats

    @classmethod
    def of(cls, table: Table, point: Point, spreads: Floats, order: Ints) -> Newton:
        """`spreads` are the terms' mean squares in the first pass.

        Of collinear terms, the last in `order` is not estimable.
        """
        terms, gram = len(spreads), table.sums.gram
        columns = terms + 1 + point.suspects
        squares = np.diag(gram)[:columns].copy()
        squares[:terms] = spreads * table.weights[table.spans[0]].sum()
        # One row far from its mean can make the working response's squares as large as it likes.
        squares[terms] = min(squares[terms], abs(table.sums.scalars.get("deviance", np.inf)))
        solution = solution_of(table, squares, point.probes)
        within = gram[:columns, :columns] - (solution.explained + solution.explained.T) / 2
        estimable = independent_columns(within[np.ix_(order, order)], squares[order])
        estimable = estimable[np.argsort(order)]
        bread = (
            inverse(within[:terms, :terms], estimable)
            if estimable.any()
            else np.zeros((terms, terms))
        )
        assert bread is not None
        return cls(table, point, solution, squares, within, estimable, bread)

    @property
    def terms(self) -> int:
        return len(self.estimable)

    def _of_terms(self, coefficients: Floats) -> Floats:
        """(levels, ...) the effects that best fit these combinations of the terms."""
        news = self.solution.effects[:, : self.terms]
        return self.point.term_effects @ coefficients + news @ coefficients

    def _slopes(self, column: int) -> Floats:
        return self.bread @ self.within[: self.terms, column]

    def step(self, column: int | None = None) -> Linear:
        """The fit of the terms and the effects to a column: by default, the working response."""
        column = self.terms if column is None else column
        slopes = self._slopes(column)
        return Linear(slopes, self.solution.effects[:, column] - self._of_terms(slopes))

    def flat(self) -> Floats:
        """(terms, terms not estimable) the combinations of the terms that the effects explain."""
        within = self.within[: self.terms, : self.terms]
        flat = null_space(within, self.estimable)
        # Without what rounding gives to terms that have no part in a combination.
        shares = flat**2 * np.abs(np.diag(within))[:, None]
        is_rounding = shares <= 1e-14 * self.squares[: self.terms][~self.estimable]
        return np.where(is_rounding & self.estimable[:, None], 0.0, flat)

    def flat_change(self, sizes: Floats) -> Linear:
        """The change that adds `sizes` to the terms that are not estimable, and moves no row."""
        coefficients = self.flat() @ sizes
        return Linear(coefficients, -self._of_terms(coefficients))

    def after(self, step: Linear) -> Point:
        """The point after a step, with the terms that are not estimable at 0."""
        estimate = self.point.estimate.plus(step)
        if (lost := estimate.coefficients[~self.estimable]).any():
            estimate = estimate.plus(self.flat_change(-lost))
        term_effects = self.point.term_effects + self.solution.effects[:, : self.terms]
        return replace(
            self.point, estimate=estimate, term_effects=term_effects, probes=self.solution.probes
        )

    @property
    def decrement(self) -> float:
        """Σ weight · move² over the rows. The step lowers the deviance by about so much."""
        y = self.terms
        return max(float(self.solution.explained[y, y] + self.within[y, :y] @ self._slopes(y)), 0.0)

    @property
    def typical_move(self) -> float:
        return float(np.sqrt(self.decrement / self.table.weights[self.table.spans[0]].sum()))

    @property
    def largest_move(self) -> float:
        """The step moves no row further."""
        slopes, effects = self._slopes(self.terms), self.solution.effects
        moves = np.abs(effects[:, self.terms] - effects[:, : self.terms] @ slopes)
        return float(self.term_moves.sum() + sum(moves[span].max() for span in self.table.spans))

    @property
    def term_moves(self) -> Floats:
        """(terms,) the furthest that each coefficient's change moves a row."""
        sizes = np.asarray(self.table.sums.extremes)[: self.terms]
        return np.asarray(np.abs(self._slopes(self.terms)) * sizes)

    def distances(self) -> Floats:
        """(terms,) how far each coefficient can be from the full-data fit, after the step.

        The third derivative of these losses is at most the second. So the step leaves a row's slope
        wrong by at most weight · move² · exp(move) / 2. Cauchy and Schwarz bound what that does.
        """
        largest = min(self.largest_move, 50.0)
        return np.sqrt(np.diag(self.bread) * self.decrement) * largest * np.exp(largest) / 2  # type: ignore[no-any-return]

    def _judged(self, values: Floats) -> Floats:
        """Those of the estimable terms and the working response."""
        return values[: self.terms + 1][np.r_[self.estimable, True]]

    def _above_rounding(self, squares: Floats) -> Floats:
        """Likewise, with a floor under the response's, which a perfect fit takes to 0."""
        judged = self._judged(squares)
        judged[-1] += 1e-12 * self.point.spread * self.table.weights[self.table.spans[0]].sum()
        return judged

    @property
    def is_solved(self) -> bool:
        """Whether the effects are out of the columns. Without pair tables that takes passes."""
        if (unsolved := self.solution.unsolved) is None:
            return self.solution.converged
        sizes = self._above_rounding(np.diag(self.within))
        return bool(np.all(self._judged(unsolved) <= limits.SOLVED_BY_PASSES * sizes))

    def is_stale(self, quietness: float = 1.0) -> bool:
        """Whether the step changes the columns too much for a sandwich of the same pass.

        A term whose scores have only this share of the table's mean square allows that much less.
        """
        taken = np.r_[np.diag(self.solution.explained)[: self.terms], self.decrement]
        allowed = quietness * limits.STALE * self._above_rounding(np.diag(self.table.sums.gram))
        return bool(np.any(self._judged(taken) > allowed))

    def quietness(self, root: Floats, squares: float) -> float:
        """The least such share, from the scores' `root` and the sum of the squared slopes."""
        variances = np.diag(sandwich(self.bread, root))[self.estimable]
        usual = np.diag(self.bread) * squares / self.table.weights[self.table.spans[0]].sum()
        return float(np.min(variances / np.maximum(usual[self.estimable], 1e-300), initial=1.0))

    @property
    def has_few_digits(self) -> bool:
        """Whether a term, or the response, is little more than what the rest explains."""
        squares = np.diag(self.table.sums.gram)
        left = np.r_[reciprocal(np.diag(self.bread).copy()), squares[self.terms] - self.decrement]
        return bool(np.any(self._judged(left) < limits.FEW_DIGITS * self._judged(squares)))


def bent(step: Linear, table: Table, family: Family) -> Linear:
    """The step, with each level's mean move as its mean response asks for on the link's scale.

    Newton's method multiplies a Poisson mean that should grow by r with exp(r - 1). This makes it
    r, which is the closed form of one factor's effects, and saves several passes.
    """
    with np.errstate(all="ignore"):
        total, observed, fitted = table.means.T
        if family.binary:
            ratio = observed / fitted * (total - fitted) / (total - observed)
            wanted = np.log(ratio) * fitted * (1 - fitted / total)
        else:
            wanted = np.log(observed / fitted) * fitted
        missing = np.nan_to_num(wanted - (observed - fitted), nan=0.0, posinf=0.0, neginf=0.0)
    sums, change = missing[:, None], np.zeros((len(missing), 1))
    # Each factor in turn, from the largest, makes up what those before it have not.
    order = sorted(range(len(table.spans)), key=lambda k: -len(missing[table.spans[k]]))
    for own in order[: 1 if table.pair_weights is None else None]:
        span = table.spans[own]
        change[span] = sums[span] * reciprocal(table.weights[span, None])
        for (first, second), pairs in (table.pair_weights or {}).items():
            if own in (first, second):
                pairs.carry(-change[span], own != first, sums[table.spans[first + second - own]])
    return Linear(step.coefficients, step.effects + change[:, 0])
