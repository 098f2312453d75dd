"""A pass that keeps the highest-scoring rows on each of several lists."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.formula.block import Block
from dsub.sampling.keys import uniforms
from dsub.selection.passes.layout import PartName
from dsub.selection.passes.points import Points
from dsub.selection.passes.screening import Screen

#: From (terms, rows) points to (k, rows) scores, and the list that each score competes on:
#: (k, rows) or (k, 1). It also gets (rows,) tiny random numbers with which to break ties, so
#: that among equal rows a sorted table's first are not favoured.
Judge = Callable[[Floats, Floats], tuple[Floats, Ints]]


@dataclass(frozen=True)
class Leaders:
    #: By list, and then from the highest score down. "row" is the place in the table.
    entries: np.ndarray
    #: (lists,) the score to beat.
    floors: Floats
    #: The place of the next row to be read, once that is known.
    place: int | None = None


@dataclass(frozen=True)
class Ranking(Pass[Leaders]):
    points: Points
    judge: Judge
    #: (lists,) how many rows each holds.
    depths: Ints
    seed: int
    starts: Mapping[PartName, int]
    #: How many scores the judge gives each row.
    width: int
    keeps_points: bool = False
    screen: Screen | None = None

    @property
    def request(self) -> Request:
        return replace(self.points.local.recipe.model.request(), most_rows=250_000)

    def start(self) -> Leaders:
        point = ("point", "f8", (len(self.points.centre) * self.keeps_points,))
        entry = np.dtype([("list", "i4"), ("row", "i8"), ("score", "f8"), ("tie", "f8"), point])
        return Leaders(np.empty(0, entry), np.full(len(self.depths), -np.inf))

    def add(self, summary: Leaders, batch: Batch) -> Leaders:
        if not batch.size:
            return summary
        block = Block.of(batch, self.points.local.recipe)
        if self.screen is not None:
            block = Block(block.recipe, block.rows.where(self.screen.passes(block)))
        place = self.starts[batch.file, batch.first] if summary.place is None else summary.place
        # By the place in the table, so that a design does not depend on how the table is stored.
        ties = 1e-10 * uniforms(
            self.seed, "ties", replace(batch, file=0, first=place), block.rows.index
        )
        held, waiting, floors = [summary.entries], 0, summary.floors
        for span, chunk in self.points.chunks(block, self.width // 2):
            scores, lists = self.judge(chunk, ties[span])
            k, rows = np.divmod(np.flatnonzero(scores >= floors[lists]), scores.shape[1])
            entries = np.empty(len(rows), summary.entries.dtype)
            entries["list"] = np.broadcast_to(lists, scores.shape)[k, rows]
            entries["row"] = place + block.rows.index[span][rows]
            entries["tie"] = ties[span][rows]
            entries["score"] = scores[k, rows]
            if self.keeps_points:
                entries["point"] = chunk[:, rows].T
            held.append(entries)
            if (waiting := waiting + len(entries)) > self.depths.sum():
                trimmed = self._trimmed(held)
                held, waiting, floors = [trimmed.entries], 0, trimmed.floors
        return replace(self._trimmed(held), place=place + batch.size)

    def merge(self, first: Leaders, second: Leaders) -> Leaders:
        return self._trimmed([first.entries, second.entries])

    def _trimmed(self, pieces: list[np.ndarray]) -> Leaders:
        kind = pieces[0].dtype  # NumPy would copy it one field at a time
        entries = np.concatenate([each.view(f"V{kind.itemsize}") for each in pieces]).view(kind)
        order = _ranked(entries)
        lists = entries["list"][order]
        room = self.depths[lists] - np.arange(len(lists)) + np.searchsorted(lists, lists)
        floors = np.full(len(self.depths), -np.inf)
        floors[lists[room == 1]] = entries["score"][order[room == 1]]
        return Leaders(entries.take(order[room > 0]), floors)


def _ranked(entries: np.ndarray) -> Ints:
    """The order by list, score and tie. Few scores are equal, and one key sorts far quicker."""
    scores, lists = -entries["score"], entries["list"]
    order = np.argsort(scores)
    narrow = lists.astype(np.min_scalar_type(lists.max(initial=0)))
    order = order[np.argsort(narrow[order], kind="stable")]
    if ((np.diff(scores[order]) == 0) & (np.diff(lists[order]) == 0)).any():
        return np.lexsort((-entries["tie"], scores, lists))
    return order


def claim(leaders: Leaders, counts: Ints, taken: set[int]) -> Ints:
    """Each list in turn adds to `taken` its best rows that are still free, up to its count.

    Returns how many rows each list is short of.
    """
    short, entries = counts.copy(), leaders.entries
    ends = np.searchsorted(entries["list"], np.arange(1, len(counts)))
    for number, rows in enumerate(np.split(entries["row"], ends)):
        free = [row for row in rows.tolist() if row not in taken][: counts[number]]
        taken.update(free)
        short[number] -= len(free)
    return short
