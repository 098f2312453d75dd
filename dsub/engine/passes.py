"""A pass takes batches of rows, and gives a summary of bounded size. Summaries merge."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Generic, Literal, TypeVar

from dsub.data.table import Batch, Part, Request

Summary = TypeVar("Summary")

#: How much of the table a pass reads: a few columns of all rows, some rows of a few parts, or
#: the model's columns of all rows.
Extent = Literal["survey", "glimpse", "scan"]

#: How many parts, evenly spaced, a glimpse looks into.
GLIMPSED_PARTS = 8


class Pass(ABC, Generic[Summary]):
    """A reduction of a table. An engine calls `run` on each part, and merges the summaries."""

    @property
    def extent(self) -> Extent:
        return "scan"

    @property
    def can_share(self) -> bool:
        """Whether `start` and `add` alone make the summary, so that it can share another's read."""
        return True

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
        summary = self.start()
        for batch in part.read(self.request):
            summary = self.add(summary, batch)
            del batch  # the next one takes over its memory
        return summary


def glimpsed_parts(parts: int) -> list[int]:
    """The numbers of the parts that a glimpse looks into, of so many."""
    count = min(GLIMPSED_PARTS, parts)
    return [(2 * k + 1) * parts // (2 * count) for k in range(count)]
