"""Rows with all that is worked out from them, so that passes which share a scan share the work."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from dsub.arrays import Ints
from dsub.data.table import Batch, Part, Request
from dsub.families.base import Family
from dsub.formula.design import Design, Observations
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Rows, Tally, usable
from dsub.passes import Pass

Value = TypeVar("Value")


@dataclass(frozen=True)
class Block:
    """The usable rows of a batch, or the rows of a sample."""

    recipe: Recipe
    rows: Rows
    tally: Tally = field(default_factory=Tally)
    _latest: dict[str, tuple[object, Any]] = field(default_factory=dict)

    @classmethod
    def of(cls, batch: Batch, recipe: Recipe) -> Block:
        blocks = batch.blocks if isinstance(batch, _SharedBatch) else {}
        if id(recipe) not in blocks:
            blocks[id(recipe)] = cls(recipe, *usable(batch, recipe.model))
        return blocks[id(recipe)]

    def __len__(self) -> int:
        return len(self.rows)

    # Not `cached_property`: in Python 3.11 it takes one lock for all blocks, in all threads.
    @property
    def codes(self) -> dict[str, Ints]:
        return self.once("codes", None, lambda: self.recipe.codes(self.rows))

    @property
    def design(self) -> Design:
        return self.once("design", None, lambda: self.recipe.design(self.rows, self.codes))

    def observations(self, family: Family) -> Observations:
        # They are the same whatever the family has learnt since.
        return self.once(
            "observations",
            type(family),
            lambda: self.recipe.observations(self.rows, family, self.codes),
        )

    def once(self, name: str, owner: object, make: Callable[[], Value]) -> Value:
        """`make()`, unless the same owner was the last to ask for this name. Do not change it."""
        if name not in self._latest or self._latest[name][0] is not owner:
            self._latest[name] = owner, make()
        return self._latest[name][1]  # type: ignore[no-any-return]


@dataclass(frozen=True)
class _SharedBatch(Batch):
    blocks: dict[int, Block] = field(default_factory=dict)


@dataclass(frozen=True)
class Together(Pass[list[Any]]):
    """Several passes over the same model in one read."""

    passes: Sequence[Pass[Any]]

    @property
    def request(self) -> Request:
        requests = [scan.request for scan in self.passes]
        columns = dict.fromkeys(name for request in requests for name in request.columns)
        return replace(requests[0], columns=tuple(columns))

    def start(self) -> list[Any]:
        return [scan.start() for scan in self.passes]

    def add(self, summary: list[Any], batch: Batch) -> list[Any]:
        if not isinstance(batch, _SharedBatch):
            batch = _SharedBatch(**vars(batch))
        return [scan.add(own, batch) for scan, own in zip(self.passes, summary, strict=True)]

    def merge(self, first: list[Any], second: list[Any]) -> list[Any]:
        return [scan.merge(a, b) for scan, a, b in zip(self.passes, first, second, strict=True)]

    def run(self, part: Part) -> list[Any]:
        shares = list(map(_shares, self.passes))
        sharing = Together([scan for scan, yes in zip(self.passes, shares, strict=True) if yes])
        shared = iter(Pass.run(sharing, part) if sharing.passes else ())
        return [
            next(shared) if yes else scan.run(part)
            for scan, yes in zip(self.passes, shares, strict=True)
        ]


def _shares(scan: Pass[Any]) -> bool:
    """A pass with its own way to read a part, such as a glimpse, cannot share the read."""
    if isinstance(scan, Together):
        return all(map(_shares, scan.passes))
    return type(scan).run is Pass.run
