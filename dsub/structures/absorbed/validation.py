"""Cross-validation beside absorbed factors or random effects.

Every pass but the first also adds up the folds' sums, and takes its step at the penalty that
they choose. So the last path is made all but at the fit itself.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dsub.core.path import Path, Validation
from dsub.core.problem import Problem
from dsub.core.refine import Structure, Verdict, refine
from dsub.engine.sharing import Together
from dsub.engine.steps import Chain, followed
from dsub.errors import DsubError
from dsub.families.gaussian import LeastSquares
from dsub.results.fit import Fit
from dsub.structures.absorbed import limits
from dsub.structures.absorbed.absorbing import Absorbing
from dsub.structures.absorbed.by_level import ByLevel
from dsub.structures.absorbed.held_out import FoldsByLevel, doubt_of_choice, held_out
from dsub.structures.dense.rivals import ChosenPenalty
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
        if inner.point is not None:
            folds, seed = self.validation.folds, inner.problem.settings.seed
            scans.append(FoldsByLevel(inner.level_scan(), folds, seed, inner.spreads))
        return Together(scans)

    def step(self, scan: Together, summary: list[Any]) -> Verdict[Fit]:
        inner, path, passes, choice = self.inner, self.path, scan.passes, None
        if isinstance(passes[-1], FoldsByLevel):
            (*passes, _), (*summary, sums) = passes, summary
            if all(np.isfinite(each).all() for each in sums[:-1]):
                held = held_out(self.validation, inner, sums)
                latest = self.validation.path(*held.ends(), held.counts, held.trial)
                path = path if path and self.settled >= limits.SETTLED_PATHS else latest
                size = path.points[path.chosen].penalty
                inner = replace(inner, problem=self.validation.at(inner.problem, size))
                distance, needs_pass = doubt_of_choice(held, sums, latest, size)
                choice = ChosenPenalty(path, distance, inner.problem.settings.tolerance)
        verdict = inner.step(Together(passes), summary)

        def further() -> _Validating:
            after, is_settled = verdict.further(), self.settled > 0
            assert isinstance(after, ByLevel)
            if after.point is not None and after.point.step is not None and path is not None:
                moves = np.abs(after.point.step.effects)
                is_settled |= isinstance(after.problem.settings.family, LeastSquares)
                is_settled |= bool(np.median(moves) < limits.SETTLED_MOVE)
            return _Validating(self.validation, after, path, self.settled + is_settled)

        if choice is None:
            return Verdict(
                "the folds were not yet added up",
                further,
                verdict.result if path else _too_few_passes,
            )
        reason = verdict.reason
        if needs_pass:
            reason = reason or "the last step left the choice of penalty in doubt"
        return Verdict(reason, further, lambda: followed(verdict.result(), choice.on))


def _too_few_passes() -> Fit:
    raise DsubError(
        "a cross-validation beside absorbed factors or random effects takes two passes or more. "
        "Raise max_passes= (--max-passes)."
    )
