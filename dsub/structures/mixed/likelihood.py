"""The criterion of the random effects' variances, from one pass's sums. It takes no row.

With V for the responses' variance over the dispersion φ, and r for what the terms leave of them,

    rᵀV⁻¹r / φ  +  log |M|  +  log |XᵀV⁻¹X|

is −2 times the restricted log-likelihood of least squares. Under a link r is the working residual,
and without the last part this is Laplace's approximation, but that M moves with the predictor.
That adds −tᵀV⁻¹r, where t is the column of `laplace.py`. Smooths keep the last part, as in mgcv,
and a lasso does not.

Each random term's Λ is a fixed matrix times a lower triangle, whose entries are the parameters. An
entry of 1 gives effects that are as spread as a typical level's own estimate is uncertain.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dsub.arrays import Floats, Ints
from dsub.core.penalty import Penalty
from dsub.core.problem import Problem
from dsub.core.term_step import TermStep
from dsub.errors import DsubError
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import Dispersed
from dsub.formula.parsing.bar import RandomTerm
from dsub.linalg.matrix import independent_columns
from dsub.structures.absorbed.working import sets_of
from dsub.structures.mixed.equations import Equations, Factored
from dsub.structures.mixed.laplace import TILT

_MOST_TURNS = 10


class Placement(NamedTuple):
    """Where a random term stands in the equations."""

    term: RandomTerm
    #: Its factor's place in `Equations.blocks`, and its effects' places among that factor's.
    factor: int
    sets: Ints
    #: (effects, levels) their places among all.
    places: Ints
    #: The fixed part of its Λ.
    whitening: Floats


def layouts_of(problem: Problem, equations: Equations) -> Iterator[Placement]:
    formula = problem.recipe.model.formula
    numbers = {(each.key, each.term): k for k, each in enumerate(sets_of(formula))}
    for term in formula.random:
        own = [numbers[effect.key, effect.term] for effect in term]
        factor, blocks = next(x for x in enumerate(equations.blocks) if own[0] in x[1].sets)
        sets = np.array(list(map(blocks.sets.index, own)))
        typical = blocks.grams[np.ix_(sets, sets)].mean(axis=2)
        for effect in (
            x for x, is_new in zip(term, independent_columns(typical), strict=True) if not is_new
        ):
            raise DsubError(
                f'the random slope of "{effect.group}" in "{effect.term}" is 0 in every row, or '
                "follows from the other effects.\nLeave it out, or centre it if it is far from 0."
            )
        places = np.array([np.r_[blocks.spans[k]] for k in sets])
        yield Placement(term, factor, sets, places, np.linalg.inv(np.linalg.cholesky(typical)).T)


@dataclass(frozen=True)
class VarianceCriterion:
    """The columns are the terms, the response, and under a link those of `laplace.py`."""

    problem: Problem
    equations: Equations
    layouts: Sequence[Placement]
    #: (columns, columns) and (levels, columns): their weighted products, and their sums by level.
    gram: Floats
    sums: Floats
    #: The coefficients whose part is already out of the response.
    start: Floats
    #: (terms,) their sums of squares, against which rounding is judged.
    squares: Floats

    @property
    def is_linear(self) -> bool:
        return isinstance(self.problem.settings.family, LeastSquares)

    @property
    def is_restricted(self) -> bool:
        is_plain = self.is_linear and not self.problem.settings.lasso
        return is_plain or bool(self.problem.recipe.curves)

    def at(self, triangles: Sequence[Floats], penalty: Penalty) -> Trial:
        roots = [np.zeros((len(x.sets), len(x.sets))) for x in self.equations.blocks]
        for layout, triangle in zip(self.layouts, triangles, strict=True):
            roots[layout.factor][np.ix_(layout.sets, layout.sets)] = layout.whitening @ triangle
        factored, y = Factored.of(self.equations, roots), len(self.start)
        solved = factored.solve(sums := factored.scaled(self.sums, transposed=True))
        within = self.gram - ((explained := sums.T @ solved) + explained.T) / 2
        tilt = within[:y, y + TILT] if len(within) > y + TILT else np.zeros(y)
        pull, squares = within[:y, y], self.squares
        step = TermStep.of(self.problem, penalty, within[:y, :y], pull, self.start, squares)
        trial = Trial(self, triangles, factored, solved, within, step)
        step = step.smoothest(pull, lambda each: replace(trial, step=each).dispersion, tilt)
        if tilt.any() and not self.is_restricted:
            # It pulls the terms as hard as the dispersion, which moves with them in turn.
            dispersion = trial.dispersion
            for _ in range(_MOST_TURNS):
                step = step.under(step.penalty, pull - dispersion * tilt / 2)
                before, dispersion = dispersion, replace(trial, step=step).dispersion
                if not 1e-9 < abs(dispersion / before - 1) < 0.2:
                    break
        return replace(trial, step=step)


@dataclass(frozen=True)
class Trial:
    """The criterion at given variances, with the terms and the smoothness at their best."""

    likelihood: VarianceCriterion
    triangles: Sequence[Floats]
    factored: Factored
    #: (levels, columns) the u that best fits each column, and the columns' products under V⁻¹.
    solved: Floats
    within: Floats
    step: TermStep

    @property
    def terms(self) -> int:
        """Their number, which is the response's place among the columns."""
        return len(self.step.change)

    @property
    def roots(self) -> list[Floats]:
        """Each random term's Λ."""
        pairs = zip(self.likelihood.layouts, self.triangles, strict=True)
        return [layout.whitening @ triangle for layout, triangle in pairs]

    @cached_property
    def residual(self) -> Floats:
        """(columns,) r, as a combination of the columns."""
        return np.r_[-self.step.change, 1.0, np.zeros(len(self.within) - self.terms - 1)]  # type: ignore[no-any-return]

    @cached_property
    def tilt(self) -> Floats:
        """Likewise t. Where the terms ignore it, only what they leave of it counts."""
        tilt, y = np.zeros(len(self.within)), self.terms
        tilt[y + TILT : y + TILT + 1] = 1.0
        if self.likelihood.is_restricted:
            tilt[:y] = -self.step.response @ self.within[:y] @ tilt
        return tilt

    @cached_property
    def standardised(self) -> Floats:
        """(levels,) u."""
        return self.solved @ self.residual

    @property
    def squares(self) -> float:
        """rᵀV⁻¹r, which is the rows' squares plus those of u."""
        rounding = 1e-16 * self.likelihood.gram[self.terms, self.terms] + 1e-300
        return max(float(self.residual @ self.within @ self.residual), rounding)

    @property
    def residual_share(self) -> float:
        """Of the response's squares, which says how many digits the sums have left."""
        return self.squares / max(float(self.likelihood.gram[self.terms, self.terms]), 1e-200)

    @property
    def degrees(self) -> float:
        rows = self.likelihood.equations.table.sums.tally.observations
        return max(rows - self.step.freedom * self.likelihood.is_restricted, 1e-3)

    @property
    def dispersion(self) -> float:
        family, table = self.likelihood.problem.settings.family, self.likelihood.equations.table
        return table.dispersion(family, self.terms, self.squares, self.degrees)

    @property
    def log_determinant(self) -> float:
        step, logs = self.step, self.factored.log_determinant
        if self.likelihood.is_restricted:
            kept = step.estimable & ~step.pinned
            logs -= np.linalg.slogdet(step.restricted[np.ix_(kept, kept)])[1]
        if step.penalty.weights is not None:
            logs -= step.penalty.log_determinant(np.log(step.penalty.weights))[0]
        return float(logs)

    def above(self, other: Trial) -> float:
        """By how much the criterion is above the other's, at a dispersion between the two."""
        dispersion, y = np.sqrt(self.dispersion) * np.sqrt(other.dispersion), self.terms
        own, others = (
            (x.squares + x.step.charge(x.step.end)) / dispersion
            + x.log_determinant
            - np.sum(x.within[y + TILT : y + TILT + 1] @ x.residual)
            for x in (self, other)
        )
        return float(own - others)

    @cached_property
    def spreads(self) -> list[tuple[Floats, Floats, Floats]]:
        """For each random term, three (effects, effects) sums over its levels.

        They are uuᵀ / φ; its expectation, were the variances right; and the part of that which the
        terms could explain. The first two are equal at the best variances, but for the tilt.
        """
        spreads, y = [], self.terms
        for _, factor, sets, places, _ in self.likelihood.layouts:
            u, of_terms = self.standardised[places], self.solved[places, :y]
            diagonal = self.factored.diagonals[factor][np.ix_(sets, sets)]
            expected = np.sum(np.eye(len(sets))[..., None] - diagonal, axis=2)
            explained = (of_terms @ self.step.restricted).reshape(len(u), -1) @ of_terms.reshape(
                len(u), -1
            ).T
            expected -= explained * self.likelihood.is_restricted
            spreads.append((u @ u.T / self.dispersion, expected, explained))
        return spreads

    @cached_property
    def slopes(self) -> VarianceSlopes:
        """The Hessian has the average information of Gilmour, Thompson and Cullis in it."""
        gradient, bends, moves, y = [], [], [], self.terms
        parts = zip(self.likelihood.layouts, self.triangles, self.spreads, strict=True)
        for layout, triangle, (seen, expected, _) in parts:
            u, back = self.standardised[layout.places], np.linalg.inv(triangle)
            crossed = u @ (self.solved[layout.places] @ self.tilt).T
            excess, (rows, columns) = (
                expected - seen + (crossed + crossed.T) / 2,
                np.tril_indices(len(u)),
            )
            gradient.append(2 * (back.T @ excess)[rows, columns])
            bends.append(
                2 * (back.T @ excess @ back)[np.ix_(rows, rows)] * (columns == columns[:, None])
            )
            for row, column in zip(rows, columns, strict=True):
                moves.append(move := np.zeros(len(self.solved)))
                move[layout.places] = np.outer(back[:, row], u[column])
                move[layout.places[column]] += back[:, row] @ u
        moved = np.column_stack(moves)
        pulls, own = self.solved[:, :y].T @ moved, self.standardised @ moved
        information = (
            moved.T @ (moved - self.factored.solve(moved)) - pulls.T @ self.step.response @ pulls
        )
        if isinstance(self.likelihood.problem.settings.family, Dispersed):
            information -= np.outer(own, own) / (self.degrees * self.dispersion)
        information = (information + information.T) / (2 * self.dispersion)
        hessian = information + scipy.linalg.block_diag(*bends)
        return VarianceSlopes(np.concatenate(gradient), hessian, information, moved)


class VarianceSlopes(NamedTuple):
    """The criterion's derivatives in the triangles' entries."""

    gradient: Floats
    hessian: Floats
    #: The Hessian's part that is through the variances themselves.
    information: Floats
    #: (levels, entries) how each moves V, applied to V⁻¹r, in the units of u.
    moved: Floats
