"""The assisted fit: labelled rows and a uniform sample of the table go in, and a `Fit` comes out.

The table's gradient is that of the predicted labels, plus the labelled rows' weighted estimate of
what the predictions miss. That is unbiased however bad they are (Angelopoulos, Duchi and Zrnic,
"PPI++"). For a GLM the fit is then the formula's fit to the predictions of all rows. For any other
loss the helper predicts each row's slope, and the labelled rows' loss gains a linear term.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dsub.arrays import Floats
from dsub.assisted.clusters import clustered
from dsub.assisted.features import Columns, table_columns
from dsub.assisted.helper import Helper, Training, least_squares_of, trained
from dsub.assisted.precision import LabelInfluence
from dsub.assisted.shrinkage import mean_squared_error
from dsub.core.estimate import Correction, Estimate, Origin, estimate, solve
from dsub.core.penalty import Penalty
from dsub.core.plain_fit import plain_fit
from dsub.core.problem import Problem
from dsub.core.sample import Sample
from dsub.core.sampled import conclude_sample, plain_estimate
from dsub.core.sums import Sums
from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.engine.steps import Chain, Step
from dsub.errors import DsubError
from dsub.families.base import Family, RowTerms
from dsub.families.gaussian import LeastSquares
from dsub.families.glm import Glm, as_glm
from dsub.families.kinds import extras
from dsub.formula.block import Block
from dsub.formula.recipe import Recipe
from dsub.formula.rows import usable
from dsub.linalg.basis import Basis
from dsub.linalg.design import Observations
from dsub.linalg.matrix import Matrix, inverse
from dsub.results.fit import Fit
from dsub.sampling.reservoir import Subsample

_BATCH_ROWS = 16_384
# What the predictions miss of the gradient changes little with the coefficients, unless the link is
# not canonical. So many rounds of estimating it and solving are enough even then.
_CORRECTIONS = 3


@dataclass(frozen=True)
class Assistance:
    """The labelled rows of a problem, the columns that help, and a sample of the table."""

    problem: Problem
    method: str
    labelled: Subsample
    #: The helping columns in those rows, and the ones that the user listed.
    columns: Columns
    listed: Sequence[str]
    #: From `sampled_table`. Its recipe has no response, and carries the helping columns.
    table: Block
    warnings: Sequence[str] = ()

    def begin(self) -> Chain[Fit]:
        recipe = self.problem.recipe
        recipe = replace(recipe, levels={**recipe.levels, **self.table.recipe.levels})
        assistance = replace(self, problem=replace(self.problem, recipe=recipe))
        sample = assistance.problem.sample(self.labelled.rows, self.labelled.weights)
        if isinstance(sample.family, Glm) and np.ptp(sample.observations.response):
            return assistance._by_predictions(sample)
        return assistance._by_slopes(sample)

    def _by_predictions(self, sample: Sample) -> Chain[Fit]:
        if extras(sample.family):  # such as alpha, which only the labels can tell
            sample = plain_fit(sample).sample
        training, rows = trained(sample, self.columns, self.listed), self.table.tally.used
        predict = partial(_predicted, training.helper, sample.family)
        weights = np.full(len(self.table), rows / len(self.table))
        table = replace(sample, observations=predict(self.table), sampling_weights=weights)
        basis, matrix = table.basis()
        if not basis.free.all() and len(self.table) < rows:
            # The uniform sample may lack a rare level that has labels, and could not move its term.
            table = _with_rows(table, replace(sample.observations, response=training.pooled))
            (basis, matrix), weights = table.basis(), table.sampling_weights
        start = plain_fit(training.sample).coefficients
        start = table.moved(start, basis, table.minimum(basis, matrix, start, missed=None)[0])
        seen = Sums.of(matrix, _terms(table.family, start, table.observations), weights)
        then = partial(self._after_predictions, sample, training, table, basis, matrix, start, seen)
        if len(self.table) == rows:
            return then(seen)
        terms = partial(_predicted_terms, predict, sample.family, start)
        return Step(_TableSums(self.table.recipe, terms, basis), then)

    def _after_predictions(
        self,
        sample: Sample,
        training: Training,
        table: Sample,
        basis: Basis,
        matrix: Matrix,
        start: Floats,
        seen: Sums,
        sums: Sums,
    ) -> Fit:
        """`sums` are those of all predicted rows at `start`, and `seen` the uniform sample's."""
        family, shrunk, observed = as_glm(sample.family), training.sample, sample.observations
        missed, labelled = (
            sums.less(seen),
            Matrix.of(observed.design, basis.centre, basis.whitening),
        )
        hessian, step = missed.grams["hessian"], np.zeros(len(start))

        for _ in range(_CORRECTIONS):
            eta = sample.eta(start + basis.to_terms(step))
            # The table's sums hold each labelled row's pooled prediction, which knows its label.
            # The held-out one takes its place, or a row that was certain would leave an error.
            misses = shrunk.weights * training.misses(shrunk.observations.response, eta)
            misses -= observed.weights * training.misses(training.pooled, eta)
            linear = missed.gradient + labelled.total(misses)
            step, converged, _ = table.minimum(basis, matrix, start, linear, hessian, None, step)
        coefficients = table.moved(start, basis, step)
        hessian = hessian + matrix.gram(table.weights * table.at(coefficients)[1].curvature)
        bread = inverse(hessian + table.stiffness(basis, hessian), basis.free)
        if bread is None:
            raise DsubError("the fit to the predicted labels has no minimum. Fit without assist=.")

        eta = sample.eta(coefficients)
        slopes = family.derivatives(observed.response, eta).slope
        misses = training.misses(observed.response, eta)
        influence = LabelInfluence.of(
            basis.to_terms(bread), labelled, self.labelled, slopes, sample
        )
        stiffness = table.stiffness(basis, hessian)
        noise = mean_squared_error(influence, sample, training, eta, basis, stiffness)
        plain = plain_estimate(shrunk, self.table.tally.observations, self.problem.settings.robust)
        result = replace(plain, coefficients=coefficients, converged=converged)
        return self._concluded(result, shrunk, noise, influence, misses)

    def _by_slopes(self, sample: Sample) -> Chain[Fit]:
        fit = plain_fit(sample)
        none_summed = np.zeros(len(sample.weights), bool)
        origin = Origin.of(fit.sample, fit.coefficients, self.problem.settings.robust, none_summed)
        slopes = fit.sample.at(fit.coefficients)[1].slope
        trainings = [
            trained(least_squares_of(sample, row), self.columns, self.listed)
            for row in np.atleast_2d(slopes)
        ]
        terms = partial(_predicted_slopes, [training.helper for training in trainings])
        then = partial(self._after_slopes, origin, slopes, trainings)
        return Step(_TableSums(self.table.recipe, terms, origin.basis), then)

    def _after_slopes(
        self, origin: Origin, slopes: Floats, trainings: list[Training], sums: Sums
    ) -> Fit:
        sample, matrix = origin.sample, origin.matrix
        predicted = np.reshape([training.predictions for training in trainings], slopes.shape)
        pooled = np.reshape([training.pooled for training in trainings], slopes.shape)
        counted = sample.weights * predicted + sample.observations.weights * (pooled - predicted)
        missed = sums.gradient - matrix.total(counted)
        solution = solve(origin, replace(Correction.none(origin), gradient=missed))
        if (result := estimate(solution, self.table.tally.observations)) is None:
            raise DsubError("the assisted loss has no minimum. Label more rows, or drop assist=.")
        bread = origin.basis.to_terms(result.bread)
        influence = LabelInfluence.of(bread, matrix, self.labelled, slopes, sample)
        leverages = np.max([training.leverages for training in trainings], axis=0)
        noise = influence.widened_covariance(slopes - predicted, leverages)
        return self._concluded(result, sample, noise, influence, slopes - predicted)

    def _concluded(
        self,
        result: Estimate,
        sample: Sample,
        noise: Floats,
        influence: LabelInfluence,
        misses: Floats,
    ) -> Fit:
        # Labels that are weighted up to the table have no likelihood.
        result = replace(result, subsampling_covariance=noise, log_likelihood=np.nan)
        warnings = [*self.warnings, *influence.warnings(misses)]
        # A penalty gives every term a value, but no label bears it out.
        basis = replace(sample, penalty=Penalty()).basis()[0] if sample.penalty else result.basis
        if not basis.free.all():
            warnings.append("the labelled rows cannot determine every term, though the table may.")
        rows = self.table.tally, self.labelled
        fit = conclude_sample(
            self.problem, self.method, sample, result, *rows, passes=0, warnings=warnings
        )
        record = replace(fit._record, worth=influence.worth(misses), assisted=tuple(self.columns))
        return clustered(Fit(record, self.labelled), self.problem, sample, result, influence)


def _predicted(helper: Helper, family: Family, block: Block) -> Observations:
    """The rows, with the predicted label for their response."""
    offset = block.recipe.offset(block.rows)
    mean = helper.mean(family, block.design, offset, table_columns(block))
    return Observations(block.design, mean, offset, *block.recipe.weights(block.rows))


def _with_rows(sample: Sample, more: Observations) -> Sample:
    """The sample, and further rows that each stand for themselves."""
    rows, join = sample.observations, partial(np.concatenate, axis=-1)
    first, second = rows.design, more.design
    design = replace(
        first,
        size=first.size + second.size,
        dense=list(map(join, zip(first.dense, second.dense, strict=True))),
        slots=join([first.slots, second.slots]),
        values=list(map(join, zip(first.values, second.values, strict=True))),
    )
    columns = zip(*((x.response, x.offset, x.weights) for x in (rows, more)), strict=True)
    repeats = None if rows.repeats is None else join([rows.repeats, more.repeats])
    both = replace(Observations(design, *map(join, columns)), repeats=repeats)
    weights = np.r_[sample.sampling_weights, np.ones(second.size)]
    return replace(sample, observations=both, sampling_weights=weights)


def _terms(family: Family, coefficients: Floats, rows: Observations) -> RowTerms:
    here = family.derivatives(rows.response, rows.design.times(coefficients) + rows.offset)
    return RowTerms(rows.weights * here.slope, {"hessian": rows.weights * here.curvature}, {})


def _predicted_terms(
    predict: Callable[[Block], Observations], family: Family, coefficients: Floats, block: Block
) -> RowTerms:
    return _terms(family, coefficients, predict(block))


def _predicted_slopes(helpers: Sequence[Helper], block: Block) -> RowTerms:
    inputs = block.design, np.zeros(len(block)), table_columns(block)
    slopes = np.array([helper.mean(LeastSquares(), *inputs) for helper in helpers])
    return RowTerms(block.recipe.weights(block.rows)[0] * slopes, {}, {})


@dataclass(frozen=True)
class _TableSums(Pass[Sums]):
    """A helper writes out a row's features, so the batches are short."""

    recipe: Recipe
    terms: Callable[[Block], RowTerms]
    basis: Basis

    @property
    def request(self) -> Request:
        return replace(self.recipe.model.request(), most_rows=_BATCH_ROWS)

    def start(self) -> Sums:
        return Sums(np.zeros(len(self.basis.free)), {}, {})

    def add(self, summary: Sums, batch: Batch) -> Sums:
        for piece in batch.pieces(_BATCH_ROWS):
            if len(block := Block(self.recipe, *usable(piece, self.recipe.model))):
                matrix = Matrix.of(block.design, self.basis.centre, self.basis.whitening)
                summary = summary.merge(Sums.of(matrix, self.terms(block), np.ones(len(block))))
        return summary

    def merge(self, first: Sums, second: Sums) -> Sums:
        return first.merge(second)
