"""The pass that adds up a Newton step's problem: over all rows, by level, and by pair of levels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, count
from typing import Any

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats, Ints, constant
from dsub.core.plausibility import require_squarable, seldom_meant
from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.families.base import Family
from dsub.families.binomial import Binary
from dsub.families.gaussian import LeastSquares
from dsub.families.glm import as_glm
from dsub.families.kinds import Stepped, extras
from dsub.formula.factors.keyed import Keyed
from dsub.formula.factors.numbering import keys_of
from dsub.formula.model import Model
from dsub.formula.recipe import Recipe
from dsub.formula.rows import WEIGHTING, Tally
from dsub.linalg.gram_kernel import gram_and_sizes
from dsub.linalg.matrix import added
from dsub.structures.absorbed import limits
from dsub.structures.absorbed.blocks import Blocks
from dsub.structures.absorbed.counting import require_room
from dsub.structures.absorbed.level_table import LevelSums, LevelTable
from dsub.structures.absorbed.pairs import Pairs, gathered, summed
from dsub.structures.absorbed.working import (
    Point,
    Working,
    factors_of,
    fill,
    has_intercepts,
    is_canonical,
    outwards,
    sets_of,
    spans_of,
    weights_times,
    working,
)


@dataclass(frozen=True)
class LevelScan(Pass[LevelSums]):
    recipe: Recipe
    family: Family
    point: Point | None = None
    #: The kinds of pair table to add up.
    kinds: tuple[str, ...] = ("counts", "weights")
    parts_together: int = 1
    #: For each factor, whether every summary has all its levels, under the first pass's codes.
    #: Such summaries need no hash table of their own, and just add up.
    complete: tuple[bool, ...] = ()

    @property
    def request(self) -> Request:
        return replace(self.recipe.model.request(), parts_together=self.parts_together)

    @property
    def heads(self) -> int:
        """How many of a level's sums come before those of the columns. See `LevelTable`.

        A slope has others: its products with each of its `_siblings`, and then its own sum.
        """
        return 2 if isinstance(self.family, LeastSquares) else 7

    @cached_property
    def _factors(self) -> int:
        return factors_of(self.recipe.model.formula)

    @cached_property
    def _siblings(self) -> list[list[int]]:
        """For each set of effects, those of the same factor, up to itself."""
        keys = [each.key for each in sets_of(self.recipe.model.formula)]
        return [[j for j in range(k + 1) if keys[j] == key] for k, key in enumerate(keys)]

    @cached_property
    def _fitted(self) -> range:
        """The sets of effects that are not held at 0."""
        formula = self.recipe.model.formula
        return range(not (formula.absorbs_constant or has_intercepts(formula)), len(self._siblings))

    def _heads_of(self, k: int) -> int:
        return self.heads if k < self._factors else len(self._siblings[k]) + 1

    @property
    def _is_weighted(self) -> bool:
        has_weights = any(role in self.recipe.model.roles for role in WEIGHTING)
        return has_weights or not isinstance(self.family, LeastSquares)

    def _kind(self, kind: str) -> str:
        """Without weights, one table serves as both kinds."""
        return kind if self._is_weighted else "counts"

    def start(self) -> LevelSums:
        width = len(self.recipe.names) + 1 + (self.point.extra_columns if self.point else 0)
        tables: dict[tuple[str, int, int], list[Pairs]] = {
            (self._kind(kind) if b < self._factors else "slopes", a, b): []
            for kind in self.kinds
            for a, b in combinations(self._fitted, 2)
            if a not in self._siblings[b]
        }
        levels = [Keyed.empty(self._heads_of(k) + width) for k in range(len(self._siblings))]
        pairs = tables if self.kinds else None
        return LevelSums(levels, pairs, np.zeros(width), np.zeros((width, width)))

    def add(self, summary: LevelSums, batch: Batch) -> LevelSums:
        for work in working(batch, self.recipe, self.family, self.point):
            if len(work.rows):
                with np.errstate(all="ignore"):  # a step that overflows is halved
                    self._add(summary, work)
            summary.tally = summary.tally.merge(work.tally)
        return summary

    def _add(self, summary: LevelSums, work: Working) -> None:
        columns = work.columns
        if self.point is None:
            if not summary.tally.used:
                formula = self.recipe.model.formula
                if () in formula.terms and (formula.absorbs_constant or formula.random):
                    summary.centre = columns @ (work.weights / work.weights.sum())
                    summary.centre[0] *= not formula.random  # which keep the intercept as a term
                summary.warnings = tuple(seldom_meant(self.recipe, work.rows, Tally()))
            columns = columns - summary.centre[:, None]
        gram, sizes = gram_and_sizes(columns, work.weights)
        if not np.abs(gram).max() < 1e290:
            require_squarable(self.recipe, work.rows, work.observed)
        summary.gram += gram
        summary.scalars = added(summary.scalars, self._scalars(work))
        if not isinstance(self.family, LeastSquares) or self.point:
            summary.extremes = np.maximum(summary.extremes, self._extremes(work, sizes))

        heads, codes = self._heads(work), []
        for k, totals in enumerate(summary.levels):
            if self.point is None or not self.complete[k]:
                labels = work.labels[k] if self.point is None else ()
                codes.append(totals.codes(work.keys[k], labels))
            else:
                if not len(totals):
                    totals = summary.levels[k] = totals.zeros_for(self.point.numberings[k])
                codes.append(work.places[k] - np.int32(self.point.spans[k].start))
            if k < self._factors:
                totals.add_at(codes[k], heads, columns, work.weights)
            else:
                products = [
                    weights_times(work.weights, work, j, k) for j in [*self._siblings[k], 0]
                ]
                totals.add_at(codes[k], products, columns, products[-1])
        for (kind, first, second), pieces in (summary.pairs or {}).items():
            values: Any
            if kind == "counts":
                counted = 1 if isinstance(self.family, LeastSquares) else 3
                values = np.stack(heads[:counted], 1, dtype=np.uint8, casting="unsafe")
            else:
                values = weights_times(work.weights, work, first, second)[:, None]
            pieces.append(Pairs.of_rows(codes[first], codes[second], values))
        self._bound(summary)

    def _heads(self, work: Working) -> list[Floats]:
        y, given, repeats = work.observed.response, work.observed.weights, work.observed.repeats
        # A row that is repeated is no singleton, and to tell that, a count of 2 will do.
        heads = [constant(1.0, len(y)) if repeats is None else np.minimum(repeats, 2)]
        if not isinstance(self.family, LeastSquares):
            side, mean, weights = outwards(self.family, y), self.family.mean(work.eta), given
            if not (is_canonical(self.family) or isinstance(self.family, Binary)):
                weights = given * as_glm(self.family).fisher(work.eta) / mean
            heads += [1.0 * (side >= 0), 1.0 * (side <= 0), given, weights * y, weights * mean]
        return [*heads, work.weights]

    def _scalars(self, work: Working) -> dict[str, Any]:
        family, observed, derivatives = self.family, work.observed, work.derivatives
        y, given, repeats = observed.response, observed.weights, observed.repeats
        once = given if repeats is None else given / repeats
        terms = as_glm(family).statistics(y, work.eta, derivatives, once)
        scalars: dict[str, Any] = {
            n: float(x.sum() if repeats is None else repeats @ x) for n, x in terms.items()
        }
        if not self.point:
            return scalars
        scalars["deviance"] = 2 * float(given @ derivatives.loss)
        scalars["concave"] = float(np.count_nonzero(derivatives.curvature <= 0))
        if isinstance(family, LeastSquares) or self.recipe.model.formula.has_cohorts:
            # The columns with their effects in them, for R² and for the cohorts' shares.
            fill(raw := np.empty((len(self.point.centre), len(y))), observed, self.recipe.places)
            raw[-1] = y - observed.offset
            raw -= self.point.centre[:, None]
            scalars |= {"weight": given.sum(), "sums": raw @ given, "squares": raw**2 @ given}
        if isinstance(family, Stepped) and extras(family):
            scalars["equation slope"] = float(given @ family.equation_slope(y, work.eta))
        return scalars

    def _extremes(self, work: Working, sizes: Floats) -> Floats:
        moves = [0.0, 0.0]
        if work.moves is not None:
            outward = work.moves * outwards(self.family, work.observed.response)
            moves = [max(outward.max(), 0.0), np.abs(work.moves * (outward <= 0)).max()]
        variables = [np.abs(each).max() if len(each) else 1.0 for each in work.variables]
        return np.concatenate([sizes[: len(self.recipe.names)], variables, moves])

    def merge(self, first: LevelSums, second: LevelSums) -> LevelSums:
        tally = first.tally.merge(second.tally)
        if not first.tally.used or not second.tally.used:
            return replace(first if first.tally.used else second, tally=tally)
        # The second's columns move to the first's centre.
        shift = second.centre - first.centre
        merged = [a.merged(b, shift) for a, b in zip(first.levels, second.levels, strict=True)]
        levels, codes = [totals for totals, _ in merged], [renumbered for _, renumbered in merged]
        total = min(second.levels[: self._factors], key=len).values.sum(axis=0)
        crossed = np.outer(shift, total[self.heads :] + total[self.heads - 1] * shift / 2)
        gram = first.gram + second.gram + (crossed + crossed.T if shift.any() else 0)
        pairs = None
        if first.pairs is not None and second.pairs is not None:
            pairs = {
                (kind, a, b): [
                    *pieces,
                    *(p.renumbered(codes[a], codes[b]) for p in second.pairs[kind, a, b]),
                ]
                for (kind, a, b), pieces in first.pairs.items()
            }
        scalars = added(first.scalars, second.scalars)
        extremes = np.maximum(first.extremes, second.extremes)
        both = LevelSums(
            levels, pairs, first.centre, gram, tally, scalars, extremes, first.warnings
        )
        self._bound(both)
        return both

    def _bound(self, summary: LevelSums) -> None:
        """Keep the summary within its budgets."""
        sizes = list(map(len, summary.levels))
        require_room(self.recipe, sum(sizes))
        if summary.pairs:
            for (_, first, second), pieces in summary.pairs.items():
                pieces[:] = gathered(pieces, (sizes[first], sizes[second]))
            if sum(pieces[0].bytes for pieces in summary.pairs.values()) > limits.PAIR_BYTES:
                summary.pairs = None

    def table(self, sums: LevelSums) -> LevelTable:
        """The whole table's summary, under the first pass's codes for the levels."""
        sums.tally.require_rows()
        if self.point is None:
            spans = spans_of(list(map(len, sums.levels)))
            codes = [np.arange(len(totals), dtype=np.int32) for totals in sums.levels]
        else:
            spans = self.point.spans
            known = zip(self.point.numberings, sums.levels, strict=True)
            codes = [numbering.codes_of(totals.numbering) for numbering, totals in known]
        values = np.zeros((spans[-1].stop, self.heads + len(sums.gram)))
        sizes, blocks = [span.stop - span.start for span in spans], []
        for k, (span, places, totals) in enumerate(zip(spans, codes, sums.levels, strict=True)):
            is_in_order = self.point is None or totals.numbering is self.point.numberings[k]
            rows = np.s_[:] if is_in_order else places
            if k < self._factors:
                values[span][rows] = totals.values
            else:
                values[span][rows, self.heads :] = totals.values[:, self._heads_of(k) :]
        for sets in {self._siblings[k][0]: self._siblings[k] for k in self._fitted}.values():
            grams = np.zeros((len(sets), len(sets), sizes[sets[0]]))
            for b, k in enumerate(sets):
                for a in range(b + 1):
                    products = sums.levels[k].values[:, self.heads - 1 if k < self._factors else a]
                    grams[a, b, codes[k]] = grams[b, a, codes[k]] = products
            blocks.append(Blocks(sets, [spans[k] for k in sets], grams))
        tables: dict[str, Any] = {self._kind(kind): {} for kind in self.kinds} | {"slopes": {}}
        for (kind, a, b), pieces in (sums.pairs or {}).items():
            pieces = [piece.renumbered(codes[a], codes[b]) for piece in pieces]
            tables[kind][a, b] = summed(pieces, (sizes[a], sizes[b]))
        weights = None if sums.pairs is None else tables[self._kind("weights")] | tables["slopes"]
        counted = 1 if isinstance(self.family, LeastSquares) else 3
        return LevelTable(
            sums,
            spans,
            counts=values[:, :counted],
            means=values[:, counted : self.heads - 1],
            weights=values[:, self.heads - 1].copy(),
            columns=values[:, self.heads :],
            pair_counts=None if sums.pairs is None else tables.get("counts"),
            pair_weights=weights,
            blocks=blocks,
            factors=self._factors,
        )

    def of_columns(self, sums: LevelSums, columns: Ints) -> LevelSums:
        """The summary that a first pass with only these columns would have made."""
        if not sums.tally.used:
            return LevelSums([], sums.pairs, np.empty(0), np.empty(0), sums.tally)
        levels = [
            Keyed(
                np.ascontiguousarray(x.values[:, np.r_[:heads, heads + columns]]),
                x.numbering,
                [x.labels()],
            )
            for x, heads in zip(sums.levels, map(self._heads_of, count()), strict=False)
        ]
        gram = sums.gram[np.ix_(columns, columns)]
        return replace(sums, levels=levels, centre=sums.centre[columns], gram=gram)


def labels_in(sums: LevelSums, model: Model) -> list[pa.Table]:
    """Each set's labels, by code. A text file's whole numbers become numbers again."""
    tables = []
    for each, keyed in zip(sets_of(model.formula), sums.levels, strict=True):
        columns = (labels := keyed.labels()).columns
        for k, expression in enumerate(each.factor):
            if model.is_textual(expression):
                keys = keys_of([columns[k].combine_chunks()])
                columns[k] = columns[k] if keys.checks.any() else pa.array(keys.words)
        tables.append(pa.table(columns, labels.column_names))
    return tables
