"""Rows in memory that stand for the table, and their plain weighted fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.estimation.basis import Basis
from dsub.estimation.matrix import Matrix, independent_columns, inverse, null_space
from dsub.estimation.solver import Objective, minimise, saturated, typical
from dsub.families.base import Derivatives, Family, squared_length, trace
from dsub.families.multinomial import Multinomial
from dsub.formula.design import Observations

# With several labels no row as a whole is saturated. This ridge, on the scale of the linear
# predictor, moves no estimable term, and holds a separated one where it can be recognised.
_LIGHT_RIDGE = 1e-7
_MOST_TUNINGS = 200


@dataclass(frozen=True)
class Sample:
    observations: Observations
    family: Family
    #: (rows,) how many of the table's rows each stands for: one over its inclusion probability.
    expansion: Floats
    #: The table's loss gains ½ ridge ‖θ‖², without the intercept.
    ridge: float = 0.0

    @property
    def weights(self) -> Floats:
        """(rows,) the weights of the loss."""
        return self.expansion * self.observations.weights

    def eta(self, coefficients: Floats) -> Floats:
        return self.observations.design.times(coefficients) + self.observations.offset

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")  # callers look for wild rows
    def at(self, coefficients: Floats) -> tuple[Floats, Derivatives]:
        eta = self.eta(coefficients)
        return eta, self.family.derivatives(self.observations.response, eta)

    def tuned(self, eta: Floats, missed: float = 0.0) -> Sample:
        """The sample, with its family's own parameters estimated at `eta`."""
        rows = self.observations
        family = self.family.tuned(rows.response, eta, rows.weights, self.expansion, missed)
        return replace(self, family=family)

    def saturated(self, derivatives: Derivatives) -> Bools:
        gone = saturated(self.family, self.observations.response, derivatives.slope)
        return gone & (not self.ridge)

    def basis(self, counted: Bools | bool = True) -> tuple[Basis, Matrix]:
        """For all the family's predictors, from the `counted` rows."""
        basis, matrix = Basis.of(self.observations.design, self.weights * counted)
        if self.ridge:  # which determines every term
            basis = replace(basis, free=np.ones_like(basis.free))
        return basis.stacked(self.family.predictors), matrix

    def penalty(self, basis: Basis, start: Floats) -> tuple[Floats, Floats]:
        """The ridge's gradient at `start` and its Hessian, in working coordinates."""
        design, count = self.observations.design, self.family.predictors
        blocks, sizes = np.eye(count), np.full(design.width, self.ridge)
        if isinstance(self.family, Multinomial):
            blocks -= 1 / (count + 1)  # so that it does not matter which label is the reference
            if not self.ridge:
                spreads = [typical(x - c) for x, c in zip(design.dense, basis.centre, strict=True)]
                entries = min(map(typical, design.values), default=1.0)
                sizes = np.r_[spreads, np.full(design.sparse_width, entries)] ** 2
                sizes *= _LIGHT_RIDGE * typical(self.observations.weights)
        if design.intercept and self.family.predicts:
            sizes[0] = 0
        if not sizes.any():
            return np.zeros(len(start)), np.zeros((len(start), len(start)))
        change, penalty = basis.to_terms(np.eye(len(start))), np.kron(blocks, np.diag(sizes))
        return start @ penalty @ change, change.T @ penalty @ change

    def unit(self, derivatives: Derivatives) -> float:
        """About the dispersion, by which the solver judges what is small."""
        weight = self.weights.sum() / self.expansion.sum()
        if self.family.models_variance and not self.family.dispersed:
            return float(min(weight, 1.0))
        if self.family.at_limit(self.observations.response).any():
            return float(weight * min(typical(self.observations.response), 1.0))
        squares, curvatures = squared_length(derivatives.slope), trace(derivatives.curvature)
        return float(weight * typical(squares) / typical(curvatures))

    def minimum(
        self,
        basis: Basis,
        matrix: Matrix,
        start: Floats,
        linear: Floats | float = 0.0,
        quadratic: Floats | float = 0.0,
        missed: float | None = 0.0,
    ) -> tuple[Floats, bool, Sample]:
        """The working step from `start` to the minimum, whether it was reached, and the sample.

        The family's own parameters are estimated in turn with the coefficients. `missed` is for
        their equation, as `linear` and `quadratic` are for the loss; None leaves them alone.
        """
        sample, position = self, np.zeros(len(start))
        origin, derivatives = self.at(start)
        pull, stiffness = self.penalty(basis, start)
        linear, quadratic, unit = pull + linear, stiffness + quadratic, self.unit(derivatives)
        eta, response, weights = origin, self.observations.response, self.weights
        for _ in range(_MOST_TUNINGS):
            shifted = linear + quadratic @ position
            objective = Objective(matrix, sample.family, response, eta, weights, shifted, quadratic)
            step, converged = objective.solve(basis.free, unit)
            position += step
            if missed is None or not converged:
                return position, converged, sample
            eta, before = origin + matrix.times(position), sample.family.extras()
            sample = sample.tuned(eta, missed)
            after = sample.family.extras()
            if all(abs(after[name] / before[name] - 1) < 1e-7 for name in before):
                return position, True, sample
        return position, False, sample

    def scaled(self, share: float) -> Sample:
        """The same rows and the same minimum, standing for a `share` of the table."""
        return replace(self, expansion=share * self.expansion, ridge=share * self.ridge)

    def take(self, index: np.ndarray) -> Sample:
        observations = self.observations.take(index)
        return replace(self, observations=observations, expansion=self.expansion[index])


@dataclass(frozen=True)
class PlainFit:
    coefficients: Floats
    converged: bool
    #: The rank of the rows that are not saturated. Separation lowers it.
    rank: int
    #: With its family's own parameters estimated.
    sample: Sample

    def loss(self) -> float:
        return float(self.sample.weights @ self.sample.at(self.coefficients)[1].loss)


def plain_fit(sample: Sample) -> PlainFit:
    """Minimise the sample's weighted loss.

    Where the sample is separated there is no minimum. The separated rows are then sent so far
    out that they are saturated, and the other rows get their own exact fit.
    """
    rows, weights = sample.observations, sample.weights
    basis, matrix = sample.basis()
    target = sample.family.start(rows.response, rows.offset, weights)
    spanning = independent_columns(
        basis.gram, np.maximum(np.diag(basis.gram), 1e-3) if sample.ridge else None
    )
    projection = inverse(basis.gram, basis.free & spanning)
    assert projection is not None
    rough = basis.to_terms(projection @ matrix.total(weights * target) / weights.sum())
    fit = _descend(sample.tuned(sample.eta(rough)), basis, matrix, rough)

    # Rows far out in a tail, outliers among them, can hide what the others determine.
    sample, derivatives = fit.sample, fit.sample.at(fit.coefficients)[1]
    far = saturated(sample.family, rows.response, derivatives.slope, within=1e-6)
    if sample.ridge or not far.any():
        return fit
    basis, matrix = sample.basis(~far)
    coefficients, near = fit.coefficients, np.flatnonzero(~far)
    if len(near):
        coefficients = _descend(
            sample.take(near), basis, matrix.take(near), coefficients
        ).coefficients
    pushed = _push(sample, basis, matrix, far, coefficients)
    refit = _descend(sample, *sample.basis(~sample.saturated(sample.at(pushed)[1])), pushed)
    before = replace(fit, sample=refit.sample).loss()
    slack = 1e-9 * abs(before) + 1e-6 * sample.unit(derivatives)
    return refit if refit.loss() <= before + slack else fit


def moving_directions(basis: Basis, matrix: Matrix) -> tuple[Floats, Floats]:
    """Split the basis's null space into directions that move some of these rows, and the rest."""
    null = basis.null()
    if not len(matrix.dense):
        return null[:, :0], null
    # Rows of equal length, so that an outlier's rounding error is no movement.
    gram = matrix.gram(1 / np.maximum(matrix.quadratic(np.eye(matrix.width)), 1e-300))
    sizes = (np.sqrt(np.diag(gram)) @ np.abs(null)) ** 2
    sizes[np.flatnonzero(~basis.free) < len(basis.centre)] += 1e-7 * np.trace(gram)
    movement = null.T @ gram @ null
    moves = independent_columns(movement, sizes)
    return null[:, moves], null @ null_space(movement, moves)


def _descend(sample: Sample, basis: Basis, matrix: Matrix, start: Floats) -> PlainFit:
    step, converged, sample = sample.minimum(basis, matrix, start)
    end = start + basis.to_terms(step)
    if not np.isfinite(sample.at(end)[1].loss).all():
        # It ran up against the edge of the link's range, and rounding took it across.
        end, converged = start + 0.999 * (end - start), False
    return PlainFit(end, converged, basis.rank, sample)


def _push(sample: Sample, basis: Basis, matrix: Matrix, far: Bools, start: Floats) -> Floats:
    """Send the `far` rows further out, in the directions that move no other row."""
    index = np.flatnonzero(far)
    directions, _ = moving_directions(basis, matrix.take(index))
    if not directions.size:
        return start
    probe = matrix.times(directions @ np.sqrt(np.arange(2, directions.shape[1] + 2)))[index]
    index = index[np.abs(probe) > 1e-9 * np.abs(probe).max()]
    rows = sample.observations.response[index], sample.eta(start)[index], np.ones(len(index))
    nothing = np.zeros(len(start)), np.zeros((len(start), len(start)))
    objective = Objective(matrix.take(index), sample.family, *rows, *nothing)
    return start + basis.to_terms(minimise(objective, directions, unit=1e-25)[0])
