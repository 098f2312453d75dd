"""OSUMC and the active draw as methods of `dsub.fit`: a sample chosen without its responses.

Zhang, Ning and Ruppert, "Optimal sampling for generalized linear models under measurement
constraints". The scans leave the response out. It is fetched for the chosen rows alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.core.problem import Method, Problem, Settings
from dsub.engine.sharing import Together
from dsub.engine.steps import Chain, Reads, Step, followed
from dsub.families.base import Family
from dsub.families.glm import needs_coefficients
from dsub.formula.block import Block
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Rows
from dsub.results.fit import Fit
from dsub.sampling.draw import Draw
from dsub.sampling.reservoir import Subsample
from dsub.selection.draws import samples
from dsub.selection.draws.active import ACTIVE
from dsub.selection.labels.weighted import guess, rows_of, weighted_fit
from dsub.selection.passes.fetch import fetched
from dsub.selection.passes.layout import LayoutScan, TableLayout
from dsub.selection.passes.overview import (
    OVERVIEW_SCANS,
    Overview,
    scan_overview,
)
from dsub.selection.selector import Choice, Picked


@dataclass(frozen=True)
class Osumc(Method):
    """`n` distinct rows, after a uniform pilot if the family needs one. Both are fitted."""

    #: Or "active".
    name: str = "osumc"

    def fits_pilot(self, family: Family) -> bool:
        return needs_coefficients(family)

    def reads(self, settings: Settings) -> Reads:
        """The pilot and the sample each take a scan to draw, and one to fetch the responses."""
        return Reads(scans=2 * needs_coefficients(settings.family) + OVERVIEW_SCANS + 2)

    def begin(self, problem: Problem) -> Chain[Fit]:
        settings, unlabelled = problem.settings, _without_response(problem)
        if not needs_coefficients(settings.family):
            return _overview(self.name, problem, None)
        size = settings.pilot or max(500, 20 * len(problem.recipe.names))
        draw = Draw(unlabelled.recipe, size, settings.seed, "pilot")
        return Step(
            Together([LayoutScan(draw.request), draw]),
            partial(_after_pilot, self.name, problem, draw),
        )


def _without_response(problem: Problem) -> Problem:
    recipe, model = problem.recipe, problem.recipe.model
    responses = [model.sources[name] for name in model.used]
    model = replace(model, formula=replace(model.formula, response=None))
    model = model if model.used else model.carrying(responses)  # rows are counted by a column
    levels = {text: listed for text, listed in recipe.levels.items() if text in model.factors}
    return replace(problem, recipe=replace(recipe, model=model, levels=levels))


def _with_response(problem: Problem, unlabelled: Recipe) -> Problem:
    levels = {**problem.recipe.levels, **unlabelled.levels}
    return replace(problem, recipe=replace(problem.recipe, levels=levels))


def _after_pilot(name: str, problem: Problem, draw: Draw, summaries: list[Any]) -> Chain[Fit]:
    layout, summary = summaries
    pilot = _with_responses(problem, layout, draw.finish(summary).rows.index)
    return followed(pilot, partial(_overview, name, problem))


def _with_responses(problem: Problem, layout: TableLayout, places: Ints) -> Chain[Rows]:
    fetching = fetched(problem.recipe.model.request(), layout, places)
    return followed(fetching, partial(rows_of, problem.recipe, places=places))


def _overview(name: str, problem: Problem, pilot: Rows | None) -> Chain[Fit]:
    guessed = None if pilot is None else partial(_guess, problem, pilot, name == "active")
    overview = scan_overview(_without_response(problem), guessed, 0)
    return followed(overview, partial(_after_overview, name, problem, pilot))


def _guess(problem: Problem, pilot: Rows, cautious: bool, recipe: Recipe) -> Floats:
    return guess(_with_response(problem, recipe), pilot, cautious)


def _after_overview(
    name: str, problem: Problem, pilot: Rows | None, overview: Overview
) -> Chain[Fit]:
    recipe, settings, taken = overview.local.recipe, problem.settings, len(pilot or ())
    size = min(settings.n or max(10_000, 50 * len(recipe.names)), overview.rows - taken)
    pilot_rows = None if pilot is None else Block(recipe, pilot)
    choice = Choice(overview, size, settings.seed, pilot_rows, taken / overview.rows, "A")
    then = partial(_after_draw, name, _with_response(problem, recipe), choice)
    score = (ACTIVE if name == "active" else samples.OSUMC).score
    assert score is not None
    return followed(samples.draw_by(choice, score(overview)), then)


def _after_draw(name: str, problem: Problem, choice: Choice, picked: Picked) -> Chain[Fit]:
    assert picked.probabilities is not None
    order = np.argsort(places := np.concatenate([choice.taken, picked.places]))
    chosen = _with_responses(problem, choice.overview.layout, places[order])
    return followed(chosen, partial(_finish, name, problem, choice, picked.probabilities[order]))


def _finish(name: str, problem: Problem, choice: Choice, probabilities: Floats, rows: Rows) -> Fit:
    subsample = Subsample(rows, np.zeros(len(rows), int), probabilities, 1 / probabilities)
    passes = choice.overview.scans + 1 + (choice.pilot_rows is not None)
    return weighted_fit(problem, name, subsample, choice.overview.uniform.tally, passes)
