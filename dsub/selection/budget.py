"""How many labels a precision takes: covariates and a guess go in, and a `SampleSize` comes out.

Under the model a row's gradient has the variance φ·w·xxᵀ, where w is its Fisher weight and φ the
dispersion. That needs no response, so a uniform sample of the table gives the variance of any draw.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dsub.arrays import Floats
from dsub.core.plain_fit import plain_fit
from dsub.core.problem import Settings
from dsub.engine.steps import Chain, followed
from dsub.families.binomial import Binary
from dsub.families.glm import as_glm
from dsub.formula.survey import Survey
from dsub.results.size import SampleSize
from dsub.samplers.smallest_size import STUDY_ROWS, Goal, smallest
from dsub.sampling.draw import Score, rate
from dsub.selection.choosing import overview_at, pilot_rows
from dsub.selection.guesses import Guess
from dsub.selection.labels.assisting import guide_of
from dsub.selection.labels.weighted import require_enough
from dsub.selection.passes.overview import Overview
from dsub.selection.record import SelectionRecord
from dsub.selection.selector import Selector

# In a small sample, each estimated term costs about so many labels' worth of precision.
_LABELS_SPENT_PER_TERM = 3


@dataclass(frozen=True)
class Budget:
    goal: Goal
    settings: Settings
    method: str
    selector: Selector
    guess: Guess
    #: None if the pilot's labels of `response` are to give it.
    dispersion: float | None
    pilot: SelectionRecord | None
    response: str | None

    def begin(self, survey: Survey, parts: int) -> Chain[SampleSize]:
        overview = overview_at(
            self.settings, self.guess, survey, parts, STUDY_ROWS, self.response or ""
        )
        return followed(overview, self._size)

    def _size(self, overview: Overview) -> SampleSize:
        assert self.selector.score is not None
        (points, to_influence), study, rows = overview.whitened(), overview.sample(), overview.rows
        influences = points.times(to_influence / rows).of(study)
        score, terms = self.selector.score(overview), len(to_influence)
        scores, dispersion = score(study), self._dispersion(overview, score)
        # A uniform pilot's rows count as what they are, and an active pilot's as a first wave.
        share = self.pilot.share if self.pilot else 0.0
        is_continued = self.pilot and (share or (self.pilot.waves and self.selector.is_guided))
        before = len(self.pilot.places) if self.pilot and is_continued else 0

        def subsampling(size: int) -> Floats:
            drawn = size + before * (not share)
            if size + before >= rows:
                return np.zeros((terms, terms))
            chances = np.minimum(scores * rate(scores, scores.sum(), drawn * len(study) / rows), 1)
            excess = (1 / (share + (1 - share) * chances) - 1) * rows / len(study)
            spent = 1 + _LABELS_SPENT_PER_TERM * terms / (size + before)
            return np.asarray(spent * dispersion * influences.T @ (excess[:, None] * influences))

        full_data = dispersion * to_influence.T @ to_influence / rows
        size = smallest(self.goal, self.method, full_data, subsampling, rows, terms, before)
        return replace(size, pilot=before or None)

    def _dispersion(self, overview: Overview, score: Score) -> float:
        """A pilot's Pearson residuals count as their rows will in the error of the draw.

        It is taken one standard error too large, since a budget that falls short costs a wave.
        """
        taken = self.pilot and pilot_rows(self.pilot, overview)
        if self.dispersion is not None or isinstance(self.settings.family, Binary):
            return self.dispersion or 1.0
        assert self.pilot
        assert taken
        guide = guide_of(self.pilot, self.response or "", self.settings, taken.recipe.model, False)
        terms, known = len(taken.recipe.names), np.isin(self.pilot.places, guide.places)
        require_enough(terms, len(guide.places))
        weights = np.ones(len(known)) if self.pilot.weights is None else self.pilot.weights
        fit = plain_fit(replace(guide.sample, sampling_weights=weights[known]))
        pearson = partial(as_glm(fit.sample.family).pearson, guide.sample.observations.response)
        squares = np.nan_to_num(pearson(guide.sample.eta(fit.coefficients)))
        squares /= 1 - terms / len(squares)
        points, to_influence = overview.whitened()
        shares = weights * points.times(to_influence).squares(taken)
        shares = (shares / score(taken))[known]
        mean = np.average(squares, weights=shares)
        return float(mean + np.linalg.norm(shares * (squares - mean)) / shares.sum())
