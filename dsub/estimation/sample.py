"""Rows in memory that stand for the table, and their plain weighted fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.estimation.basis import Basis
from dsub.estimation.matrix import Matrix, independent_columns, inverse, null_space
from dsub.estimation.solver import Objective, minimise, saturated
from dsub.families.base import Derivatives, Family
from dsub.formula.design import Observations


@dataclass(frozen=True)
class Sample:
    observations: Observations
    family: Family
    #: (rows,) how many of the table's rows each stands for: one over its inclusion probability.
    expansion: Floats

    @property
    def weights(self) -> Floats:
        """(rows,) the weights of the loss."""
        return self.expansion * self.observations.weights

    @np.errstate(over="ignore", invalid="ignore")  # a wild row overflows, and callers look for it
    def at(self, coefficients: Floats) -> tuple[Floats, Derivatives]:
        eta = self.observations.design.times(coefficients) + self.observations.offset
        return eta, self.family.derivatives(self.observations.response, eta)

    def saturated(self, derivatives: Derivatives) -> Bools:
        return saturated(self.family, self.observations.response, derivatives.slope)

    def unit(self, derivatives: Derivatives) -> float:
        """About the dispersion, by which the solver judges what is small."""
        weight = self.weights.sum() / self.expansion.sum()
        if not self.family.dispersed:
            return float(min(weight, 1.0))
        loss = self.weights @ np.minimum(derivatives.loss, 1.0) / self.expansion.sum()
        return float(max(loss, 1e-12 * weight))


@dataclass(frozen=True)
class PlainFit:
    coefficients: Floats
    converged: bool
    #: The rank of the rows that are not saturated. Separation lowers it.
    rank: int


def plain_fit(sample: Sample) -> PlainFit:
    """Minimise the sample's weighted loss.

    Where the sample is separated there is no minimum. The separated rows are then sent so far
    out that they are saturated, and the other rows get their own exact fit.
    """
    rows, family, weights = sample.observations, sample.family, sample.weights
    basis, matrix = Basis.of(rows.design, weights)
    target = family.start(rows.response, rows.offset, weights)
    projection = inverse(basis.gram, basis.free)
    assert projection is not None
    rough = basis.to_terms(projection @ matrix.total(weights * target) / weights.sum())
    fit = _descend(sample, basis, matrix, rough)

    # Rows far out in a tail, outliers among them, can hide what the others determine.
    derivatives = sample.at(fit.coefficients)[1]
    far = saturated(family, rows.response, derivatives.slope, within=1e-6)
    if not far.any():
        return fit
    near_basis, matrix = Basis.of(rows.design, weights * ~far)
    without = replace(sample, expansion=sample.expansion * ~far)
    refit = _descend(without, near_basis, matrix, fit.coefficients)
    pushed = _push(sample, near_basis, matrix, far, refit.coefficients)
    gone = sample.saturated(sample.at(pushed)[1])
    refit = _descend(sample, *Basis.of(rows.design, weights * ~gone), pushed)
    slack = 1e-9 * abs(_loss(sample, fit)) + 1e-6 * sample.unit(derivatives)
    return refit if _loss(sample, refit) <= _loss(sample, fit) + slack else fit


def moving_directions(basis: Basis, matrix: Matrix) -> tuple[Floats, Floats]:
    """Split the basis's null space into directions that move some of these rows, and the rest."""
    null = basis.null()
    # Rows of equal length, so that an outlier's rounding error is no movement.
    gram = matrix.gram(1 / np.maximum(matrix.quadratic(np.eye(matrix.width)), 1e-300))
    sizes = (np.sqrt(np.diag(gram)) @ np.abs(null)) ** 2
    sizes[np.flatnonzero(~basis.free) < len(basis.centre)] += 1e-7 * np.trace(gram)
    movement = null.T @ gram @ null
    moves = independent_columns(movement, sizes)
    return null[:, moves], null @ null_space(movement, moves)


def _loss(sample: Sample, fit: PlainFit) -> float:
    return float(sample.weights @ sample.at(fit.coefficients)[1].loss)


def _descend(sample: Sample, basis: Basis, matrix: Matrix, start: Floats) -> PlainFit:
    eta, derivatives = sample.at(start)
    response, weights = sample.observations.response, sample.weights
    if not weights.all():
        kept = np.flatnonzero(weights)
        matrix, response, eta, weights = matrix.take(kept), response[kept], eta[kept], weights[kept]
    objective = Objective(matrix, sample.family, response, eta, weights)
    unit = sample.unit(derivatives) if len(weights) else 1.0
    step, converged = minimise(objective, np.eye(matrix.width)[:, basis.free], unit)
    return PlainFit(start + basis.to_terms(step), converged, basis.rank)


def _push(sample: Sample, basis: Basis, matrix: Matrix, far: Bools, start: Floats) -> Floats:
    """Send the `far` rows further out, in the directions that move no other row."""
    index = np.flatnonzero(far)
    directions, _ = moving_directions(basis, matrix.take(index))
    if not directions.size:
        return start
    probe = matrix.times(directions @ np.sqrt(np.arange(2, directions.shape[1] + 2)))[index]
    index = index[np.abs(probe) > 1e-9 * np.abs(probe).max()]
    eta, response = sample.at(start)[0][index], sample.observations.response[index]
    objective = Objective(matrix.take(index), sample.family, response, eta, np.ones(len(index)))
    return start + basis.to_terms(minimise(objective, directions, unit=1e-25)[0])
