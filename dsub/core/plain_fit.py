"""The minimum of a sample's own weighted loss, with separated rows sent to their limits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.core import tuning
from dsub.core.minimise import Objective, minimise, saturated
from dsub.core.sample import Sample
from dsub.families.gaussian import LeastSquares
from dsub.families.glm import Glm
from dsub.families.kinds import Tuned
from dsub.linalg.basis import Basis
from dsub.linalg.matrix import Matrix, damped_solver, independent_columns, inverse, null_space


@dataclass(frozen=True)
class PlainFit:
    coefficients: Floats
    converged: bool
    #: The rank of the rows that are not saturated. Separation lowers it.
    rank: int
    #: With its family's own parameters estimated.
    sample: Sample
    #: The working coordinates of all the rows, if none is far out.
    working: tuple[Basis, Matrix] | None = None

    def loss(self) -> float:
        return float(self.sample.weights @ self.sample.at(self.coefficients)[1].loss)

    def penalised_loss(self) -> float:
        slopes = self.coefficients.copy()
        slopes[: self.sample.observations.design.intercept] = 0
        return self.loss() + float(self.sample.penalty.value(slopes))


def plain_fit(sample: Sample) -> PlainFit:
    """Minimise the sample's weighted loss.

    Where the sample is separated there is no minimum. The separated rows are then sent so far
    out that they are saturated, and the other rows get their own exact fit.
    """
    rows, weights = sample.observations, sample.weights
    basis, matrix = sample.basis()
    target = sample.family.start(rows.response, rows.offset, weights)
    spanning = independent_columns(
        basis.gram, np.maximum(np.diag(basis.gram), 1e-3) if sample.penalty else None
    )
    projection = inverse(basis.gram, basis.free & spanning)
    assert projection is not None
    rough = projection @ matrix.total(weights * target) / weights.sum()
    if (minimum := _by_one_hessian(sample, matrix, rough) if basis.free.all() else None) is None:
        start = basis.to_terms(rough)
        sample = sample.tuned(sample.eta(start)) if isinstance(sample.family, Tuned) else sample
        fit = _descend(sample, basis, matrix, start)
    else:
        fit = PlainFit(basis.to_terms(minimum), True, basis.rank, sample)

    # Rows far out in a tail, outliers among them, can hide what the others determine.
    sample, derivatives = fit.sample, fit.sample.at(fit.coefficients)[1]
    far = saturated(sample.family, rows.response, derivatives.slope, within=1e-6)
    if not far.any():
        return replace(fit, working=(basis, matrix))
    if sample.is_penalised and far.all():
        return fit
    basis, matrix = sample.basis(~far)
    coefficients, near = fit.coefficients, np.flatnonzero(~far)
    if len(near):
        coefficients = _descend(
            sample.take(near), basis, matrix.take(near), coefficients
        ).coefficients
    # Under a penalty no row is separated.
    pushed = (
        coefficients if sample.is_penalised else _push(sample, basis, matrix, far, coefficients)
    )
    refit = _descend(sample, *sample.basis(~sample.far_out(sample.at(pushed)[1])), pushed)
    before = replace(fit, sample=refit.sample).penalised_loss()
    slack = 1e-9 * abs(before) + 1e-6 * sample.unit(derivatives)
    return refit if refit.penalised_loss() <= before + slack else fit


def moving_directions(basis: Basis, matrix: Matrix) -> tuple[Floats, Floats]:
    """Split the basis's null space into directions that move some of these rows, and the rest."""
    null = basis.null()
    if not len(matrix.dense):
        return null[:, :0], null
    # Without what rounding gives to the columns that have no part in a direction.
    parts = np.abs(null) * np.sqrt(np.diag(basis.gram))[:, None]
    null = np.where(basis.free[:, None] & (parts < 1e-12 * parts.max(axis=0, initial=0.0)), 0, null)
    # Rows of equal length, so that an outlier's rounding error is no movement.
    gram = matrix.gram(1 / np.maximum(matrix.quadratic(np.eye(matrix.width)), 1e-300))
    sizes = (np.sqrt(np.diag(gram)) @ np.abs(null)) ** 2
    sizes[np.flatnonzero(~basis.free) < len(basis.centre)] += 1e-7 * np.trace(gram)
    movement = null.T @ gram @ null
    moves = independent_columns(movement, sizes)
    return null[:, moves], null @ null_space(movement, moves)


@np.errstate(all="ignore")  # such steps are given up
def _by_one_hessian(sample: Sample, matrix: Matrix, start: Floats) -> Floats | None:
    """The working minimum of many rows, by steps that all take the Hessian of some of them.

    It is None unless each step is far shorter than the last, which shows that those rows serve.
    """
    rows, family, penalty = len(matrix.dense), sample.family, sample.penalty
    is_plain = isinstance(family, Glm) and not isinstance(family, LeastSquares | Tuned)
    every = rows // max(tuning.ROWS_OF_A_START, tuning.ROWS_A_TERM_OF_A_START * matrix.width)
    if not is_plain or penalty or penalty.smooths or every < 4:
        return None
    observed, weights, step = sample.observations, sample.weights, np.zeros(len(start))
    index, eta = np.arange(0, rows, every), observed.offset + matrix.times(start)
    some = sample.take(index)
    terms = some.observations.response, eta[index], every * some.weights
    few = Objective(matrix.take(index), family, *terms, step, np.diag(step))
    step = minimise(few, np.eye(len(start)), 1e8 * every, steps=4)[0]
    derivatives = few.at(step, few.origin + few.matrix.times(step))[1]
    solve, unit = damped_solver(few.hessian(derivatives)), some.unit(derivatives)
    last = np.inf
    while solve is not None:
        slopes = family.derivatives(observed.response, eta + matrix.times(step)).slope
        change = solve(gradient := matrix.total(weights * slopes))
        if not (size := float(change @ gradient)) < last / 4:
            break
        if size < tuning.SETTLED_STEP * unit:
            return start + step - change
        step, last = step - change, size
    return None


def _descend(sample: Sample, basis: Basis, matrix: Matrix, start: Floats) -> PlainFit:
    step, converged, sample = sample.minimum(basis, matrix, start)
    end = sample.moved(start, basis, step)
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
    rows = sample.observations.response[..., index], sample.eta(start)[index], np.ones(len(index))
    nothing = np.zeros(len(start)), np.zeros((len(start), len(start)))
    objective = Objective(matrix.take(index), sample.family, *rows, *nothing)
    return start + basis.to_terms(minimise(objective, directions, unit=1e-25)[0])
