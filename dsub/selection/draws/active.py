"""The active draw: a `Choice` goes in, and rows come out with their probabilities over all waves.

A row's score is √v ‖S H⁻¹x‖, where v is the variance of its slope that the helper leaves, and S
divides each coefficient by its own standard error. So it does not depend on the covariates' units.
Zrnic and Candès, "Active statistical inference", draw by such a variance too.

That score is best if v is known. But a row with a wild covariate has a wild residual too, and a
sample that lacks the row shows no sign of it. So a share of the draw goes by the leverage itself,
which makes such rows certain.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.assisted.features import table_columns
from dsub.assisted.helper import folds_of, least_squares_of, trained
from dsub.engine.steps import Chain, Step
from dsub.families.binomial import Binary
from dsub.families.gaussian import LeastSquares
from dsub.families.glm import Glm, as_glm, needs_coefficients
from dsub.formula.block import Block
from dsub.sampling.draw import DrawSummary
from dsub.selection.draws.samples import EVEN_SHARE, even_floor, first_new, next_draw
from dsub.selection.draws.steering import standardised
from dsub.selection.draws.wave_chances import pilots_of
from dsub.selection.draws.waves import PilotChances, Wave
from dsub.selection.labels.weighted import rows_of
from dsub.selection.passes.overview import Overview
from dsub.selection.passes.points import LocalModel, Points
from dsub.selection.record import SelectionRecord
from dsub.selection.selector import Choice, Guide, Picked, Selector

# Fewer labels than so many for each term, and ten more, guide no helper.
_LABELS_PER_TERM = 2
# This share of a row's variance is taken from the formula alone, in case the helper is too sure.
_FROM_FORMULA = 0.15
# This share of the draw goes by leverage. benchmarks/designs/labelling.py shows that it mends the
# intervals on tables with wild covariates, and costs most others little.
_BY_LEVERAGE = 0.4


@dataclass(frozen=True)
class _WaveScore:
    wave: Wave
    local: LocalModel

    def __call__(self, block: Block, folds: Ints | None = None) -> Floats:
        wave, family = self.wave, self.local.family
        local = replace(self.local, coefficients=wave.coefficients)
        lengths = np.sqrt(Points(local, wave.centre, wave.matrix).rough_squares(block))
        added: Floats | float = wave.floor + 1e-150
        if wave.leverage is not None:
            added += Points(local, wave.centre, wave.leverage).rough_squares(block)
        if not len(block) or (wave.mean is None and wave.spread is None):
            return np.asarray(lengths + added)
        design, offset = block.design, local.recipe.offset(block.rows)
        arguments = design, offset, table_columns(block), folds
        if wave.mean is not None and (modelled := local.weights(block)) is not None:
            helped = as_glm(family).fisher(wave.mean.eta(*arguments).mean(axis=0))
            lengths *= np.sqrt(
                _FROM_FORMULA + (1 - _FROM_FORMULA) * np.minimum(helped / (modelled + 1e-300), 25)
            )
        if wave.spread is not None:
            logs = wave.spread.mean(LeastSquares(), design, 0 * offset, *arguments[2:])
            lengths *= np.exp(np.clip(logs, -1, 1))
        return np.asarray(lengths + added)


def _unguided(overview: Overview) -> _WaveScore:
    """The score that the formula's terms give by themselves."""
    points, names = overview.whitened()[0], overview.local.recipe.names
    wave = Wave(names, points.centre, standardised(overview).matrix, overview.local.coefficients)
    floor = even_floor(_WaveScore(wave, overview.local)(overview.sample()))
    # The mean score is floor / EVEN_SHARE, and the whitened points' mean square is len(names).
    scale = floor / EVEN_SHARE * _BY_LEVERAGE / (1 - _BY_LEVERAGE) / len(names)
    wave = replace(wave, floor=floor, leverage=np.sqrt(scale) * points.matrix)
    return _WaveScore(wave, overview.local)


def active(choice: Choice) -> Chain[Picked]:
    overview, guide = choice.overview, choice.guide
    wave, names = _unguided(overview).wave, overview.local.recipe.names
    if guide is not None and len(guide.places) >= _LABELS_PER_TERM * len(names) + 10:
        wave = _guided(wave, guide)

    earlier = _earlier(choice.pilot, names)
    wanted = dict.fromkeys(name for each in (*earlier, wave) for name in each.columns)
    model = overview.local.recipe.model
    recipe = replace(
        overview.local.recipe, model=model.carrying(()).carrying([*wanted] or model.carried)
    )
    score = _WaveScore(wave, replace(overview.local, recipe=recipe))
    return Step(next_draw(choice, recipe, score), partial(_after_draw, choice, earlier, score))


def _earlier(pilot: SelectionRecord | None, names: list[str]) -> list[Wave]:
    """The pilot's waves; none if its rows can stand only for themselves, as a design's do."""
    if pilot is not None and pilot.share:
        return [Wave.uniform(names, pilot.share)]
    return list(pilot.waves) if pilot and all(each.names == names for each in pilot.waves) else []


def _guided(wave: Wave, guide: Guide) -> Wave:
    """With helpers for each label's mean, and unless it is 0 or 1, for the size of its residual."""
    family, rows = guide.sample.family, guide.sample.observations
    if not isinstance(family, Glm) or not np.ptp(y := rows.response):
        return wave
    training = trained(guide.sample, guide.columns, guide.listed)
    # A few events would make the scores noisier than they are informative.
    events = min((y == 0).sum(), (y == 1).sum()) if isinstance(family, Binary) else np.sum(y != 0)
    if needs_coefficients(family) and events >= _LABELS_PER_TERM * rows.design.width:
        wave = replace(wave, mean=training.helper)
    if family.at_limit(y).any():
        return wave
    sizes = np.sqrt(family.pearson(y, training.eta))
    logs = np.log(sizes + sizes.mean() / 2 + 1e-300)
    # Only part of it, since a wrong small score costs more than a right one gains.
    spread = least_squares_of(guide.sample, (logs - logs.mean()) * 0.7)
    return replace(wave, spread=trained(spread, guide.columns, ()).helper)


def _after_draw(
    choice: Choice, earlier: list[Wave], score: _WaveScore, summary: DrawSummary
) -> Picked:
    """A row's probability is that of being drawn in any wave. Each wave scores every row."""
    places, scores, limit = first_new(choice, summary)
    recipe, held = score.local.recipe, summary.thinned().reservoir
    index = np.flatnonzero(np.isin(held.entries["row"], places))
    new = Block(recipe, held.rows(index[np.argsort(held.entries["row"][index])]))
    missed, so_far = np.ones(len(places)), []
    for wave in earlier:
        missed *= 1 - wave.chances(replace(score, wave=wave)(new) if wave.is_scored else None)
        so_far.append(1 - missed)
    missed *= 1 - np.minimum(1.0, scores * limit)
    wave, old = replace(score.wave, limit=limit), np.empty(0)
    if (pilot := choice.pilot) is not None:
        old = np.ones(len(pilot.places))
        if earlier and pilot.probabilities is not None:
            block = Block(recipe, rows_of(recipe, pilot.table, pilot.places))
            old -= (1 - pilot.probabilities) * (1 - wave.chances(score(block, _folds(choice))))
    probabilities = np.r_[old, 1 - missed]
    pilots = _pilots(pilot, so_far) if pilot is not None and earlier else ()
    return Picked(places, probabilities, 1 / probabilities, waves=(*earlier, wave), pilots=pilots)


def _pilots(pilot: SelectionRecord, so_far: list[Floats]) -> tuple[PilotChances, ...]:
    """`so_far` has, after each earlier wave, the new rows' chances of having been drawn by then."""
    assert pilot.probabilities is not None
    # A uniform pilot is one wave, in however many steps it was drawn.
    before = () if pilot.share else pilots_of(pilot)
    pilots = [*before, PilotChances(len(pilot.places), pilot.probabilities)]
    # Rows that stood only for themselves came first, and gave the new rows no chance.
    chances = ([0 * so_far[0]] * len(pilots) + so_far)[-len(pilots) :]
    return tuple(
        PilotChances(size, np.r_[old, new])
        for (size, old), new in zip(pilots, chances, strict=True)
    )


def _folds(choice: Choice) -> Ints:
    """A labelled row's score comes from the helper that does not know its label."""
    folds = np.zeros(len(choice.taken), int)
    if choice.guide is not None:
        sorter = np.argsort(choice.taken)
        places = sorter[np.searchsorted(choice.taken, choice.guide.places, sorter=sorter)]
        folds[places] = folds_of(len(places))
    return folds


ACTIVE = Selector(active, scans=1, is_local=True, is_guided=True, score=_unguided)
