"""Choosing rows by optimal design: the exchange algorithm, ODB and IBOSS.

A `Plan` goes in. The places of the best rows come out, with what can be proved about them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.engine.steps import Chain, Step, followed
from dsub.selection.designs import exact
from dsub.selection.designs.criteria import Merit, information_of, squares
from dsub.selection.designs.region import Region
from dsub.selection.designs.weights import best_weights
from dsub.selection.passes.points import Points
from dsub.selection.passes.ranking import Leaders, Ranking, claim
from dsub.selection.passes.screening import Screen
from dsub.selection.selector import Picked, Plan, Selector

_EXCHANGE_SCANS = 6
# Scans stop once no rows of the table can beat the candidates by more than this share.
_GAP = 2e-3
_CANDIDATES = 2000
_SIGNS = 8


@dataclass(frozen=True)
class _Search:
    points: Points
    ridge: Floats
    #: (candidates,), (candidates, terms) and (candidates,)
    places: Ints
    candidates: Floats
    weights: Floats | None = None
    #: No n rows of the table have a higher value of the criterion.
    ceiling: float = np.inf
    scans: int = 0


def exchange(plan: Plan) -> Chain[Picked]:
    """Each scan proposes the rows to which the best design on the candidates is most sensitive.

    That design is continuous, with no weight above 1 / n, so the same sensitivities bound what
    any n rows of the table can reach.
    """
    points, sample = Region.of(plan.overview).scaled(), plan.overview.sample()
    information, free = plan.overview.information(points), ~np.isin(sample.rows.index, plan.taken)
    search = _Search(points, 1e-6 * information, sample.rows.index[free], points.of(sample)[free])
    return _propose(plan, search, Merit.of(information, plan.criterion))


def _propose(plan: Plan, search: _Search, merit: Merit) -> Chain[Picked]:
    # The most sensitive rows crowd in one direction, so each of many directions has a list too.
    directions = np.random.default_rng(search.scans).normal(size=(len(search.ridge), _SIGNS))
    judge = partial(_sensitivity, np.c_[merit.gradient, merit.whitening @ directions].T.copy())
    depths = np.full(1 + 2**_SIGNS, max(8, plan.n // 32))
    depths[0] = plan.n + len(plan.taken) + _CANDIDATES
    share = depths.sum() / plan.overview.rows
    screen = Screen.of(search.points.times(merit.gradient), plan.overview.sample(), share)
    ranking = Ranking(
        search.points,
        judge,
        depths,
        plan.seed,
        plan.overview.layout.starts(),
        width=2,
        keeps_points=True,
        screen=screen,
    )
    return Step(ranking, partial(_after_proposals, plan, search, merit, screen))


def _sensitivity(matrix: Floats, chunk: Floats, ties: Floats) -> tuple[Floats, Ints]:
    product = matrix @ chunk
    scores = np.einsum("ij,ij->j", product[:-_SIGNS], product[:-_SIGNS]) * (1 + ties)
    lists = np.zeros((2, len(scores)), np.int64)
    bits = (product[-_SIGNS:] > 0).view(np.uint8) << np.arange(_SIGNS, dtype=np.uint8)[:, None]
    lists[1] = np.bitwise_or.reduce(bits)
    lists[1] += 1
    return np.broadcast_to(scores, lists.shape), lists


def _after_proposals(
    plan: Plan, search: _Search, merit: Merit, screen: Screen | None, leaders: Leaders
) -> Chain[Picked]:
    entries = leaders.entries[~np.isin(leaders.entries["row"], plan.taken)]
    unranked = np.full(plan.n, screen.threshold if screen else 0.0)
    highest = np.r_[entries["score"][entries["list"] == 0], unranked]
    ceiling = min(search.ceiling, merit.ceiling(highest, plan.n))
    entries = entries[np.unique(entries["row"], return_index=True)[1]]
    entries = entries[~np.isin(entries["row"], search.places)]
    places = np.concatenate([search.places, entries["row"]])
    candidates = np.concatenate([search.candidates, entries["point"]])
    start = None if search.weights is None else np.pad(search.weights, (0, len(entries)))
    weights, merit = best_weights(
        candidates, plan.criterion, search.ridge, size=plan.n, start=start, gap=_GAP / 10
    )
    useful = np.lexsort((-merit.sensitivity(candidates), weights == 0))
    useful = useful[: np.count_nonzero(weights) + 2 * _CANDIDATES]
    places, candidates, weights = places[useful], candidates[useful], weights[useful]
    if ceiling > merit.value * (1 + _GAP) and search.scans + 1 < _EXCHANGE_SCANS:
        found = places, candidates, weights, ceiling, search.scans + 1
        return _propose(plan, _Search(search.points, search.ridge, *found), merit)
    ridge = 1e-6 * information_of(candidates, weights) + search.ridge / 100
    chosen = exact.exchange(candidates, weights, plan.n, plan.criterion, ridge)
    value = Merit.of(information_of(candidates[chosen]), plan.criterion).value
    certificate = {"efficiency_bound": min(value / ceiling, 1.0)}
    return Picked(np.sort(places[chosen]), certificate=certificate)


def odb(plan: Plan) -> Chain[Picked]:
    """The rows nearest to the points of the optimal design (Deldossi and Tommasi, algorithm 1)."""
    region = Region.of(plan.overview)
    points = region.scaled()
    region = region.reduced(points)
    best = region.optimum(points, plan.criterion)
    places, counts = best.rounded(plan.n)
    information = plan.overview.information(points)
    information *= plan.overview.rows / plan.overview.spread.weight
    if plan.distance == "mahalanobis":
        # For differences, the second moments' metric is the covariance's, given an intercept.
        metric = Merit.of(information, "D").whitening
    else:
        # A wrong level costs more than a far value, and a rare level most, or none would come.
        of_levels = np.arange(len(information)) >= len(plan.overview.sample().design.dense)
        metric = np.diag(np.where(of_levels, 4 / np.sqrt(np.diag(information)), 1.0))
    points = replace(points, local=replace(points.local, coefficients=None)).times(metric)
    targets = region.points(points, places)
    certificate = {"optimum_bound": best.bound, "whole_grid": best.listed, "points": len(counts)}
    # Short lists are cheap, and nearly always enough. A second scan serves those that were not.
    nearest = _nearest(plan, points, targets, counts, 3 * counts + 12, set(plan.taken.tolist()))
    return followed(nearest, partial(_certified, certificate))


def _certified(certificate: dict[str, Any], picked: Picked) -> Picked:
    return replace(picked, certificate=certificate)


def _nearest(
    plan: Plan, points: Points, targets: Floats, counts: Ints, depths: Ints, taken: set[int]
) -> Chain[Picked]:
    judge = partial(_nearness, np.c_[2 * targets, -np.ones(len(targets)), -squares(targets)])
    ranking = Ranking(
        points, judge, depths, plan.seed, plan.overview.layout.starts(), width=len(targets)
    )
    return Step(ranking, partial(_after_nearest, plan, points, targets, counts, taken))


def _nearness(matrix: Floats, chunk: Floats, ties: Floats) -> tuple[Floats, Ints]:
    """Minus the squared distance, as one product."""
    extended = np.vstack([chunk, np.einsum("ij,ij->j", chunk, chunk) + ties, np.ones(len(ties))])
    return matrix @ extended, np.arange(len(matrix))[:, None]


def _after_nearest(
    plan: Plan, points: Points, targets: Floats, counts: Ints, before: set[int], leaders: Leaders
) -> Chain[Picked]:
    taken = set(before)
    if (short := claim(leaders, counts, taken)).any():
        depths = np.full(np.count_nonzero(short), plan.n + len(plan.taken))
        return _nearest(plan, points, targets[short > 0], short[short > 0], depths, taken)
    return Picked(np.setdiff1d(list(taken), plan.taken))


def iboss(plan: Plan) -> Chain[Picked]:
    """For each term in turn, the free rows with its least and its greatest values.

    The terms are the columns of the design matrix, so a square or a level counts as one.
    """
    spread = plan.overview.spread
    terms = np.flatnonzero(spread.low < spread.high)
    counts = np.diff(np.arange(2 * len(terms) + 1) * plan.n // (2 * len(terms)))
    depths = np.maximum(np.cumsum(counts), 1) + len(plan.taken)
    points, judge = Region.of(plan.overview).scaled(), partial(_extremity, terms)
    ranking = Ranking(
        points, judge, depths, plan.seed, plan.overview.layout.starts(), width=len(counts)
    )
    return Step(ranking, partial(_after_extremes, plan, counts))


def _extremity(terms: Ints, chunk: Floats, ties: Floats) -> tuple[Floats, Ints]:
    scores = np.repeat(chunk[terms], 2, axis=0)
    scores[::2] *= -1
    scores += 1e-3 * ties
    return scores, np.arange(len(scores))[:, None]


def _after_extremes(plan: Plan, counts: Ints, leaders: Leaders) -> Picked:
    claim(leaders, counts, taken := set(plan.taken.tolist()))
    return Picked(np.setdiff1d(list(taken), plan.taken))


EXCHANGE = Selector(exchange, _EXCHANGE_SCANS, is_design=True, criterion="D", is_local=True)
ODB = Selector(odb, scans=2, is_design=True, criterion="D", is_local=True)
IBOSS = Selector(iboss, scans=1, is_design=True)
