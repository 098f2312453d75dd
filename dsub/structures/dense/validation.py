"""A ridge or a lasso that is chosen by cross-validation, on the summary of one scan.

A fold's corrected loss is its own sums plus its rows of the subsample. The other folds' is what is
fitted, and the fold's own is the held-out loss. The table's fit at the best penalty is then checked
as any other, and if it lies too far from the scan's start, all this is done again from there.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from dsub.arrays import Floats
from dsub.core import tuning
from dsub.core.estimate import Origin
from dsub.core.minimise import Lasso
from dsub.core.penalty import Penalty
from dsub.core.plain_fit import plain_fit
from dsub.core.problem import Method, Problem, Settings
from dsub.core.refine import Structure, Verdict, refine
from dsub.core.sample import Sample
from dsub.core.sums import Sums
from dsub.engine.steps import Chain, Reads, followed
from dsub.errors import DsubError
from dsub.families.kinds import Uncurved
from dsub.families.rowwise import outer, squared_length
from dsub.linalg import cores
from dsub.linalg.matrix import Matrix
from dsub.results.fit import Fit
from dsub.results.record import PathPoint
from dsub.structures.dense.folds import FoldScan, FoldSummary
from dsub.structures.dense.new_levels import carried
from dsub.structures.dense.plan import Auto, Dense, first_start
from dsub.structures.dense.scan import ORDINARY, ScanSummary


@dataclass(frozen=True)
class CrossValidated(Method):
    """The default method, with one of the `Settings`' penalties yet to be chosen."""

    name = Auto.name
    #: "ridge" or "lasso".
    penalty: str
    folds: int
    #: Whether to take the heaviest penalty within a standard error of the best.
    is_sparing: bool

    def reads(self, settings: Settings) -> Reads:
        return Auto().reads(settings)

    def begin(self, problem: Problem) -> Chain[Fit]:
        # The pilot's is light, and only keeps its terms finite.
        return followed(first_start(self.at(problem, 1.0)), partial(_validate, self))

    def at(self, problem: Problem, size: float) -> Problem:
        changes = {self.penalty: size}
        return replace(problem, settings=replace(problem.settings, **changes))  # type: ignore[arg-type]


def _validate(method: CrossValidated, start: Dense) -> Chain[Fit]:
    return refine(_Validating(method, start))


@dataclass(frozen=True)
class _Validating(Structure[Fit]):
    method: CrossValidated
    dense: Dense

    @property
    def scans_left(self) -> int:
        return self.dense.scans_left

    def scan(self) -> FoldScan:
        return FoldScan(self.dense.scan(), self.method.folds)

    def step(self, scan: FoldScan, summary: FoldSummary) -> Verdict[Fit]:
        (total := scan.total(summary)).tally.require_rows()
        problem = self.dense.problem.with_levels(total.levels)
        path = _path(self.method, problem, *_folds(problem, scan, summary, total))
        size = next(point.penalty for point in path if point.chosen)
        chosen = replace(self.dense, problem=self.method.at(self.dense.problem, size))
        verdict = chosen.step(scan.scan, total)
        return Verdict(
            verdict.reason,
            lambda: _Validating(self.method, verdict.further()),  # type: ignore[arg-type]
            lambda: followed(verdict.result(), partial(_with_path, path)),
        )


def _with_path(path: tuple[PathPoint, ...], fit: Fit) -> Fit:
    return Fit(replace(fit._record, path=path), fit._subsample)


class _Rows(NamedTuple):
    """Some folds' rows of the subsample, and what those miss of the folds' sums at the origin."""

    sample: Sample
    matrix: Matrix
    eta: Floats
    missed: Sums
    observations: int

    def minimum(self, origin: Origin, penalty: Penalty, guess: Floats | None) -> Floats | None:
        sample, sums = replace(self.sample, penalty=penalty), self.missed
        given = origin.basis, self.matrix, origin.coefficients, sums.gradient, sums.grams["hessian"]
        with np.errstate(all="ignore"):
            step, converged, _ = sample.minimum(*given, missed=None, guess=guess)
        return step if converged else None

    def deviance(self, step: Floats) -> float:
        """Its mean, after a working step."""
        sample, eta = self.sample, self.eta + self.matrix.times(step)
        with np.errstate(all="ignore"):
            loss = (
                sample.weights @ sample.family.derivatives(sample.observations.response, eta).loss
            )
        return float(2 * (loss + self.missed.shifted(step).scalars["loss"]) / self.observations)


def _folds(
    problem: Problem, scan: FoldScan, summary: FoldSummary, total: ScanSummary
) -> tuple[Origin, _Rows, list[tuple[_Rows, _Rows]]]:
    """The origin, all the rows, and for each fold the others' rows and its own."""
    subsample, dealt = total.subsample(), total.reservoir.entries["cell"]
    sample = replace(
        problem.sample(subsample.rows, subsample.weights), family=scan.scan.scoring.family
    )
    summed, over = subsample.strata == ORDINARY, None
    if len(subsample.rows) < total.tally.used:
        over = carried(
            scan.scan, scan.scan.totals(total), problem.recipe, sample, subsample.rows, summed
        )
    if over is None:  # the subsample is the table; or else the checks will ask for another scan
        fit = plain_fit(sample)
        origin, change = Origin.of(fit.sample, fit.coefficients, False, summed & False), None
    else:
        origin, change = over

    def missed(fold: int) -> Sums:
        own = origin.sample.sampling_weights * (dealt == fold)
        seen = Sums.of(origin.matrix, origin.terms, own)
        sums = (
            seen
            if change is None
            else scan.scan.totals(summary.folds[fold]).mapped(change).less(seen)
        )
        # A quantile's "Hessian" is a density, which is good only for variances.
        hessian = sums.grams["hessian"] * (not isinstance(sample.family, Uncurved))
        return Sums(sums.gradient, {"hessian": hessian}, {"loss": sums.scalars["loss"]})

    def rows(folds: list[int]) -> _Rows:
        count = sum(summary.folds[fold].tally.observations for fold in folds)
        sums, is_in = reduce(Sums.merge, map(misses.__getitem__, folds)), np.isin(dealt, folds)
        if len(folds) > 1:  # a weight of 0 spares a copy of most rows
            weighted = replace(origin.sample, sampling_weights=subsample.weights * is_in)
            return _Rows(weighted, origin.matrix, origin.eta, sums, count)
        index = np.flatnonzero(is_in)
        taken = origin.sample.take(index), origin.matrix.take(index), origin.eta[..., index]
        return _Rows(*taken, sums, count)

    misses = {fold: missed(fold) for fold in np.unique(dealt).tolist()}
    if len(misses) < 2:
        raise DsubError(
            "all the rows are in one fold, so none can be held out. Cluster by a column with more "
            "values, or give the penalty as a number."
        )
    pairs = [(rows([k for k in misses if k != fold]), rows([fold])) for fold in misses]
    return origin, rows(list(misses)), pairs


def _path(
    method: CrossValidated,
    problem: Problem,
    origin: Origin,
    whole: _Rows,
    pairs: list[tuple[_Rows, _Rows]],
) -> tuple[PathPoint, ...]:
    """From the heaviest penalty down. One at which some fold has no minimum is left out."""
    points: list[PathPoint] = []
    steps: list[Floats | None] = [None] * (len(pairs) + 1)
    fitted, counts = [whole, *(rows for rows, _ in pairs)], [held.observations for _, held in pairs]

    def fit(penalty: Penalty, start: tuple[_Rows, Floats | None]) -> Floats | None:
        rows, guess = start
        return rows.minimum(origin, penalty.scaled(rows.observations / whole.observations), guess)

    sizes, last_entry = _sizes(method.penalty, origin)
    for size in sizes:
        penalty = method.at(problem, size).settings.penalty
        steps = cores.each(partial(fit, penalty), list(zip(fitted, steps, strict=True)))
        step, *others = found = [each for each in steps if each is not None] or [np.empty(0)]
        if len(found) < len(steps):
            continue
        deviances = np.array([held.deviance(x) for (_, held), x in zip(pairs, others, strict=True)])
        mean = float(np.average(deviances, weights=counts))
        error = np.sqrt(np.average((deviances - mean) ** 2, weights=counts) / (len(pairs) - 1))
        terms = replace(origin.sample, penalty=penalty).moved(
            origin.coefficients, origin.basis, step
        )
        moves = np.sqrt(squared_length(whole.matrix.times(step) / origin.reach))
        is_rough = (moves[whole.sample.sampling_weights > 1] > tuning.LONGEST_TRUSTED_STEP).any()
        if np.isfinite(mean):
            points.append(
                PathPoint(
                    size, int(np.count_nonzero(terms)), mean, float(error), False, bool(is_rough)
                )
            )
        if len(points) > 2 and size < last_entry and _has_ended(points, whole.observations):
            break
    if not points:
        raise DsubError(f"no {method.penalty} gives every fold a fit. Give its size as a number.")
    chosen = best = min(points, key=lambda point: point.deviance)
    if method.is_sparing:
        chosen = next(x for x in points if x.deviance <= best.deviance + best.std_error)
    return tuple(point._replace(chosen=point is chosen) for point in points)


def _has_ended(points: list[PathPoint], rows: int) -> bool:
    """Whether the deviance has clearly turned up again, or lighter penalties change nothing."""
    before, last = points[-2:]
    best, unit = min(points, key=lambda point: point.deviance), abs(last.deviance) / rows + 1e-300
    has_risen = last.deviance > best.deviance + tuning.PATH_RISE * best.std_error
    is_flat = abs(last.deviance - before.deviance) < tuning.PATH_FLAT * unit
    return last.penalty < best.penalty / (10 if has_risen or is_flat else 100)


def _sizes(name: str, origin: Origin) -> tuple[list[float], float]:
    """The penalties to try, and one below which every term has had its chance, in any units.

    They are whole powers of one ratio, so that another subsample tries the same ones.
    """
    sample, basis, matrix = origin.sample, origin.basis, origin.matrix
    to_working = Lasso.of(basis, origin.coefficients, 0 * origin.coefficients).to_working
    slopes = np.tile(
        np.arange(matrix.width) >= sample.observations.design.intercept, basis.predictors
    )
    if not slopes.any():
        raise DsubError(f'{name}="cv" has no term to penalise. Name a column in the formula.')
    observed = sample.observations
    start = sample.family.start(observed.response, observed.offset, sample.weights)
    level = (
        np.average(start, axis=-1, weights=sample.weights)[..., None] * observed.design.intercept
    )
    null = sample.family.derivatives(observed.response, level + observed.offset)

    def by_term(weights: Floats) -> Floats:
        squares = np.diag(to_working.T @ matrix.gram(sample.weights * weights) @ to_working)[slopes]
        return np.asarray(squares[squares >= 1e-24 * squares.max()].clip(1e-100))

    if name == "lasso":  # a term comes in where its slope exceeds the penalty, if only by chance
        top = np.abs(matrix.total(sample.weights * null.slope) @ to_working)[slopes].max()
        last = np.sqrt(by_term(observed.weights * outer(null.slope)).min())
    else:  # and here where its curvature does
        top, last = 100 * by_term(null.curvature).max(), by_term(null.curvature).min()
    each, further = tuning.PATH[name]
    first, end = (int(np.ceil(each * np.log10(x))) for x in (max(top, last), last))
    return [10 ** (k / each) for k in range(first, end - each * further - 1, -1)], float(last)
