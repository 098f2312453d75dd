"""Parts that keep what they have read for the time of one job, so that it is not read again.

What is kept stays in its process: to read the rows again costs less than to send them. A part
gives the same batches whether or not it has kept them.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsub.data.table import Batch, Holding, Part, Request

#: The most that one process keeps of a table's decoded rows.
HELD_BYTES = 320 * 1024**2
#: A table is held if its rows are likely to take no more than this share of that.
LIKELY_SHARE = 0.75
_HELD_BATCH_ROWS = 2**19
# A glimpse of more batches than this takes some of them whole, since each batch has its cost.
_MOST_THINNED_BATCHES = 16


class Remembered(Part):
    """A part that keeps its last glimpse, so that rounds which glimpse it share one read.

    A glimpse of all its rows is kept only with `whole`: a frame's may hold its other columns too.
    """

    def __init__(self, part: Part, whole: bool = False) -> None:
        self._part, self._whole = part, whole
        self._last: tuple[Any, tuple[list[Batch], float]] | None = None

    def read(self, request: Request) -> Iterator[Batch]:
        return self._part.read(request)

    def glimpse(self, request: Request) -> tuple[list[Batch], float]:
        asked = request.columns, request.labels, request.exact, request.glimpse_share, request.files
        last = self._last
        if last is None or last[0] != asked:
            batches, rows = self._part.glimpse(request)
            if self._whole or sum(batch.size for batch in batches) < rows:
                self._last = asked, (batches, rows)
            return batches, rows
        return last[1]

    def length(self, request: Request) -> int | None:
        return self._part.length(request)

    def __reduce__(self) -> tuple[Any, ...]:
        return Remembered, (self._part, self._whole)


class Holder:
    """All of a part's rows, in the columns last read, unless they exceed its share of memory."""

    def __init__(self, holding: Holding) -> None:
        self.holding = holding
        self._lock = threading.Lock()
        self._request: Request | None = None
        self._batches: list[Batch] | None = None

    def held(self, request: Request) -> list[Batch] | None:
        with self._lock:
            if not self._serves(request):
                self._request = self._batches = None
                self._batches, self._request = self._within_share(request), request
            batches = self._batches
        return batches and [
            replace(batch, columns={name: batch.columns[name] for name in request.columns})
            for batch in batches
        ]

    def stream(self, request: Request) -> Iterator[Batch]:
        return self.holding.part.read(replace(request, most_rows=_HELD_BATCH_ROWS))

    def _serves(self, request: Request) -> bool:
        """Whether the last reading tells all about this one: its rows, or that they do not fit."""
        if (last := self._request) is None:
            return False
        held, wanted = set(last.columns), set(request.columns)
        differing = (last.labels ^ request.labels) | (last.exact ^ request.exact)
        differing |= last.schema.spelt ^ request.schema.spelt
        return not differing & wanted and (
            wanted == held if self._batches is None else wanted <= held
        )

    def _within_share(self, request: Request) -> list[Batch] | None:
        batches, room = [], HELD_BYTES * self.holding.share
        for batch in self.stream(request):
            batches.append(batch)
            if (room := room - sum(column.nbytes for column in batch.columns.values())) < 0:
                return None
        return batches

    def __reduce__(self) -> tuple[Any, ...]:
        return Holder, (self.holding,)


@dataclass(frozen=True)
class Held(Part):
    """A holder's rows, or one of their slices. Several tasks can so work on one row group."""

    holder: Holder
    number: int

    def read(self, request: Request) -> Iterator[Batch]:
        for batch in self._batches(request):
            yield from batch.pieces(request.batch_rows)

    def glimpse(self, request: Request) -> tuple[list[Batch], float]:
        """Rows from all over, so that it does not matter how the table is sorted."""
        holding = self.holder.holding
        if (held := self.holder.held(request)) is None and not holding.edges:
            return holding.part.glimpse(request)
        rows = holding.edges[-1] if held is None else sum(batch.size for batch in held)
        # As many rows in all as the parts would give if they were not held.
        usual = max(rows / holding.share / holding.usual_parts, 1)
        step = max(usual / request.glimpse_rows(usual), 1) / holding.glimpsed_share
        if held is not None and not holding.edges and len(held) > _MOST_THINNED_BATCHES * step:
            return [held[k] for k in _every(step, len(held))], rows
        batches = [
            batch if step == 1 else batch.taken(_every(step, batch.size))
            for batch in self._batches(request)
        ]
        return batches, np.diff(holding.edges)[self.number] if holding.edges else rows

    def length(self, request: Request) -> int | None:
        if edges := self.holder.holding.edges:
            return edges[self.number + 1] - edges[self.number]
        held = self.holder.held(request)
        return None if held is None else sum(batch.size for batch in held)

    def _batches(self, request: Request) -> Iterable[Batch]:
        held, edges = self.holder.held(request), self.holder.holding.edges
        batches = self.holder.stream(request) if held is None else held
        return _between(batches, *edges[self.number : self.number + 2]) if edges else batches


def _every(step: float, size: int) -> Any:
    return np.minimum(np.arange(0, size, step).astype(np.intp), size - 1)


def _between(batches: Iterable[Batch], start: int, stop: int) -> Iterator[Batch]:
    for batch in batches:
        if start < batch.size and stop > 0:
            yield batch.sliced(max(start, 0), min(stop, batch.size))
        start, stop = start - batch.size, stop - batch.size
