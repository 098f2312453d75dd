"""From a move to the point of the next pass. What is done here only saves passes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dsub.arrays import Floats
from dsub.families.base import Family
from dsub.families.binomial import Binary
from dsub.families.glm import as_glm
from dsub.families.kinds import extras, with_extras
from dsub.structures.absorbed import limits
from dsub.structures.absorbed.blocks import reciprocal
from dsub.structures.absorbed.working import Parameters, Point, is_canonical
from dsub.structures.mixed import search
from dsub.structures.mixed.curvature import Curvature
from dsub.structures.mixed.laplace import GROWTH, Laplace
from dsub.structures.mixed.moves import Last, Move, centred


def onwards(first: Move, with_prior_rows: bool) -> tuple[Family, Point, Last]:
    move, family = _extended(first) if first.beyond > 0.1 else (first, first.family)
    trial, table, point, y = move.trial, move.table, move.point, move.trial.terms
    term_effects = trial.factored.scaled(trial.solved[:, :y])
    term_effects[table.spans[0]] += point.centre[:y]
    prior_rows = np.c_[trial.solved[:, :y], trial.standardised] if with_prior_rows else None
    last = Last(trial.roots, trial.step.penalty, prior_rows)
    estimate, growth = move.estimate, np.zeros(len(term_effects))
    if first.last and not trial.likelihood.is_linear:
        bend, shares = _bend(move), reciprocal(table.weights)
        estimate = Parameters(estimate.coefficients, estimate.effects + bend)
        growth = table.columns[:, y + GROWTH] * shares * (move.by_level * shares + bend)
        most = max(move.deviance, table.sums.scalars["deviance"]) + move.decrement
        last = replace(
            last,
            # Deviances at two values of a family's own parameter do not compare.
            most_deviance=np.inf if extras(family) else most,
            ends=first.ends,
            typical_move=first.typical_move,
            beyond=max(first.beyond, first.last.beyond),
        )
    step = estimate.plus(point.estimate, -1.0)
    point = replace(point, estimate=estimate, step=step, term_effects=term_effects)
    if not trial.likelihood.is_linear:
        is_expected = point.is_expected or bool(table.sums.scalars.get("concave"))
        bread = trial.step.restricted if trial.likelihood.is_restricted else None
        further = Laplace.at(trial.factored, growth, family, bread, is_expected)
        point = replace(point, is_expected=is_expected, further=further)
        if first.last and first.typical_move < limits.NEAR_MOVE and move.needs_curvature:
            last = replace(last, curvature=Curvature.of(trial, as_glm(family), point))
    return family, point, last


def _extended(move: Move) -> tuple[Move, Family]:
    """The move with the later ones added, and the effects that go with that."""
    likelihood, family = move.trial.likelihood, move.family
    ends = np.cumsum([move.trial.terms, *(root.size for root in move.trial.roots)])
    coefficients, *variances, own = np.split(move.after + move.later, ends)
    spectra = (np.linalg.eigh(x.reshape(-1, round(len(x) ** 0.5))) for x in variances)
    roots = [directions * np.sqrt(sizes.clip(0)) for sizes, directions in spectra]
    for name, value in extras(family).items():
        family = with_extras(family, {name: max(float(own[0]), value / 2)})
    trial = likelihood.at(search.triangles_for(likelihood, roots), move.trial.step.penalty)
    change = centred(move.point, coefficients) - likelihood.start
    step = replace(trial.step, change=change * trial.step.estimable)
    return replace(move, trial=replace(trial, step=step)), family


@np.errstate(all="ignore")
def _bend(move: Move) -> Floats:
    """(levels,) what brings each level's mean to where the step's linear model has it.

    Newton's method takes a mean that should grow by r to exp(r − 1), as `newton.bent` says. A
    level that is mostly shrunk takes the correction of the whole table.
    """
    table, family, bend = move.table, move.problem.settings.family, np.zeros(len(move.by_level))
    with_intercepts = [x for x in move.trial.factored.variances() if x[0].sets[0] < table.factors]
    if not with_intercepts or not (is_canonical(family) or move.typical_move > limits.NEAR_MOVE):
        return bend
    blocks, variances = max(with_intercepts, key=lambda each: each[0].levels)
    own = np.c_[table.means[:, ::2], table.weights, move.by_level][blocks.spans[0]]
    total, fitted, weights, moves = np.vstack([own, own.sum(axis=0)]).T

    def logs(shares: Floats) -> Floats:
        return np.asarray(np.log1p(shares.clip(-0.98)))

    wanted = logs(moves / weights)
    if isinstance(family, Binary):
        odds = logs(moves / fitted) - logs(-moves / (total - fitted))
        wanted = odds * fitted * (1 - fitted / total) / weights
    missing = np.nan_to_num(wanted - moves / weights, posinf=0.0, neginf=0.0)
    shares = (variances[0, 0] * weights[:-1]).clip(0, 1)
    bend[blocks.spans[0]] = missing[-1] + shares * (missing[:-1] - missing[-1])
    return bend
