"""What the structures share whose scan adds up the table by level: the absorbed and the mixed."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats
from dsub.core.problem import Problem
from dsub.core.refine import Structure
from dsub.engine.sharing import Together
from dsub.errors import DsubError, plural
from dsub.results.fit import Fit
from dsub.structures.absorbed.level_table import LevelTable
from dsub.structures.absorbed.summing import LevelScan, labels_in
from dsub.structures.absorbed.working import KEPT, Parameters, Point


@dataclass(frozen=True)
class ByLevel(Structure[Fit]):
    problem: Problem
    #: How many parts one task of a scan reads.
    parts_together: int = 1
    passes: int = 0
    #: None before the first pass.
    point: Point | None = None
    #: The kinds of pair table that the next pass adds up.
    kinds: tuple[str, ...] = ("counts", "weights")
    #: From the first pass: each factor's labels, each term's mean square, and the warnings.
    labels: Sequence[pa.Table] = ()
    spreads: Floats = field(default_factory=lambda: np.empty(0))
    warnings: tuple[str, ...] = ()
    #: For each factor, whether a task is likely to meet most of its levels.
    complete: tuple[bool, ...] = ()

    @property
    def scans_left(self) -> int:
        return self.problem.settings.max_passes - self.passes

    def level_scan(self) -> LevelScan:
        recipe, family = self.problem.recipe, self.problem.settings.family
        return LevelScan(recipe, family, self.point, self.kinds, self.parts_together, self.complete)

    @abstractmethod
    def scan(self) -> Together:
        """The `level_scan`, and then any passes that share its read."""

    def started(self, table: LevelTable) -> Self:
        """After the first pass, and at the point where that was."""
        sums, terms, model = table.sums, len(self.problem.names), self.problem.recipe.model
        # The columns were centred, which is as if the first factor's effects had been taken out.
        # Random effects leave the response's mean to the intercept.
        estimate = Parameters(np.zeros(terms), np.zeros(len(table.weights)))
        means = (
            estimate.coefficients[:1] if model.formula.random else estimate.effects[table.spans[0]]
        )
        term_effects = np.zeros((len(table.weights), terms))
        means[:], term_effects[table.spans[0]] = sums.centre[-1], sums.centre[:-1]
        # Centring a constant leaves rounding, which must not pass for a spread.
        spreads = np.diag(sums.gram) / table.weight + (1e-8 * sums.centre) ** 2
        point = Point(
            numberings=[keyed.numbering for keyed in sums.levels],
            removals=np.full(len(term_effects), KEPT, np.int32),
            estimate=estimate,
            term_effects=term_effects,
            centre=sums.centre,
            spread=float(spreads[terms]),
        )
        task_rows = sums.tally.used * self.parts_together / self.problem.parts
        return replace(
            self,
            passes=1,
            point=point,
            labels=labels_in(sums, model),
            spreads=spreads[:terms],
            warnings=sums.warnings,
            complete=tuple(len(keyed) <= task_rows / 2 for keyed in sums.levels),
        )

    def overflow(self) -> DsubError:
        return DsubError(
            f"the means overflow after {plural(self.passes, 'pass')}. Look for extreme values "
            "in the covariates and the offset, or raise max_passes= (--max-passes)."
        )


def never() -> Fit:
    raise AssertionError("this verdict is given only while another pass may be taken")
