"""Choosing rows at random, by scores that need no response.

A `Plan` goes in. The places of the rows come out, with their probabilities and weights.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.engine.steps import Chain, Step
from dsub.formula.block import Block
from dsub.sampling.draw import Draw, DrawSummary, Score, equal
from dsub.selection.designs.criteria import Merit
from dsub.selection.passes.points import Points
from dsub.selection.selector import Picked, Plan, Selector

#: The share of OSUMC's draws that is spread evenly when its scores rest on a guess. It bounds the
#: weight of a row that the guess wrongly takes for uninformative.
EVEN_SHARE = 0.1


@dataclass(frozen=True)
class _Length:
    points: Points
    power: float
    floor: float = 0.0

    def __call__(self, block: Block) -> Floats:
        return np.maximum(self.points.squares(block) ** (self.power / 2), 1e-150) + self.floor


def uniform(plan: Plan) -> Chain[Picked]:
    """A simple random sample."""
    if plan.replace:
        return _draw(plan, equal)
    places = first_new(plan, plan.overview.uniform)[0]
    chances = np.full(len(plan.taken) + plan.n, plan.n / (plan.overview.rows - len(plan.taken)))
    return _with_pilot(plan, places, chances)


def leverage(plan: Plan) -> Chain[Picked]:
    """Probabilities in proportion to fᵀM⁻¹f: the PPS sample of Deldossi and Tommasi."""
    points = plan.overview.by_range()
    whitening = Merit.of(plan.overview.information(points), "D").whitening
    return _draw(plan, _Length(points.times(whitening), power=2))


def osumc(plan: Plan) -> Chain[Picked]:
    """Probabilities in proportion to √b″(xᵀβ) ‖Φ⁻¹x‖, where Φ is the mean of b″(xᵀβ) xxᵀ.

    This is theorem 3 of Zhang, Ning and Ruppert, "Optimal sampling for generalized linear models
    under measurement constraints". For other links the Fisher weight stands for b″. Φ needs no
    response, so it is the whole table's and not the pilot's. The norm depends on the covariates'
    units. Criterion "D" takes √(xᵀΦ⁻¹x) instead, which does not.
    """
    points = plan.overview.by_range()
    whitening = Merit.of(plan.overview.information(points), "D").whitening
    to_terms = points.matrix.copy()
    to_terms[0] -= points.centre @ points.matrix
    points = points.times(whitening)
    if plan.criterion == "A":
        points = points.times(whitening.T @ to_terms.T)
    floor = 0.0
    if plan.overview.local.coefficients is not None:
        # A mean without its largest terms, which one outlier in the sample cannot raise.
        scores = _Length(points, power=1)(plan.overview.sample())
        floor = (
            np.minimum(scores, np.quantile(scores, 0.999)).mean() * EVEN_SHARE / (1 - EVEN_SHARE)
        )
    return _draw(plan, _Length(points, power=1, floor=floor))


def _draw(plan: Plan, score: Score) -> Chain[Picked]:
    recipe = plan.overview.local.recipe
    # A further stage must not meet the random numbers of the one before.
    stage = f"select after {len(plan.taken)}"
    if plan.replace:
        draw = Draw(recipe, plan.n, plan.seed, stage, score, "replacement")
        return Step(draw, partial(_after_replacement, plan, draw))
    draw = Draw(recipe, plan.n + len(plan.taken), plan.seed, stage, score, "fixed")
    return Step(draw, partial(_after_distinct, plan, score))


def first_new(plan: Plan, summary: DrawSummary) -> tuple[Ints, Floats, float]:
    """The places and scores of the n new rows with the least keys, and the next key."""
    entries = summary.thinned().reservoir.entries
    entries = np.sort(entries[~np.isin(entries["row"], plan.taken)], order="key")
    limit = (
        entries["key"][plan.n] if len(entries) > plan.n else summary.thinned().reservoir.limits[0]
    )
    entries = np.sort(entries[: plan.n], order="row")
    return entries["row"], entries["score"], float(limit)


def _pilot_scores(plan: Plan, score: Score) -> Floats:
    return np.empty(0) if plan.pilot_rows is None else score(plan.pilot_rows.block)


def _after_distinct(plan: Plan, score: Score, summary: DrawSummary) -> Picked:
    places, scores, limit = first_new(plan, summary)
    chances = np.minimum(1.0, np.concatenate([_pilot_scores(plan, score), scores]) * limit)
    return _with_pilot(plan, places, chances)


def _with_pilot(plan: Plan, places: Ints, chances: Floats) -> Picked:
    """`chances` are those of being drawn now, for the pilot's rows and then the new.

    After a simple random pilot, a row's probability is that of being in either sample. The rows
    of any other pilot stand only for themselves.
    """
    share = 0.0 if plan.pilot_rows is None else plan.pilot_rows.share
    probabilities = share + (1 - share) * chances
    if not share:
        probabilities[: len(plan.taken)] = 1.0
    return Picked(places, probabilities, 1 / probabilities)


def _after_replacement(plan: Plan, draw: Draw, summary: DrawSummary) -> Picked:
    """A row's weight is how often it came up, over how often it was expected to."""
    subsample, before = draw.finish(summary), len(plan.taken)
    assert subsample.repeats is not None
    new = ~np.isin(subsample.rows.index, plan.taken)
    times = dict(zip(subsample.rows.index.tolist(), subsample.repeats.tolist(), strict=True))
    repeats = np.array([1 + times.get(place, 0) for place in plan.taken.tolist()], np.int64)
    repeats = np.concatenate([repeats, subsample.repeats[new]])
    scores = draw.score(Block(draw.recipe, subsample.rows))[new]
    shares = np.concatenate([_pilot_scores(plan, draw.score), scores]) / summary.mass
    chances = -np.expm1(plan.n * np.log1p(-np.minimum(shares, 1 - 1e-16)))
    picked = _with_pilot(plan, subsample.rows.index[new], chances)
    share = 0.0 if plan.pilot_rows is None else plan.pilot_rows.share
    weights = repeats / (share + plan.n * shares)
    if not share:
        weights[:before] = 1.0
    return Picked(picked.places, picked.probabilities, weights, repeats)


OSUMC = Selector(osumc, scans=1, criterion="A", is_local=True)
LEVERAGE = Selector(leverage, scans=1, is_local=True)
UNIFORM = Selector(uniform, scans=1)
