"""What a method is given, and what it must offer the pipeline."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.core.penalty import Penalty, Wiggliness
from dsub.core.plausibility import require_squarable
from dsub.core.sample import Sample
from dsub.engine.steps import Chain, Reads
from dsub.errors import DsubError
from dsub.families.base import Family
from dsub.formula.factors import references
from dsub.formula.factors.levels import Level, Levels
from dsub.formula.parsing.terms import too_many_terms
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Rows
from dsub.formula.survey import Findings, Survey
from dsub.model_options import default
from dsub.results.fit import Fit


@dataclass(frozen=True)
class Settings:
    """The arguments of `dsub.fit` that methods read, already checked."""

    family: Family
    seed: int = default("seed")
    n: int | None = None
    pilot: int | None = None
    tolerance: float = default("tolerance")
    #: Whether the errors are a sandwich of the rows' own scores, and the kind that was asked for.
    robust: bool = False
    cov: str = default("cov")
    lags: int | None = None
    max_passes: int = 6
    #: An earlier fit's estimates, by term.
    start: Mapping[str, float] | None = None
    ridge: float = 0.0
    lasso: float = 0.0
    #: What the user should hear about these arguments.
    warnings: tuple[str, ...] = ()

    @property
    def penalty(self) -> Penalty:
        return Penalty(self.ridge, self.lasso)

    @property
    def is_hc(self) -> bool:
        """HC1 to HC3 are added up at the final estimate, where a scan only estimates "robust"."""
        return self.cov.startswith("hc")

    @property
    def leverage_power(self) -> float:
        """A row's score is divided by this power of 1 less its leverage (MacKinnon and White)."""
        return {"hc2": 0.5, "hc3": 1.0}.get(self.cov, 0.0)


@dataclass(frozen=True)
class Problem:
    recipe: Recipe
    settings: Settings
    #: The survey's count of each factor's levels.
    level_counts: Mapping[str, Counter[Level]]
    parts: int

    @classmethod
    def of(cls, survey: Survey, settings: Settings, parts: int) -> Problem:
        recipe, family = survey.recipe(), settings.family
        response = recipe.model.formula.response
        if response is None:
            formula = recipe.model.specification.formula
            raise DsubError(f'the formula "{formula}" has no response. Write it as "y ~ x".')
        family = family.for_model(recipe.names, response.text, recipe.levels.get(response.text))
        limit = recipe.model.specification.max_terms
        if (count := len(family.parameter_names(recipe.names))) > limit:
            raise too_many_terms(f"the model has {count:,} terms over all its labels, more", limit)
        return cls(recipe, replace(settings, family=family), survey.counts, parts)

    @property
    def names(self) -> list[str]:
        """The parameters' names, in the formula's order."""
        return self.settings.family.parameter_names(self.recipe.names)

    @property
    def places(self) -> Ints:
        """For each coefficient in the design's order, its place in `names`."""
        return self.recipe.parameter_places(self.settings.family)

    @property
    def penalty(self) -> Penalty:
        """For the coefficients in the design's order."""
        if not (penalty := self.penalty_by_name).smooths:
            return penalty
        order = np.argsort(self.places)
        smooths = (each._replace(places=order[each.places]) for each in penalty.smooths)
        return replace(penalty, smooths=tuple(smooths))

    @property
    def penalty_by_name(self) -> Penalty:
        """For those in the order of `names`."""
        smooths = (Wiggliness(c.places, *c.term.penalties(c.state)) for c in self.recipe.curves)
        return replace(self.settings.penalty, smooths=tuple(smooths))

    @property
    def aliasing_order(self) -> Ints:
        """Places in `names`. Of a collinear set, the last in this order is not estimated."""
        return references.aliasing_order(self.recipe, len(self.names))

    @property
    def needs_sandwich(self) -> bool:
        return self.settings.robust or bool(self.recipe.model.clusters)

    @property
    def needs_scores(self) -> bool:
        """Whether the sandwich needs a pass at the estimate, since no scan's sums can give it."""
        return bool(self.recipe.model.clusters or self.settings.is_hc)

    def with_family(self, family: Family) -> Problem:
        return replace(self, settings=replace(self.settings, family=family))

    def rows_by_level(self, text: str) -> Floats:
        """(levels,) the survey's count of the rows at each level of a factor."""
        levels = self.recipe.levels[text]
        counts = np.zeros(len(levels) + 1)  # the last takes levels that the user did not list
        for level, count in self.level_counts[text].items():
            counts[levels.place(level)] += count
        return counts[:-1]

    def with_levels(self, findings: Findings) -> Problem:
        """With the levels that a scan counted in the rows used. The response loses no label."""
        survey, factors = Survey.recounting(self.recipe), self.recipe.model.factors
        counts = {
            text: counted if text in factors else counted | self.level_counts[text]
            for text, counted in findings.counts.items()
        }
        survey = replace(survey, counts=counts, declared=findings.declared)
        return Problem.of(survey, self.settings, self.parts)

    def without_empty_levels(self, level_counts: Mapping[str, Ints]) -> Problem:
        """The survey reads few columns, so it may count a level whose rows are all dropped.

        Given the rows used at each level, this returns the problem itself if none is empty.
        """
        recipe = self.recipe
        emptied = {
            text: Levels(compress(recipe.levels[text], counts))
            for text, counts in level_counts.items()
            if (factor := recipe.model.factors.get(text))
            and not counts.all()
            and not (factor.coding and factor.coding.levels)
        }
        if not emptied:
            return self
        return replace(self, recipe=replace(recipe, levels={**recipe.levels, **emptied}))

    def sample(self, rows: Rows, sampling_weights: Floats) -> Sample:
        family = self.settings.family
        observations = self.recipe.observations(rows, family, self.recipe.codes(rows))
        require_squarable(self.recipe, rows, observations)
        return Sample(observations, family, sampling_weights, self.penalty)


class Method(ABC):
    name: str

    def fits_pilot(self, family: Family) -> bool:
        """Whether it fits its pilot's rows on top of `n`."""
        return False

    def roles(self) -> dict[str, str]:
        """Further expressions that the method reads, by their role."""
        return {}

    @abstractmethod
    def reads(self, settings: Settings) -> Reads:
        """The most passes that the method can take."""

    @abstractmethod
    def begin(self, problem: Problem) -> Chain[Fit]:
        """The first step."""
