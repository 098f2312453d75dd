"""Parts that read their neighbours too, for a pass that wants fewer and longer tasks.

The graph is laid out before any row is read, and so before it is known what a pass will want.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from dsub.data.table import Batch, Part, Request

# A part knows so many others at most, since it takes them along to its worker.
_MOST_NEIGHBOURS = 32


@dataclass(frozen=True)
class Neighbour(Part):
    """One of some consecutive parts. The first of each run of them reads the whole run."""

    parts: Sequence[Part]
    place: int

    def read(self, request: Request) -> Iterator[Batch]:
        for run in _runs(len(self.parts), request.parts_together):
            for place in run if run.start == self.place else ():
                yield from self.parts[place].read(request)

    def glimpse(self, request: Request) -> tuple[list[Batch], float]:
        return self.parts[self.place].glimpse(request)


def as_neighbours(parts: Sequence[Part]) -> list[Part]:
    blocks = (parts[run.start : run.stop] for run in _runs(len(parts), _MOST_NEIGHBOURS))
    return [Neighbour(block, place) for block in blocks for place in range(len(block))]


def _runs(count: int, longest: int) -> list[range]:
    """As few as will do, of about equal length."""
    runs = math.ceil(count / longest)
    return [range(*ends) for ends in pairwise(k * count // runs for k in range(runs + 1))]
