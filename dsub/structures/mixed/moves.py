"""What one pass leads to: the best variances, terms and effects, and how far they may be off."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.core.penalty import Penalty
from dsub.core.problem import Problem
from dsub.families.base import Family
from dsub.families.kinds import Stepped, extras
from dsub.structures.absorbed import limits
from dsub.structures.absorbed.level_table import LevelTable
from dsub.structures.absorbed.working import Parameters, Point
from dsub.structures.mixed import curvature, search
from dsub.structures.mixed.equations import Equations
from dsub.structures.mixed.laplace import OWN_LOGS, OWN_SLOPE, TILT
from dsub.structures.mixed.likelihood import Trial, VarianceCriterion, layouts_of

# A variance's unit is at most this share of it, so that the default tolerance holds it to 0.5%.
_MOST_UNCERTAIN = 0.05
# Anderson's method looks back on so many moves, if their root mean square was short. It goes at
# most so many times as far as the last.
_REMEMBERED, _SHORT, _MOST_BEYOND = 2, 0.35, 5.0
# It is left out after a move that is less than this share of the one before.
_SLOW = 0.4
# The tilt is a derivative, and would lead a step with a larger root mean square astray.
_LONGEST_TILTED = 0.9


@dataclass(frozen=True)
class Last:
    """What a move leaves for the next."""

    #: Each random term's Λ.
    roots: Sequence[Floats]
    penalty: Penalty
    #: Only for a cross-validation: (levels, terms + 1) u, for each term and for the residual.
    prior_rows: Floats | None
    #: A deviance above this shows that the move went beyond where the sums hold.
    most_deviance: float = np.inf
    #: As `Move.ends`.
    ends: Sequence[tuple[Floats, Floats]] = ()
    typical_move: float = np.inf
    #: The largest `Move.beyond` so far.
    beyond: float = 0.0
    #: What the next pass adds up too, if it may be the last.
    curvature: curvature.Curvature | None = None


@dataclass(frozen=True)
class Move:
    table: LevelTable
    point: Point
    #: None in the first pass.
    last: Last | None
    trial: Trial
    #: Whether the search for the variances has converged.
    is_found: bool

    @classmethod
    def of(cls, problem: Problem, table: LevelTable, point: Point, last: Last | None) -> Move:
        equations, y = Equations(table), len(problem.names)
        gram, sums, penalty = table.sums.gram, table.columns, problem.penalty_by_name
        if last is not None:
            # The pass took effects out of the terms and the response. The criterion needs them in.
            taken = np.zeros(sums.shape)
            taken[:, :y], taken[:, y] = point.term_effects, point.estimate.effects
            taken[table.spans[0], :y] -= point.centre[:y]
            crossed = taken.T @ (sums + (back := equations.product(taken)) / 2)
            gram, sums = gram + crossed + crossed.T, sums + back
            penalty = penalty.as_smooth_as(last.penalty)
        start = centred(point, point.estimate.coefficients)
        layouts = list(layouts_of(problem, equations))
        # Centring a constant leaves rounding, which must not pass for a spread.
        squares = np.diag(gram)[:y] + table.weight * (1e-8 * point.centre[:y]) ** 2
        likelihood = VarianceCriterion(problem, equations, layouts, gram, sums, start, squares)
        roots = last.roots if last else None
        move = cls(table, point, last, *search.best(likelihood, penalty, roots))
        if last is None or likelihood.is_linear or move.typical_move < _LONGEST_TILTED:
            return move
        gram, sums = gram.copy(), sums.copy()
        gram[y + TILT] = gram[:, y + TILT] = sums[:, y + TILT] = 0.0
        untilted = replace(likelihood, gram=gram, sums=sums)
        return cls(table, point, last, search.best(untilted, penalty, roots)[0], False)

    @property
    def problem(self) -> Problem:
        return self.trial.likelihood.problem

    @cached_property
    def estimate(self) -> Parameters:
        effects = self.trial.factored.scaled(self.trial.standardised[:, None])[:, 0]
        return Parameters(uncentring(self.point) @ self.trial.step.end, effects)

    @cached_property
    def covariance(self) -> Floats:
        """The terms'. A ridge adds to the Hessian, but not to the gradient's variance."""
        step, back = self.trial.step, uncentring(self.point)
        covariance = step.bread - step.penalty.ridge * (step.bread * step.ridged) @ step.bread
        return np.asarray(self.trial.dispersion * back @ covariance @ back.T)

    @cached_property
    def _step(self) -> Parameters:
        """As a change to the coefficients of the pass's own columns, and one to the effects."""
        change = self.trial.step.change
        effects = self.estimate.effects - self.point.estimate.effects
        effects += self.point.term_effects @ change
        effects[self.table.spans[0]] -= self.point.centre[:-1] @ change
        return Parameters(change, effects)

    @cached_property
    def by_column(self) -> Floats:
        """(columns,) Σ weight · column · move, where a row's move is that of its predictor."""
        step, gram = self._step, self.table.sums.gram
        of_terms = step.coefficients @ gram[: len(step.coefficients)]
        return np.asarray(of_terms + step.effects @ self.table.columns)

    @cached_property
    def by_level(self) -> Floats:
        """(levels,) Σ weight · move."""
        step, equations = self._step, self.trial.likelihood.equations
        of_terms = self.table.columns[:, : len(step.coefficients)] @ step.coefficients
        return np.asarray(of_terms + equations.product(step.effects[:, None])[:, 0])

    @cached_property
    def decrement(self) -> float:
        """Σ weight · move²."""
        step = self._step
        of_terms = self.by_column[: len(step.coefficients)] @ step.coefficients
        return max(float(of_terms + step.effects @ self.by_level), 0.0)

    @property
    def typical_move(self) -> float:
        return float(np.sqrt(self.decrement / self.table.weight))

    @property
    def deviance(self) -> float:
        """Given the effects, after the step."""
        sums, y = self.table.sums, len(self.problem.names)
        before = sums.scalars.get("deviance", sums.gram[y, y])
        return max(float(before - 2 * self.by_column[y] + self.decrement), 0.0)

    @cached_property
    def family(self) -> Family:
        """After a Newton step in its own parameter, on Laplace's approximation."""
        family, totals, y = self.problem.settings.family, self.table.sums.scalars, self.trial.terms
        if not (isinstance(family, Stepped) and "equation slope" in totals):
            return family
        explained, own = self.trial.likelihood.gram - self.trial.within, y + OWN_SLOPE
        logs = (
            self.table.columns[self.table.spans[0], y + OWN_LOGS].sum() - explained[y + TILT, own]
        )
        equation, slope = (
            totals["equation"] - self.by_column[own] - logs / 2,
            totals["equation slope"],
        )
        return family.stepped(equation, min(slope + explained[own, own], slope / 4))[0]

    @cached_property
    def before(self) -> Floats:
        """The terms, each random term's ΛΛᵀ, and the family's own parameter, at the pass."""
        assert self.last is not None
        return _flat(self.point.estimate, self.last.roots, self.problem.settings.family)

    @cached_property
    def after(self) -> Floats:
        return _flat(self.estimate, self.trial.roots, self.family)

    @cached_property
    def _units(self) -> Floats:
        """About the standard errors of those. A variance of few levels is held to more digits."""
        units = [np.sqrt(np.diag(self.covariance).clip(0))]
        for layout, root in zip(self.trial.likelihood.layouts, self.trial.roots, strict=True):
            own, noise = np.sum(root**2, axis=1), np.sum(layout.whitening**2, axis=1)
            errors = np.sqrt(2 / layout.places.shape[1]) * (own + noise)
            sizes = np.sqrt(np.clip(_MOST_UNCERTAIN * own, errors / 10, errors))
            units.append(np.outer(sizes, sizes).ravel())
        if extras(self.family):
            units.append(np.abs([self.table.sums.scalars["equation slope"]]) ** -0.5)
        return np.where((sizes := np.concatenate(units)) > 0, sizes, np.inf)

    def _length(self, change: Floats) -> float:
        return float(np.abs(change / self._units).max()) + 1e-300

    @cached_property
    def length(self) -> float:
        """Of the step, in those units."""
        return self._length(self.after - self.before) if self.last else np.inf

    @cached_property
    def ends(self) -> list[tuple[Floats, Floats]]:
        """`before` and `after` of this move, and of the latest ones if they show where it leads.

        They do while short moves shrink, and where a move turns back.
        """
        if self.last is None:
            return []
        earlier, own = [*self.last.ends][-_REMEMBERED:], (self.before, self.after)
        # Newton's own steps shrink much faster, and need no help.
        if earlier and self.typical_move > self.last.typical_move * _SLOW:
            previous, step = (
                (after - before) / self._units for before, after in (earlier[-1], own)
            )
            if self.typical_move < _SHORT and self.length < np.abs(previous).max():
                return [*earlier, own]
            if previous @ step < 0 and self.typical_move < _LONGEST_TILTED:
                return [earlier[-1], own]
        return [own] if self.typical_move < _LONGEST_TILTED else []

    @cached_property
    def later(self) -> Floats:
        """About what the later steps will add to `after`.

        A pass has the variances of the point before, so near the answer each step is a linear
        function of the one before it. Anderson's method fits that function to the last few.
        """
        if len(self.ends) < 2:
            return 0 * self.after
        befores, afters = np.array(self.ends).transpose(1, 2, 0)
        steps = (afters - befores) / self._units[:, None]
        later = np.diff(afters) @ np.linalg.lstsq(np.diff(steps), -steps[:, -1], rcond=1e-3)[0]
        if (later / self._units + 1.2 * steps[:, -1]) @ steps[:, -1] < 0:  # it would undo this step
            return np.zeros(len(later))
        return np.asarray(later / max(self._length(later) / (_MOST_BEYOND * self.length), 1))

    @property
    def beyond(self) -> float:
        """How many times this step's length those go."""
        return self._length(self.later) / self.length if self.last else 0.0

    @property
    def bound(self) -> float:
        """On the distance to the full-data fit: twice the later steps, and at least this one."""
        if self.trial.likelihood.is_linear:
            return 0.0
        return self.length * max(1.0, 2 * self.beyond, 2 * self.last.beyond if self.last else 0.0)

    @property
    def _term_moves(self) -> Floats:
        """(terms,) the furthest that each coefficient's change moves a row."""
        sizes = np.atleast_1d(self.table.sums.extremes)[: self.trial.terms]
        return np.asarray(np.abs(self._step.coefficients) * sizes)

    @property
    def running(self) -> Bools:
        """(terms,) those that go on moving rows which have no weight left: they are separated."""
        is_still = not self.trial.likelihood.is_linear and self.length < 0.01
        return (self._term_moves > limits.RUNAWAY_MOVE / 2) & is_still

    @property
    def needs_curvature(self) -> bool:
        is_sandwich = self.problem.needs_sandwich
        return not (self.point.is_expected or is_sandwich) and curvature.matters(self.trial)

    @property
    def doubt(self) -> str | None:
        """Why the step does not lead to the full-data fit, if so."""
        trial = self.trial
        if trial.likelihood.is_linear:
            share = limits.FEW_DIGITS if self.last is None else limits.LOST_RESIDUALS
            if trial.residual_share < share:
                return "the residuals are lost in the rounding of the sums"
        elif self.last is None or self.typical_move > limits.SETTLED_MOVE:
            return "the last step was too long"
        elif (self._term_moves[~self.running] > 2 * limits.SETTLED_MOVE).any():
            return "a coefficient was still moving, as it does under separation"
        elif self.bound > self.problem.settings.tolerance:
            return f"its error bound of {self.bound:.2g} standard errors is above the tolerance"
        elif self.needs_curvature and self.last.curvature is None:
            return "the curvature for its errors was not yet added up"
        return None if self.is_found else "the search for the variances has not converged"


def _flat(estimate: Parameters, roots: Sequence[Floats], family: Family) -> Floats:
    variances = [(root @ root.T).ravel() for root in roots]
    return np.concatenate([estimate.coefficients, *variances, list(extras(family).values())])


def centred(point: Point, coefficients: Floats) -> Floats:
    """Those of the centred terms."""
    return np.concatenate([coefficients[:1] + point.centre[:-1] @ coefficients, coefficients[1:]])


def uncentring(point: Point) -> Floats:
    """The matrix that takes the centred terms' coefficients to the terms' own."""
    matrix = np.eye(len(point.centre) - 1)
    matrix[0] -= point.centre[:-1]
    return matrix
