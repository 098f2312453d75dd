"""Choosing rows at random, by scores that need no response.

A `Choice` goes in. The places of the rows come out, with their probabilities and weights.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.engine.steps import Chain, Step
from dsub.formula.block import Block
from dsub.formula.recipe import Recipe
from dsub.sampling.draw import Draw, DrawSummary, Score, equal
from dsub.selection.designs.criteria import Criterion
from dsub.selection.passes.overview import Overview
from dsub.selection.passes.points import Points
from dsub.selection.selector import Choice, Picked, Selector

#: The share of a draw that is spread evenly when its scores rest on a guess. It bounds the
#: weight of a row that the guess wrongly takes for uninformative.
EVEN_SHARE = 0.1


@dataclass(frozen=True)
class _PointLength:
    points: Points
    power: float
    floor: float = 0.0

    def __call__(self, block: Block) -> Floats:
        return np.maximum(self.points.squares(block) ** (self.power / 2), 1e-150) + self.floor


def uniform(choice: Choice) -> Chain[Picked]:
    """A simple random sample."""
    if choice.replace:
        return draw_by(choice, equal)
    places = first_new(choice, choice.overview.uniform)[0]
    chances = np.full(
        len(choice.taken) + choice.n, choice.n / (choice.overview.rows - len(choice.taken))
    )
    return _with_pilot(choice, places, chances)


def leverage(choice: Choice) -> Chain[Picked]:
    """Probabilities in proportion to fᵀM⁻¹f: the PPS sample of Deldossi and Tommasi."""
    return draw_by(choice, _leverages(choice.overview))


def _leverages(overview: Overview) -> Score:
    return _PointLength(overview.whitened()[0], power=2)


def osumc(choice: Choice) -> Chain[Picked]:
    """Probabilities in proportion to √b″(xᵀβ) ‖Φ⁻¹x‖, where Φ is the mean of b″(xᵀβ) xxᵀ.

    This is theorem 3 of Zhang, Ning and Ruppert, "Optimal sampling for generalized linear models
    under measurement constraints". For other links the Fisher weight stands for b″. Φ needs no
    response, so it is the whole table's and not the pilot's. The norm depends on the covariates'
    units. Criterion "D" takes √(xᵀΦ⁻¹x) instead, which does not.
    """
    return draw_by(choice, _influences(choice.overview, choice.criterion))


def _influences(overview: Overview, criterion: Criterion = "A") -> Score:
    points, to_influence = overview.whitened()
    score = _PointLength(points.times(to_influence) if criterion == "A" else points, power=1)
    if overview.local.coefficients is not None:
        score = replace(score, floor=even_floor(score(overview.sample())))
    return score


def _equal(_: Overview) -> Score:
    return equal


def even_floor(scores: Floats) -> float:
    """What to add to each of a sample's scores, so that `EVEN_SHARE` of the draw is uniform."""
    # A mean without its largest terms, which one outlier in the sample cannot raise.
    mean = np.minimum(scores, np.quantile(scores, 0.999)).mean()
    return float(mean * EVEN_SHARE / (1 - EVEN_SHARE))


def next_draw(choice: Choice, recipe: Recipe, score: Score) -> Draw:
    """Without replacement it has room for the pilot's rows, which may come up again."""
    # A further stage must not meet the random numbers of the one before.
    stage = f"select after {len(choice.taken)}"
    if choice.replace:
        return Draw(recipe, choice.n, choice.seed, stage, score, "replacement")
    return Draw(recipe, choice.n + len(choice.taken), choice.seed, stage, score, "fixed")


def draw_by(choice: Choice, score: Score) -> Chain[Picked]:
    draw = next_draw(choice, choice.overview.local.recipe, score)
    return Step(
        draw, partial(_after_replacement if choice.replace else _after_distinct, choice, draw)
    )


def first_new(choice: Choice, summary: DrawSummary) -> tuple[Ints, Floats, float]:
    """The places and scores of the n new rows with the least keys, and the next key."""
    held = summary.thinned().reservoir
    entries = np.sort(held.entries[~np.isin(held.entries["row"], choice.taken)], order="key")
    limit = entries["key"][choice.n] if len(entries) > choice.n else held.limits[0]
    entries = np.sort(entries[: choice.n], order="row")
    return entries["row"], entries["score"], float(limit)


def _pilot_scores(choice: Choice, score: Score) -> Floats:
    return np.empty(0) if choice.pilot_rows is None else score(choice.pilot_rows)


def _after_distinct(choice: Choice, draw: Draw, summary: DrawSummary) -> Picked:
    places, scores, limit = first_new(choice, summary)
    chances = np.minimum(1.0, np.concatenate([_pilot_scores(choice, draw.score), scores]) * limit)
    return _with_pilot(choice, places, chances)


def _with_pilot(choice: Choice, places: Ints, chances: Floats) -> Picked:
    """`chances` are those of being drawn now, for the pilot's rows and then the new.

    After a simple random pilot, a row's probability is that of being in either sample. The rows
    of any other pilot stand only for themselves.
    """
    probabilities = choice.pilot_share + (1 - choice.pilot_share) * chances
    if not choice.pilot_share:
        probabilities[: len(choice.taken)] = 1.0
    return Picked(places, probabilities, 1 / probabilities)


def _after_replacement(choice: Choice, draw: Draw, summary: DrawSummary) -> Picked:
    """A row's weight is how often it came up, over how often it was expected to."""
    subsample, before = draw.finish(summary), len(choice.taken)
    assert subsample.repeats is not None
    new = ~np.isin(subsample.rows.index, choice.taken)
    times = dict(zip(subsample.rows.index.tolist(), subsample.repeats.tolist(), strict=True))
    repeats = np.array([1 + times.get(place, 0) for place in choice.taken.tolist()], np.int64)
    repeats = np.concatenate([repeats, subsample.repeats[new]])
    scores = draw.score(Block(draw.recipe, subsample.rows))[new]
    shares = np.concatenate([_pilot_scores(choice, draw.score), scores]) / summary.mass
    chances = -np.expm1(choice.n * np.log1p(-np.minimum(shares, 1 - 1e-16)))
    picked = _with_pilot(choice, subsample.rows.index[new], chances)
    weights = repeats / (choice.pilot_share + choice.n * shares)
    if not choice.pilot_share:
        weights[:before] = 1.0
    return Picked(picked.places, picked.probabilities, weights, repeats)


OSUMC = Selector(osumc, scans=1, criterion="A", is_local=True, score=_influences)
LEVERAGE = Selector(leverage, scans=1, is_local=True, score=_leverages)
UNIFORM = Selector(uniform, scans=1, score=_equal)
