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
from dsub.assisted import precision
from dsub.assisted.features import Columns
from dsub.assisted.helper import Helper, Trained, trained
from dsub.core.estimate import Correction, Estimate, Origin, estimate, solve
from dsub.core.plain_fit import plain_fit
from dsub.core.problem import Problem
from dsub.core.sample import Sample
from dsub.core.sampled import conclude_sample, plain_estimate
from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.engine.steps import Chain, Step
from dsub.errors import DsubError
from dsub.families import family_named
from dsub.families.base import Family
from dsub.families.glm import Glm, as_glm
from dsub.families.kinds import extras
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Rows, Tally, usable
from dsub.linalg.basis import Basis
from dsub.linalg.design import Design, Observations
from dsub.linalg.matrix import Matrix, inverse
from dsub.results.fit import Fit
from dsub.sampling.reservoir import Subsample

#: The size of the uniform sample. It gives the start, and the remainder of the table's sums.
SAMPLE_ROWS = 30_000
_BATCH_ROWS = 16_384
_CORRECTIONS = 3
_GAUSSIAN = family_named("gaussian")


@dataclass(frozen=True)
class Assistance:
    """The labelled rows of a problem, and the columns that help."""

    problem: Problem
    method: str
    labelled: Subsample
    #: The helping columns in those rows, and the ones that the user listed.
    columns: Columns
    listed: Sequence[str]
    #: The recipe on the table, with no response. It carries the helping columns.
    recipe: Recipe
    warnings: Sequence[str] = ()

    def begin(self, uniform: Rows, tally: Tally) -> Chain[Fit]:
        """`uniform` is a simple random sample of the rows that `tally` counts as used."""
        sample = self.problem.sample(self.labelled.rows, self.labelled.weights)
        if isinstance(sample.family, Glm) and np.ptp(sample.observations.response):
            return self._by_predictions(sample, uniform, tally)
        return self._by_slopes(sample, tally)

    def _by_predictions(self, sample: Sample, uniform: Rows, tally: Tally) -> Chain[Fit]:
        if extras(sample.family):  # such as alpha, which only the labels can tell
            sample = plain_fit(sample).sample
        found = trained(sample, self.columns, list(self.columns), self.listed)
        predict = partial(_predicted, self.recipe, found.helper, sample.family)
        weights = np.full(len(uniform), tally.used / len(uniform))
        table = replace(sample, observations=predict(uniform), sampling_weights=weights)
        basis, matrix = table.basis()
        start = plain_fit(found.sample).coefficients
        start = table.moved(start, basis, table.minimum(basis, matrix, start, missed=None)[0])
        then = partial(self._after_predictions, found, table, basis, matrix, start, tally)
        if len(uniform) == tally.used:
            return then(None)
        terms = partial(_terms_at, predict, sample.family, start)
        return Step(_Totals(self.recipe, terms, basis), then)

    def _after_predictions(
        self,
        found: Trained,
        table: Sample,
        basis: Basis,
        matrix: Matrix,
        start: Floats,
        tally: Tally,
        totals: Floats | None,
    ) -> Fit:
        here, family = table.at(start)[1], table.family
        missed = np.zeros((len(start) + 1, len(start)))
        if totals is not None:
            seen = (
                matrix.total(table.weights * here.slope),
                matrix.gram(table.weights * here.curvature),
            )
            missed = totals - np.vstack(seen)
        labelled, step, converged = found.sample, np.zeros(len(start)), True
        rows = labelled.observations
        own = Matrix.of(rows.design, basis.centre, basis.whitening)
        for _ in range(_CORRECTIONS):
            eta = labelled.eta(start + basis.to_terms(step))
            predicted = family.derivatives(found.predictions, eta).slope
            misses = family.derivatives(rows.response, eta).slope - predicted
            linear = missed[0] + own.total(labelled.weights * misses)
            step, converged, _ = table.minimum(basis, matrix, start, linear, missed[1:], None, step)
        coefficients = table.moved(start, basis, step)
        curvatures = table.weights * table.at(coefficients)[1].curvature
        hessian = matrix.gram(curvatures) + missed[1:] + table.ridge_at(basis, start)[1]
        bread = inverse(hessian, basis.free)
        if bread is None:
            raise DsubError("the fit to the predicted labels has no minimum. Fit without assist=.")
        eta, observed = labelled.eta(coefficients), self._sample.observations
        slopes = family.derivatives(observed.response, eta).slope
        misses = slopes - family.derivatives(found.predictions, eta).slope
        left_out = misses / (1 - np.minimum(found.leverages, 0.5))
        spread = precision.expected_squares(
            as_glm(family), found.eta, eta, left_out, precision.trials_of(observed)
        )
        least = precision.least_share(family, observed)
        influence = precision.Influence(
            basis.to_terms(bread), own, self.labelled, slopes, least, observed.weights
        )
        plain = plain_estimate(labelled, tally.observations, self.problem.settings.robust)
        noise = influence.covariance(misses, found.leverages, spread)
        result = replace(plain, coefficients=coefficients, converged=converged)
        return self._concluded(result, labelled, noise, influence, misses, tally)

    @property
    def _sample(self) -> Sample:
        return self.problem.sample(self.labelled.rows, self.labelled.weights)

    def _by_slopes(self, sample: Sample, tally: Tally) -> Chain[Fit]:
        fit = plain_fit(sample)
        sample, observed = fit.sample, fit.sample.observations
        unused = np.zeros(len(observed.offset), bool)
        origin = Origin.of(sample, fit.coefficients, self.problem.settings.robust, unused)
        found = [
            trained(
                Sample(
                    replace(observed, response=own, offset=0 * own),
                    _GAUSSIAN,
                    sample.sampling_weights,
                ),
                self.columns,
                list(self.columns),
                self.listed,
            )
            for own in np.atleast_2d(sample.at(fit.coefficients)[1].slope)
        ]
        terms = partial(_slopes_of, self.recipe, [own.helper for own in found])
        return Step(
            _Totals(self.recipe, terms, origin.basis),
            partial(self._after_slopes, origin, found, tally),
        )

    def _after_slopes(
        self, origin: Origin, found: list[Trained], tally: Tally, totals: Floats
    ) -> Fit:
        sample, matrix = origin.sample, origin.matrix
        predicted = np.reshape([own.predictions for own in found], origin.eta.shape)
        missed = totals.ravel() - matrix.total(sample.weights * predicted)
        solution = solve(origin, replace(Correction.none(origin), gradient=missed))
        if (result := estimate(solution, tally.observations)) is None:
            raise DsubError("the assisted loss has no minimum. Label more rows, or drop assist=.")
        slopes = sample.at(origin.coefficients)[1].slope
        least = precision.least_share(sample.family, sample.observations)
        bread = origin.basis.to_terms(result.bread)
        influence = precision.Influence(
            bread, matrix, self.labelled, slopes, least, sample.observations.weights
        )
        leverages = np.max([own.leverages for own in found], axis=0)
        noise = influence.covariance(slopes - predicted, leverages, None)
        return self._concluded(result, sample, noise, influence, slopes - predicted, tally)

    def _concluded(
        self,
        found: Estimate,
        sample: Sample,
        noise: Floats,
        influence: precision.Influence,
        misses: Floats,
        tally: Tally,
    ) -> Fit:
        # Labels that are weighted up to the table have no likelihood.
        found = replace(found, subsampling_covariance=noise, log_likelihood=np.nan)
        warnings = [*self.warnings, *influence.warnings(misses)]
        # A penalty gives every term a value, but no label bears it out.
        determined = Basis.of(sample.observations.design, sample.weights)[0].free
        if not (found.basis.free.all() and determined.all()):
            warnings.append("the labelled rows cannot determine every term, though the table may.")
        fit = conclude_sample(
            self.problem,
            self.method,
            sample,
            found,
            tally,
            self.labelled,
            passes=0,
            warnings=warnings,
        )
        return Fit(
            replace(fit._record, worth=influence.worth(misses), assisted=tuple(self.columns)),
            self.labelled,
        )


def carried_columns(recipe: Recipe, rows: Rows) -> Columns:
    """By the table's own names."""
    return {
        source: rows.columns[name]
        for name, source in recipe.model.sources.items()
        if name in rows.columns
    }


def _predicted(recipe: Recipe, helper: Helper, family: Family, rows: Rows) -> Observations:
    design, offset = recipe.design(rows, recipe.codes(rows)), recipe.offset(rows)
    mean = helper.mean(family, design, offset, carried_columns(recipe, rows))
    return Observations(design, mean, offset, *recipe.weights(rows))


#: From rows to their design, their (predictors, rows) slopes, and their curvatures if any.
Terms = Callable[[Rows], tuple[Design, Floats, Floats | None]]


def _terms_at(
    predict: Callable[[Rows], Observations], family: Family, coefficients: Floats, rows: Rows
) -> tuple[Design, Floats, Floats]:
    found = predict(rows)
    here = family.derivatives(found.response, found.design.times(coefficients) + found.offset)
    return found.design, found.weights * here.slope[None], found.weights * here.curvature


def _slopes_of(
    recipe: Recipe, helpers: Sequence[Helper], rows: Rows
) -> tuple[Design, Floats, None]:
    design, columns = recipe.design(rows, recipe.codes(rows)), carried_columns(recipe, rows)
    slopes = [own.mean(_GAUSSIAN, design, np.zeros(len(rows)), columns) for own in helpers]
    return design, recipe.weights(rows)[0] * np.array(slopes), None


@dataclass(frozen=True)
class _Totals(Pass[Floats]):
    """The table's gradient, a row for each predictor, and below it any Hessian."""

    recipe: Recipe
    terms: Terms
    basis: Basis

    @property
    def request(self) -> Request:
        return replace(self.recipe.model.request(), most_rows=_BATCH_ROWS)

    def start(self) -> Floats:
        return np.zeros((1, 1))

    def add(self, summary: Floats, batch: Batch) -> Floats:
        for piece in batch.pieces(_BATCH_ROWS):
            if len(rows := usable(piece, self.recipe.model)[0]):
                design, slopes, curvatures = self.terms(rows)
                matrix = Matrix.of(design, self.basis.centre, self.basis.whitening)
                hessian = () if curvatures is None else matrix.gram(curvatures)
                summary = summary + np.vstack([*map(matrix.total, slopes), *hessian])
        return summary

    def merge(self, first: Floats, second: Floats) -> Floats:
        return first + second
