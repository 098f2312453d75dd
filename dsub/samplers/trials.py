"""The steps of `dsub.compare`: methods, sizes and seeds go in, and a `Comparison` comes out.

The full-data fit comes first. The repeats then run in waves, each of which shares its scans.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

from dsub.core.problem import Method, Problem, Settings
from dsub.engine.steps import Chain, Reads, attempt, followed, side_by_side
from dsub.errors import DsubError
from dsub.formula.survey import Survey
from dsub.results.comparison import Comparison, Run
from dsub.results.fit import Fit
from dsub.samplers.program import Sampler, fit_each, pilot_size
from dsub.structures.dense.plan import Auto

# The repeats of one wave share their scans, and hold about this many rows between them.
_ROWS_IN_WAVE = 2_000_000
# A method holds about this many rows for each that it keeps.
_HELD = 4
_REFERENCE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Comparing:
    #: By the label that each has in the result.
    methods: Mapping[str, Method]
    sizes: tuple[int, ...]
    repeats: int
    settings: Settings

    def reads(self) -> Reads:
        """The reference fit, and then for each wave as many passes as its longest method takes."""
        reference = Auto().reads(self.settings)
        each = [method.reads(self.settings) for method in self.methods.values()]
        wave = max(reads.glimpses for reads in each) + max(reads.scans for reads in each)
        return Reads(glimpses=reference.glimpses, scans=reference.scans + wave * len(self._waves()))

    def begin(self, survey: Survey, parts: int) -> Chain[Comparison]:
        problem = Problem.of(survey, self.settings, parts)
        settings = replace(self.settings, pilot=None, tolerance=_REFERENCE_TOLERANCE)
        reference = Auto().begin(replace(problem, settings=settings))
        return followed(reference, partial(self._after_reference, problem))

    def _waves(self) -> list[range]:
        held = _HELD * len(self.methods) * (max(self.sizes) + (self.settings.pilot or 0))
        width = max(1, _ROWS_IN_WAVE // held)
        seeds = range(self.settings.seed, self.settings.seed + self.repeats)
        return [seeds[start : start + width] for start in range(0, self.repeats, width)]

    def _after_reference(self, problem: Problem, reference: Fit) -> Chain[Comparison]:
        if not reference.converged:
            raise DsubError(f"there is no full-data fit to compare with: {reference.warnings[0]}")
        if max(self.sizes) >= reference.nobs:
            raise DsubError(
                f"n is {max(self.sizes):,}, but the table has only {reference.nobs:,} usable rows, "
                "so every method would give the full-data fit. Give smaller sizes."
            )
        return self._wave(problem, Fit(reference._record), self._waves(), [], [])

    def _wave(
        self, problem: Problem, reference: Fit, waves: list[range], runs: list[Run], new: list[Any]
    ) -> Chain[Comparison]:
        runs = [*runs, *(run for of_chain in new for run in of_chain)]
        if not waves:
            return Comparison.of(reference, runs, list(self.methods), self.settings.pilot)
        chains = [chain for seed in waves[0] for chain in self._chains(problem, seed)]
        then = partial(self._wave, problem, reference, waves[1:], runs)
        return followed(side_by_side(chains), then)

    def _chains(self, problem: Problem, seed: int) -> Iterator[Chain[list[Run]]]:
        settings = replace(self.settings, seed=seed)

        def as_runs(chain: Chain[Any], labels: list[str], sizes: list[int]) -> Chain[list[Run]]:
            return followed(side_by_side([chain]), partial(_runs, labels, sizes, seed))

        # Samplers share a chain if they have one pilot, and draw as many rows after it.
        shared: dict[tuple[bool, int], tuple[dict[str, Sampler], dict[int, None]]] = {}
        for (label, method), size in product(self.methods.items(), self.sizes):
            spent = self._spent_on_pilot(problem, method, size)
            if isinstance(method, Sampler):
                samplers, sizes = shared.setdefault((method.needs_pilot, spent), ({}, {}))
                samplers[label], sizes[size] = method, None
            else:
                sized = replace(settings, n=size - spent, pilot=spent or settings.pilot)
                yield as_runs(
                    attempt(method.begin, replace(problem, settings=sized)), [label], [size]
                )
        for (_, spent), (samplers, sizes) in shared.items():
            piloted = replace(problem, settings=replace(settings, pilot=spent or settings.pilot))
            chain = fit_each(piloted, [*samplers.values()], [size - spent for size in sizes])
            yield as_runs(chain, list(samplers), list(sizes))

    def _spent_on_pilot(self, problem: Problem, method: Method, size: int) -> int:
        """How many of `size` rows go to a pilot that is fitted too. A given pilot comes on top."""
        if not method.fits_pilot(self.settings.family) or self.settings.pilot:
            return 0
        return min(pilot_size(problem), (size + 1) // 2)


def _runs(labels: list[str], sizes: list[int], seed: int, results: list[Any]) -> list[Run]:
    """The result is nested by label and size, but one error may stand for a whole branch."""

    def branch(result: Any, number: int) -> Any:
        return result[number] if isinstance(result, list) else result

    return [
        Run.of(label, size, seed, branch(branch(results[0], i), j))
        for i, label in enumerate(labels)
        for j, size in enumerate(sizes)
    ]
