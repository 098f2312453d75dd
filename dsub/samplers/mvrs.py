"""Wang, Wang and Hu, "Maximum-variance-reduction stratification for improved subsampling"."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from dsub.arrays import Floats
from dsub.core.problem import Problem
from dsub.errors import DsubError
from dsub.formula.block import Block
from dsub.model_options import whole_number
from dsub.samplers.influence import Influence, Leading
from dsub.samplers.program import Forecast, Sampler, Weighted
from dsub.samplers.scored import Scored
from dsub.samplers.target import matrix_of
from dsub.sampling.draw import Draw, DrawSummary
from dsub.sampling.strata import Cells, Strata

STRATA = 30


@dataclass(frozen=True)
class Mvrs(Sampler):
    """Draws with replacement in strata of the influence function's leading direction.

    Parameters
    ----------
    base
        The sampler to stratify: a `Scored`, or the name of its score.
    strata
        How many, each with about as many rows; or "n" for one draw a stratum.

    Examples
    --------
    >>> import dsub, numpy as np, pandas as pd
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    >>> table = pd.DataFrame({"x": x, "y": 1 + 2 * x + noise})
    >>> from dsub.methods import Mvrs
    >>> fit = dsub.fit("y ~ x", table, method=Mvrs("uniform", strata=10), n=2_000).compute()
    >>> fit.params.round().to_dict()
    {'Intercept': 1.0, 'x': 2.0}
    """

    base: Scored | str = "opt-a"
    _: KW_ONLY
    strata: int | Literal["n"] = STRATA

    def __post_init__(self) -> None:
        base = self._base
        if base.draw not in (None, "replacement"):
            raise DsubError(
                f'MVRS draws with replacement, so its base cannot have draw="{base.draw}". '
                'For Poisson draws in strata use method "mvrs-elw".'
            )
        if self.strata != "n":
            object.__setattr__(self, "strata", whole_number("strata", self.strata))
        suffix = {"uniform": "u", "opt-a": "o"}.get(base.score, base.score)
        object.__setattr__(self, "target", base.target)
        object.__setattr__(self, "name", f"{'opt' * (self.strata == 'n')}mvrs-{suffix}")

    @property
    def _base(self) -> Scored:
        return self.base if isinstance(self.base, Scored) else Scored(self.base)

    def _wanted(self, size: int) -> int:
        return size if self.strata == "n" else min(self.strata, size)

    def _least(self, size: int) -> int:
        """The fewest draws in a stratum: two show its variance, and tiny strata cost memory."""
        wanted = self._wanted(size)
        return 1 if 2 * wanted > size else max(2, size // (8 * wanted))

    def _leading(self, problem: Problem, pilot: Influence) -> Leading:
        return pilot.leading(matrix_of(self.target, problem))

    def plan(self, problem: Problem, pilot: Influence, sizes: Sequence[int]) -> Draw:
        # The strata are not known during the scan, so it holds enough rows to fill the smallest.
        room = max(int(n * (1 + 4 / math.sqrt(m := self._least(n)) + 9 / m)) for n in sizes)
        score, leading = self._base.scorer(problem, pilot), self._leading(problem, pilot)
        bits = min(max(8, int(self._wanted(max(sizes))).bit_length()), 13)
        return Draw(
            problem.recipe,
            room,
            problem.settings.seed,
            "draw",
            score,
            "replacement",
            pilot.least_mass(score, room),
            grids=(Cells(leading, leading.scale, bits),),
        )

    def weigh(self, pilot: Influence, draw: Draw, summary: DrawSummary, size: int) -> Weighted:
        met = summary.reservoir.entries["cell"]
        strata = Strata.join(summary.cells[0], self._wanted(size), size, self._least(size), met)
        return Weighted(draw.stratified(summary, strata.of(met), strata.masses, strata.sizes))

    def forecast(
        self, problem: Problem, pilot: Influence, block: Block
    ) -> Callable[[int], Forecast]:
        scores = self._base.scorer(problem, pilot)(block)
        strata = indicators(self._leading(problem, pilot), block, scores)

        def at(size: int) -> Forecast:
            expected = size / pilot.rows * scores / scores.mean()
            # Beyond 50 strata there is little more to gain, and the rows in hand cannot show it.
            wanted = min(self._wanted(size), 50)
            return Forecast(expected, 1 / expected, strata(wanted, size, 1) * expected[:, None])

        return at


def indicators(leading: Leading, block: Block, scores: Floats) -> Callable[[int, int, int], Floats]:
    """Given `Strata.join`'s wanted, size and least: (rows, strata) which each row is in."""
    grid = Cells(leading, leading.scale)
    cells = grid.add(totals := grid.zero(), block, scores)

    def joined(wanted: int, size: int, least: int) -> Floats:
        strata = Strata.join(totals, wanted, size, least, cells)
        return np.eye(len(strata.rows))[strata.of(cells)]

    return joined
