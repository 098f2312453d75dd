"""Capture-recapture sampling with empirical likelihood weights, alone or in MVRS's strata.

Fan, Liu, Liu and Qin, "Nearly optimal capture-recapture sampling and empirical likelihood
weighting estimation for M-estimation with big data".
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.core.problem import Problem
from dsub.errors import DsubError, one_of
from dsub.families.base import Family
from dsub.formula.block import Block
from dsub.model_options import whole_number
from dsub.samplers.empirical import calibrated_weights, fallback_weights
from dsub.samplers.influence import Influence, Leading, Length
from dsub.samplers.mvrs import indicators
from dsub.samplers.program import Forecast, Sampler, Weighted
from dsub.samplers.recapture import Auxiliaries, Capture, Unexplained, union
from dsub.samplers.slopes import Slopes
from dsub.samplers.target import Target, matrix_of
from dsub.sampling.draw import Draw, DrawSummary, Score
from dsub.sampling.reservoir import Subsample
from dsub.sampling.strata import Cells, Strata

# Each constraint costs about one row of the sample, so a stratum must expect many.
_LEAST_IN_STRATUM = 50
# Scores average 1, and the bend in the plan lies at about pilot / n.
_SCALE_OF_SCORES = 1 / 16

_FALLBACK = (
    "no positive weights make the subsample match the table's known means (they lie outside its "
    "convex hull), so the weights match only the number of rows, as in the ELW paper's fall-back. "
    "Raise n= (--n), or use fewer auxiliary variables."
)


@dataclass(frozen=True)
class Elw(Sampler):
    """The pilot and a Poisson sample of n more rows, with empirical likelihood weights.

    Parameters
    ----------
    auxiliary
        Columns or expressions whose means over the table the weights must match. The scan finds the
        means; or give a mapping from each to its mean, None where unknown.
    response
        Match the response's mean too, as "elwai" does.
    pilot_score
        Match the mean gradient at the pilot's estimate too.
    strata
        Match the shares of up to so many strata of MVRS too, as "mvrs-elw" does.
    criterion
        "A" minimises the error of θ; "L" that of the Hessian times θ.
    target
        With "A", minimise the error of Qθ. It is given as for `Scored`.

    Examples
    --------
    >>> import dsub, numpy as np, pandas as pd
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    >>> table = pd.DataFrame({"x": x, "y": 1 + 2 * x + noise})
    >>> from dsub.methods import Elw
    >>> fit = dsub.fit("y ~ x", table, method=Elw(["x"], response=True), n=2_000).compute()
    >>> fit.params.round().to_dict()
    {'Intercept': 1.0, 'x': 2.0}
    """

    auxiliary: Sequence[str] | Mapping[str, float | None] = ()
    _: KW_ONLY
    response: bool = False
    pilot_score: bool = False
    strata: int | None = None
    criterion: Literal["A", "L"] = "A"
    target: Any = None

    def __post_init__(self) -> None:
        one_of("criterion", self.criterion, ("A", "L"))
        if self.target is not None and self.criterion != "A":
            raise DsubError('a target needs the criterion "A".')
        if self.strata is not None:
            object.__setattr__(self, "strata", whole_number("strata", self.strata))
        object.__setattr__(self, "auxiliary", _means_of(self.auxiliary))
        object.__setattr__(self, "target", Target.of(self.target))
        is_informed = self.auxiliary or self.response or self.pilot_score
        name = "mvrs-elw" if self.strata else "elwai" if is_informed else "elw"
        object.__setattr__(self, "name", name)

    def fits_pilot(self, family: Family) -> bool:
        return True

    def roles(self) -> dict[str, str]:
        return {f"auxiliary {number + 1}": text for number, text in enumerate(self.auxiliary)}

    def _known(self, problem: Problem, pilot: Influence) -> _Known:
        model = problem.recipe.model
        by_text = {text: model.roles[role] for role, text in model.specification.roles.items()}
        expressions = (*(by_text[text] for text in self.auxiliary), *[None] * bool(self.response))
        auxiliaries = Auxiliaries(problem.settings.family, expressions, np.zeros(len(expressions)))
        leading = pilot.leading(matrix_of(self.target, problem)) if self.strata else None
        return _Known(
            auxiliaries.centred_in(pilot.block), leading, pilot.slopes if self.pilot_score else None
        )

    def _scorer(self, problem: Problem, pilot: Influence, known: _Known) -> Score:
        metric = pilot.metric(self.criterion, matrix_of(self.target, problem))
        length = Length(pilot.slopes, metric)
        # The pilot's score would explain all of the influence, and leave nothing to plan by.
        if not known.auxiliaries.expressions or self.pilot_score:
            return pilot.scaled(length, 0.0)
        return pilot.scaled(Unexplained.of(pilot, length, known.auxiliaries), 0.0)

    def plan(self, problem: Problem, pilot: Influence, sizes: Sequence[int]) -> Draw:
        known = self._known(problem, pilot)
        score, size = self._scorer(problem, pilot, known), max(sizes) + len(pilot.block)
        strata = [Cells(known.leading, known.leading.scale)] if known.leading else []
        return Draw(
            problem.recipe,
            size,
            problem.settings.seed,
            "draw",
            score,
            "poisson",
            pilot.least_mass(score, size),
            grids=(*strata, Cells(score, _SCALE_OF_SCORES)),
            sums={"known": known},
        )

    def weigh(self, pilot: Influence, draw: Draw, summary: DrawSummary, size: int) -> Weighted:
        if len(pilot.block) == pilot.rows:
            return Weighted(pilot.subsample)
        held, known = summary.reservoir, draw.sums["known"]
        assert isinstance(known, _Known)
        capture = _capture(
            pilot, size, draw.grids[-1], summary.cells[-1], held.entries["score"], held.limits[0]
        )
        rows = union(pilot.subsample.rows, held.rows(capture.recaptured(held)))
        block = Block(draw.recipe, rows)
        scores = draw.score(block)
        probabilities = capture.probabilities(scores)

        strata, counts = self._stratify(draw, summary, block, scores, size)
        values = known.columns(block)
        totals, warnings = self._totals(known, values, summary.sums["known"], pilot.rows)
        columns = np.c_[np.eye(len(counts))[strata], probabilities, values]
        weights = calibrated_weights(probabilities, columns, np.r_[counts, capture.total, totals])
        if weights is None:
            weights, columns = fallback_weights(probabilities, pilot.rows), np.ones((len(rows), 1))
            warnings.append(_FALLBACK)
        return Weighted(Subsample(rows, strata, probabilities, weights), columns, warnings)

    def _stratify(
        self, draw: Draw, summary: DrawSummary, block: Block, scores: Floats, size: int
    ) -> tuple[Ints, Floats]:
        """The stratum of each row of the block, and the table's number of rows in each stratum."""
        if not self.strata:
            return np.zeros(len(block), int), np.array([float(summary.tally.used)])
        cells = draw.grids[0].add(draw.grids[0].zero(), block, scores)
        joined = Strata.join(summary.cells[0], self.strata, size, _LEAST_IN_STRATUM, cells)
        return joined.of(cells), joined.rows

    def _totals(
        self, known: _Known, values: Floats, sums: Floats, rows: int
    ) -> tuple[Floats, list[str]]:
        """The scan's sums, with the means that the user gave in their place."""
        assert isinstance(self.auxiliary, Mapping)
        totals, warnings = sums.copy(), []
        for k, (text, mean) in enumerate(self.auxiliary.items()):
            if mean is None:
                continue
            totals[k] = rows * (mean - known.auxiliaries.centre[k])
            # Further than this, the difference is not small beside the subsample's error.
            if abs(totals[k] - sums[k]) / rows > 0.2 * values[:, k].std() / math.sqrt(len(values)):
                true = known.auxiliaries.centre[k] + sums[k] / rows
                warnings.append(
                    f'the mean given for "{text}" is {mean:g}, but in the rows used it is '
                    f"{true:g}. The fit follows the mean given, and so leaves the full-data fit by "
                    "more than its subsampling error says."
                )
        return totals, warnings

    def forecast(
        self, problem: Problem, pilot: Influence, block: Block
    ) -> Callable[[int], Forecast]:
        known = self._known(problem, pilot)
        score = self._scorer(problem, pilot, known)
        scores, values, grid = score(block), known.columns(block), Cells(score, _SCALE_OF_SCORES)
        grid.add(cells := grid.zero(), block, scores)
        strata = indicators(known.leading, block, scores) if known.leading else None

        def at(size: int) -> Forecast:
            chances = _capture(pilot, size, grid, cells, scores, np.inf).probabilities(scores)
            shares = (
                strata(self.strata or 1, size, _LEAST_IN_STRATUM) if strata else np.ones(len(block))
            )
            return Forecast(chances, 1 / chances - 1, np.c_[shares, chances, values])

        return at


@dataclass(frozen=True)
class _Known:
    """The variables whose totals the scan finds. Calling it on a block gives the block's."""

    auxiliaries: Auxiliaries
    leading: Leading | None
    #: Set if the gradient at the pilot's estimate is among them.
    slopes: Slopes | None

    def __call__(self, block: Block) -> Floats:
        totals = [self.auxiliaries(block).sum(axis=1)]
        if self.slopes is not None:
            totals.append(self.slopes.total(block)[self.slopes.basis.free])
        elif self.leading is not None:
            totals.append(self.leading(block).sum(keepdims=True))
        return np.concatenate(totals)

    def columns(self, block: Block) -> Floats:
        """(rows, variables)"""
        columns = [self.auxiliaries(block).T]
        if self.slopes is not None:
            columns.append(np.vstack(list(self.slopes.each(block)))[:, self.slopes.basis.free])
        elif self.leading is not None:
            columns.append(self.leading(block)[:, None])
        return np.hstack(columns)


def _capture(
    pilot: Influence, size: int, grid: Cells, cells: Floats, largest: Floats, most: float
) -> Capture:
    first, second = len(pilot.block) / pilot.rows, size / pilot.rows
    return Capture.solve(
        first, second, cells[len(cells) // 2 :], grid.positive_edges(), largest, most
    )


def _means_of(given: Any) -> dict[str, float | None]:
    given = [given] if isinstance(given, str) else given
    pairs = list(given.items()) if isinstance(given, Mapping) else None
    if isinstance(given, list | tuple):
        pairs = [(text, None) for text in given]
    if pairs is None or not all(
        isinstance(text, str)
        and (mean is None or (isinstance(mean, numbers.Real) and math.isfinite(mean)))
        for text, mean in pairs
    ):
        raise DsubError(
            'auxiliary must list columns or expressions, as ["age", "log(income)"] does, or map '
            f'them to their means, as {{"age": 41.2}} does. It is {given!r}.'
        )
    return dict(pairs)
