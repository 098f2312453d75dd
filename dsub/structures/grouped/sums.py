"""The pass that adds up each group's gradient, Hessian and counts, at its own coefficients."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from dsub.arrays import Bools, Floats, Ints, plain
from dsub.core.covariance import RowScores
from dsub.core.preview import glimpse
from dsub.core.problem import Problem
from dsub.data.table import Batch, Part, Request
from dsub.engine.passes import Extent, Pass
from dsub.families.terms import terms_of
from dsub.formula.block import Block
from dsub.formula.rows import Rows, Tally, filtered, usable
from dsub.linalg.basis import Basis
from dsub.linalg.design import Design, Observations
from dsub.linalg.matrix import Matrix, added
from dsub.linalg.moments import block_of_zeros, padded
from dsub.structures.grouped.groups import Groups

# A batch has at most so many numbers. A shorter one stays nearer to the CPU, but each group needs
# a run of some rows in it.
_BATCH_NUMBERS, _SHORT_BATCH, _RUN = 6_000_000, 100_000, 100


@dataclass(frozen=True)
class GroupSums:
    """Each array has the groups along its first axis."""

    terms: int
    #: The largest squared length of a working row, over its squared `Family.reach`.
    longest: Floats
    #: Each Gram matrix as `group_kernel.add_sums` leaves it, with the gradient as its last row.
    stacked: Mapping[str, Floats]
    #: The totals of the rows' scalar terms, and counts of rows as `GroupScan._counts` names them.
    totals: Mapping[str | tuple[str, str], Floats]
    notes: frozenset[str] = frozenset()

    @property
    def gradients(self) -> Floats:
        return self.stacked["hessian"][:, -1, : self.terms]

    @cached_property
    def grams(self) -> dict[str, Floats]:
        squares = {
            name: array[:, : self.terms, : self.terms] for name, array in self.stacked.items()
        }
        return {name: np.tril(square) + np.tril(square, -1).mT for name, square in squares.items()}


@dataclass(frozen=True)
class GroupScan(Pass[GroupSums]):
    problem: Problem
    groups: Groups
    #: The working coordinates, which all groups share, and (groups, terms) the coefficients there.
    basis: Basis
    coefficients: Floats
    #: (groups + 1,) the groups that are still to be summed.
    wanted: Bools
    is_glimpse: bool
    #: (groups,) the null model's intercepts, which take their own steps beside the fit's.
    intercepts: Floats

    @property
    def extent(self) -> Extent:
        return "glimpse" if self.is_glimpse else "scan"

    @cached_property
    def request(self) -> Request:
        rows = max(_SHORT_BATCH, _RUN * len(self.groups))
        rows = min(rows, _BATCH_NUMBERS // self.coefficients.shape[1])
        return replace(self.problem.recipe.model.request(), most_rows=rows)

    def start(self) -> GroupSums:
        return GroupSums(self.coefficients.shape[1], np.zeros(len(self.groups)), {}, {})

    def run(self, part: Part) -> GroupSums:
        if not self.is_glimpse:
            return super().run(part)
        return reduce(self.add, glimpse(part, self.problem.recipe.model)[0], self.start())

    def add(self, summary: GroupSums, batch: Batch) -> GroupSums:
        recipe, numbers = self.problem.recipe, self.groups.numbers(batch)
        rows, tally = usable(batch, recipe.model)
        block = Block(recipe, rows := rows.where(self.wanted[numbers[rows.index]]))
        codes, groups = block.codes, numbers[rows.index]
        observed = block.observations(self.problem.settings.family)
        totals = added(summary.totals, dict(self._counts(batch, rows, tally, codes)))
        summary = replace(summary, totals=totals, notes=summary.notes | batch.notes)
        return self._with_sums(summary, observed, groups) if len(rows) else summary

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")  # such a group does not converge
    def _with_sums(self, summary: GroupSums, observed: Observations, numbers: Ints) -> GroupSums:
        from dsub.linalg import group_kernel

        (order, starts), settings = self.groups.sorted(numbers), self.problem.settings
        response, eta, weights = (
            array.take(order) for array in (observed.response, observed.offset, observed.weights)
        )
        repeats = None if observed.repeats is None else observed.repeats.take(order)
        ordered = replace(observed, response=response, weights=weights, repeats=repeats)
        null = settings.family.derivatives(
            response, eta + np.repeat(self.intercepts, np.diff(starts[: len(self.groups) + 1]))
        )
        (z, whitening), squares = self._laid_out(observed.design, order), np.empty(len(order))
        room = block_of_zeros(len(z), float), block_of_zeros(len(z), float)
        group_kernel.whiten(z, whitening, squares, *room)
        group_kernel.add_products(z, starts, plain(self.coefficients), eta)
        derivatives = settings.family.derivatives(response, eta)
        terms = terms_of(settings.family, ordered, eta, derivatives, settings.robust)

        stacked, shape = dict(summary.stacked), (len(self.groups), len(z) + 1, len(z))
        for name, gram_weights in terms.grams.items():
            stacked[name] = stacked[name] if name in stacked else np.zeros(shape)
            group_kernel.add_sums(
                z, starts, plain(gram_weights), plain(terms.slope), stacked[name], *room
            )

        def by_group(reduction: np.ufunc, values: Floats) -> Floats:
            reduced, has_rows = np.zeros(len(self.groups)), np.diff(starts) > 0
            reduced[has_rows] = reduction.reduceat(values, starts[:-1][has_rows])
            return reduced

        longest = by_group(np.maximum, squares / settings.family.reach(eta, derivatives) ** 2)
        scalars = {name: by_group(np.add, values) for name, values in terms.scalars.items()}
        scalars |= {f"null {n}": by_group(np.add, weights * x) for n, x in null._asdict().items()}
        if repeats is not None:
            scalars["repeated"] = by_group(np.add, repeats - 1)
        totals = added(summary.totals, scalars)
        return replace(
            summary, longest=np.maximum(summary.longest, longest), stacked=stacked, totals=totals
        )

    def scores(self, batch: Batch) -> Iterator[RowScores]:
        """Those of the wanted groups' rows, each at its group's coefficients."""
        recipe, family = self.problem.recipe, self.problem.settings.family
        rows, numbers = usable(batch, recipe.model)[0], self.groups.numbers(batch)
        rows = rows.where(self.wanted[numbers[rows.index]])
        observed, groups = Block(recipe, rows).observations(family), numbers[rows.index]
        matrix = Matrix.of(observed.design, self.basis.centre, self.basis.whitening)
        eta = observed.offset + matrix.times_each(self.coefficients, groups)
        slopes = observed.weights * family.derivatives(observed.response, eta).slope
        yield RowScores(rows, matrix, slopes, slopes, groups=groups)

    def _laid_out(self, design: Design, order: Ints) -> tuple[Floats, Floats]:
        """The centred rows in this order, and their whitening, as `group_kernel` takes them."""
        from dsub.linalg import group_kernel

        sparse = design.sparse_matrix().toarray(order="F").T if design.sparse_width else ()
        columns = [plain(column) for column in (*design.dense, *sparse)]
        addresses = np.array([column.ctypes.data for column in columns], np.int64)
        size, dense = padded(design.width), len(design.dense)
        z, whitening = np.empty((size, design.size)), np.eye(size)
        z[design.width :], whitening[:dense, :dense] = 0, self.basis.whitening.T
        centre = np.r_[self.basis.centre, np.zeros(design.sparse_width)]
        group_kernel.lay_out(addresses, centre, order, z)
        return z, whitening

    def _counts(
        self, batch: Batch, used: Rows, tally: Tally, codes: Mapping[str, Ints]
    ) -> Iterator[tuple[str | tuple[str, str], Floats]]:
        """Each group's rows: read, used, lost for each reason, and at each level."""
        recipe, numbers, count = self.problem.recipe, self.groups.numbers(batch), len(self.groups)

        def by_group(rows: Rows) -> Floats:
            return np.bincount(numbers[rows.index], minlength=count + 1)[:count].astype(float)

        yield "read", (read := np.bincount(numbers, minlength=count + 1)[:count].astype(float))
        yield "used", by_group(used)
        for text, levels in recipe.levels.items():
            cells = numbers[used.index].astype(np.intp) * len(levels) + codes[text]
            counts = np.bincount(cells, minlength=count * len(levels))
            yield ("levels", text), counts.reshape(count, -1).astype(float)
        if tally.filtered or tally.missing:
            passed = filtered(batch, recipe.model)
            yield "filtered", read - (left := by_group(passed))
            yield (
                "missing",
                left
                - by_group(passed.complete(recipe.model.used, optional=recipe.model.optional)[0]),
            )
            for name in tally.missing_in:
                yield ("missing", name), left - by_group(passed.complete([name])[0])

    def merge(self, first: GroupSums, second: GroupSums) -> GroupSums:
        return GroupSums(
            first.terms,
            np.maximum(first.longest, second.longest),
            added(first.stacked, second.stacked),
            added(first.totals, second.totals),
            first.notes | second.notes,
        )
