"""OSUMC: a sample chosen without its responses, and its weighted fit.

Zhang, Ning and Ruppert, "Optimal sampling for generalized linear models under measurement
constraints". The scans leave the response out. It is fetched for the chosen rows alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats, Ints
from dsub.core.problem import Method, Problem, Settings
from dsub.engine.sharing import Together
from dsub.engine.steps import Chain, Reads, Step, followed
from dsub.families.base import Family
from dsub.formula.block import Block
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Rows, Tally
from dsub.results.fit import Fit
from dsub.sampling.draw import Draw
from dsub.sampling.reservoir import Subsample
from dsub.selection.draws import samples
from dsub.selection.labels.weighted import guess, rows_of, weighted_fit
from dsub.selection.passes.fetch import Fetch
from dsub.selection.passes.layout import LayoutScan
from dsub.selection.passes.overview import (
    OVERVIEW_SCANS,
    Overview,
    require_covariates,
    scan_overview,
)
from dsub.selection.passes.points import LocalModel
from dsub.selection.selector import Picked, PilotRows, Plan


@dataclass(frozen=True)
class Osumc(Method):
    """`n` distinct rows, after a uniform pilot if the family needs one. Both are fitted."""

    name = "osumc"

    def fits_pilot(self, family: Family) -> bool:
        return family.needs_coefficients

    def reads(self, settings: Settings) -> Reads:
        """The pilot and the sample each take a scan to draw, and one to fetch the responses."""
        return Reads(scans=2 * settings.family.needs_coefficients + OVERVIEW_SCANS + 2)

    def begin(self, problem: Problem) -> Chain[Fit]:
        settings, unlabelled = problem.settings, _without_response(problem)
        require_covariates(unlabelled.recipe)
        if not settings.family.needs_coefficients:
            return _overview(problem, None, 0.0)
        size = settings.pilot or max(500, 20 * len(problem.recipe.names))
        draw = Draw(unlabelled.recipe, size, settings.seed, "pilot")
        return Step(
            Together([LayoutScan(draw.request), draw]), partial(_after_pilot, problem, draw)
        )


def _without_response(problem: Problem) -> Problem:
    recipe, model = problem.recipe, problem.recipe.model
    model = replace(model, formula=replace(model.formula, response=None))
    levels = {text: found for text, found in recipe.levels.items() if text in model.factors}
    return replace(problem, recipe=replace(recipe, model=model, levels=levels))


def _with_response(problem: Problem, unlabelled: Recipe) -> Problem:
    levels = {**problem.recipe.levels, **unlabelled.levels}
    return replace(problem, recipe=replace(problem.recipe, levels=levels))


def _after_pilot(problem: Problem, draw: Draw, summaries: list[Any]) -> Chain[Fit]:
    layout, summary = summaries
    places = draw.finish(summary).rows.index
    fetch = Fetch.of(problem.recipe.model.request(), layout, places)
    return Step(fetch, partial(_after_responses, problem, fetch, places, summary.tally.used))


def _after_responses(
    problem: Problem, fetch: Fetch, places: Ints, rows: int, tables: list[pa.Table]
) -> Chain[Fit]:
    return _overview(
        problem, rows_of(problem.recipe, fetch.finish(tables), places), len(places) / rows
    )


def _overview(problem: Problem, pilot: Rows | None, share: float) -> Chain[Fit]:
    then = partial(_after_overview, problem, pilot, share)
    return followed(
        scan_overview(_without_response(problem), partial(_local_model, problem, pilot), 0), then
    )


def _local_model(problem: Problem, pilot: Rows | None, recipe: Recipe) -> LocalModel:
    guessed = None if pilot is None else guess(_with_response(problem, recipe), pilot)
    return LocalModel(recipe, problem.settings.family, guessed)


def _after_overview(
    problem: Problem, pilot: Rows | None, share: float, overview: Overview
) -> Chain[Fit]:
    recipe, settings = overview.local.recipe, problem.settings
    pilot_rows = None if pilot is None else PilotRows(Block(recipe, pilot), share)
    size = settings.n or max(10_000, 50 * len(recipe.names))
    size = min(size, overview.rows - (0 if pilot is None else len(pilot)))
    then = partial(_after_draw, _with_response(problem, recipe), overview, pilot)
    return followed(
        samples.osumc(Plan(overview, size, settings.seed, pilot_rows, criterion="A")), then
    )


def _after_draw(
    problem: Problem, overview: Overview, pilot: Rows | None, picked: Picked
) -> Chain[Fit]:
    places = picked.places if pilot is None else np.concatenate([pilot.index, picked.places])
    assert picked.probabilities is not None
    order = np.argsort(places)
    fetch = Fetch.of(problem.recipe.model.request(), overview.layout, places[order])
    passes = overview.scans + 1 + (pilot is not None)
    chosen = places[order], picked.probabilities[order]
    return Step(fetch, partial(_finish, problem, fetch, *chosen, overview.uniform.tally, passes))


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
    subsample = Subsample(rows, np.zeros(len(rows), int), probabilities, 1 / probabilities)
    return weighted_fit(problem, Osumc.name, subsample, tally, passes)
