"""A pass that draws rows by any score: Poisson, of fixed size, or with replacement.

The pass holds the rows with the smallest keys, and adds up the scores. The summary that it ends
with is then thinned to the exact design, for any size up to the one that it was made for.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.errors import DsubError
from dsub.formula.block import Block
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Tally
from dsub.sampling.keys import generator, uniforms
from dsub.sampling.reservoir import Reservoir, Subsample
from dsub.sampling.strata import Cells

Kind = Literal["poisson", "fixed", "replacement"]
#: (rows,) for a block: finite, above 0, and on any scale.
Score = Callable[[Block], Floats]


def equal(block: Block) -> Floats:
    """The score of a uniform draw."""
    return block.once("equal", None, lambda: np.ones(len(block)))


@dataclass(frozen=True)
class DrawSummary:
    reservoir: Reservoir
    tally: Tally
    #: The sum of every row's score.
    mass: float
    #: For each factor, (levels,) the rows used.
    level_counts: Mapping[str, Ints]
    #: For each of the draw's grids, (cells, 2) the rows and the mass in each cell.
    cells: tuple[Floats, ...]
    #: The total of each of the draw's sums.
    sums: Mapping[str, Floats]

    def thinned(self) -> DrawSummary:
        """Without the rows that a merge left beyond the reservoir's limit."""
        return replace(self, reservoir=self.reservoir.thinned())


@dataclass(frozen=True)
class Draw(Pass[DrawSummary]):
    """Draws `size` rows (on average, if Poisson), with probabilities that follow the score."""

    recipe: Recipe
    size: int
    seed: int
    stage: str
    score: Score = equal
    kind: Kind = "fixed"
    #: At most the total of the scores, if that is known. It spares copying rows that cannot stay.
    least_mass: float = 0.0
    #: The rows held carry their cell in the first of these.
    grids: tuple[Cells, ...] = ()
    #: Whatever else to add up over the table, by name.
    sums: Mapping[str, Callable[[Block], Floats]] = field(default_factory=dict)

    @property
    def request(self) -> Request:
        return self.recipe.model.request()

    def start(self) -> DrawSummary:
        # A Poisson sample has a random size: this is over six standard deviations more.
        room = int(self.size + 6 * math.sqrt(self.size) + 20)
        limit = 2 * room / self.least_mass if self.least_mass else np.inf
        reservoir = Reservoir.empty([room if self.kind == "poisson" else self.size], [limit])
        counts = {text: np.zeros(len(levels), int) for text, levels in self.recipe.levels.items()}
        cells = tuple(grid.zero() for grid in self.grids)
        return DrawSummary(
            reservoir, Tally(), 0.0, counts, cells, dict.fromkeys(self.sums, np.zeros(1))
        )

    def add(self, summary: DrawSummary, batch: Batch) -> DrawSummary:
        block = Block.of(batch, self.recipe)
        rows, scores = block.rows, self.score(block)
        name = f"uniforms {self.stage}"
        numbers = block.once(
            name, self.seed, lambda: uniforms(self.seed, self.stage, batch, rows.index)
        )
        chosen = np.flatnonzero(numbers < summary.reservoir.limits[0] * scores)
        cells = [
            g.add(cells, block, scores) for g, cells in zip(self.grids, summary.cells, strict=True)
        ]
        reservoir = summary.reservoir.offer(
            rows,
            chosen,
            batch.size,
            # Exponential keys order the rows as draws with replacement first meet them.
            uniform=-np.log1p(-numbers[chosen]) if self.kind == "replacement" else numbers[chosen],
            score=scores[chosen],
            cell=cells[0][chosen] if cells else 0,
        )
        return DrawSummary(
            reservoir,
            summary.tally.merge(block.tally),
            summary.mass + float(scores.sum()),
            {
                text: counts + np.bincount(block.codes[text], minlength=len(counts))
                for text, counts in summary.level_counts.items()
                if text in block.codes
            },
            summary.cells,
            {name: summary.sums[name] + total(block) for name, total in self.sums.items()},
        )

    def merge(self, first: DrawSummary, second: DrawSummary) -> DrawSummary:
        counts = first.level_counts, second.level_counts
        return DrawSummary(
            first.reservoir.merge(second.reservoir),
            first.tally.merge(second.tally),
            first.mass + second.mass,
            {text: n + counts[1][text] for text, n in counts[0].items() if text in counts[1]},
            tuple(a + b for a, b in zip(first.cells, second.cells, strict=True)),
            {name: total + second.sums[name] for name, total in first.sums.items()},
        )

    def finish(self, summary: DrawSummary, size: int | None = None) -> Subsample:
        """The sample, in the table's order. A smaller `size` than the draw's own may be asked."""
        summary.tally.require_rows()
        size = self.size if size is None else size
        entries, rows = summary.reservoir.entries, summary.tally.used
        if self.kind == "replacement":
            summary = summary.thinned()
            strata = np.zeros(len(summary.reservoir.entries), int)
            return self.stratified(summary, strata, np.array([summary.mass]), np.array([size]))
        if size >= rows == len(entries):
            threshold = np.inf
        elif self.kind == "poisson":
            threshold = min(rate(entries["score"], summary.mass, size), summary.reservoir.limits[0])
        else:
            first_out = np.partition(entries["key"], size)[size] if len(entries) > size else np.inf
            threshold = min(first_out, summary.reservoir.limits[0])
        places = np.flatnonzero(entries["key"] < threshold)
        if not len(places):
            raise DsubError("the subsample came out empty. Raise n= (--n), or leave it out.")
        scores = entries["score"][places]
        probabilities = np.minimum(1.0, scores * threshold)
        if self.kind == "fixed" and (scores == 1).all() and summary.mass == rows:
            # This is a simple random sample, whose probabilities are known exactly.
            probabilities[:] = len(places) / rows
        strata = np.zeros(len(places), int)
        return Subsample(summary.reservoir.rows(places), strata, probabilities, 1 / probabilities)

    def stratified(
        self, summary: DrawSummary, strata: Ints, masses: Floats, sizes: Ints
    ) -> Subsample:
        """Draws with replacement in strata, which have these total scores and sample sizes.

        `strata` holds the stratum of each row of the thinned summary. None may be without a row.
        """
        entries = summary.reservoir.entries
        order = np.argsort(entries["key"])
        order = order[np.argsort(strata[order], kind="stable")]
        held = np.bincount(strata, minlength=len(sizes))
        starts = np.cumsum(held) - held
        repeats = np.zeros(len(entries), int)
        repeats[order[starts]] = 1
        random = generator(self.seed, self.stage)
        for stratum in np.flatnonzero(sizes > 1):
            first = order[starts[stratum] :][: min(held[stratum], sizes[stratum])]
            shares = entries["score"][first] / masses[stratum]
            repeats[first] = _repeats(shares, sizes[stratum], random)
        made = np.bincount(strata, repeats)
        places = np.flatnonzero(repeats)
        strata, repeats = strata[places], repeats[places]
        shares = np.minimum(entries["score"][places] / masses[strata], 1 - 1e-16)
        probabilities = -np.expm1(made[strata] * np.log1p(-shares))
        weights = repeats / (made[strata] * shares)
        return Subsample(summary.reservoir.rows(places), strata, probabilities, weights, repeats)


def rate(largest: Floats, mass: float, size: float) -> float:
    """The t at which Σ min(1, t · score) is `size`, given the scores' total and their largest."""
    descending = np.sort(largest)[::-1][: math.ceil(size)]
    rest = mass - np.cumsum(descending) + descending
    rates = (size - np.arange(len(descending))) / np.maximum(rest, descending)
    uncapped = np.flatnonzero(rates * descending <= 1)
    return float(rates[uncapped[0]]) if len(uncapped) else np.inf


def _repeats(shares: Floats, size: int, random: np.random.Generator) -> Ints:
    """How often each row comes up in `size` draws, given the order in which they first do.

    Once k rows are met, a draw repeats one of them with the chance of their joint share. If the
    rows run out before the draws do, there are fewer draws.
    """
    met = np.cumsum(shares)
    waits = random.geometric(np.clip(1 - met, 1e-15, 1.0))
    firsts = np.cumsum(np.r_[0, np.minimum(waits, size)])
    draws = np.arange(min(size, firsts[-1]))
    latest = np.searchsorted(firsts, draws, side="right") - 1
    again = np.searchsorted(met, random.random(len(draws)) * met[latest])
    return np.bincount(np.where(firsts[latest] == draws, latest, again), minlength=len(shares))
