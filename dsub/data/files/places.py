"""A glimpse of a stretch of files, from places that their footers choose.

If a table is sorted, the first rows of one part are unlike those of its neighbours. So row groups
with like ranges are taken as one run, and each run gives rows in proportion to its length.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dsub.data.files.paths import File, for_each
from dsub.data.files.pieces import Piece, RowGroups, joined
from dsub.data.table import Batch, Part, Request

# A place costs the decoding of a page in each column, however few rows it gives.
_MOST_PLACES = 4
# The ranges of so many columns are compared. Each takes some Python in every footer.
_MOST_COMPARED = 50
#: With more files than this in a stretch, their footers cost more than they are likely to gain.
MOST_FILES = 32


class _Group(NamedTuple):
    piece: Piece
    rows: int
    #: By column, its least and its greatest value.
    ends: dict[str, tuple[Any, Any]]


@dataclass(frozen=True)
class Stretch(Part):
    """It reads as its middle part does. Its glimpse stands for that part and its neighbours."""

    middle: Part
    pieces: tuple[Piece, ...]
    #: How many parts the table has for each stretch, and about how many rows a part.
    parts: float
    part_rows: float
    groups: Callable[[File, Request], RowGroups | None]
    reader: Callable[[Sequence[Piece], Request], Any]

    def read(self, request: Request) -> Iterator[Batch]:
        return self.middle.read(request)

    def glimpse(self, request: Request) -> tuple[list[Batch], float]:
        if not (groups := self._groups(request)):
            return self.middle.glimpse(request)
        rows = sum(group.rows for group in groups)
        # All stretches give the same share of their rows, unless this one is far longer than most.
        usual = max(self.part_rows, rows / self.parts / 2)
        share = min(request.glimpse_rows(usual) / (usual * self.parts), 1)
        batches = []
        for run in _runs(groups):
            wanted = math.ceil(share * sum(group.rows for group in run))
            start = min(len(run) // 2, _last_start(run, wanted))
            batches += self._first_rows(run[start:], wanted, request)
        return batches, rows / self.parts

    def _groups(self, request: Request) -> list[_Group]:
        files = list(dict.fromkeys(piece.file for piece in self.pieces))
        if len(files) > MOST_FILES:
            return []
        groups, request = [], replace(request, columns=request.columns[:_MOST_COMPARED])
        footers = for_each(lambda file: self.groups(file, request), files)
        for file, told in zip(files, footers, strict=True):
            if told is None:
                return []
            ends = {}
            for name, (low, high) in told.ranges.items():
                with suppress(ValueError, OverflowError):
                    ends[name] = list(zip(low.to_pylist(), high.to_pylist(), strict=True))
            ranges = [piece for piece in self.pieces if piece.file is file]
            groups += [
                _Group(piece, rows, {name: pairs[k] for name, pairs in ends.items()})
                for k, (piece, rows) in enumerate(zip(told.pieces, told.rows, strict=True))
                if any(start <= piece.start < stop for _, start, stop in ranges)
            ]
        return groups

    def _first_rows(self, run: list[_Group], wanted: int, request: Request) -> list[Batch]:
        pieces, batches = joined(group.piece for group in run), []
        request = replace(request, most_rows=wanted, is_glimpse=True)
        with closing(self.reader(pieces, request)) as reading:
            for batch in reading:
                batches.append(batch.sliced(0, min(wanted, batch.size)))
                if (wanted := wanted - batch.size) <= 0:
                    break
        return batches


def _last_start(run: list[_Group], wanted: int) -> int:
    """The last group from which the run still has so many rows."""
    left = np.cumsum([group.rows for group in reversed(run)])
    return max(len(run) - 1 - int(np.searchsorted(left, wanted)), 0)


def _runs(groups: list[_Group]) -> list[list[_Group]]:
    runs = [[groups[0]]]
    for group in groups[1:]:
        if _are_apart(runs[-1][0], group):
            runs.append([])
        runs[-1].append(group)
    if len(runs) <= _MOST_PLACES:
        return runs
    edges = np.arange(_MOST_PLACES + 1) * len(groups) // _MOST_PLACES
    return [groups[edges[k] : edges[k + 1]] for k in range(_MOST_PLACES)]


def _are_apart(first: _Group, second: _Group) -> bool:
    """Whether in some column their ranges differ, and share no more than an end."""
    for name in first.ends.keys() & second.ends.keys():
        one, other = first.ends[name], second.ends[name]
        # An end may be unknown, or of another type in another file.
        with suppress(TypeError):
            if one != other and (one[1] <= other[0] or other[1] <= one[0]):
                return True
    return False
