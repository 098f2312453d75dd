"""From a sample to an estimate of the full-data fit, with its covariance and its deviance.

The estimate minimises the sample's weighted loss plus a `Correction`. With no correction that is
the plain weighted estimator. `dsub.structures.dense.correction` makes one from the table's sums.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from dsub.arrays import Bools, Floats
from dsub.core.covariance import from_grams, score_factors
from dsub.core.penalty import Penalty
from dsub.core.sample import Added, Sample
from dsub.core.scale import border_of, eliminated
from dsub.core.sums import Sums
from dsub.families.base import Family, Fitted, RowTerms
from dsub.families.kinds import Scaled, VarianceModel, dispersion_of, log_likelihood_of
from dsub.families.terms import terms_of
from dsub.linalg.basis import Basis
from dsub.linalg.matrix import Inverse, Matrix, inverse_within
from dsub.linalg.roots import root_in_turn, sandwich
from dsub.results.record import CONFIDENCE, CurveFreedom, Smoothness

# A few rows can make most of a rare level's estimated variance, so the bound takes Student's t.
_DEGREES = 20


@dataclass(frozen=True)
class Origin:
    """A sample at the coefficients from which the solver sets out."""

    sample: Sample
    coefficients: Floats
    #: Whether the covariance is to be a sandwich.
    robust: bool
    #: (rows,) each: the linear predictor, its `Family.reach`, and whether the row is saturated.
    eta: Floats
    reach: Floats | float
    saturated: Bools
    #: The working coordinates of the rows that are not saturated, and all the rows in them.
    basis: Basis
    matrix: Matrix
    #: The terms of the rows that the correction knows of, and 0 for the others.
    terms: RowTerms

    @classmethod
    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def of(
        cls,
        sample: Sample,
        coefficients: Floats,
        robust: bool,
        summed: Bools,
        working: tuple[Basis, Matrix] | None = None,
    ) -> Origin:
        observed, (eta, derivatives) = sample.observations, sample.at(coefficients)
        saturated, reach = sample.saturated(derivatives), sample.family.reach(eta, derivatives)
        terms = terms_of(sample.family, observed, eta, derivatives, robust)
        basis, matrix = working or sample.basis(~sample.far_out(derivatives))
        return cls(
            sample, coefficients, robust, eta, reach, saturated, basis, matrix, terms.only(summed)
        )

    def terms_at(self, family: Family, moves: Floats) -> RowTerms:
        """Every row's terms, once its linear predictor has made these moves."""
        observed, eta = self.sample.observations, self.eta + moves
        derivatives = family.derivatives(observed.response, eta)
        return terms_of(family, observed, eta, derivatives, self.robust)


@dataclass(frozen=True)
class Correction(Sums):
    """The table's sums at the origin, less the sample's estimate of them.

    A step δ, in working coordinates, adds gradientᵀδ + ½ δᵀ hessian δ to the sample's loss.
    """

    hessian: Floats
    #: (rows,) factors by which the solver multiplies the sampling weights.
    calibration: Floats | float = 1.0
    #: A bound on the rounding error of the table's "scores", as `Sums.rounding` gives it.
    scores_rounding: Floats | None = None
    #: The table's number of observations, unless these are no sums of a table at all.
    rows: int | None = None

    @property
    def added(self) -> Added:
        table = None if self.rows is None else (self.scalars, self.rows)
        return Added(self.gradient, self.hessian, table)

    @classmethod
    def none(cls, origin: Origin) -> Correction:
        zeros, terms = np.zeros_like(origin.basis.gram), origin.terms
        grams, scalars = dict.fromkeys(terms.grams, zeros), dict.fromkeys(terms.scalars, 0.0)
        return cls(np.zeros(len(zeros)), grams, scalars, zeros)

    def loss(self, step: Floats) -> float:
        return float(step @ (self.gradient + 0.5 * self.hessian @ step))

    def rescaled(self, step: float) -> Correction:
        """After a step in the log of a `Scaled` family's scale. Its loss leaves out that log."""
        sums, gradient = self.scalars, self.gradient + step * self.grams["cross"][0]
        rise = step * (sums["equation"] - sums["events"] + step * sums["scale curvature"] / 2)
        return replace(self, gradient=gradient, scalars={**sums, "loss": sums["loss"] + rise})


@dataclass(frozen=True)
class Solution:
    """The minimum of the corrected loss. Vectors and matrices are in working coordinates."""

    origin: Origin
    correction: Correction
    #: With its family's own parameters estimated.
    sample: Sample
    step: Floats
    converged: bool
    #: (rows,) the change in each linear predictor, and the rows' terms after it.
    moves: Floats
    terms: RowTerms
    #: The estimates of the table's Gram matrices there, and the ridge's Hessian.
    grams: dict[str, Floats]
    penalty: Floats
    #: For a `Scaled` family: the step in the log of its scale, and c / k of `dsub.core.scale`.
    scale_step: float = 0.0
    scale_rates: Floats | None = None

    @property
    def information(self) -> str:
        """The name of the Gram matrix whose inverse gives standard errors."""
        return "information" if "information" in self.grams else "hessian"


class Smoothed(NamedTuple):
    """What the smooths' penalties add to an estimate. Matrices are (terms, terms)."""

    penalty: Penalty
    #: The effective degrees of freedom, and the matrix F of which they are the trace.
    edf: float
    shares: Floats
    #: Times the dispersion, the expected square of the bias from smoothing. With it in the
    #: covariance, bands cover the true curve on average (Wahba; Nychka).
    bias: Floats
    #: In working coordinates, as `Criterion.sensitivity` gives it.
    sensitivity: Floats

    def reported(self) -> Smoothness:
        own, twice = np.diag(self.shares), np.einsum("ij,ji->i", self.shares, self.shares)
        weights = iter([] if self.penalty.weights is None else self.penalty.weights.tolist())
        curves = [
            CurveFreedom(
                float(own[places].sum()),
                float((2 * own - twice)[places].sum()),
                [next(weights) for _ in roots],
            )
            for places, roots, _ in self.penalty.smooths
        ]
        return Smoothness(self.edf, tuple(curves))


@dataclass(frozen=True)
class Estimate:
    """Coefficients and covariances are in the design's own coordinates and order."""

    coefficients: Floats
    #: Of the full-data fit about the population value, and of this fit about the full-data fit.
    covariance: Floats
    subsampling_covariance: Floats
    #: Whether `covariance` is a sandwich.
    robust: bool
    deviance: float
    dispersion: float
    log_likelihood: float
    #: With its own parameters estimated.
    family: Family
    converged: bool
    #: As in the `Origin`.
    saturated: Bools
    basis: Basis
    matrix: Matrix
    #: In working coordinates: the inverses of the Hessian and of the information, and the ridge's
    #: part of both.
    inverse_hessian: Inverse
    inverse_information: Inverse
    penalty: Floats
    #: The change in the gradient from one standard deviation in the family's own parameter.
    pull: Floats
    #: Whether rounding may have spoilt a sandwich. `covariance` is then only an upper bound.
    has_lost_digits: bool = False
    #: Only with smooths.
    smoothed: Smoothed | None = None
    #: As in the `Solution`.
    scale_rates: Floats | None = None

    @property
    def bread(self) -> Floats:
        return self.inverse_hessian.matrix

    def with_noise(self, noise: Floats) -> Estimate:
        """With the subsampling covariance that this variance of the estimated gradient gives."""
        bread = self.inverse_hessian
        if self.smoothed is not None:  # the noise moves their penalties too
            bread = Inverse(moved := bread.matrix + self.smoothed.sensitivity, moved)
        working = bread.around(noise + np.outer(self.pull, self.pull))
        return replace(self, subsampling_covariance=self.basis.covariance_of_terms(working))

    def bound(self) -> float:
        """A bound, at `CONFIDENCE`, on every coefficient's distance from the full-data fit.

        It is in the full-data fit's standard errors, and simultaneous by Bonferroni's rule.
        """
        errors, sizes = np.diag(self.subsampling_covariance), np.diag(self.covariance)
        ratios = errors[errors > 0] / np.maximum(sizes[errors > 0], 1e-300)
        quantile = -float(stdtrit(_DEGREES, (1 - CONFIDENCE) / (2 * len(errors))))
        return quantile * float(np.sqrt(ratios.max(initial=0.0)))


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def solve(origin: Origin, correction: Correction, guess: Floats | None = None) -> Solution:
    """The solver sets out from the working step `guess`, if there is one."""
    weights = origin.sample.sampling_weights * correction.calibration
    step, converged, tuned = replace(origin.sample, sampling_weights=weights).minimum(
        origin.basis,
        origin.matrix,
        origin.coefficients,
        correction.gradient,
        correction.hessian,
        correction.scalars.get("equation"),
        guess,
        correction.added.table,
        border_of(correction.grams, correction.scalars),
    )
    return solution_at(origin, correction, tuned, step, converged)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def solution_at(
    origin: Origin, correction: Correction, tuned: Sample, step: Floats, converged: bool
) -> Solution:
    """`tuned` has the family's own parameters and the smoothness."""
    family, basis, matrix = tuned.family, origin.basis, origin.matrix
    sample = replace(origin.sample, family=family, penalty=tuned.penalty)
    moves, weights = matrix.times(step), sample.sampling_weights
    terms = origin.terms_at(family, moves)
    grams = {
        name: matrix.gram(weights * values) + correction.grams[name]
        for name, values in terms.grams.items()
    }
    penalty = sample.stiffness(basis, grams["hessian"])
    solution = Solution(origin, correction, sample, step, converged, moves, terms, grams, penalty)
    if not (isinstance(family, Scaled) and isinstance(before := origin.sample.family, Scaled)):
        return solution
    grams, rates = eliminated(grams, _totals(solution))
    correction = correction.rescaled(change := float(np.log(family.scale / before.scale)))
    return replace(
        solution, correction=correction, grams=grams, scale_step=change, scale_rates=rates
    )


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def estimate(solution: Solution, rows: int) -> Estimate | None:
    """The estimate for a table of `rows` rows, as yet with no subsampling covariance.

    It is None if the solution is no minimum.
    """
    origin, grams, family = solution.origin, solution.grams, solution.sample.family
    bread = information = Inverse.of(grams["hessian"] + solution.penalty, origin.basis.free)
    if solution.information != "hessian":
        information = Inverse.of(grams["information"] + solution.penalty, origin.basis.free)
    if bread is None or information is None:
        return None
    precision, smoothed = information.matrix, None
    if solution.sample.penalty.smooths:
        smoothed = _smoothed(solution, precision)
    fitted = _fitted(solution, rows, smoothed.edf if smoothed else origin.basis.rank)
    dispersion = dispersion_of(family, fitted)
    sample, correction, to_terms = solution.sample, solution.correction, origin.basis.to_terms
    covariance, has_lost_digits = from_grams(
        grams,
        precision,
        to_terms,
        dispersion,
        bool(sample.penalty or smoothed),
        correction.scores_rounding,
    )
    # If nothing is corrected, all the rows are at hand.
    if has_lost_digits and not (correction.grams["scores"].any() or isinstance(family, Scaled)):
        factors = score_factors(solution.terms, sample.observations)
        blocks = origin.matrix.scaled_rows(np.sqrt(sample.sampling_weights) * factors)
        covariance = sandwich(to_terms(precision), root_in_turn(blocks, len(precision)))
        has_lost_digits = False
    if smoothed is not None:
        covariance = covariance + dispersion * smoothed.bias
    return Estimate(
        coefficients=solution.sample.moved(origin.coefficients, origin.basis, solution.step),
        covariance=covariance,
        subsampling_covariance=np.zeros_like(covariance),
        robust="scores" in grams,
        deviance=fitted.deviance,
        dispersion=float(dispersion),
        log_likelihood=log_likelihood_of(family, fitted),
        family=family,
        converged=solution.converged,
        saturated=origin.saturated,
        basis=origin.basis,
        matrix=origin.matrix,
        inverse_hessian=bread,
        inverse_information=information,
        penalty=solution.penalty,
        pull=_pull(solution),
        has_lost_digits=has_lost_digits,
        smoothed=smoothed,
        scale_rates=solution.scale_rates,
    )


def _smoothed(solution: Solution, precision: Floats) -> Smoothed:
    origin, sample, correction = solution.origin, solution.sample, solution.correction
    basis, penalty, terms = origin.basis, sample.penalty, len(precision)
    change, root = basis.to_terms(np.eye(terms)), penalty.smoothing_root(terms)
    given = basis, origin.matrix, origin.coefficients, solution.step, correction.added
    criterion, information = sample.criterion(*given), solution.grams[solution.information]
    if penalty.lasso:  # whose zeros have no freedom
        are_zero = (sample.moved(origin.coefficients, basis, solution.step) == 0) & criterion.pinned
        span = replace(criterion, pinned=are_zero).span
        active = inverse_within(information + solution.penalty, span)
        precision = precision if active is None else active
    # F takes the coefficients without a penalty to those with it, and its trace is their freedom.
    kept = precision @ information
    shares = np.asarray(np.linalg.solve(change.T, (change @ kept).T).T, float)
    spread = change @ precision @ (root @ change).T
    sensitivity = criterion.sensitivity()
    return Smoothed(penalty, float(np.trace(kept)), shares, spread @ spread.T, sensitivity)


def _totals(solution: Solution) -> dict[str, float]:
    """The table's totals at the solution: the sample's estimates of them, corrected."""
    return {
        name: float(solution.sample.sampling_weights @ values) + solution.correction.scalars[name]
        for name, values in solution.terms.scalars.items()
    }


def _fitted(solution: Solution, rows: int, freedom: float) -> Fitted:
    sample, correction, totals = solution.sample, solution.correction, _totals(solution)
    deviance = 2 * (totals["loss"] + correction.loss(solution.step))
    if isinstance(sample.family, VarianceModel):
        deviance = max(deviance, 0.0)
    degrees = rows - freedom
    weights = sample.weights / sample.counts, sample.counts
    return Fitted(totals, deviance, rows, degrees, *weights)


def _pull(solution: Solution) -> Floats:
    """A family's own parameter is estimated from the sample too, and its error moves the rest."""
    origin, after, weights = solution.origin, solution.terms, solution.sample.sampling_weights
    missed = solution.correction.scalars.get("equation")
    if missed is None or solution.scale_rates is not None:  # a scale's is among the remainders
        return np.zeros(len(solution.step))
    change = after.scalars["equation"] - origin.terms.scalars["equation"]
    spread = float(np.sqrt(solution.sample.variance_weights @ change**2))
    nudged = solution.sample.tuned(origin.eta + solution.moves, missed + spread).family
    return origin.matrix.total(
        weights * (origin.terms_at(nudged, solution.moves).slope - after.slope)
    )
