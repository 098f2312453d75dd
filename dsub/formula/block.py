"""Rows with all that is worked out from them, so that passes which share a scan share the work."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from dsub.arrays import Ints
from dsub.data.shared_batch import once
from dsub.data.table import Batch
from dsub.families.base import Family
from dsub.formula.factors.levels import Coded
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Rows, Tally, usable
from dsub.linalg.design import Design, Observations

Value = TypeVar("Value")


@dataclass(frozen=True)
class Block:
    """The usable rows of a batch, or the rows of a sample."""

    recipe: Recipe
    rows: Rows
    tally: Tally = field(default_factory=Tally)
    #: Whether a row may have a level that the recipe lacks. It then has the first level's numbers.
    allow_new: bool = False
    _latest: dict[str, tuple[object, Any]] = field(default_factory=dict)

    @classmethod
    def of(cls, batch: Batch, recipe: Recipe) -> Block:
        return once(batch, id(recipe), lambda: cls(recipe, *usable(batch, recipe.model)))

    def __len__(self) -> int:
        return len(self.rows)

    # Not `cached_property`: in Python 3.11 it takes one lock for all blocks, in all threads.
    @property
    def coded(self) -> dict[str, Coded]:
        return self.once("coded", None, self._coded)[0]

    @property
    def codes(self) -> dict[str, Ints]:
        return {text: np.asarray(each) for text, each in self.coded.items()}

    @property
    def new(self) -> Ints:
        """The rows that have a level which the recipe lacks."""
        return self.once("coded", None, self._coded)[1]

    def _coded(self) -> tuple[dict[str, Coded], Ints]:
        coded, new = self.recipe.coded(self.rows, allow_new=self.allow_new), np.empty(0, int)
        for text, each in coded.items():
            if len(unknown := each.unknown()):
                coded[text] = Coded(each.values, each.index, np.maximum(each.places, 0))
                new = np.union1d(new, unknown)
        return coded, new

    @property
    def design(self) -> Design:
        return self.once("design", None, lambda: self.recipe.design(self.rows, self.coded))

    def observations(self, family: Family) -> Observations:
        # They are the same whatever the family has learnt since.
        return self.once(
            "observations",
            type(family),
            lambda: self.recipe.observations(self.rows, family, self.coded),
        )

    def once(self, name: str, owner: object, make: Callable[[], Value]) -> Value:
        """`make()`, unless the same owner was the last to ask for this name. Do not change it."""
        if name not in self._latest or self._latest[name][0] is not owner:
            self._latest[name] = owner, make()
        return self._latest[name][1]  # type: ignore[no-any-return]
