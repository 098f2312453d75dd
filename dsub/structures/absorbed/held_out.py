"""The folds beside effects: a pass adds them up, and their `HeldOut` losses come out.

The effects are those of all the rows, and only the terms are held out. So the folds are those of a
model without effects: its terms have the effects taken out, and the rest of the predictor is its
offset. Random effects add a row for each level, which holds their penalty, and those are dealt into
the folds too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats, Ints, counting
from dsub.core import tuning
from dsub.core.estimate import Origin
from dsub.core.path import Path, Validation
from dsub.core.sample import Sample
from dsub.core.sums import Sums
from dsub.core.term_step import determined
from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.families.kinds import has_unit_dispersion
from dsub.formula.rows import Rows
from dsub.linalg.design import Design, Observations
from dsub.linalg.gram_kernel import gram_and_sizes
from dsub.linalg.matrix import GRAM_TOLERANCE
from dsub.sampling.keys import uniforms
from dsub.sampling.reservoir import Reservoir
from dsub.structures.absorbed import limits
from dsub.structures.absorbed.absorbing import Absorbed
from dsub.structures.absorbed.blocks import reciprocal
from dsub.structures.absorbed.by_level import ByLevel
from dsub.structures.absorbed.summing import LevelScan
from dsub.structures.absorbed.working import Working, working
from dsub.structures.dense.folds import dealt
from dsub.structures.dense.held_out import HeldOut
from dsub.structures.dense.rivals import distance_to_rivals
from dsub.structures.mixed.plan import Mixed


class FoldSums(NamedTuple):
    #: (folds, terms, terms), (folds, terms), and (folds, 2) the loss and the observations.
    hessians: Floats
    gradients: Floats
    totals: Floats
    #: Over all folds: the working weight, and with that the squares of the working response and of
    #: the moves that led to the pass.
    squares: Floats
    #: Its columns are the terms, the response, the predictor and the weight. A "cell" is a fold.
    reservoir: Reservoir


@dataclass(frozen=True)
class FoldsByLevel(Pass[FoldSums]):
    scan: LevelScan
    folds: int
    seed: int
    #: (terms,) their mean squares, against which a row is unusual.
    spreads: Floats

    @property
    def request(self) -> Request:
        return self.scan.request

    def start(self) -> FoldSums:
        terms, folds = len(self.spreads), self.folds
        size = max(tuning.SMALL_TABLE, tuning.FEWEST_PER_TERM * terms)
        by_fold = np.zeros((folds, terms, terms)), np.zeros((folds, terms)), np.zeros((folds, 2))
        return FoldSums(*by_fold, np.zeros(3), Reservoir.empty([size]))

    @np.errstate(all="ignore")  # a step that overflows is halved
    def add(self, summary: FoldSums, batch: Batch) -> FoldSums:
        scan, first = self.scan, 0
        folds = dealt(batch, scan.recipe.model, self.seed, self.folds)
        for work in working(batch, scan.recipe, scan.family, scan.point):
            index, first = first + work.rows.index, first + work.tally.read
            if len(index):
                numbers = uniforms(self.seed, "held out", batch, index)
                summary = self._add(summary, work, folds[index], numbers)
        return summary

    def _add(self, summary: FoldSums, work: Working, folds: Ints, numbers: Floats) -> FoldSums:
        observed, terms = work.observed, work.columns[: len(self.spreads)]
        loss, slope, curvature = (observed.weights * each for each in work.derivatives)
        for fold in range(self.folds):
            some = terms.take(own := np.flatnonzero(folds == fold), axis=1)
            summary.hessians[fold] += gram_and_sizes(some, curvature[own])[0]
            summary.gradients[fold] += some @ slope[own]
            count = len(own) if observed.repeats is None else observed.repeats[own].sum()
            summary.totals[fold] += loss[own].sum(), count
        residuals, moves = work.columns[len(terms)], 1.0 if work.moves is None else work.moves
        summary.squares[:] += [np.sum(work.weights * x**2) for x in (1.0, residuals, moves)]
        # The rows of a rare level are drawn more often, since the folds' fits move them furthest.
        leverages = 1 + reciprocal(self.spreads * len(terms)) @ terms**2
        scores = np.fmax(np.sqrt(observed.weights * work.weights) * leverages, 1e-100)
        columns = [*terms, observed.response, work.eta, observed.weights]
        named = {str(k): pa.array(column) for k, column in enumerate(columns)}
        rows, every = Rows(named, work.rows.index, work.rows.locate), counting(len(folds))
        kept = summary.reservoir.offer(
            rows, every, work.tally.read, uniform=numbers, score=scores, cell=folds
        )
        return summary._replace(reservoir=kept)

    def merge(self, first: FoldSums, second: FoldSums) -> FoldSums:
        hessians, gradients, totals, squares = map(np.add, first[:-1], second[:-1])
        kept = first.reservoir.merge(second.reservoir)
        return FoldSums(hessians, gradients, totals, squares, kept)


def held_out(validation: Validation, inner: ByLevel, sums: FoldSums) -> HeldOut:
    assert inner.point is not None
    problem, (hessians, gradients, totals, _, reservoir) = inner.problem, sums
    losses, has_rows = totals[:, 0], np.flatnonzero(totals[:, 1])
    smooth = inner.terms.penalty if isinstance(inner, Absorbed) and inner.terms else None
    if isinstance(inner, Mixed):
        assert inner.last is not None
        assert inner.last.prior_rows is not None
        priors = np.zeros((len(totals), *2 * inner.last.prior_rows.shape[1:]))
        for place, fold in enumerate(has_rows):
            priors[fold] = (rows := inner.last.prior_rows[place :: len(has_rows)]).T @ rows
        hessians, gradients = hessians + priors[:, :-1, :-1], gradients - priors[:, :-1, -1]
        losses, smooth = losses + priors[:, -1, -1] / 2, inner.last.penalty

    # A term that the effects explain is 0, and the others go into the design's order.
    squares, penalty = inner.spreads * sums.squares[0], problem.penalty_by_name
    is_left = determined(penalty, hessians.sum(axis=0), squares, problem.aliasing_order)
    # Rounding must not make the Hessian of collinear terms curve down.
    hessians = hessians + GRAM_TOLERANCE * np.diag(np.abs(np.diag(hessians.mean(axis=0))))
    has_intercept = problem.names[:1] == ["Intercept"]
    validation.require_terms(is_left[has_intercept:].sum())
    to_design, kept = np.diag(1.0 * is_left)[:, problem.places], reservoir.thinned()
    *terms, response, eta, weights = (x.to_numpy() for x in kept.rows().columns.values())
    terms, start = list(to_design.T @ terms), inner.point.estimate.coefficients @ to_design
    design = Design(len(eta), terms, np.empty((0, len(eta)), np.int32), [], 0, intercept=False)
    observed = Observations(design, response, eta - design.times(start), weights)
    sample = Sample(observed, problem.settings.family, 1 / kept.probabilities(), problem.penalty)
    # Beside random effects the intercept's column is not constant, so the basis centres nothing.
    basis, matrix = sample.basis()
    observed = replace(observed, design=replace(design, intercept=has_intercept))
    sample, every = replace(sample, observations=observed), np.ones(len(eta), bool)
    origin = Origin.of(sample, start, False, every, (basis, matrix))
    change = to_design @ basis.whitening
    folds = [
        Sums(gradient, {"hessian": hessian}, {"loss": loss, "observations": count}).mapped(change)
        for gradient, hessian, loss, count in zip(
            gradients, hessians, losses, totals[:, 1], strict=True
        )
    ]
    return HeldOut.of(validation, problem, origin, kept.entries["cell"], folds, smooth)


def doubt_of_choice(held: HeldOut, sums: FoldSums, path: Path, size: float) -> tuple[float, bool]:
    """`distance_to_rivals` for the fit at this penalty, and whether it asks for another pass."""
    if not held.is_curved:
        return 0.0, False
    family, (weight, residuals, moves) = held.origin.sample.family, sums.squares
    own, covariance, is_sampled = held.trial(size), held.covariance(size), held.is_sampled
    if own is None or covariance is None or (path.is_cut and is_sampled):
        return np.inf, False
    dispersion = 1.0 if has_unit_dispersion(family) else residuals / held.counts.sum()
    # The effects were taken out of the terms with the weights from before the last step.
    lag = limits.LAGGING_SHARE * np.sqrt(len(covariance) * moves / weight)
    fitted = path, held, own.coefficients, dispersion * covariance, dispersion
    slack = tuning.QUADRATIC_ERROR * is_sampled
    distance = distance_to_rivals(*fitted, slack + lag)
    is_wide = distance > held.problem.settings.tolerance
    return distance, is_wide and distance > distance_to_rivals(*fitted, slack)
