"""What a method is given, and what it must offer the pipeline."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress

from dsub.arrays import Floats, Ints
from dsub.errors import DsubError, listing, plural
from dsub.estimation.sample import Sample
from dsub.families.base import Family
from dsub.formula.levels import Level, Levels
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Rows
from dsub.formula.survey import Survey
from dsub.passes import Round, Step


@dataclass(frozen=True)
class Settings:
    """The arguments of `dsub.fit` that methods read, already checked."""

    family: Family
    n: int | None
    pilot: int | None
    tolerance: float
    seed: int
    robust: bool
    max_passes: int
    #: An earlier fit's estimates, by term.
    start: Mapping[str, float] | None = None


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
        if (labels := recipe.levels.get(response.text)) is not None:
            if not family.binary:
                raise DsubError(
                    f'the response "{response.text}" holds labels ({listing(labels, 4)}), but '
                    f'family "{family.name}" needs numbers.\nFor two labels, use family "binomial".'
                )
            if len(labels) != 2:
                raise DsubError(
                    f'the response "{response.text}" has {plural(len(labels), "label")} '
                    f'({listing(labels)}), but family "{family.name}" needs two.\n'
                    "Say which is the event, as in "
                    f'"I({response.column or "y"} == {labels[-1]!r}) ~ ...".'
                )
        return cls(recipe, settings, survey.counts, parts)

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

    def sample(self, rows: Rows, expansion: Floats) -> Sample:
        family = self.settings.family
        observations = self.recipe.observations(rows, family, self.recipe.codes(rows))
        return Sample(observations, family, expansion)


class Method(ABC):
    name: str

    def roles(self) -> dict[str, str]:
        """Further expressions that the method reads, by their role."""
        return {}

    @abstractmethod
    def rounds(self, settings: Settings) -> list[Round]:
        """Room for as many steps as the method can take."""

    @abstractmethod
    def begin(self, problem: Problem) -> Step:
        """The first step. The last returns a `Fit`."""
