"""Counting the levels before their sums are made: to check their limit, and to size the tasks."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dsub.data.table import Batch, Part, Request
from dsub.engine.passes import Extent, Pass
from dsub.errors import DsubError
from dsub.formula.factors.numbering import Keys, Numbering, keys_of, labels_of
from dsub.formula.model import Model, columns_of
from dsub.formula.recipe import Recipe
from dsub.formula.rows import filtered
from dsub.structures.absorbed import limits

# Fewer levels than this in both of two glimpses may be those at the seams of a sorted table.
_FEWEST_RECAPTURED = 30


def require_room(recipe: Recipe, levels: int) -> None:
    if levels * (len(recipe.names) + 1) > limits.MOST_SUMS:
        raise DsubError(
            f"{levels:,} levels or more, with {len(recipe.names):,} terms, need over "
            f"{limits.MOST_SUMS:,} sums in memory, which is the limit.\n"
            "Move factors from before the bar to after it."
        )


def _columns(model: Model) -> tuple[str, ...]:
    return tuple(columns_of(model.absorbed))


def _keys_in(batch: Batch, model: Model) -> list[Keys]:
    rows, _ = filtered(batch, model).complete(_columns(model), optional=model.optional)
    scope = model.scope(rows.columns, len(rows), {})
    return [keys_of(labels_of(scope, each.factor)) for each in model.formula.effects]


@dataclass(frozen=True)
class LevelLimit(Pass[list[Numbering]]):
    """It reads the absorbed factors alone, and raises as soon as they have too many levels."""

    recipe: Recipe

    @property
    def request(self) -> Request:
        return self.recipe.model.request(_columns(self.recipe.model))

    def start(self) -> list[Numbering]:
        return [Numbering() for _ in self.recipe.model.formula.effects]

    def add(self, summary: list[Numbering], batch: Batch) -> list[Numbering]:
        for numbering, keys in zip(summary, _keys_in(batch, self.recipe.model), strict=True):
            numbering.add(keys)
        require_room(self.recipe, sum(numbering.count for numbering in summary))
        return summary

    def merge(self, first: list[Numbering], second: list[Numbering]) -> list[Numbering]:
        both = [numbering.copy() for numbering in first]
        for numbering, other in zip(both, second, strict=True):
            numbering.add(other.keys())
        require_room(self.recipe, sum(numbering.count for numbering in both))
        return both


#: For each part that was glimpsed: its likely rows, and for each batch each factor's keys.
Sightings = list[tuple[float, list[list[Keys]]]]


@dataclass(frozen=True)
class LevelGlimpse(Pass[Sightings]):
    """Whether the parts hold the same levels, so that each would give a summary as large as it."""

    model: Model

    @property
    def extent(self) -> Extent:
        return "glimpse"

    @property
    def request(self) -> Request:
        return self.model.request(_columns(self.model))

    def start(self) -> Sightings:
        return []

    def add(self, summary: Sightings, batch: Batch) -> Sightings:
        return [*summary, (batch.size, [_keys_in(batch, self.model)])]

    def merge(self, first: Sightings, second: Sightings) -> Sightings:
        return first + second

    def run(self, part: Part) -> Sightings:
        batches, rows = part.glimpse(self.request)
        return [(rows, [_keys_in(batch, self.model) for batch in batches])] if batches else []


def parts_together(sightings: Sightings, parts: int) -> int:
    """How many parts a task should read, to have several rows for each level that parts share.

    Those levels are counted by capture and recapture (Lincoln and Petersen), between the first
    glimpses and the others. The factor by which a table is sorted has none.
    """
    halves = sightings[: len(sightings) // 2], sightings[len(sightings) // 2 :]
    batches = ([batch for _, seen in half for batch in seen] for half in halves)
    by_factor = (zip(*half, strict=True) for half in batches)
    shared = 0.0
    for both in zip(*by_factor, strict=False):
        first, second = (Numbering(Keys(*map(np.concatenate, zip(*k, strict=True)))) for k in both)
        if (again := np.count_nonzero(first.find(second.keys()) >= 0)) >= _FEWEST_RECAPTURED:
            shared += first.count * second.count / again
    rows = max((rows for rows, _ in sightings), default=1)
    wanted = math.ceil(limits.ROWS_A_LEVEL * shared / max(rows, 1))
    return max(min(wanted, math.ceil(parts / limits.FEWEST_TASKS)), 1)
