"""The path of a cross-validation: which penalties are tried, and which is chosen."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dsub.arrays import Floats
from dsub.core import tuning
from dsub.core.problem import Problem
from dsub.errors import DsubError
from dsub.results.record import PathPoint


class Tried(NamedTuple):
    """What one penalty gives."""

    #: (terms,) the fit of all the rows, and (folds,) the mean deviance of each when it is held out.
    coefficients: Floats
    deviances: Floats
    #: As in `PathPoint`.
    rough: bool


class Path(NamedTuple):
    #: From the heaviest penalty down, and the fit of all the rows at each.
    points: tuple[PathPoint, ...]
    coefficients: Floats
    #: Whether the deviance was still falling where the lighter penalties began to have no fit.
    is_cut: bool = False

    @property
    def chosen(self) -> int:
        return next(k for k, point in enumerate(self.points) if point.chosen)

    @property
    def best(self) -> int:
        return int(np.argmin([point.deviance for point in self.points]))


@dataclass(frozen=True)
class Validation:
    """One of the `Settings`' penalties, which is yet to be chosen."""

    #: "ridge" or "lasso".
    penalty: str
    folds: int
    #: Whether to take the heaviest penalty within a standard error of the best.
    is_sparing: bool

    def at(self, problem: Problem, size: float) -> Problem:
        changes = {self.penalty: size}
        return replace(problem, settings=replace(problem.settings, **changes))  # type: ignore[arg-type]

    def require_terms(self, count: int) -> None:
        if not count:
            raise DsubError(
                f'{self.penalty}="cv" has no term to penalise. Name a column in the formula.'
            )

    def path(
        self, top: float, last: float, counts: Floats, trial: Callable[[float], Tried | None]
    ) -> Path:
        """At `top` every term is about 0, and by `last` each has had its chance, in any units.

        `counts` are the folds' rows. A penalty at which some fold has no minimum is left out. The
        penalties are whole powers of one ratio, so that another subsample tries the same ones.
        """
        if len(counts) < 2:
            raise DsubError(
                "all the rows are in one fold, so none can be held out. Cluster by a column with "
                "more values, or give the penalty as a number."
            )
        (each, further), points, fits = tuning.PATH[self.penalty], list[PathPoint](), {}

        def add(size: float) -> None:
            if (tried := trial(size)) is not None and np.isfinite(tried.deviances).all():
                mean = float(np.average(tried.deviances, weights=counts))
                variance = np.average((tried.deviances - mean) ** 2, weights=counts)
                error, terms = (
                    np.sqrt(variance / (len(counts) - 1)),
                    np.count_nonzero(tried.coefficients),
                )
                points.append(PathPoint(size, int(terms), mean, float(error), False, tried.rough))
                fits[size] = tried.coefficients

        rows = float(counts.sum())
        first, end = (int(np.ceil(each * np.log10(x))) for x in (max(top, last), last))
        for power in range(first, end - each * further - 1, -1):
            add(size := 10 ** (power / each))
            if len(points) > 2 and size < last and _has_ended(points, rows):
                break
            if points and size < min(points[-1].penalty, last) / 3:  # lighter ones fare no better
                break
        if not points:
            raise DsubError(f"no {self.penalty} gives every fold a fit. Give its size as a number.")
        # A fold may still have a term at `top`, which is itself only as good as the subsample.
        for power in range(first + 1, first + 1 + 2 * each * (self.penalty == "lasso")):
            add(10 ** (power / each))
            points.sort(reverse=True)
            if _is_flat(points[:2], rows, tuning.PATH_LEVEL):
                break
        chosen = best = min(points, key=lambda point: point.deviance)
        is_cut = best is points[-1] and size < best.penalty and not _is_flat(points, rows)
        if self.is_sparing:
            chosen = next(x for x in points if x.deviance <= best.deviance + best.std_error)
        # Closer penalties round the best, so that a small error cannot move the fit far.
        for halvings in range(0 if self.is_sparing or best is points[0] else tuning.PATH_HALVINGS):
            middle = round(each * np.log10(chosen.penalty) * 2**halvings) / 2**halvings
            for sign in (1, -1):
                add(10 ** ((middle + sign / 2 ** (halvings + 1)) / each))
            chosen = min(points, key=lambda point: point.deviance)
        points = [x._replace(chosen=x is chosen) for x in sorted(points, reverse=True)]
        return Path(tuple(points), np.array([fits[point.penalty] for point in points]), is_cut)


def _has_ended(points: list[PathPoint], rows: float) -> bool:
    """Whether the deviance has clearly turned up again, or lighter penalties change nothing."""
    last, best = points[-1], min(points, key=lambda point: point.deviance)
    has_risen = last.deviance > best.deviance + tuning.PATH_RISE * best.std_error
    return last.penalty < best.penalty / (10 if has_risen or _is_flat(points, rows) else 100)


def _is_flat(points: list[PathPoint], rows: float, within: float = tuning.PATH_FLAT) -> bool:
    last = points[-1].deviance
    unit = abs(last) / rows + 1e-300
    return len(points) > 1 and abs(last - points[-2].deviance) < within * unit
