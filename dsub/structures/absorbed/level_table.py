"""What a pass by level adds up: the summary of some rows, and the whole table's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dsub.arrays import Floats
from dsub.core.smoothing import likely_dispersion
from dsub.families.base import Family
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import Dispersed
from dsub.formula.factors.keyed import Keyed
from dsub.formula.rows import Tally
from dsub.structures.absorbed.blocks import Blocks
from dsub.structures.absorbed.pairs import Pairs

#: A table for each two sets of effects of different factors, by the sets' numbers.
Tables = Mapping[tuple[int, int], Pairs]


@dataclass(frozen=True)
class FittedEffects:
    #: (levels, columns)
    effects: Floats
    #: (columns, columns) what the effects take off the columns' Gram matrix.
    explained: Floats
    #: Whether the iterations reached their goal.
    converged: bool = True
    #: Only without pair tables: (columns,) about how much more there is to explain, and the effects
    #: that the next pass must probe.
    unsolved: Floats | None = None
    probes: Floats | None = None


@dataclass
class LevelSums:
    """The summary of some rows. It numbers the levels in the order in which it met them."""

    #: For each set of effects; `LevelScan.heads` says what the columns are.
    levels: list[Keyed]
    #: Pieces of each table of "counts", "weights" and "slopes"; None once beyond their budget.
    pairs: dict[tuple[str, int, int], list[Pairs]] | None
    #: (columns,) what was subtracted from each column, and (columns, columns) their products.
    centre: Floats
    gram: Floats
    tally: Tally = field(default_factory=Tally)
    scalars: dict[str, Any] = field(default_factory=dict)
    #: The largest size of each term and of each set's variable, and then the last step's largest
    #: moves outwards and otherwise.
    extremes: Floats | float = 0.0
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class LevelTable:
    """The summary of the whole table. Arrays by level hold all the sets, one after another."""

    sums: LevelSums
    spans: Sequence[slice]
    #: (levels, 1) the rows. Under a link, (levels, 3): also those above and below the limits.
    counts: Floats
    #: (levels, 3) under a link: the sums of the user's weights, and of the responses and the means,
    #: weighted so that the second of these less the first is the slope.
    means: Floats
    #: (levels,) and (levels, columns): the sums of the working weights, and of the columns.
    weights: Floats
    columns: Floats
    #: None where they were not added up.
    pair_counts: Tables | None
    pair_weights: Tables | None
    #: For each factor whose effects are fitted.
    blocks: Sequence[Blocks]
    #: How many of the sets are of intercepts.
    factors: int
    #: The effects that best fit the columns, if they are known already.
    solved: FittedEffects | None = None

    @property
    def has_slopes(self) -> bool:
        return self.factors < len(self.spans)

    @property
    def intercepts(self) -> LevelTable:
        """Without the slopes, which have no say in which levels are joined or dropped."""
        if not self.has_slopes:
            return self
        own = np.s_[: self.spans[self.factors].start]
        weights = self.pair_weights and {
            two: pairs for two, pairs in self.pair_weights.items() if two[1] < self.factors
        }
        arrays = {name: getattr(self, name)[own] for name in ("counts", "weights", "columns")}
        return replace(self, spans=self.spans[: self.factors], pair_weights=weights, **arrays)

    def of_combinations(self, mix: Floats, solved: FittedEffects | None) -> LevelTable:
        """The table of these (columns, any) combinations of its first columns, with effects."""
        first, sums = np.s_[: len(mix)], self.sums
        gram, centre = mix.T @ sums.gram[first, first] @ mix, sums.centre[first] @ mix
        scalars = {name: x for name, x in sums.scalars.items() if name != "deviance"}
        if solved is not None:
            explained = mix.T @ solved.explained @ mix
            solved = FittedEffects(solved.effects @ mix, explained, solved.converged)
        sums = replace(sums, centre=centre, gram=gram, scalars=scalars)
        return replace(self, sums=sums, columns=self.columns[:, first] @ mix, solved=solved)

    @property
    def weight(self) -> float:
        """The sum of all rows' working weights."""
        return float(self.weights[self.spans[0]].sum())

    def dispersion(self, family: Family, terms: int, squares: float, degrees: float) -> float:
        """About the most likely, after a step that leaves these squares of the working response."""
        totals = self.sums.scalars
        if not isinstance(family, Dispersed):
            return 1.0
        if isinstance(family, LeastSquares) or "deviance" not in totals:
            return squares / degrees
        change = squares - self.sums.gram[terms, terms]
        both = (max(totals[x] + change, totals[x] / 10) / degrees for x in ("deviance", "pearson"))
        lightness = totals.get("inverse weights", 0.0) / self.sums.tally.observations
        return likely_dispersion(family, next(both), next(both), lightness)
