"""The shape that every pass over a table has. Nothing here knows of Dask."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, Generic, TypeVar

from dsub.data.table import Batch, Part, Request

Summary = TypeVar("Summary")


class Pass(ABC, Generic[Summary]):
    """A reduction of a table to a summary of bounded size."""

    @property
    @abstractmethod
    def request(self) -> Request:
        """The columns to read."""

    @abstractmethod
    def start(self) -> Summary:
        """The summary of no rows."""

    @abstractmethod
    def add(self, summary: Summary, batch: Batch) -> Summary:
        """The summary with the next rows in it."""

    @abstractmethod
    def merge(self, first: Summary, second: Summary) -> Summary:
        """The summary of the first's rows followed by the second's. It changes neither."""

    def run(self, part: Part) -> Summary:
        return reduce(self.add, part.read(self.request), self.start())


@dataclass(frozen=True)
class Step:
    """What a method does next: a pass, and the function that takes its summary.

    That function returns another step, or the result. A step without a pass skips its round,
    and the function gets None.
    """

    scan: Pass[Any] | None
    then: Callable[[Any], Any]


@dataclass(frozen=True)
class Round:
    """A place for one step in the graph, which is laid out before any step is known."""

    name: str
    #: Set to visit only so many parts, evenly spaced.
    parts: int | None = None
