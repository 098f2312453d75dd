"""Choosing rows by optimal design: the exchange algorithm, ODB and IBOSS.

A `Choice` goes in. The places of the best rows come out, with what can be proved about them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.engine.steps import Chain, Step, followed
from dsub.selection.designs import exact
from dsub.selection.designs.criteria import Merit, information_of, squares
from dsub.selection.designs.region import Region
from dsub.selection.designs.weights import best_weights
from dsub.selection.passes.points import Points
from dsub.selection.passes.ranking import Judge, Leaders, Ranking, claim
from dsub.selection.passes.screening import Screen
from dsub.selection.selector import Choice, Picked, Selector

_EXCHANGE_SCANS = 6
# Scans stop once no rows of the table can beat the candidates by more than this share.
_GAP = 2e-3
_CANDIDATES = 2000
_SIGNS = 8
# The first scan of a large table keeps so many times n of its most sensitive rows, up to so many
# numbers. They often hold all the rows that a second scan could propose, which is then spared.
_RESERVE, _RESERVE_NUMBERS = 40, 1_500_000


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


def _ranking(choice: Choice, points: Points, judge: Judge, depths: Ints, width: int) -> Ranking:
    return Ranking(points, judge, depths, choice.seed, choice.overview.layout.starts(), width)


def exchange(choice: Choice) -> Chain[Picked]:
    """Each scan proposes the rows to which the best design on the candidates is most sensitive.

    That design is continuous, with no weight above 1 / n, so the same sensitivities bound what
    any n rows of the table can reach.
    """
    points, sample = Region.of(choice.overview).scaled(), choice.overview.sample()
    information, free = (
        choice.overview.information(points),
        ~np.isin(sample.rows.index, choice.taken),
    )
    search = _Search(points, 1e-6 * information, sample.rows.index[free], points.of(sample)[free])
    return _propose(choice, search, Merit.of(information, choice.criterion))


def _propose(choice: Choice, search: _Search, merit: Merit) -> Chain[Picked]:
    # The most sensitive rows crowd in one direction, so each of many directions has a list too.
    directions = np.random.default_rng(search.scans).normal(size=(len(search.ridge), _SIGNS))
    judge = partial(_sensitivity, np.c_[merit.gradient, merit.whitening @ directions].T.copy())
    depths = np.full(1 + 2**_SIGNS, max(8, choice.n // 32))
    depths[0] = choice.n + len(choice.taken) + _CANDIDATES
    share = depths.sum() / choice.overview.rows
    screen = Screen.of(search.points.times(merit.gradient), choice.overview.sample(), share)
    if screen is not None and not search.scans:
        depths[0] = max(depths[0], min(_RESERVE * choice.n, _RESERVE_NUMBERS // len(search.ridge)))
    ranking = _ranking(choice, search.points, judge, depths, 2)
    ranking = replace(ranking, keeps_points=True, screen=screen)
    return Step(ranking, partial(_after_proposals, choice, search, merit, screen))


def _sensitivity(matrix: Floats, chunk: Floats, ties: Floats) -> tuple[Floats, Ints]:
    product = matrix @ chunk
    scores = np.einsum("ij,ij->j", product[:-_SIGNS], product[:-_SIGNS]) * (1 + ties)
    lists = np.zeros((2, len(scores)), np.int64)
    bits = (product[-_SIGNS:] > 0).view(np.uint8) << np.arange(_SIGNS, dtype=np.uint8)[:, None]
    lists[1] = np.bitwise_or.reduce(bits)
    lists[1] += 1
    return np.broadcast_to(scores, lists.shape), lists


def _after_proposals(
    choice: Choice, search: _Search, merit: Merit, screen: Screen | None, leaders: Leaders
) -> Chain[Picked]:
    entries, n = leaders.entries[~np.isin(leaders.entries["row"], choice.taken)], choice.n
    ranked, usual = entries[entries["list"] == 0], n + len(choice.taken) + _CANDIDATES
    # No row but those ranked is more sensitive than this.
    floor = max(screen.threshold if screen else 0.0, leaders.floors[0])
    ceiling = merit.ceiling(np.r_[ranked["score"], np.full(n, floor)], n)
    proposed = entries[(entries["list"] > 0) | (np.arange(len(entries)) < usual)]
    search, best = _improved(choice, search, proposed, ceiling)
    # A reserve stands in for the table, with a bound on the other rows, while it has better ones.
    for _ in range(_EXCHANGE_SCANS if len(ranked) > usual else 0):
        slopes = best.sensitivity(ranked["point"])
        others = np.full(n, most_sensitive(search.points, merit, floor, best))
        ceiling = min(search.ceiling, best.ceiling(np.r_[slopes, others], n))
        search = replace(search, ceiling=ceiling)
        if min(ceiling, best.ceiling(slopes, n)) <= best.value * (1 + _GAP):
            break
        search, best = _improved(choice, search, ranked[np.argsort(-slopes)[:usual]], ceiling)
    if search.ceiling > best.value * (1 + _GAP) and search.scans + 1 < _EXCHANGE_SCANS:
        return _propose(choice, replace(search, scans=search.scans + 1), best)
    places, candidates, weights = search.places, search.candidates, search.weights
    assert weights is not None
    ridge = 1e-6 * information_of(candidates, weights) + search.ridge / 100
    chosen = exact.exchange(candidates, weights, choice.n, choice.criterion, ridge)
    value = Merit.of(information_of(candidates[chosen]), choice.criterion).value
    certificate = {"efficiency_bound": min(value / search.ceiling, 1.0)}
    return Picked(np.sort(places[chosen]), certificate=certificate)


def _improved(
    choice: Choice, search: _Search, entries: np.ndarray, ceiling: float
) -> tuple[_Search, Merit]:
    """With the best weights on the candidates and these further rows."""
    entries = entries[np.unique(entries["row"], return_index=True)[1]]
    entries = entries[~np.isin(entries["row"], search.places)]
    places = np.concatenate([search.places, entries["row"]])
    candidates = np.concatenate([search.candidates, entries["point"]])
    start = None if search.weights is None else np.pad(search.weights, (0, len(entries)))
    weights, merit = best_weights(
        candidates, choice.criterion, search.ridge, size=choice.n, start=start, gap=_GAP / 10
    )
    useful = np.lexsort((-merit.sensitivity(candidates), weights == 0))
    useful = useful[: np.count_nonzero(weights) + 2 * _CANDIDATES]
    so_far = places[useful], candidates[useful], weights[useful], min(search.ceiling, ceiling)
    return _Search(search.points, search.ridge, *so_far, search.scans), merit


def most_sensitive(points: Points, before: Merit, floor: float, now: Merit) -> float:
    """A bound on the sensitivity `now` of any row whose sensitivity `before` is at most `floor`.

    Let A and B be their matrices. If vᵀf = 1 for every point f, then fᵀAf = fᵀ(A − μvvᵀ)f + μ for
    any μ, and the first part is at most `floor` times the largest eigenvalue against B. An
    intercept gives such a v, unless rows have weights. Then μ is 0.
    """
    back, model = np.linalg.inv(before.gradient), points.local.recipe.model
    root, v = back @ now.gradient, back @ np.linalg.inv(points.matrix)[:, 0]

    def bound(shift: float) -> float:
        largest = np.linalg.eigvalsh(root @ root.T - shift * np.outer(v, v))[-1]
        return float(max(largest, 0.0) * floor + shift)

    is_weighted = points.local.coefficients is not None or "weights" in model.roles
    if is_weighted or () not in model.formula.terms:
        return bound(0.0)
    # The best μ is about the sensitivity of the mean point, which is 1 or less.
    return min(map(bound, np.r_[0.0, np.geomspace(1e-3, 1, 24)]))


def odb(choice: Choice) -> Chain[Picked]:
    """The rows nearest to the points of the optimal design (Deldossi and Tommasi, algorithm 1)."""
    region = Region.of(choice.overview)
    points = region.scaled()
    region = region.reduced(points)
    best = region.optimum(points, choice.criterion)
    places, counts = best.rounded(choice.n)
    information = choice.overview.information(points)
    information *= choice.overview.rows / choice.overview.spread.weight
    if choice.distance == "mahalanobis":
        # For differences, the second moments' metric is the covariance's, given an intercept.
        metric = Merit.of(information, "D").whitening
    else:
        # A wrong level costs more than a far value, and a rare level most, or none would come.
        of_levels = np.arange(len(information)) >= len(choice.overview.sample().design.dense)
        metric = np.diag(np.where(of_levels, 4 / np.sqrt(np.diag(information)), 1.0))
    points = replace(points, local=replace(points.local, coefficients=None)).times(metric)
    targets = region.points(points, places)
    certificate = {"optimum_bound": best.bound, "whole_grid": best.listed, "points": len(counts)}
    # Short lists are cheap, and nearly always enough. A second scan serves those that were not.
    nearest = _nearest(choice, points, targets, counts, 3 * counts + 12, set(choice.taken.tolist()))
    return followed(nearest, partial(Picked, certificate=certificate))


def _nearest(
    choice: Choice, points: Points, targets: Floats, counts: Ints, depths: Ints, taken: set[int]
) -> Chain[Ints]:
    judge = partial(_nearness, np.c_[2 * targets, -np.ones(len(targets)), -squares(targets)])
    ranking = _ranking(choice, points, judge, depths, len(targets))
    return Step(ranking, partial(_after_nearest, choice, points, targets, counts, taken))


def _nearness(matrix: Floats, chunk: Floats, ties: Floats) -> tuple[Floats, Ints]:
    """Minus the squared distance, as one product."""
    extended = np.vstack([chunk, np.einsum("ij,ij->j", chunk, chunk) + ties, np.ones(len(ties))])
    return matrix @ extended, np.arange(len(matrix))[:, None]


def _after_nearest(
    choice: Choice,
    points: Points,
    targets: Floats,
    counts: Ints,
    before: set[int],
    leaders: Leaders,
) -> Chain[Ints]:
    taken = set(before)
    if (short := claim(leaders, counts, taken)).any():
        depths = np.full(np.count_nonzero(short), choice.n + len(choice.taken))
        return _nearest(choice, points, targets[short > 0], short[short > 0], depths, taken)
    return np.setdiff1d(list(taken), choice.taken)


def iboss(choice: Choice) -> Chain[Picked]:
    """For each term in turn, the free rows with its least and its greatest values.

    The terms are the columns of the design matrix, so a square or a level counts as one.
    """
    spread = choice.overview.spread
    terms = np.flatnonzero(spread.low < spread.high)
    counts = np.diff(np.arange(2 * len(terms) + 1) * choice.n // (2 * len(terms)))
    depths = np.maximum(np.cumsum(counts), 1) + len(choice.taken)
    points, judge = Region.of(choice.overview).scaled(), partial(_extremity, terms)
    ranking = _ranking(choice, points, judge, depths, len(counts))
    return Step(ranking, partial(_after_extremes, choice, counts))


def _extremity(terms: Ints, chunk: Floats, ties: Floats) -> tuple[Floats, Ints]:
    scores = np.repeat(chunk[terms], 2, axis=0)
    scores[::2] *= -1
    scores += 1e-3 * ties
    return scores, np.arange(len(scores))[:, None]


def _after_extremes(choice: Choice, counts: Ints, leaders: Leaders) -> Picked:
    claim(leaders, counts, taken := set(choice.taken.tolist()))
    return Picked(np.setdiff1d(list(taken), choice.taken))


EXCHANGE = Selector(exchange, _EXCHANGE_SCANS, is_design=True, criterion="D", is_local=True)
ODB = Selector(odb, scans=2, is_design=True, criterion="D", is_local=True)
IBOSS = Selector(iboss, scans=1, is_design=True)
