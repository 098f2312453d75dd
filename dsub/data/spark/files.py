"""A table of files that Spark's executors are to read, with dsub's own readers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from dsub.data.table import Filter, Holding, Part, Schema, Table


class OnSpark(Table):
    holds_rows = False

    def __init__(self, files: Table, spark: Any) -> None:
        self.files, self.spark, self.token = files, spark, files.token

    def peek(self) -> Schema | None:
        return self.files.peek()

    def describer(self) -> Callable[[], Schema]:
        return self.files.describer()

    def parts(self) -> Sequence[Part]:
        return self.files.parts()

    def narrowed(self, columns: Sequence[str]) -> Table:
        files = self.files.narrowed(columns)
        return self if files is self.files else OnSpark(files, self.spark)

    def restricted(self, where: Filter) -> Table:
        return OnSpark(self.files.restricted(where), self.spark)

    def to_hold(self, glimpses: int) -> Sequence[Holding]:
        return self.files.to_hold(glimpses)

    def around(self, numbers: Sequence[int]) -> Sequence[Part] | None:
        return self.files.around(numbers)
