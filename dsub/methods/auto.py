"""The default method: scan, estimate, and scan again until the error bound meets the tolerance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dsub.arrays import Floats
from dsub.errors import DsubError, plural
from dsub.estimation.correction import Estimate, estimate
from dsub.estimation.forecast import forecast
from dsub.estimation.sample import PlainFit, Sample, plain_fit
from dsub.methods import budget
from dsub.methods.base import Method, Problem, Settings
from dsub.methods.clustering import clustered
from dsub.methods.conclusion import conclude, plain_estimate
from dsub.methods.lockstep import idle
from dsub.passes import Round, Step
from dsub.results.fit import Fit
from dsub.sampling.keys import generator
from dsub.sampling.pilot import GLIMPSES, Glimpsed, Pilot
from dsub.sampling.reservoir import Drawn, Reservoir
from dsub.sampling.scan import Rehearsal, Scan, Scanned

# Beyond this move of a linear predictor the estimated variance is no longer to be trusted.
# It is below 1, which is the least that a separated row moves.
_LONG_MOVE = 0.9
# From an estimate with a bound below this, the next scan has next to nothing left to estimate.
_NEAR = 5.0


@dataclass(frozen=True)
class Auto(Method):
    name = "auto"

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
    step = _scan(problem, fit.sample, _warm(problem, fit.sample, fit.coefficients), size, passes)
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
    found = _corrected(glimpsed, scan, scanned, reservoir)
    if found is None:
        plain = plain_fit(sample)
        return _scan(problem, plain.sample, plain.coefficients, budget.usual(problem, rows), 0)
    bound = forecast(found, glimpsed, share, generator(scan.seed, "forecast"))
    size = budget.foreseen(problem, rows, bound, len(sample.expansion))
    return _scan(problem, replace(sample, family=found.family), found.coefficients, size, 0)


def _corrected(
    sample: Sample, scan: Scan, scanned: Scanned, reservoir: Reservoir
) -> Estimate | None:
    """The estimate from the scan's sums; None if it started too far away for them to help."""
    found = estimate(
        replace(sample, family=scan.family),
        scan.coefficients,
        scanned.tally.used,
        scan.robust,
        scan.totals(scanned, reservoir),
    )
    return found if found is not None and found.improved else None


def _hides_separation(sample: Sample, found: Estimate) -> bool:
    """Only a scan from far out can confirm one."""
    return bool(
        sample.family.at_limit(sample.observations.response).any()
        and found.moves.max() > _LONG_MOVE
        and plain_fit(sample).rank < found.basis.rank
    )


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


def _scan(
    problem: Problem,
    sample: Sample,
    coefficients: Floats,
    size: int,
    passes: int,
    refinements: int = 0,
) -> Step:
    """`size` is the subsample's, unless the user gave one."""
    settings = problem.settings
    scan = Scan.planned(
        problem.recipe,
        sample,
        coefficients,
        size=settings.n or size,
        wild_size=settings.n or budget.usual(problem, sample.expansion.sum()),
        robust=settings.robust,
        seed=settings.seed,
        stage=f"scan {passes + 1}",
        refinements=refinements,
    )
    return Step(scan, partial(_after_scan, problem, scan, passes + 1, refinements))


def _after_scan(
    problem: Problem, scan: Scan, passes: int, refinements: int, scanned: Scanned
) -> Step | Fit:
    settings, tally = problem.settings, scanned.tally
    tally.require_rows()
    reservoir = scanned.reservoir.thinned()
    if not len(reservoir.entries):
        raise DsubError("the subsample came out empty. Raise n= (--n), or leave it out.")
    whole = len(reservoir.entries) == tally.used
    probabilities = np.ones(tally.used) if whole else reservoir.probabilities()
    narrowed = problem.without_empty_levels(scanned.level_counts)
    drawn = Drawn(reservoir.rows(), reservoir.entries["stratum"], probabilities, 1 / probabilities)
    sample = narrowed.sample(drawn.rows, drawn.weights)

    size, found, doubt = budget.usual(problem, tally.used), None, ""
    if not whole and narrowed is problem:
        found = _corrected(sample, scan, scanned, reservoir)
    if found is not None and _hides_separation(sample, found):
        found = None
    if found is None:
        doubt = "" if whole else "the last scan started too far from the answer"
        if not whole and passes < settings.max_passes:
            plain = plain_fit(sample)
            return _scan(narrowed, plain.sample, plain.coefficients, size, passes)
        found = plain_estimate(sample, tally.used, settings.robust)
    else:
        doubt = _doubt(settings, sample, found, scan, scanned)
        if passes < settings.max_passes and (doubt or found.bound() > settings.tolerance):
            if passes == 1 and found.representative and found.bound() < _NEAR:
                size = budget.least(problem, tally.used)
            tuned = replace(sample, family=found.family)
            return _scan(problem, tuned, found.coefficients, size, passes, refinements + 1)

    if found.bound() > settings.tolerance:
        doubt = f"its error bound is {found.bound():.2g} standard errors"
    failure = (
        f"the fit did not reach the tolerance of {settings.tolerance:g} in "
        f"{plural(passes, 'pass')}: {doubt}. Raise n= (--n) or max_passes= (--max-passes)."
    )
    fit = conclude(
        narrowed,
        Auto.name,
        sample,
        found,
        tally,
        drawn,
        passes=passes,
        failures=[failure] if doubt else [],
    )
    return (
        clustered(narrowed, fit, sample, found) if "cluster" in problem.recipe.model.roles else fit
    )


def _doubt(
    settings: Settings, sample: Sample, found: Estimate, scan: Scan, scanned: Scanned
) -> str:
    """Why the estimate needs another scan whatever its bound says, or ""."""
    if not found.converged or not found.representative:
        return "the subsample misses part of the table's information"
    if settings.family.quadratic:
        # The deviance is what is left of a larger sum, and must keep its digits.
        rounding = 1e-24 * (sample.weights @ sample.observations.response**2)
        cancelled = 2 * scanned.scalars["loss"] > 1e4 * found.deviance + rounding
        if cancelled:
            return "the last scan started too far from the answer"
    elif found.moves[sample.expansion > 1].max(initial=0.0) > _LONG_MOVE:
        return "the last step was too long for its error to be measured"
    before, after = scan.family.extras(), found.family.extras()
    # The sums have no term for a change in these, so the deviance would carry the sample's noise.
    if any(
        abs(after[name] / before[name] - 1) > 10 / np.sqrt(scanned.tally.used) for name in after
    ):
        return f"its {' and '.join(after)} has not settled"
    # A kernel estimate of a density is itself rougher than 2%.
    allowed = max(0.02 if settings.family.quantile is None else 0.1, 0.2 * settings.tolerance)
    if 3 * found.error_of_errors > allowed:
        return f"its standard errors are not yet within {allowed:.0%}"
    return ""
