"""The chain of steps that the published methods share.

A problem and a `Sampler` go in. After a uniform pilot, a draw, a weighted fit and its checks, a
`Fit` comes out.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dsub.arrays import Floats
from dsub.core.aliasing import identify
from dsub.core.estimate import Estimate
from dsub.core.plausibility import require_squarable
from dsub.core.problem import Method, Problem, Settings
from dsub.core.sample import Sample
from dsub.core.sampled import conclude_sample, plain_estimate
from dsub.core.variance import with_variance
from dsub.engine.steps import Chain, Reads, Step, attempt, followed, side_by_side
from dsub.errors import DsubError, listing, plural
from dsub.families.base import Family
from dsub.formula.block import Block
from dsub.results.fit import Fit
from dsub.samplers.influence import Influence
from dsub.samplers.slopes import Metric
from dsub.sampling.draw import Draw, DrawSummary, Kind, equal
from dsub.sampling.reservoir import Subsample

# A poor pilot is doubled up to about this size.
_LARGEST_PILOT = 50_000
# A pilot with fewer rows than this for each term all but fits them exactly.
_LEAST_PER_TERM = 2
# The leverage from which a row lies outside a sample's span. See `Basis.leverage_metric`.
_OUTSIDE = 1e7


#: For each sampler and then for each size, a `Fit`. An error may stand for one, or for a list.
Outcomes = list[Any]


class Weighted(NamedTuple):
    subsample: Subsample
    #: (rows, k) the columns whose totals the weights match, if any.
    calibrated: Floats | None = None
    warnings: Sequence[str] = ()


class Forecast(NamedTuple):
    """A design's variance is Σ excessᵢ eᵢeᵢᵀ over the table. Each array has a row for each row.

    eᵢ is the row's gradient, less its regression on `columns` with the weights 1 / probability.
    """

    probabilities: Floats
    excess: Floats
    columns: Floats | None = None


class Sampler(Method):
    """A method whose estimate is the weighted fit of one subsample."""

    #: A `Target`, if the method minimises the error of Qθ.
    target: Any = None

    @property
    def needs_pilot(self) -> bool:
        return True

    @abstractmethod
    def plan(self, problem: Problem, pilot: Influence, sizes: Sequence[int]) -> Draw:
        """One draw from which a subsample of each of these sizes can be had."""

    @abstractmethod
    def weigh(self, pilot: Influence, draw: Draw, summary: DrawSummary, size: int) -> Weighted: ...

    @abstractmethod
    def forecast(
        self, problem: Problem, pilot: Influence, block: Block
    ) -> Callable[[int], Forecast]:
        """The design at any size, judged on the rows of a large uniform sample."""

    def unpiloted(self, problem: Problem, size: int) -> Draw:
        """The draw of a method that needs no pilot."""
        return uniform_draw(problem, size, "draw")

    def reads(self, settings: Settings) -> Reads:
        """The pilot, a larger one if it is poor, the draw, and a check if that is singular."""
        return Reads(scans=4 if self.needs_pilot else 2)

    def begin(self, problem: Problem) -> Chain[Fit]:
        size = problem.settings.n or max(10_000, 50 * len(problem.names))
        return followed(fit_each(problem, [self], [size]), _only)


def _only(result: Any) -> Fit:
    while isinstance(result, list):
        (result,) = result
    if isinstance(result, DsubError):
        raise result
    assert isinstance(result, Fit)
    return result


def uniform_draw(problem: Problem, size: int, stage: str, kind: Kind = "fixed") -> Draw:
    settings = problem.settings
    score = partial(_checked, settings.family)
    return Draw(problem.recipe, size, settings.seed, stage, score, kind)


def _checked(family: Family, block: Block) -> Floats:
    """Equal scores. A bad value is refused here, drawn or not, while its place is known."""
    block.observations(family)
    return equal(block)


def pilot_size(problem: Problem) -> int:
    return problem.settings.pilot or max(500, 20 * len(problem.names))


def fit_pilot(problem: Problem, subsample: Subsample, rows: int) -> Influence | None:
    """None if the rows are too few, or have no finite estimate."""
    if len(subsample.rows) < min(_LEAST_PER_TERM * len(problem.names), rows):
        return None
    block, family = Block(problem.recipe, subsample.rows), problem.settings.family
    sample = Sample(block.observations(family), family, subsample.weights, problem.settings.penalty)
    require_squarable(problem.recipe, subsample.rows, sample.observations)
    return Influence.of(block, sample, subsample, rows)


@dataclass(frozen=True)
class _Sampling:
    problem: Problem
    samplers: Sequence[Sampler]
    sizes: Sequence[int]
    passes: int = 0
    warnings: Sequence[str] = ()

    def after(self, summary: DrawSummary, *warnings: str) -> _Sampling:
        summary.tally.require_rows()
        problem = self.problem.without_empty_levels(summary.level_counts)
        noted = [*self.warnings, *warnings]
        return _Sampling(problem, self.samplers, self.sizes, self.passes + 1, noted)


def fit_each(
    problem: Problem, samplers: Sequence[Sampler], sizes: Sequence[int]
) -> Chain[Outcomes]:
    """A chain whose result holds, for each sampler, a `Fit` or a `DsubError` for each size.

    The samplers share a pilot, and the sizes a draw. All must need a pilot, or none.
    """
    progress = _Sampling(problem, samplers, sizes)
    if not samplers[0].needs_pilot:
        return _draw(progress, None, [s.unpiloted(problem, max(sizes)) for s in samplers])
    draw = uniform_draw(problem, pilot_size(problem), "pilot")
    return Step(draw, partial(_after_pilot, progress, draw))


def _after_pilot(progress: _Sampling, draw: Draw, summary: DrawSummary) -> Chain[Outcomes]:
    progress, rows = progress.after(summary), summary.tally.used
    problem, terms = progress.problem, len(progress.problem.names)
    if min(progress.sizes) >= rows:
        return _draw(
            progress, None, [uniform_draw(problem, rows, "draw") for _ in progress.samplers]
        )
    pilot = fit_pilot(problem, draw.finish(summary), rows)
    if pilot is not None and pilot.basis.free.all():
        return _planned(progress, pilot)
    larger = uniform_draw(problem, max(_LARGEST_PILOT, 4 * draw.size, 100 * terms), "pilot")
    return Step(larger, partial(_after_larger_pilot, progress, larger, draw.size))


def _after_larger_pilot(
    progress: _Sampling, draw: Draw, asked: int, summary: DrawSummary
) -> Chain[Outcomes]:
    """The smallest doubling of the pilot that determines all that the largest does."""
    problem, rows = progress.problem, summary.tally.used
    subsample = draw.finish(summary)
    if (largest := fit_pilot(problem, subsample, rows)) is None:
        raise undetermined(problem, subsample, rows, "pilot")
    size, pilot = asked, fit_pilot(problem, draw.finish(summary, asked), rows)
    is_small = asked < _LEAST_PER_TERM * len(problem.names)
    fault = "too small" if is_small else "separated" if pilot is None else "singular"
    while pilot is None or pilot.basis.rank < largest.basis.rank:
        size = min(2 * size, len(subsample.rows))
        pilot = fit_pilot(problem, draw.finish(summary, size), rows)
    warning = f"the pilot of {plural(asked, 'row')} was {fault}, so it was enlarged to {size:,}."
    return _planned(progress.after(summary, *[warning] * (size > asked)), pilot)


def _planned(progress: _Sampling, pilot: Influence) -> Chain[Outcomes]:
    draws = [attempt(s.plan, progress.problem, pilot, progress.sizes) for s in progress.samplers]
    return _draw(progress, pilot, draws)


def _draw(
    progress: _Sampling, pilot: Influence | None, draws: Sequence[Draw | DsubError]
) -> Chain[Outcomes]:
    chains = [
        Step(draw, partial(_after_draw, progress, sampler, pilot, draw))
        if isinstance(draw, Draw)
        else draw
        for sampler, draw in zip(progress.samplers, draws, strict=True)
    ]
    return side_by_side(chains)


def _after_draw(
    progress: _Sampling, sampler: Sampler, pilot: Influence | None, draw: Draw, summary: DrawSummary
) -> Chain[Outcomes]:
    progress, summary = progress.after(summary), summary.thinned()

    def fitted(size: int) -> Chain[Fit]:
        if pilot is None:
            return _estimate(progress, sampler.name, summary, Weighted(draw.finish(summary, size)))
        return _estimate(progress, sampler.name, summary, sampler.weigh(pilot, draw, summary, size))

    return side_by_side([attempt(fitted, size) for size in progress.sizes])


def _estimate(
    progress: _Sampling, name: str, summary: DrawSummary, weighted: Weighted
) -> Chain[Fit]:
    problem, subsample, rows = progress.problem, weighted.subsample, summary.tally.used
    sample = problem.sample(subsample.rows, subsample.weights)
    result = plain_estimate(sample, summary.tally.observations, problem.settings.robust)
    is_whole = len(subsample.rows) == rows and bool((subsample.weights == 1).all())
    if not is_whole:
        if len(subsample.rows) <= len(problem.names):
            raise undetermined(problem, subsample, rows, "subsample")
        result = with_variance(result, sample, subsample, weighted.calibrated)
    finish = partial(
        conclude_sample,
        problem,
        name,
        sample,
        result,
        summary.tally,
        subsample,
        warnings=[*progress.warnings, *weighted.warnings],
    )
    if is_whole or result.basis.free.all():
        return finish(passes=progress.passes)
    refusal = undetermined(problem, subsample, rows, "subsample", result)
    if identify(result, sample, problem).diverging.any():
        raise refusal
    # Terms that are collinear here may not be in the table. Only a scan can tell.
    span = result.basis.single()
    outside = partial(_rows_outside, Metric(span, span.leverage_metric()))
    check = Draw(problem.recipe, 1, 0, "check", sums={"outside": outside})
    return Step(check, partial(_after_check, partial(finish, passes=progress.passes + 1), refusal))


def _rows_outside(span: Metric, block: Block) -> Floats:
    return np.array([np.sum(~(span.squares(block.design, equal(block)) < _OUTSIDE))], float)


def _after_check(finish: Callable[[], Fit], refusal: DsubError, summary: DrawSummary) -> Fit:
    if summary.sums["outside"].any():
        raise refusal
    return finish()


def undetermined(
    problem: Problem, subsample: Subsample, rows: int, what: str, result: Estimate | None = None
) -> DsubError:
    """The error for a pilot or a subsample that cannot determine the terms."""
    names, size = problem.names, len(subsample.rows)
    cause = f"is too small for {plural(len(names), 'term')}"
    if size > len(names):
        sample = problem.sample(subsample.rows, subsample.weights)
        result = result or plain_estimate(sample, rows, robust=False)
        identified = identify(result, sample, problem)
        terms = listing(f'"{names[k]}"' for k in np.flatnonzero(~identified.estimable))
        fault = "separated" if identified.diverging.any() else "singular"
        cause = f"is {fault}, so it cannot determine {terms}" if terms else "has no finite estimate"
    flag = "pilot= (--pilot)" if what == "pilot" else "n= (--n)"
    advice = f"The table's {rows:,} rows may not share this fault. Raise {flag}, or use"
    return DsubError(
        f"the {what} of {plural(size, 'row')} {cause}.\n"
        f'{advice if size < rows else "It holds every row. Use"} method "auto", which seeks out '
        "rare rows and reports what the table itself cannot determine."
    )
