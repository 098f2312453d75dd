"""The default method, up to its first scan: the pilot, and the rehearsal."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dsub.arrays import Floats
from dsub.errors import DsubError
from dsub.estimation.forecast import forecast
from dsub.estimation.sample import PlainFit, Sample, plain_fit
from dsub.methods import budget
from dsub.methods.base import Method, Problem, Settings
from dsub.methods.lockstep import idle
from dsub.methods.rescanning import NAME, corrected, scan_from
from dsub.passes import Round, Step
from dsub.sampling.keys import generator
from dsub.sampling.pilot import GLIMPSES, Glimpsed, Pilot
from dsub.sampling.scan import Rehearsal, Scan, Scanned


@dataclass(frozen=True)
class Auto(Method):
    name = NAME

    def rounds(self, settings: Settings) -> list[Round]:
        scans = [Round(f"scan-{number + 1}") for number in range(settings.max_passes)]
        return [Round("pilot", GLIMPSES), Round("rehearsal", GLIMPSES), *scans]

    def begin(self, problem: Problem) -> Step:
        settings, recipe = problem.settings, problem.recipe
        rarity = {}
        for text in recipe.levels.keys() - _binary_response(problem):
            counts = _level_counts(problem, text)
            rarity[text] = counts.mean() / np.maximum(counts, 1)
        size = partial(_pilot_size, problem, budget.least)
        rarity = dict(sorted(rarity.items()))
        pilot = Pilot(recipe, settings.family, settings.seed, rarity, size, problem.parts)
        return Step(pilot, partial(_after_pilot, problem, pilot))


def _pilot_size(problem: Problem, default: Callable[[Problem, float], int], rows: float) -> int:
    return problem.settings.pilot or default(problem, rows)


def _binary_response(problem: Problem) -> set[str]:
    """The pilot's strata see to its rarer label."""
    response = problem.recipe.model.formula.response
    return {response.text} if response and problem.settings.family.binary else set()


def _level_counts(problem: Problem, text: str) -> Floats:
    levels = problem.recipe.levels[text]
    counts = np.zeros(len(levels) + 1)  # the last takes levels that the user did not list
    for level, count in problem.level_counts[text].items():
        counts[levels.place(level)] += count
    return counts[:-1]


def _after_pilot(problem: Problem, pilot: Pilot, seen: Glimpsed) -> Step:
    passes = int(pilot.table_rows is not None)
    reservoir = pilot.finish(seen)
    if passes or (problem.parts <= GLIMPSES and seen.tally.read == seen.table_rows):
        seen.tally.require_rows()
    elif not seen.tally.used or (_is_blind(problem, seen) and problem.settings.max_passes > 1):
        if problem.settings.max_passes == 1:
            raise DsubError(
                "the places that the pilot looked at hold no usable row. "
                "Allow it to search the table: raise max_passes= (--max-passes)."
            )
        usual = partial(_pilot_size, problem, budget.usual)
        whole = replace(pilot, size=usual, table_rows=seen.table_rows)
        return idle(Step(whole, partial(_after_pilot, problem, whole)))
    share = seen.tally.read / max(seen.table_rows, seen.tally.read)
    sample = problem.sample(reservoir.rows(), 1 / (share * reservoir.probabilities()))
    fit, rows = plain_fit(sample), sample.expansion.sum()
    quadratic = problem.settings.family.quadratic  # then any start is as good as the answer
    if (
        not (passes or quadratic)
        and budget.is_frugal(problem, seen.table_rows)
        and seen.tally.used > 2 * len(sample.expansion)
    ):
        return _rehearse(problem, fit, share, budget.least(problem, seen.table_rows))
    size = (budget.least if quadratic else budget.usual)(problem, rows)
    step = scan_from(
        problem, fit.sample, _warm(problem, fit.sample, fit.coefficients), size, passes
    )
    return step if passes else idle(step)


def _rehearse(problem: Problem, piloted: PlainFit, share: float, size: int) -> Step:
    """Fit all the rows that were glimpsed, a `share` of the table, as if they were the table."""
    scan = Rehearsal.planned(
        problem.recipe,
        piloted.sample.scaled(share),
        piloted.coefficients,
        size=size,
        wild_size=size,
        robust=False,
        seed=problem.settings.seed,
        stage="rehearsal",
    )
    return Step(scan, partial(_after_rehearsal, problem, scan, share))


def _after_rehearsal(problem: Problem, scan: Scan, share: float, scanned: Scanned) -> Step:
    reservoir, rows = scanned.reservoir.thinned(), scanned.tally.used / share
    sample = problem.sample(reservoir.rows(), 1 / (share * reservoir.probabilities()))
    glimpsed = sample.scaled(share)
    found = corrected(glimpsed, scan, scanned, reservoir)
    if found is None:
        plain = plain_fit(sample)
        return scan_from(problem, plain.sample, plain.coefficients, budget.usual(problem, rows), 0)
    bound = forecast(found, glimpsed, share, generator(scan.seed, "forecast"))
    size = budget.foreseen(problem, rows, bound, len(sample.expansion))
    return scan_from(problem, replace(sample, family=found.family), found.coefficients, size, 0)


def _warm(problem: Problem, sample: Sample, piloted: Floats) -> Floats:
    """The earlier fit's estimates where it has them, unless the pilot shows them to be far off."""
    if (start := problem.settings.start) is None:
        return piloted
    earlier = np.array([start.get(name, np.nan) for name in problem.names])[problem.places]
    warm = np.where(np.isnan(earlier), piloted, earlier)
    there, here = (sample.at(coefficients)[1] for coefficients in (warm, piloted))
    # Even at the full-data fit the pilot's loss is higher, by half a unit a term on its own scale.
    scale = sample.unit(here) * np.average(sample.expansion, weights=sample.expansion)
    return warm if sample.weights @ (there.loss - here.loss) < (len(warm) + 10) * scale else piloted


def _is_blind(problem: Problem, seen: Glimpsed) -> bool:
    """Whether the glimpses missed so much that a pilot of all rows is the quicker way."""
    recipe, family = problem.recipe, problem.settings.family
    counts, size = seen.reservoir.counts(), _pilot_size(problem, budget.usual, seen.table_rows)
    if counts.sum() < min(size // 4, 10 * len(recipe.names)):
        return True
    if not counts[1]:
        return True
    if (
        family.binary
        and not counts[0]
        and problem.sample(seen.reservoir.rows(), np.ones(counts.sum())).observations.response.min()
        == 1
    ):
        return True
    codes = recipe.codes(seen.reservoir.rows())
    unseen = (np.delete(_level_counts(problem, text), codes[text]).sum() for text in codes)
    return bool(max(unseen, default=0) > size // 2)
