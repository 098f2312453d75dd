"""The continuous optimal design on a grid, which may be far too large to list."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.selection.designs.criteria import Criterion, Merit, information_of
from dsub.selection.designs.exact import efficient_rounding, exchange
from dsub.selection.designs.weights import best_weights

#: From (points, axes) places on the grid's axes to (points, terms).
Evaluate = Callable[[Ints], Floats]

# A grid of up to so many numbers (points × terms) is listed. A larger one is searched.
_LISTED = 4_000_000
_CANDIDATES = 2048
_CLIMBERS = 128
_GAP = 5e-4
_MOST_ROUNDS = 40


@dataclass(frozen=True)
class Optimum:
    #: (support, axes), (support, terms) and (support,)
    places: Ints
    points: Floats
    weights: Floats
    criterion: Criterion
    value: float
    #: The equivalence theorem's lower bound on this design's efficiency.
    bound: float
    #: Whether the bound rests on every point of the grid, and not on a search among them.
    listed: bool

    def rounded(self, size: int) -> tuple[Ints, Ints]:
        """Places, and how many runs each gets."""
        ridge = 1e-6 * information_of(self.points, self.weights)
        if 2 * len(self.weights) <= size:
            return self.places, efficient_rounding(self.weights, size)
        # Efficient rounding gives every point a run, which so many points cannot each have.
        copies = np.ceil(self.weights * size).astype(np.int64)
        matched = np.repeat(np.arange(len(copies)), copies)
        shares = (self.weights / copies)[matched]
        chosen = exchange(self.points[matched], shares, size, self.criterion, ridge)
        held, counts = np.unique(matched[chosen], return_counts=True)
        return self.places[held], counts


def optimum(
    evaluate: Evaluate, shape: Sequence[int], criterion: Criterion, known: Floats
) -> Optimum:
    """Find the best weights on some points, add the most sensitive others, and repeat.

    `known` is the information of any regular design in the region.
    """
    random = np.random.default_rng(0)
    listed = math.prod(shape) * len(known) <= _LISTED
    if listed:
        grid = np.indices(shape).reshape(len(shape), math.prod(shape)).T
        everywhere = evaluate(grid)
    few = listed and len(grid) <= _CANDIDATES
    places: Ints = grid if few else _distinct(_scattered(shape, _CANDIDATES, random))
    weights = None
    for _ in range(_MOST_ROUNDS):
        points = evaluate(places)
        weights, merit = best_weights(points, criterion, 1e-7 * known, start=weights, gap=_GAP / 4)
        places, points, weights = places[weights > 0], points[weights > 0], weights[weights > 0]
        if listed:
            rivals, sensitivities = grid, merit.sensitivity(everywhere)
        else:
            starts = [random.permutation(places)[:_CLIMBERS], _scattered(shape, _CLIMBERS, random)]
            rivals = _distinct(_climb(evaluate, shape, np.concatenate(starts), merit))
            sensitivities = merit.sensitivity(evaluate(rivals))
        ceiling = merit.ceiling(np.concatenate([sensitivities, merit.sensitivity(points)]))
        support, shares = places, weights
        if ceiling <= merit.value * (1 + _GAP):
            break
        # The most sensitive crowd round one peak, so others that would help come too.
        helping = np.argsort(-sensitivities)[: np.count_nonzero(sensitivities > 1)]
        added = np.concatenate([helping[:_CLIMBERS], random.permutation(helping)[: 4 * _CLIMBERS]])
        places = _distinct(np.concatenate([places, rivals[added]]))
        weights = np.pad(weights, (0, len(places) - len(weights)))
    held = shares > 1e-4 * shares.max()
    support, points, shares = support[held], points[held], shares[held] / shares[held].sum()
    value = Merit.of(information_of(points, shares), criterion).value
    return Optimum(support, points, shares, criterion, value, min(value / ceiling, 1.0), listed)


def _distinct(places: Ints) -> Ints:
    return places[np.sort(np.unique(places, axis=0, return_index=True)[1])]


def _scattered(shape: Sequence[int], count: int, random: np.random.Generator) -> Ints:
    """Random places, most of them at an axis's ends, where optimal points mostly lie."""
    last = np.array(shape) - 1
    anywhere = random.integers(0, last + 1, (count, len(shape)))
    ends = last * random.integers(0, 2, anywhere.shape)
    return np.where(random.random(anywhere.shape) < random.random((count, 1)), anywhere, ends)


def _climb(evaluate: Evaluate, shape: Sequence[int], places: Ints, merit: Merit) -> Ints:
    """Move each place along one axis after another, to where the sensitivity is highest."""
    moving = np.arange(len(places))
    for _ in range(4):
        before = places[moving]
        for axis, length in enumerate(shape):
            trials = np.repeat(places[moving], length, axis=0)
            trials[:, axis] = np.tile(np.arange(length), len(moving))
            heights = merit.sensitivity(evaluate(trials)).reshape(len(moving), length)
            places[moving, axis] = heights.argmax(axis=1)
        moving = moving[(places[moving] != before).any(axis=1)]
        if not len(moving):
            break
    return places
