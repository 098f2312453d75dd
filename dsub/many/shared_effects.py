"""Least-squares models with the same absorbed factors, from one first pass and one elimination.

The pass adds up all their columns together. A batch in which the models lack different rows is
added up for each by itself, and each then has an elimination of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dsub.arrays import Ints
from dsub.core.problem import Problem
from dsub.core.refine import after_step
from dsub.data.shared_batch import shared as shared_batch
from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.engine.steps import Chain, Step, attempt, followed, side_by_side
from dsub.errors import DsubError
from dsub.formula.joined import Joined
from dsub.formula.rows import filtered
from dsub.many.shared_sums import Outcomes
from dsub.results.fit import Fit
from dsub.structures.absorbed.absorbing import Absorbed, Absorbing
from dsub.structures.absorbed.dummies import solution_of
from dsub.structures.absorbed.level_table import LevelSums, LevelTable
from dsub.structures.absorbed.summing import LevelScan


def eliminated(method: Absorbing, problems: Sequence[Problem | DsubError]) -> Chain[Outcomes]:
    """The problems must have the same absorbed factors, roles and settings."""
    shared = side_by_side([attempt(_shared, method, problems)], apart=True)
    return followed(shared, partial(_unless_failed, method, problems))


def _unless_failed(
    method: Absorbing, problems: Sequence[Problem | DsubError], results: list[Any]
) -> Chain[Outcomes]:
    """An error may be one model's alone, so each then goes by itself."""
    if not isinstance(results[0], DsubError):
        return list(results[0])
    chains = [attempt(method.begin, x) if isinstance(x, Problem) else x for x in problems]
    return side_by_side(chains, apart=True)


def _shared(method: Absorbing, problems: Sequence[Problem | DsubError]) -> Chain[Outcomes]:
    if not (sound := [x for x in problems if isinstance(x, Problem)]) or len(sound) < len(problems):
        raise DsubError("a model cannot be fitted.")
    starts = list(map(Absorbed.of, sound))
    recipes = [start.problem.recipe for start in starts]
    first, *others = responses = [x for each in recipes if (x := each.model.formula.response)]
    joined = Joined.of(recipes, [x for x in others if x.text != first.text])
    if any(joined.levels[text] != x for each in recipes for text, x in each.levels.items()):
        raise DsubError("the models have different levels.")
    places = {name: k for k, name in enumerate(joined.names)}
    columns = [
        np.array([*map(places.get, recipe.names), places.get(response.text, len(places))])
        for recipe, response in zip(recipes, responses, strict=True)
    ]
    return followed(method.start(replace(sound[0], recipe=joined)), partial(_scan, starts, columns))


@dataclass(frozen=True)
class _SharedScan(Pass[list[LevelSums]]):
    """The first scan has the columns of all the others."""

    scans: Sequence[LevelScan]

    @property
    def request(self) -> Request:
        return self.scans[0].request

    @cached_property
    def _uncommon(self) -> list[str]:
        """The columns in which a gap costs some models a row, but not all."""
        needed = [{*x.recipe.model.used} - x.recipe.model.optional for x in self.scans[1:]]
        return sorted(set.union(*needed) - set.intersection(*needed))

    def start(self) -> list[LevelSums]:
        return [scan.start() for scan in self.scans]

    def add(self, summary: list[LevelSums], batch: Batch) -> list[LevelSums]:
        _, gaps = filtered(batch := shared_batch(batch), self.scans[0].recipe.model).complete(
            self._uncommon
        )
        for k in range(1, len(self.scans)) if gaps else [0]:
            summary[k] = self.scans[k].add(summary[k], batch)
        return summary

    def merge(self, first: list[LevelSums], second: list[LevelSums]) -> list[LevelSums]:
        return [x.merge(a, b) for x, a, b in zip(self.scans, first, second, strict=True)]


def _scan(starts: Sequence[Absorbed], columns: Sequence[Ints], joined: Absorbed) -> Chain[Outcomes]:
    starts = [replace(start, parts_together=joined.parts_together) for start in starts]
    scan = _SharedScan([each.level_scan() for each in (joined, *starts)])
    return Step(scan, partial(_after_scan, starts, columns, scan))


def _after_scan(
    starts: Sequence[Absorbed], columns: Sequence[Ints], scan: _SharedScan, sums: list[LevelSums]
) -> Chain[Outcomes]:
    (joined, *scans), (shared, *own) = scan.scans, sums
    tables: list[LevelTable | DsubError]
    if any(each.tally.read for each in own):
        tables = [
            attempt(each.table, each.merge(joined.of_columns(shared, places), apart))
            for each, places, apart in zip(scans, columns, own, strict=True)
        ]
    else:
        table, same = joined.table(shared), np.eye(len(shared.gram))
        # Without pair tables the elimination takes passes, which each model plans for itself.
        solved = None if shared.pairs is None else solution_of(table, np.diag(shared.gram), None)
        tables = [table.of_combinations(same[:, places], solved) for places in columns]
    chains = [
        table if isinstance(table, DsubError) else attempt(_go_on, start, table)
        for start, table in zip(starts, tables, strict=True)
    ]
    return side_by_side(chains, apart=True)


def _go_on(start: Absorbed, table: LevelTable) -> Chain[Fit]:
    # The pass's warnings may be about any of the models. Each finds its own again.
    return after_step(
        start, start.first_step(replace(table, sums=replace(table.sums, warnings=())))
    )
