"""The difference estimator: full-data sums at one point, plus a sample's estimate of the rest.

With G and H the full-data gradient and Hessian at θ̃, Ĝ and Ĥ the sample's, and δ = θ − θ̃, it
minimises Σ wᵢℓᵢ(θ) + (G − Ĝ)ᵀδ + ½ δᵀ(H − Ĥ)δ. Without sums it is the plain weighted estimator.
"""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.estimation.basis import Basis
from dsub.estimation.matrix import Matrix, cholesky, inverse
from dsub.estimation.sample import Sample
from dsub.estimation.solver import Objective, minimise
from dsub.families.base import Derivatives, Family

CONFIDENCE = 0.999


@dataclass(frozen=True)
class Totals:
    """Sums over the table at some coefficients, in the coordinates (x - centre) @ whitening."""

    centre: Floats
    whitening: Floats
    gradient: Floats
    #: By the names that `gram_weights` gives.
    grams: dict[str, Floats]
    loss: float
    pearson: float
    #: (sample rows,) which of the sample's rows are in these sums.
    covered: Bools


@dataclass(frozen=True)
class Estimate:
    """Coefficients and covariances are in the design's own coordinates and order."""

    coefficients: Floats
    #: Of the full-data fit about the population value, and of this fit about the full-data fit.
    covariance: Floats
    subsampling_covariance: Floats
    deviance: float
    dispersion: float
    converged: bool
    #: Of the rows that are not saturated, and the sample's design in it.
    basis: Basis
    matrix: Matrix
    saturated: Bools
    #: (sample rows,) how far each linear predictor moved from the start; 0 for a saturated row.
    moves: Floats
    #: Whether the sample's Hessian is like the table's in every direction.
    representative: bool
    #: The largest standard deviation of a standard error, as a share of it.
    error_of_errors: float
    #: Whether the sums made the estimate more precise than the sample alone would be.
    improved: bool

    def bound(self) -> float:
        """A bound, at `CONFIDENCE`, on every coefficient's distance from the full-data fit.

        It is in the full-data fit's standard errors, and simultaneous by Bonferroni's rule.
        """
        errors, sizes = np.diag(self.subsampling_covariance), np.diag(self.covariance)
        ratios = errors[errors > 0] / np.maximum(sizes[errors > 0], 1e-300)
        quantile = -NormalDist().inv_cdf((1 - CONFIDENCE) / (2 * len(errors)))
        return quantile * float(np.sqrt(ratios.max(initial=0.0)))


def gram_weights(
    family: Family, eta: Floats, derivatives: Derivatives, weights: Floats, robust: bool
) -> dict[str, Floats]:
    """For each Gram matrix that the covariance needs, the rows' weights in it."""
    grams = {"hessian": weights * derivatives.curvature}
    if robust:
        grams["scores"] = (weights * derivatives.slope) ** 2
    elif (information := family.information(eta)) is not None:
        grams["information"] = weights * information
    return grams


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def estimate(
    sample: Sample, start: Floats, rows: int, robust: bool, totals: Totals | None = None
) -> Estimate | None:
    """The estimate for a table of `rows` rows; None if there is no minimum near `start`."""
    family, observed, expansion = sample.family, sample.observations, sample.expansion
    eta_before, before = sample.at(start)
    gone = sample.saturated(before)
    basis, matrix = Basis.of(observed.design, sample.weights * ~gone)
    covered = np.zeros(len(gone), bool) if totals is None else totals.covered

    def known(values: Floats) -> Floats:
        return np.where(covered, values, 0.0)

    # What the sample misses of each full-data sum at the start.
    weights_before = gram_weights(family, eta_before, before, observed.weights, robust)
    missed = {name: np.zeros_like(basis.gram) for name in weights_before}
    linear, missed_loss, missed_pearson = np.zeros(matrix.width), 0.0, 0.0
    representative = True
    if totals is not None:
        change = basis.change_from(totals.centre, totals.whitening)
        linear = totals.gradient @ change - matrix.total(known(sample.weights * before.slope))
        seen = {name: matrix.gram(known(expansion * w)) for name, w in weights_before.items()}
        missed = {name: change.T @ totals.grams[name] @ change - seen[name] for name in seen}
        missed_loss = totals.loss - known(sample.weights * before.loss).sum()
        if family.dispersed:
            pearson = sample.weights * family.pearson(before, eta_before)
            missed_pearson = totals.pearson - known(pearson).sum()
        sizes = np.where(basis.free, np.diag(basis.gram), np.maximum(np.diag(basis.gram), 1.0))
        rounding = np.diag(1e-11 * (sample.weights.sum() * sizes + np.diag(seen["hessian"])))
        representative = cholesky(2 * seen["hessian"] - missed["hessian"] + rounding) is not None

    objective = Objective(
        matrix, family, observed.response, eta_before, sample.weights, linear, missed["hessian"]
    )
    step, converged = minimise(objective, np.eye(matrix.width)[:, basis.free], sample.unit(before))
    moves = matrix.times(step)
    eta = eta_before + moves
    value, after = objective.at(step, eta)
    weights_after = gram_weights(family, eta, after, observed.weights, robust)
    grams = {name: matrix.gram(expansion * w) + missed[name] for name, w in weights_after.items()}
    bread = inverse(grams["hessian"], basis.free)
    if bread is None or (totals is not None and not converged):
        return None

    deviance, dispersion = max(2 * (value + missed_loss), 0.0), 1.0
    if family.dispersed:
        statistic = float(sample.weights @ family.pearson(after, eta)) + missed_pearson
        statistic = deviance if family.quadratic else max(statistic, 0.0)
        dispersion = statistic / (rows - basis.rank) if rows > basis.rank else np.nan
    varying = "scores" if robust else "information" if "information" in grams else "hessian"
    precision = bread if varying == "hessian" else inverse(grams[varying], basis.free)
    if robust:
        covariance = bread @ grams["scores"] @ bread
    elif precision is not None:
        covariance = dispersion * precision
    else:
        return None

    # Only the remainder beyond second order was estimated, so only it has a variance.
    excess = expansion * (expansion - 1)
    remainder = observed.weights * (after.slope - known(before.slope + before.curvature * moves))
    if family.quadratic:
        remainder[covered] = 0.0
    noise = matrix.gram(excess * remainder**2)
    alone = matrix.gram(excess * (observed.weights * after.slope) ** 2) if covered.any() else noise

    # Var(Σ wᵢΔᵢ (aᵀxᵢ)²), with (aᵀxᵢ)⁴ bounded through the row's leverage (Cauchy and Schwarz).
    shift = excess * (weights_after[varying] - known(weights_before[varying])) ** 2
    error_of_errors = 0.0
    if shift.any() and precision is not None:
        wobble = precision @ matrix.gram(shift * np.abs(matrix.quadratic(precision))) @ precision
        sizes = np.diag(basis.covariance_of_terms(precision))
        shares = np.diag(basis.covariance_of_terms(wobble))[sizes > 0] / sizes[sizes > 0]
        error_of_errors = 0.5 * float(np.sqrt(shares.max(initial=0.0)))

    return Estimate(
        coefficients=start + basis.to_terms(step),
        covariance=basis.covariance_of_terms(covariance),
        subsampling_covariance=basis.covariance_of_terms(bread @ noise @ bread),
        deviance=deviance,
        dispersion=float(dispersion),
        converged=converged,
        basis=basis,
        matrix=matrix,
        saturated=gone,
        moves=np.where(gone, 0.0, moves),
        representative=representative,
        error_of_errors=error_of_errors,
        improved=bool(np.sum(bread * noise) <= np.sum(bread * alone)),
    )
