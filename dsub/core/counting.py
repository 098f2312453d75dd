"""A light pass that counts levels or clusters, to check a limit before its cost is paid."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.formula.expressions.expression import Expression
from dsub.formula.factors.numbering import Numbering, keys_of, labels_of
from dsub.formula.model import Model, columns_of
from dsub.formula.rows import filtered


@dataclass(frozen=True)
class KeyCount(Pass[list[Numbering]]):
    """It reads the factors' columns alone."""

    model: Model
    #: Each is a combination of one or more expressions.
    factors: Sequence[Sequence[Expression]]
    #: It is given the levels of all factors so far, and raises if they are too many.
    check: Callable[[int], None]

    @property
    def _columns(self) -> list[str]:
        return list(columns_of(x for factor in self.factors for x in factor))

    @property
    def request(self) -> Request:
        return self.model.request(self._columns)

    def start(self) -> list[Numbering]:
        return [Numbering() for _ in self.factors]

    def add(self, summary: list[Numbering], batch: Batch) -> list[Numbering]:
        rows, _ = filtered(batch, self.model).complete(self._columns, optional=self.model.optional)
        scope = self.model.scope(rows.columns, len(rows), {})
        for numbering, factor in zip(summary, self.factors, strict=True):
            numbering.add(keys_of(labels_of(scope, factor)))
        self.check(sum(numbering.count for numbering in summary))
        return summary

    def merge(self, first: list[Numbering], second: list[Numbering]) -> list[Numbering]:
        both = [numbering.copy() for numbering in first]
        for numbering, other in zip(both, second, strict=True):
            numbering.add(other.keys())
        self.check(sum(numbering.count for numbering in both))
        return both
