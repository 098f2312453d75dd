"""Sampling by a score: a pilot's fit goes in, and out comes a subsample with weights 1/π."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, get_args

import numpy as np

from dsub.arrays import Floats
from dsub.core.problem import Problem
from dsub.errors import DsubError, one_of
from dsub.families.base import Family
from dsub.formula.block import Block
from dsub.linalg.matrix import inverse
from dsub.samplers.influence import Influence, Length
from dsub.samplers.program import Forecast, Sampler, Weighted, uniform_draw
from dsub.samplers.slopes import Metric
from dsub.samplers.target import Target, matrix_of
from dsub.sampling.draw import Draw, DrawSummary, Kind, Score, equal, rate

#: Each score's floor, unless another is given.
FLOORS = {"uniform": 0.0, "opt-a": 0.1, "opt-l": 0.1, "lcc": 0.1, "leverage": 0.0, "slev": 0.1}


@dataclass(frozen=True)
class Scored(Sampler):
    """Sampling by a score, with inverse probability weights.

    Parameters
    ----------
    score
        "uniform", "opt-a", "opt-l", "lcc", "leverage" or "slev".
    draw
        "poisson", "fixed" (n distinct rows) or "replacement". By default uniform draws are of fixed
        size, and the others Poisson.
    floor
        The share of the sample that is spread evenly over the rows, from 0 to 1.
    target
        For "opt-a", minimise the error of Qθ and not of θ. Give the names of terms, a mapping from
        terms to numbers, or Q itself, as an array or a data frame.

    Examples
    --------
    >>> import dsub, numpy as np, pandas as pd
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    >>> table = pd.DataFrame({"x": x, "y": 1 + 2 * x + noise})
    >>> from dsub.methods import Scored
    >>> fit = dsub.fit("y ~ x", table, method=Scored("opt-l", floor=0.2), n=2_000).compute()
    >>> fit.params.round().to_dict()
    {'Intercept': 1.0, 'x': 2.0}
    """

    score: str = "opt-a"
    _: KW_ONLY
    draw: Kind | None = None
    floor: float | None = None
    target: Any = None

    def __post_init__(self) -> None:
        one_of("score", self.score, list(FLOORS))
        if self.draw is not None:
            one_of("draw", self.draw, get_args(Kind))
        if self.floor is not None and not (
            isinstance(self.floor, numbers.Real) and 0 <= self.floor <= 1
        ):
            raise DsubError(f"floor must be a number from 0 to 1, not {self.floor!r}.")
        if self.target is not None and self.score != "opt-a":
            raise DsubError(f'a target needs the score "opt-a", not "{self.score}".')
        object.__setattr__(self, "target", Target.of(self.target))
        object.__setattr__(self, "name", self.score)

    @property
    def needs_pilot(self) -> bool:
        return self.score != "uniform"

    @property
    def _kind(self) -> Kind:
        return self.draw or ("poisson" if self.needs_pilot else "fixed")

    def scorer(self, problem: Problem, pilot: Influence) -> Score:
        if self.score == "uniform":
            return equal
        score: Score = pilot.slopes.residuals
        if self.score in ("opt-a", "opt-l"):
            target = matrix_of(self.target, problem)
            score = Length(pilot.slopes, pilot.metric(self.score[-1].upper(), target))
        elif self.score in ("leverage", "slev"):
            basis = pilot.basis.single()
            square = inverse(basis.gram, basis.free)
            assert square is not None
            score = partial(_leverage, problem.settings.family, Metric(basis, square))
        return pilot.scaled(score, FLOORS[self.score] if self.floor is None else self.floor)

    def unpiloted(self, problem: Problem, size: int) -> Draw:
        return uniform_draw(problem, size, "draw", self._kind)

    def plan(self, problem: Problem, pilot: Influence, sizes: Sequence[int]) -> Draw:
        score, size = self.scorer(problem, pilot), max(sizes)
        mass = pilot.least_mass(score, size)
        return Draw(problem.recipe, size, problem.settings.seed, "draw", score, self._kind, mass)

    def weigh(self, pilot: Influence, draw: Draw, summary: DrawSummary, size: int) -> Weighted:
        return Weighted(draw.finish(summary, size))

    def forecast(
        self, problem: Problem, pilot: Influence, block: Block
    ) -> Callable[[int], Forecast]:
        scores = self.scorer(problem, pilot)(block)

        def at(size: int) -> Forecast:
            share = size / pilot.rows
            if self._kind == "replacement":
                expected = share * scores / scores.mean()
                return Forecast(expected, 1 / expected)
            chances = np.minimum(1.0, scores * rate(scores, scores.sum(), share * len(block)))
            return Forecast(chances, 1 / chances - 1)

        return at


def _leverage(family: Family, metric: Metric, block: Block) -> Floats:
    rows = block.observations(family)
    return metric.squares(rows.design, rows.weights)
