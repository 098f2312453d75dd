"""OSUMC: a sample chosen without its responses, and its weighted fit.

Zhang, Ning and Ruppert, "Optimal sampling for generalized linear models under measurement
constraints". The scans leave the response out. It is fetched for the chosen rows alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats, Ints
from dsub.data.columns import normalise
from dsub.errors import DsubError, plural
from dsub.estimation.correction import Estimate
from dsub.estimation.matrix import inverse
from dsub.estimation.sample import Sample, plain_fit
from dsub.estimation.variance import leverages
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Rows, Tally
from dsub.methods.base import Method, Problem, Settings
from dsub.methods.conclusion import conclude, plain_estimate
from dsub.passes import Round, Step
from dsub.results.fit import Fit
from dsub.sampling.block import Block, Together
from dsub.sampling.draw import Draw
from dsub.sampling.gradients import Gradients
from dsub.sampling.reservoir import Drawn
from dsub.selection import samples
from dsub.selection.fetch import Fetch
from dsub.selection.layout import Mapper
from dsub.selection.overview import OVERVIEW_ROUNDS, Overview, overview, require_covariates
from dsub.selection.plan import Earlier, Picked, Plan
from dsub.selection.points import Local, needs_coefficients

# A pilot's responses are drawn towards their mean as if by so many rows for each term.
_PRIOR_ROWS = 0.25


@dataclass(frozen=True)
class Osumc(Method):
    """`n` distinct rows, after a uniform pilot if the family needs one. Both are fitted."""

    name = "osumc"

    def rounds(self, settings: Settings) -> list[Round]:
        pilot = [Round("pilot"), Round("pilot-responses")] * needs_coefficients(settings.family)
        return [*pilot, *OVERVIEW_ROUNDS, Round("draw"), Round("responses")]

    def begin(self, problem: Problem) -> Step:
        settings, blind = problem.settings, _blind(problem)
        require_covariates(blind.recipe)
        if not needs_coefficients(settings.family):
            return _survey(problem, None, 0.0)
        size = settings.pilot or max(500, 20 * len(problem.recipe.names))
        draw = Draw(blind.recipe, size, settings.seed, "pilot")
        return Step(Together([Mapper(draw.request), draw]), partial(_after_pilot, problem, draw))


def _blind(problem: Problem) -> Problem:
    recipe, model = problem.recipe, problem.recipe.model
    model = replace(model, formula=replace(model.formula, response=None))
    levels = {text: found for text, found in recipe.levels.items() if text in model.factors}
    return replace(problem, recipe=replace(recipe, model=model, levels=levels))


def _with_response(problem: Problem, blind: Recipe) -> Problem:
    levels = {**problem.recipe.levels, **blind.levels}
    return replace(problem, recipe=replace(problem.recipe, levels=levels))


def _after_pilot(problem: Problem, draw: Draw, summaries: list[Any]) -> Step:
    layout, pool = summaries
    places = draw.finish(pool).rows.index
    fetch = Fetch.of(problem.recipe.model.request(), layout, places)
    return Step(fetch, partial(_after_responses, problem, fetch, places, pool.tally.used))


def _after_responses(
    problem: Problem, fetch: Fetch, places: Ints, rows: int, tables: list[pa.Table]
) -> Step:
    return _survey(
        problem, rows_of(problem.recipe, fetch.finish(tables), places), len(places) / rows
    )


def _survey(problem: Problem, pilot: Rows | None, share: float) -> Step:
    then = partial(_after_overview, problem, pilot, share)
    return overview(_blind(problem), partial(_localise, problem, pilot), 0, then)


def _localise(problem: Problem, pilot: Rows | None, recipe: Recipe) -> Local:
    guessed = None if pilot is None else guess(_with_response(problem, recipe), pilot)
    return Local(recipe, problem.settings.family, guessed)


def _after_overview(problem: Problem, pilot: Rows | None, share: float, seen: Overview) -> Any:
    recipe, settings = seen.local.recipe, problem.settings
    earlier = None if pilot is None else Earlier(Block(recipe, pilot), share)
    size = settings.n or max(10_000, 50 * len(recipe.names))
    size = min(size, seen.rows - (0 if pilot is None else len(pilot)))
    then = partial(_after_draw, _with_response(problem, recipe), seen, pilot)
    return samples.osumc(Plan(seen, size, settings.seed, then, earlier, criterion="A"))


def _after_draw(problem: Problem, seen: Overview, pilot: Rows | None, picked: Picked) -> Step:
    places = picked.places if pilot is None else np.concatenate([pilot.index, picked.places])
    assert picked.probabilities is not None
    order = np.argsort(places)
    fetch = Fetch.of(problem.recipe.model.request(), seen.layout, places[order])
    passes = seen.scans + 1 + (pilot is not None)
    chosen = places[order], picked.probabilities[order]
    return Step(fetch, partial(_finish, problem, fetch, *chosen, seen.pool.tally, passes))


def _finish(
    problem: Problem,
    fetch: Fetch,
    places: Ints,
    probabilities: Floats,
    tally: Tally,
    passes: int,
    tables: list[pa.Table],
) -> Fit:
    rows = rows_of(problem.recipe, fetch.finish(tables), places)
    drawn = Drawn(rows, np.zeros(len(rows), int), probabilities, 1 / probabilities)
    return weighted_fit(problem, Osumc.name, drawn, tally, passes)


def rows_of(recipe: Recipe, table: pa.Table, places: Ints) -> Rows:
    """The model's columns of some rows, which stand at `places` in the whole table."""
    sources = recipe.model.sources
    columns = {name: normalise(table[sources[name]]) for name in recipe.model.used}
    return Rows(columns, places, _row_of_table)


def _row_of_table(place: int) -> str:
    return f"row {place + 1:,} of the table"


def guess(problem: Problem, pilot: Rows) -> Floats:
    """Coefficients, in the design's order, from those rows of a pilot that have a response.

    Small pilots are often separated. Responses drawn a little towards their mean never are.
    """
    rows = labelled(problem, pilot)
    sample = problem.sample(rows, np.ones(len(rows)))
    response = sample.observations.response
    if np.ptp(response) == 0:
        raise DsubError(
            f"all {plural(len(rows), 'response')} of the pilot are the same, so it cannot guide "
            "the choice.\nTake a larger pilot, or guess with coefficients= (--coefficients)."
        )
    prior = _PRIOR_ROWS * len(problem.recipe.names)
    shrunk = (len(rows) * response + prior * response.mean()) / (len(rows) + prior)
    observations = replace(sample.observations, response=shrunk)
    return plain_fit(replace(sample, observations=observations)).coefficients


def labelled(problem: Problem, rows: Rows) -> Rows:
    complete, lacking = rows.complete(problem.recipe.model.used)
    if not len(complete):
        name = next(iter(lacking), "the response")
        raise DsubError(
            f'none of the {plural(len(rows), "row")} has a value of "{name}". Fill in the labels.'
        )
    return complete


def missing_labels(chosen: int, answered: int) -> list[str]:
    if answered == chosen:
        return []
    return [
        f"the label is missing in {chosen - answered:,} of the {chosen:,} chosen rows, which the "
        "fit leaves out. It assumes that labels are missing at random: that whether one is "
        "missing has nothing to do with its value, given the covariates."
    ]


def require_enough(problem: Problem, rows: int) -> None:
    if rows <= len(problem.recipe.names):
        raise DsubError(
            f"{plural(rows, 'labelled row')} cannot determine "
            f"{plural(len(problem.recipe.names), 'term')} and their errors.\n"
            "Choose and label more rows, or fit a smaller model."
        )


def weighted_fit(
    problem: Problem,
    method: str,
    chosen: Drawn,
    tally: Tally,
    passes: int,
    warnings: Sequence[str] = (),
) -> Fit:
    """The inverse-probability fit. A stratum's labelled rows stand in for those that are not."""
    rows = labelled(problem, chosen.rows)
    require_enough(problem, len(rows))
    kept = np.isin(chosen.rows.index, rows.index)
    answered = np.bincount(chosen.strata, kept) / np.maximum(np.bincount(chosen.strata), 1)
    rate = answered[chosen.strata[kept]]
    drawn = Drawn(
        rows,
        chosen.strata[kept],
        chosen.probabilities[kept] * rate,
        chosen.weights[kept] / rate,
        None if chosen.repeats is None else chosen.repeats[kept],
    )
    sample = problem.sample(rows, drawn.weights)
    found = _with_variance(
        plain_estimate(sample, tally.used, problem.settings.robust), sample, drawn
    )
    warnings = [*missing_labels(len(kept), len(rows)), *warnings]
    if len(rows) < tally.used and not found.basis.free.all():
        warnings.append(
            "the labelled rows cannot determine every term, though the whole table may. "
            "What follows is about those rows."
        )
    return conclude(problem, method, sample, found, tally, drawn, passes=passes, warnings=warnings)


def _with_variance(found: Estimate, sample: Sample, drawn: Drawn) -> Estimate:
    """H⁻¹ [Σ cᵢ gᵢgᵢᵀ / (1 − hᵢ)²] H⁻¹, the jackknife's form of the paper's Φ⁻¹V(M)Φ⁻¹.

    cᵢ is wᵢ²(1 − πᵢ), or wᵢ² over the row's repeats. Labelled samples are small, and without
    each row's leverage hᵢ their intervals come out too short.
    """
    gradients = Gradients.of(sample, found.coefficients, found.matrix)
    bread = inverse(gradients.hessian(drawn.weights), found.basis.free)
    assert bread is not None
    leverage = drawn.weights * leverages(gradients, bread)
    shares = 1 - drawn.probabilities if drawn.repeats is None else 1 / drawn.repeats
    noise = gradients.gram(shares * (drawn.weights / np.maximum(1 - leverage, 0.1)) ** 2)
    covariance = found.basis.covariance_of_terms(bread @ noise @ bread)
    return replace(found, subsampling_covariance=covariance)
