"""One Newton step for coefficients and effects together: sums go in, and the step comes out.

By Frisch, Waugh and Lovell, the coefficients' part is the regression of the working response on the
terms, once the effects are taken out of both. For least squares the first step is the answer.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dsub.arrays import Bools, Floats, Ints
from dsub.core.covariance import Meat
from dsub.core.problem import Problem
from dsub.core.term_step import TermStep
from dsub.errors import DsubError
from dsub.families.base import Family
from dsub.families.binomial import Binary
from dsub.linalg.matrix import GRAM_TOLERANCE
from dsub.structures.absorbed import limits
from dsub.structures.absorbed.blocks import reciprocal
from dsub.structures.absorbed.dummies import solution_of
from dsub.structures.absorbed.level_table import FittedEffects, LevelTable
from dsub.structures.absorbed.working import Parameters, Point, is_canonical


@dataclass(frozen=True)
class Newton:
    """A pass's table, the point at which it was added up, and what follows from them."""

    problem: Problem
    table: LevelTable
    point: Point
    solution: FittedEffects
    #: (columns,) the sums of squares against which rounding is judged.
    squares: Floats
    #: (columns, columns) the Gram matrix of the columns less their effects.
    within: Floats
    term_step: TermStep

    @classmethod
    def of(
        cls,
        problem: Problem,
        table: LevelTable,
        point: Point,
        spreads: Floats,
        last: TermStep | None = None,
    ) -> Newton:
        """`spreads` are the terms' mean squares in the first pass, and `last` the step before."""
        terms, gram = len(spreads), table.sums.gram
        columns = terms + 1 + point.suspects
        squares = np.diag(gram)[:columns].copy()
        squares[:terms] = spreads * table.weight
        # One row far from its mean can make the working response's squares as large as it likes.
        squares[terms] = min(squares[terms], abs(table.sums.scalars.get("deviance", np.inf)))
        solution = solution_of(table, squares, point.probes)
        within = gram[:columns, :columns] - (solution.explained + solution.explained.T) / 2
        hessian, pull = within[:terms, :terms], within[:terms, terms]
        _require_curves(problem, np.diag(hessian) > GRAM_TOLERANCE * squares[:terms])
        penalty = problem.penalty_by_name.as_smooth_as(last.penalty if last else None)
        start = point.estimate.coefficients
        step = TermStep.of(problem, penalty, hessian, pull, start, squares[:terms])
        step = step.smoothest(pull, partial(_dispersion, problem, table, within))
        return cls(problem, table, point, solution, squares, within, step)

    @property
    def estimable(self) -> Bools:
        return self.term_step.estimable

    @property
    def bread(self) -> Floats:
        return self.term_step.bread

    @property
    def change(self) -> Floats:
        return self.term_step.change

    @property
    def terms(self) -> int:
        return len(self.estimable)

    def of_equation(self, problem: Problem, terms: Ints, response: int) -> tuple[Newton, Floats]:
        """The least squares of one column on some of the terms, with no solve of its own.

        It also gives its columns, as (columns, its columns) combinations of these.
        """
        point, mix = self.point, np.eye(self.terms + 1)[:, np.r_[terms, response]]
        if response < self.terms:
            start = Parameters(np.zeros(len(terms)), point.term_effects[:, response])
        else:  # which is a residual, and takes back the part of the terms that are left out
            mix[:-1, -1] = point.estimate.coefficients
            mix[terms, -1] = 0.0
            effects = point.estimate.effects + point.term_effects @ mix[:-1, -1]
            start = Parameters(point.estimate.coefficients[terms], effects)
        point = replace(point, estimate=start, term_effects=point.term_effects[:, terms])
        table = self.table.of_combinations(mix, self.solution)
        return Newton.of(problem, table, point, self.squares[terms] / table.weight), mix

    def _of_terms(self, coefficients: Floats) -> Floats:
        """(levels, ...) the effects that best fit these combinations of the terms."""
        news = self.solution.effects[:, : self.terms]
        return self.point.term_effects @ coefficients + news @ coefficients

    def step(self, column: int | None = None) -> Parameters:
        """The fit of the terms and the effects to a column: by default, the working response.

        Another column's fit leaves out the terms if they are penalised, since they cannot run away.
        """
        slopes, is_free = self.change, not self.term_step.is_penalised
        if column is not None:
            slopes = self.bread @ self.within[: self.terms, column] * is_free
        effects = self.solution.effects[:, self.terms if column is None else column]
        return Parameters(slopes, effects - self._of_terms(slopes))

    def flat(self) -> Floats:
        """(terms, terms not estimable) the combinations of the terms that the effects explain."""
        return self.term_step.flat(self.squares[: self.terms])

    def flat_change(self, sizes: Floats) -> Parameters:
        """The change that adds `sizes` to the terms that are not estimable, and moves no row."""
        coefficients = self.flat() @ sizes
        return Parameters(coefficients, -self._of_terms(coefficients))

    def after(self, step: Parameters) -> Point:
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
        """Σ weight · move² over the rows."""
        y, change = self.terms, self.change
        return max(
            float(self.solution.explained[y, y] + change @ self.within[:y, :y] @ change), 0.0
        )

    @property
    def gain(self) -> float:
        """About what the step takes off the deviance. Without a penalty it is the decrement."""
        y, change = self.terms, self.change
        left = self.within[:y, y] - self.within[:y, :y] @ change
        return self.decrement + 2 * float(change @ left)

    @property
    def typical_move(self) -> float:
        return float(np.sqrt(self.decrement / self.table.weight))

    @property
    def largest_move(self) -> float:
        """The step moves no row further."""
        slopes, effects = self.change, self.solution.effects
        moves = np.abs(effects[:, self.terms] - effects[:, : self.terms] @ slopes)
        sizes = np.asarray(self.table.sums.extremes)[self.terms : -2]
        return float(self.term_moves.sum() + sizes @ [moves[x].max() for x in self.table.spans])

    @property
    def term_moves(self) -> Floats:
        """(terms,) the furthest that each coefficient's change moves a row."""
        sizes = np.asarray(self.table.sums.extremes)[: self.terms]
        return np.asarray(np.abs(self.change) * sizes)

    def distances(self) -> Floats:
        """(terms,) how far each coefficient can be from the full-data fit, after the step.

        Under a canonical link the loss's third derivative is at most its second. So the step leaves
        a row's slope wrong by at most weight · move² · exp(move) / 2, and Cauchy and Schwarz bound
        what that does. Under another link, what is left is bounded by the step itself.
        """
        largest = min(self.largest_move, 50.0)
        is_exact = is_canonical(self.problem.settings.family)
        share = largest * np.exp(largest) / 2 if is_exact else limits.STEPS_LEFT
        return np.asarray(np.sqrt(np.diag(self.bread) * self.decrement) * share)

    @property
    def is_nearly_done(self) -> bool:
        """Whether the next step is likely to be within the tolerance, as Newton's method goes."""
        scalars, settings = self.table.sums.scalars, self.problem.settings
        dispersion = (
            scalars["pearson"] / self.table.sums.tally.observations if "pearson" in scalars else 1
        )
        share = 0.5 if scalars["concave"] else min(self.largest_move / 2, 1.0)
        return bool(
            limits.STEPS_LEFT * share * np.sqrt(self.decrement / dispersion) < settings.tolerance
        )

    def _judged(self, values: Floats) -> Floats:
        """Those of the estimable terms and the working response."""
        return values[: self.terms + 1][np.r_[self.estimable, True]]

    def _above_rounding(self, squares: Floats) -> Floats:
        """Likewise, with a floor under the response's, which a perfect fit takes to 0."""
        judged = self._judged(squares)
        judged[-1] += 1e-12 * self.point.spread * self.table.weight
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

    def quietness(self, meat: Meat, squares: float) -> float:
        """The least such share, from the meat and the sum of the squared slopes."""
        variances = meat.largest_variances(self.bread)[self.estimable]
        usual = np.diag(self.bread) * squares / self.table.weight
        return float(np.min(variances / np.maximum(usual[self.estimable], 1e-300), initial=1.0))

    @property
    def has_few_digits(self) -> bool:
        """Whether a term, or the response, is little more than what the rest explains."""
        squares = np.diag(self.table.sums.gram)
        left = np.r_[reciprocal(np.diag(self.bread).copy()), squares[self.terms] - self.gain]
        return bool(np.any(self._judged(left) < limits.FEW_DIGITS * self._judged(squares)))


def _require_curves(problem: Problem, is_left: Bools) -> None:
    for curve in problem.recipe.curves:
        if not is_left[curve.places].any():
            raise DsubError(
                f'the absorbed factors leave nothing of "{curve.name}": it is the same within '
                "their levels, or all its rows were dropped.\nLeave it out, or those rows."
            )


def _dispersion(problem: Problem, table: LevelTable, within: Floats, step: TermStep) -> float:
    """After the step. Every level is counted, since the rank of the dummies is not yet known."""
    residual = np.r_[-step.change, 1.0]
    squares = float(residual @ within[: len(residual), : len(residual)] @ residual)
    effects = sum(int(blocks.ranks.sum()) for blocks in table.blocks) - (table.factors - 1)
    degrees = max(table.sums.tally.observations - effects - step.freedom, 1e-3)
    return table.dispersion(problem.settings.family, len(step.change), squares, degrees)


def bent(step: Parameters, table: LevelTable, family: Family) -> Parameters:
    """The step, with each level's mean move as its mean response asks for on the link's scale.

    Newton's method multiplies a Poisson mean that should grow by r with exp(r - 1). This makes it
    r, which is the closed form of one factor's effects, and saves several passes.
    """
    if table.has_slopes:  # with which a level's rows do not move alike
        return step
    with np.errstate(all="ignore"):
        total, observed, fitted = table.means.T
        if isinstance(family, Binary):
            ratio = observed / fitted * (total - fitted) / (total - observed)
            wanted = np.log(ratio) * fitted * (1 - fitted / total)
        else:
            wanted = np.log(observed / fitted) * table.weights
        missing = np.nan_to_num(wanted - (observed - fitted), nan=0.0, posinf=0.0, neginf=0.0)
    sums, change = missing[:, None], np.zeros((len(missing), 1))
    # Each factor in turn, from the largest, makes up what those before it have not.
    order = sorted(range(len(table.spans)), key=lambda k: -len(missing[table.spans[k]]))
    for factor in order[: 1 if table.pair_weights is None else None]:
        span = table.spans[factor]
        change[span] = sums[span] * reciprocal(table.weights[span, None])
        for (first, second), pairs in (table.pair_weights or {}).items():
            if factor in (first, second):
                pairs.carry(
                    -change[span], factor != first, sums[table.spans[first + second - factor]]
                )
    return Parameters(step.coefficients, step.effects + change[:, 0])
