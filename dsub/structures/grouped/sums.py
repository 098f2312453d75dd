"""The pass that adds up each group's gradient, Hessian and counts, at its own coefficients."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from dsub.arrays import Bools, Floats, addresses, constant, plain
from dsub.core.covariance import RowScores
from dsub.core.preview import glimpse
from dsub.core.problem import Problem
from dsub.data.shared_batch import once, shared
from dsub.data.table import Batch, Part, Request
from dsub.engine.passes import Extent, Pass
from dsub.families.base import Derivatives
from dsub.families.terms import terms_of
from dsub.formula.block import Block
from dsub.formula.rows import Rows, Tally, filtered
from dsub.formula.unsearched import on_usable
from dsub.linalg.basis import Basis
from dsub.linalg.design import Observations
from dsub.linalg.matrix import Matrix, added
from dsub.linalg.moments import block_of_zeros, padded
from dsub.structures.grouped.groups import Groups

# A batch has at most so many numbers. It is sorted by group in pieces, which stay near the CPU if
# they have the second count of numbers. But each group needs a run of some rows in a piece.
_BATCH_NUMBERS, _PIECE_NUMBERS, _RUN = 6_000_000, 600_000, 100


class _Predicted(NamedTuple):
    """A batch's usable rows of the wanted groups, at their groups' coefficients."""

    block: Block
    #: (rows,) each: the group, and the terms with every 0 written out, padded to whole tiles.
    groups: Any
    terms: list[Floats]
    observed: Observations
    eta: Floats
    derivatives: Derivatives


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
        rows = min(max(250_000, _RUN * len(self.groups)), _BATCH_NUMBERS // len(self.basis.free))
        return replace(self.problem.recipe.model.request(), most_rows=rows)

    def start(self) -> GroupSums:
        return GroupSums(self.coefficients.shape[1], np.zeros(len(self.groups)), {}, {})

    def run(self, part: Part) -> GroupSums:
        if not self.is_glimpse:
            return super().run(part)
        return reduce(self.add, glimpse(part, self.problem.recipe.model)[0], self.start())

    @cached_property
    def whitening(self) -> Floats:
        """(terms, terms) from a centred row to its working coordinates, a lower triangle."""
        whitening, dense = np.eye(len(self.basis.free)), len(self.basis.centre)
        whitening[:dense, :dense] = self.basis.whitening.T
        return whitening

    @cached_property
    def _padded(self) -> tuple[Floats, Floats, Floats]:
        """For the kernel: the centre, the whitening, and the centred terms' coefficients."""
        size = padded(terms := len(self.basis.free))
        slopes = np.pad(self.coefficients @ self.whitening, [(0, 0), (0, size - terms)])
        centre = np.pad(self.basis.centre, (0, size - len(self.basis.centre)))
        return plain(centre), plain(np.pad(self.whitening, (0, size - terms))), plain(slopes)

    def add(self, summary: GroupSums, batch: Batch) -> GroupSums:
        rows = self._predicted(batch := shared(batch), is_clean="missing" not in summary.totals)
        totals = added(summary.totals, dict(self._counts(batch, rows)))
        summary = replace(summary, totals=totals, notes=summary.notes | batch.notes)
        return self._with_sums(summary, rows) if len(rows.block) else summary

    def _predicted(self, batch: Batch, is_clean: bool = True) -> _Predicted:
        """`is_clean` says that no earlier row has been seen to lack a value."""
        recipe, predict = self.problem.recipe, partial(self._predict, batch)
        arguments = batch, recipe.model, recipe.plain_columns if is_clean else (), predict
        return once(
            batch, id(self), lambda: on_usable(*arguments, lambda x: np.isfinite(x.eta).all())
        )

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")  # such a group does not converge
    def _predict(self, batch: Batch, rows: Rows, tally: Tally) -> _Predicted:
        from dsub.linalg import group_kernel

        recipe, family = self.problem.recipe, self.problem.settings.family
        groups = self.groups.numbers(batch)
        groups = groups if len(rows) == batch.size else groups[rows.index]
        if not self.wanted[:-1].all() or groups.max(initial=0) == len(self.groups):
            rows, groups = rows.where(is_wanted := self.wanted[groups]), groups[is_wanted]
        observed = (block := Block(recipe, rows, tally)).observations(family)
        design, (centre, _, slopes), groups = observed.design, self._padded, groups.view(np.uint16)
        sparse = design.sparse_matrix().toarray(order="F").T if design.sparse_width else ()
        padding = [constant(0.0, len(rows))] * (len(centre) - design.width)
        terms, eta = list(map(plain, [*design.dense, *sparse, *padding])), observed.offset.copy()
        group_kernel.add_products(addresses(terms), centre, groups, slopes, eta)
        derivatives = family.derivatives(observed.response, eta)
        return _Predicted(block, groups, terms, observed, eta, derivatives)

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def _with_sums(self, summary: GroupSums, rows: _Predicted) -> GroupSums:
        from dsub.linalg import group_kernel

        (_, groups, x, observed, eta, derivatives), settings = rows, self.problem.settings
        terms = terms_of(settings.family, observed, eta, derivatives, settings.robust)
        null = settings.family.derivatives(
            observed.response, observed.offset + self.intercepts.take(groups)
        )
        scalars = dict(terms.scalars)
        scalars |= {f"null {name}": observed.weights * of for name, of in null._asdict().items()}
        if observed.repeats is not None:
            scalars["repeated"] = observed.repeats - 1
        scales = settings.family.reach(eta, derivatives) ** -2.0
        scales = constant(scales, len(eta)) if isinstance(scales, float) else scales
        columns = [*x, *map(plain, [terms.slope, scales, *terms.grams.values(), *scalars.values()])]

        count, (centre, whitening, _) = len(self.groups), self._padded
        stacked = summary.stacked or {n: np.zeros((count, len(x) + 1, len(x))) for n in terms.grams}
        length = min(max(_PIECE_NUMBERS // len(columns), _RUN * count), len(eta))
        blocks = (block_of_zeros(len(x), float) for _ in range(3))
        group_kernel.add_sums(
            addresses(columns),
            centre,
            groups,
            whitening,
            tuple(stacked.values()),
            summary.longest,
            totals := np.zeros((len(scalars), count)),
            (*blocks, np.empty((len(columns), length))),
        )
        named = dict(zip(scalars, totals, strict=True))
        return replace(summary, stacked=stacked, totals=added(summary.totals, named))

    def scores(self, batch: Batch) -> Iterator[RowScores]:
        """Those of the wanted groups' rows at their groups' coefficients, in the centred terms."""
        block, groups, terms, observed, _, derivatives = self._predicted(batch)
        centred = np.empty((len(self.basis.free), len(block)))
        for column, middle, out in zip(terms, self._padded[0], centred, strict=False):
            np.subtract(column, middle, out=out)
        slopes = observed.weights * derivatives.slope
        yield RowScores(block.rows, Matrix(centred.T, None), slopes, slopes, groups=groups)

    def _counts(
        self, batch: Batch, rows: _Predicted
    ) -> Iterator[tuple[str | tuple[str, str], Floats]]:
        """Each group's rows: read, used, lost for each reason, and at each level."""
        recipe, numbers, count = self.problem.recipe, self.groups.numbers(batch), len(self.groups)
        used, tally, codes = rows.block.rows, rows.block.tally, rows.block.codes

        def by_group(rows: Rows) -> Floats:
            return np.bincount(numbers[rows.index], minlength=count + 1)[:count].astype(float)

        yield "used", (read := np.bincount(rows.groups, minlength=count).astype(float))
        if len(used) < batch.size:
            read = np.bincount(numbers, minlength=count + 1)[:count].astype(float)
        yield "read", read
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
