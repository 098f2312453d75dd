"""The terms' errors under a link, from the curvature of Laplace's approximation.

A pass's least-squares problem holds the weights still. Where a level has few rows that leaves out
much: the errors of a logit with three rows a level would be a tenth too small. So the last passes
also add up how the weights move with the terms and the variances. The part of that which is by
pair of rows is taken within the levels of the largest factor alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dsub.arrays import Floats
from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.families.glm import Glm
from dsub.formula.factors.keyed import Keyed
from dsub.formula.recipe import Recipe
from dsub.linalg.matrix import inverse
from dsub.structures.absorbed.working import Point, add_effects, weights_times, working
from dsub.structures.mixed import search
from dsub.structures.mixed.laplace import Laplace
from dsub.structures.mixed.likelihood import Trial

# With a smaller mean variance of the rows' predictors, the errors change by under about 0.5%.
_SLIGHT = 0.01
# The step of a numerical derivative in the triangles' entries.
_STEP = 1e-4


def matters(trial: Trial) -> bool:
    """Penalised terms have the errors that hold the variances as known, as in mgcv."""
    if trial.likelihood.is_linear or trial.step.is_penalised:
        return False
    effects = sum(np.trace(expected) for _, expected, _ in trial.spreads)
    return bool(effects * trial.dispersion > _SLIGHT * trial.likelihood.equations.table.weight)


class CurvatureSums(NamedTuple):
    """The parameters are the terms, and then the triangles' entries."""

    #: (parameters, parameters) the part that is a sum over rows.
    gram: Floats
    #: For each two sets of the largest factor, by level, the derivatives of their weighted product.
    rates: list[Keyed]


@dataclass(frozen=True)
class Curvature(Pass[CurvatureSums]):
    recipe: Recipe
    family: Glm
    point: Point
    #: (levels, entries + 1) the effects' derivatives, and then the effects that best fit the tilt.
    effects: Floats
    #: The largest factor's sets.
    sets: tuple[int, ...]
    parts_together: int = 1

    @classmethod
    def of(cls, trial: Trial, family: Glm, point: Point) -> Curvature:
        factored, likelihood = trial.factored, trial.likelihood
        solved = np.c_[factored.solve(trial.slopes.moved), trial.solved @ trial.tilt]
        sets = tuple(likelihood.equations.largest.sets)
        return cls(likelihood.problem.recipe, family, point, factored.scaled(solved), sets)

    @property
    def request(self) -> Request:
        return replace(self.recipe.model.request(), parts_together=self.parts_together)

    def start(self) -> CurvatureSums:
        width = len(self.recipe.names) + self.effects.shape[1] - 1
        empty, numbering = Keyed.empty(width), self.point.numberings[self.sets[0]]
        rates = [empty.zeros_for(numbering) for _ in range(len(self.sets) ** 2)]
        return CurvatureSums(np.zeros((width, width)), rates)

    @np.errstate(all="ignore")  # a step that overflows is halved
    def add(self, summary: CurvatureSums, batch: Batch) -> CurvatureSums:
        point, terms, (gram, rates) = self.point, len(self.recipe.names), summary
        assert isinstance(point.further, Laplace)
        for work in working(batch, self.recipe, self.family, point):
            moves = np.pad(work.columns[:terms], [(0, self.effects.shape[1]), (0, 0)])
            for places, variable in zip(work.places, work.variables, strict=True):
                add_effects(moves[terms:], self.effects, places, variable)
            observed, (moves, tilt) = work.observed, (moves[:-1], moves[-1])
            higher = self.family.higher_derivatives(observed.response, work.eta, work.derivatives)
            third, fourth = (observed.weights * each for each in higher)
            gram += moves * (fourth * point.further.variances(work) - third * tilt) @ moves.T
            codes = work.places[self.sets[0]] - np.int32(point.spans[self.sets[0]].start)
            for sums, two in zip(
                rates, ((a, b) for a in self.sets for b in self.sets), strict=True
            ):
                sums.add_at(codes, moves[:0], moves, weights_times(third, work, *two))
        return summary

    def merge(self, first: CurvatureSums, second: CurvatureSums) -> CurvatureSums:
        rates = [one.merged(other)[0] for one, other in zip(first.rates, second.rates, strict=True)]
        return CurvatureSums(first.gram + second.gram, rates)


def covariance(trial: Trial, sums: CurvatureSums) -> Floats | None:
    """Of the centred terms. It is None if the curvature is not that of a minimum."""
    y, entries, own = trial.terms, search.entries_of(trial.triangles), trial.factored.own_variances
    rates = np.reshape([each.values for each in sums.rates], (*own.shape, -1))
    scaled = np.einsum("abl,bclp->aclp", own, rates)
    hessian = sums.gram - np.tensordot(scaled, scaled, ([0, 1, 2], [1, 0, 2]))
    hessian[:y, :y] += 2 * trial.step.hessian / trial.dispersion
    crossed, gradient = np.zeros(hessian.shape), _gradient(trial)
    for k, step in enumerate(np.diag(_STEP * (1 + np.abs(entries)))):
        near = trial.likelihood.at(
            search.triangles_of(entries + step, trial.triangles), trial.step.penalty
        )
        near = replace(near, step=replace(near.step, change=trial.step.change))
        local = (_gradient(near) - gradient) / step[k] * np.repeat([1, 0.5], [y, len(entries)])
        crossed[y + k] = local + np.tensordot(near.factored.own_variances - own, rates, 3) / step[k]
    is_free = np.r_[trial.step.estimable, search.are_free(trial.triangles)]
    inverted = inverse(hessian + crossed + crossed.T, is_free)
    return None if inverted is None else 2 * inverted[:y, :y]


def _gradient(trial: Trial) -> Floats:
    """The criterion's, in the parameters."""
    of_terms = trial.within[: trial.terms] @ (trial.tilt - 2 * trial.residual / trial.dispersion)
    return np.concatenate([of_terms, trial.slopes.gradient])
