"""Cross-validation beside absorbed factors or random effects.

The effects are those of all the rows, and only the terms are held out. So every pass but the first
also adds up each fold's least-squares problem, with the effects taken out of its columns. Random
effects add a row for each level, which holds their penalty, and those are dealt into the folds too.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dsub.arrays import Floats
from dsub.core.path import Path, Tried, Validation
from dsub.core.penalty import Penalty
from dsub.core.problem import Problem
from dsub.core.refine import Structure, Verdict, refine
from dsub.core.term_step import TermStep
from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.engine.sharing import Together
from dsub.engine.steps import Chain, followed
from dsub.errors import DsubError
from dsub.families.gaussian import LeastSquares
from dsub.results.fit import Fit
from dsub.structures.absorbed import limits
from dsub.structures.absorbed.absorbing import Absorbed, Absorbing
from dsub.structures.absorbed.by_level import ByLevel
from dsub.structures.absorbed.summing import LevelScan
from dsub.structures.absorbed.working import working
from dsub.structures.dense.folds import dealt
from dsub.structures.mixed.plan import Mixed


@dataclass(frozen=True, kw_only=True)
class ValidatedByLevel(Absorbing):
    validation: Validation

    def begin(self, problem: Problem) -> Chain[Fit]:
        # The first pass's penalty is light, and only keeps its terms finite.
        start = self.start(self.validation.at(problem, 1e-3))
        return followed(start, partial(_validate, self.validation))


def _validate(validation: Validation, start: ByLevel) -> Chain[Fit]:
    start = replace(start, is_validated=True) if isinstance(start, Mixed) else start
    return refine(_Validating(validation, start))


class _FoldSums(NamedTuple):
    #: (folds, terms + 1, terms + 1) of the terms and the working response.
    grams: Floats
    #: (folds, 3) the deviance, the observations and the working weight.
    totals: Floats


@dataclass(frozen=True)
class _FoldGrams(Pass[_FoldSums]):
    scan: LevelScan
    folds: int
    seed: int

    @property
    def request(self) -> Request:
        return self.scan.request

    def start(self) -> _FoldSums:
        width = len(self.scan.recipe.names) + 1
        return _FoldSums(np.zeros((self.folds, width, width)), np.zeros((self.folds, 3)))

    @np.errstate(all="ignore")  # a step that overflows is halved
    def add(self, summary: _FoldSums, batch: Batch) -> _FoldSums:
        scan, first = self.scan, 0
        folds = dealt(batch, scan.recipe.model, self.seed, self.folds)
        for work in working(batch, scan.recipe, scan.family, scan.point):
            own, observed = folds[first + work.rows.index], work.observed
            columns = work.columns[: summary.grams.shape[1]] * np.sqrt(work.weights)
            for fold, gram in enumerate(summary.grams):
                gram += (some := columns.compress(own == fold, axis=1)) @ some.T
            totals = 2 * observed.weights * work.derivatives.loss, observed.repeats, work.weights
            summary.totals[:] += np.column_stack([np.bincount(own, x, self.folds) for x in totals])
            first += work.tally.read
        return summary

    def merge(self, first: _FoldSums, second: _FoldSums) -> _FoldSums:
        return _FoldSums(first.grams + second.grams, first.totals + second.totals)


@dataclass(frozen=True)
class _Validating(Structure[Fit]):
    validation: Validation
    inner: ByLevel
    path: Path | None = None
    #: How many paths have been made with the weights and the effects all but settled.
    settled: int = 0

    @property
    def scans_left(self) -> int:
        return self.inner.scans_left

    def scan(self) -> Together:
        scans, inner = [*self.inner.scan().passes], self.inner
        if inner.point is not None and self.settled < limits.SETTLED_PATHS:
            scans.append(
                _FoldGrams(inner.level_scan(), self.validation.folds, inner.problem.settings.seed)
            )
        return Together(scans)

    def step(self, scan: Together, summary: list[Any]) -> Verdict[Fit]:
        inner, path, passes = self.inner, self.path, scan.passes
        if isinstance(passes[-1], _FoldGrams):
            (*passes, _), (*summary, sums) = passes, summary
            if np.isfinite(sums.grams).all() and np.isfinite(sums.totals).all():
                path = _path(self.validation, inner, sums)
                problem = self.validation.at(inner.problem, path.points[path.chosen].penalty)
                inner = replace(inner, problem=problem)
        verdict = inner.step(Together(passes), summary)

        def further() -> _Validating:
            after, is_settled = verdict.further(), self.settled > 0
            assert isinstance(after, ByLevel)
            if after.point is not None and after.point.step is not None and path is not None:
                moves = np.abs(after.point.step.effects)
                is_settled |= isinstance(after.problem.settings.family, LeastSquares)
                is_settled |= bool(np.median(moves) < limits.SETTLED_MOVE)
            return _Validating(self.validation, after, path, self.settled + is_settled)

        if path is None:
            return Verdict("the folds were not yet added up", further, _too_few_passes)
        return Verdict(verdict.reason, further, lambda: followed(verdict.result(), path.on))


def _too_few_passes() -> Fit:
    raise DsubError(
        "a cross-validation beside absorbed factors or random effects takes two passes or more. "
        "Raise max_passes= (--max-passes)."
    )


def _path(validation: Validation, inner: ByLevel, sums: _FoldSums) -> Path:
    assert inner.point is not None
    problem, y, (grams, totals) = inner.problem, len(inner.problem.names), sums
    grams, (deviances, counts, weights) = grams[totals[:, 1] > 0], totals[totals[:, 1] > 0].T
    smooth: Penalty | None
    if isinstance(inner, Mixed):
        assert inner.last is not None
        assert inner.last.prior_rows is not None
        rows = [inner.last.prior_rows[fold :: len(grams)] for fold in range(len(grams))]
        priors = np.array([each.T @ each for each in rows])
        grams, deviances, smooth = grams + priors, deviances + priors[:, y, y], inner.last.penalty
    else:
        smooth = inner.terms.penalty if isinstance(inner, Absorbed) and inner.terms else None
    start, whole = inner.point.estimate.coefficients, grams.sum(axis=0)
    penalty, squares = problem.penalty_by_name.as_smooth_as(smooth), inner.spreads * weights.sum()
    first = TermStep.of(problem, penalty, whole[:y, :y], whole[:y, y], start, squares)

    is_linear = isinstance(problem.settings.family, LeastSquares)

    def trial(size: float) -> Tried:
        penalty = validation.at(problem, size).penalty_by_name.as_smooth_as(smooth)
        held_out = []
        for gram, deviance, count in zip(grams, deviances, counts, strict=True):
            # The penalty is scaled to the share of the rows that are fitted.
            rest = (whole - gram) / (1 - count / counts.sum())
            step = replace(first, hessian=rest[:y, :y]).under(penalty, rest[:y, y])
            left = np.r_[-step.change, 1]
            held_out.append((deviance + left @ gram @ left - gram[y, y]) / count)
        step = first.under(penalty, whole[:y, y])
        moved = step.change @ step.hessian @ step.change / weights.sum()
        is_rough = moved > limits.NEAR_MOVE**2 and not is_linear
        return Tried(step.end, np.array(held_out), bool(is_rough))

    def attempt(size: float) -> Tried | None:
        with suppress(DsubError):  # some fold's terms are not determined
            return trial(size)
        return None

    is_ridge = validation.penalty == "ridge"
    terms = first.estimable & (first.ridged if is_ridge else first.lassoed)
    validation.require_terms(terms.sum())
    curvatures = np.diag(whole)[:y][terms].clip(1e-100, 1e100)
    if is_ridge:
        return validation.path(100 * curvatures.max(), curvatures.min(), counts, attempt)
    top = np.abs(whole[:y, y] + whole[:y, :y] @ (start * terms))[terms].max()
    last = np.sqrt(curvatures.min() * whole[y, y] / counts.sum())
    return validation.path(top, last, counts, attempt)
