"""Newton's step on a pass's sums: a quadratic and a penalty go in, and their minimum comes out.

It serves the structures that keep no rows, once they have eliminated their effects or baseline.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dsub.arrays import Bools, Floats, Ints
from dsub.core.estimate import Smoothed
from dsub.core.penalty import Penalty
from dsub.core.problem import Problem
from dsub.core.smoothing import Criterion, above_rounding
from dsub.errors import DsubError
from dsub.linalg.basis import Basis
from dsub.linalg.matrix import GRAM_TOLERANCE, independent_columns, inverse, null_space

# The smoothness and the dispersion are estimated in turn, at most so many times.
_MOST_TURNS = 50


def determined(penalty: Penalty, hessian: Floats, squares: Floats, order: Ints) -> Bools:
    """The terms that the rows or the penalty determine: of a collinear set, the first in `order`.

    `squares` are the terms' sums of squares, against which rounding is judged.
    """
    held = _held(penalty, hessian, squares)
    if penalty:  # which determines every term that moves some row
        return np.asarray(np.diag(held) > GRAM_TOLERANCE * squares)
    return independent_columns(held[np.ix_(order, order)], squares[order])[np.argsort(order)]


def _held(penalty: Penalty, hessian: Floats, squares: Floats) -> Floats:
    """With a little of the smooths' penalties, which hold a direction that moves no row."""
    held = hessian.copy()
    for places, roots, _ in penalty.smooths:
        for root in roots:
            stiffness = 1e-3 * squares[places].mean() / np.sum(root**2)
            held[np.ix_(places, places)] += stiffness * root.T @ root
    return held


@dataclass(frozen=True)
class TermStep:
    """To the minimum of ½ changeᵀ hessian change − pullᵀ change, plus the penalty."""

    #: With its smooths' places in the order of the arrays.
    penalty: Penalty
    hessian: Floats
    start: Floats
    estimable: Bools
    #: The terms that a ridge weighs, and those that a lasso does.
    ridged: Bools
    lassoed: Bools
    #: The inverse of the Hessian and the quadratic penalties, with 0 for a term not estimable.
    bread: Floats
    change: Floats

    @classmethod
    def of(
        cls,
        problem: Problem,
        penalty: Penalty,
        hessian: Floats,
        pull: Floats,
        start: Floats,
        squares: Floats,
    ) -> TermStep:
        """In the formula's order. `squares` are as `determined` takes them."""
        ridged = np.ones(len(start), bool)
        ridged[:1] = problem.names[:1] != ["Intercept"]
        estimable = determined(penalty, hessian, squares, problem.aliasing_order)
        return cls.over(estimable, ridged, penalty, hessian, pull, start)

    @classmethod
    def over(
        cls,
        estimable: Bools,
        ridged: Bools,
        penalty: Penalty,
        hessian: Floats,
        pull: Floats,
        start: Floats,
    ) -> TermStep:
        lassoed = ridged & penalty.unsmoothed(len(start))
        empty = cls(penalty, hessian, start, estimable, ridged, lassoed, 0 * hessian, 0 * start)
        if penalty.smooths and penalty.weights is None:
            penalty = replace(penalty, weights=empty._criterion(pull, 1.0, 0.0).balanced())
        return empty.under(penalty, pull)

    def under(self, penalty: Penalty, pull: Floats) -> TermStep:
        kept, step = self.estimable, replace(self, penalty=penalty)
        if not kept.any():
            return step
        root = penalty.smoothing_root(len(kept))
        hessian, pull = self.hessian + root.T @ root, pull - root @ self.start @ root
        if (bread := inverse(hessian + step._ridge, kept)) is None and penalty.smooths:
            bread = inverse((hessian := above_rounding(hessian)) + step._ridge, kept)
        if bread is None:
            raise DsubError(
                "the terms are too nearly collinear for their penalty to tell them apart.\n"
                "Leave some out, or give a larger ridge= (--ridge)."
            )
        change = bread @ (pull - penalty.ridge * self.ridged * self.start)
        if penalty.lasso:
            held = np.where(np.outer(kept, kept), hessian, np.eye(len(kept)))
            change = penalty.step(held, -pull * kept, self.start * kept, self.ridged)
        return replace(step, bread=bread, change=change)

    @property
    def _ridge(self) -> Floats:
        """Its Hessian. A lasso gets a trace of one, since it chooses among collinear terms."""
        trace = 1e-9 * np.abs(np.diag(self.hessian)) * bool(self.penalty.lasso)
        return np.diag(self.penalty.ridge * self.ridged + trace)

    def flat(self, squares: Floats) -> Floats:
        """(terms, terms not estimable) changes that move no row, and bend no smooth."""
        if self.penalty:
            return np.eye(len(squares))[:, ~self.estimable]
        flat = null_space(_held(self.penalty, self.hessian, squares), self.estimable)
        # Without what rounding gives to terms that have no part in a combination.
        shares = flat**2 * np.abs(np.diag(self.hessian))[:, None]
        is_rounding = shares <= 1e-14 * squares[~self.estimable]
        return np.where(is_rounding & self.estimable[:, None], 0.0, flat)

    @property
    def end(self) -> Floats:
        return self.without_rounding(self.start + self.change)

    def without_rounding(self, end: Floats) -> Floats:
        """A lasso's step to 0 may leave a last digit of the coefficient that it started from."""
        is_zero = (np.abs(end) <= 1e-12 * np.abs(self.change)) & bool(self.penalty.lasso)
        return np.where(is_zero, 0.0, end)

    @property
    def pinned(self) -> Bools:
        """The terms that REML does not integrate out, since a lasso weighs them."""
        return self.lassoed & bool(self.penalty.lasso)

    @cached_property
    def restricted(self) -> Floats:
        """The `bread` of the other terms alone."""
        return self._bread_without(self.pinned)

    @cached_property
    def response(self) -> Floats:
        """How the terms answer a pull: the `bread`, but that a lasso's zeros do not."""
        return self._bread_without(self.pinned & (self.end == 0))

    def _bread_without(self, held: Bools) -> Floats:
        if not held.any():
            return self.bread
        root = self.penalty.smoothing_root(len(self.start))
        inverted = inverse(self.hessian + root.T @ root + self._ridge, self.estimable & ~held)
        return self.bread if inverted is None else inverted

    @property
    def is_penalised(self) -> bool:
        return bool(self.penalty or self.penalty.smooths)

    @property
    def freedom(self) -> float:
        return float(np.vdot(self.response, self.hessian))

    def charge(self, coefficients: Floats) -> float:
        """What the penalty adds to the deviance."""
        return float(2 * self.penalty.value(coefficients * self.ridged))

    def smoothest(
        self, pull: Floats, dispersion: Callable[[TermStep], float], tilt: Floats | float = 0.0
    ) -> TermStep:
        """With the smoothness that REML chooses. `tilt` is as in `Criterion`."""
        step = self
        for turn in range(_MOST_TURNS if self.penalty.smooths else 0):
            if (chosen := step._criterion(pull, dispersion(step), tilt).better(turn < 2)) is None:
                break
            step = step.under(chosen, pull)
        return step

    def _criterion(self, pull: Floats, dispersion: float, tilt: Floats | float) -> Criterion:
        penalty, end = self.penalty, self.start + self.change
        hessian = self.hessian + np.diag(penalty.ridge * self.ridged)
        gradient = self.hessian @ self.change - pull + penalty.ridge * self.ridged * end
        scales = np.where(self.estimable, np.abs(np.diag(hessian)), 1.0).clip(1e-200) ** -0.5
        for places, _, _ in penalty.smooths:
            scales[places] = np.median(scales[places])
        basis = Basis(0 * scales, np.diag(scales), hessian, self.estimable)
        working = gradient * scales, hessian * scales * scales[:, None]
        dispersion = max(dispersion, 1e-200)
        return Criterion(penalty, basis, end, *working, dispersion, tilt * scales, self.pinned)

    def smoothed(self) -> Smoothed | None:
        if not self.penalty.smooths:
            return None
        spread = self.bread @ self.penalty.smoothing_root(len(self.start)).T
        shares = self.response @ self.hessian
        return Smoothed(self.penalty, self.freedom, shares, spread @ spread.T, 0 * shares)
