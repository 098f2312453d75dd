"""A subsample as numbers: rows in memory, weighted so that they stand for the table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.core.minimise import Lasso, Objective, saturated
from dsub.core.penalty import Penalty
from dsub.core.scale import joint_minimum
from dsub.core.smoothing import Criterion, likely_dispersion
from dsub.families.base import Derivatives, Family
from dsub.families.glm import as_glm, higher_derivatives
from dsub.families.kinds import (
    Categorical,
    Dispersed,
    Nonlinear,
    Scaled,
    Tuned,
    extras,
    has_unit_dispersion,
    rough_dispersion,
)
from dsub.families.links import IDENTITY
from dsub.families.rowwise import typical
from dsub.linalg.basis import Basis
from dsub.linalg.design import Observations
from dsub.linalg.matrix import Matrix, inverse_within

# The coefficients and a family's own parameters are estimated in turn, at most so many times.
_MOST_TUNINGS = 200


class Added(NamedTuple):
    """What the table's sums add to a sample's: see `Sample.minimum`."""

    linear: Floats
    quadratic: Floats
    table: tuple[Mapping[str, float], int] | None


@dataclass(frozen=True)
class Sample:
    observations: Observations
    family: Family
    #: (rows,) how many of the table's rows each stands for: one over its inclusion probability.
    sampling_weights: Floats
    penalty: Penalty = field(default_factory=Penalty)
    _latest: dict[bytes, tuple[Floats, Derivatives]] = field(init=False, default_factory=dict)

    @property
    def counts(self) -> Floats:
        """(rows,) how many observations each stands for: more than rows, with frequency weights."""
        repeats = self.observations.repeats
        return self.sampling_weights if repeats is None else self.sampling_weights * repeats

    @property
    def weights(self) -> Floats:
        """(rows,) the weights of the loss."""
        return self.sampling_weights * self.observations.weights

    @property
    def variance_weights(self) -> Floats:
        """(rows,) w(w − 1): Σ w(w − 1) z² estimates the variance of a Poisson sample's Σ wz."""
        return np.maximum(self.sampling_weights * (self.sampling_weights - 1), 0.0)

    def eta(self, coefficients: Floats) -> Floats:
        return self.observations.design.times(coefficients) + self.observations.offset

    @np.errstate(
        over="ignore", invalid="ignore", divide="ignore"
    )  # callers look for rows that overflow
    def at(self, coefficients: Floats) -> tuple[Floats, Derivatives]:
        """The linear predictor and the derivatives, which must not be changed."""
        if (found := self._latest.get(key := coefficients.tobytes())) is None:
            eta = self.eta(coefficients)
            found = eta, self.family.derivatives(self.observations.response, eta)
            self._latest.clear()
            self._latest[key] = found
        return found

    def tuned(self, eta: Floats, missed: float = 0.0) -> Sample:
        """The sample, with its family's own parameters estimated at `eta`."""
        if not isinstance(self.family, Tuned):
            return self
        family = self.family.tuned(self.observations, eta, self.sampling_weights, missed)
        return replace(self, family=family)

    @property
    def is_penalised(self) -> bool:
        """A response with labels always is, by its family's least ridge."""
        return bool(self.penalty) or isinstance(self.family, Categorical)

    def saturated(self, derivatives: Derivatives) -> Bools:
        """The rows that are taken to be separated. Under a penalty none is."""
        return self.far_out(derivatives) & (not self.is_penalised)

    def far_out(self, derivatives: Derivatives) -> Bools:
        """The rows with no say in the fit. An outlier among them must not set its coordinates."""
        far = saturated(self.family, self.observations.response, derivatives.slope)
        return far & (not self.is_penalised or far.mean() < 0.5)

    def basis(self, counted: Bools | bool = True) -> tuple[Basis, Matrix]:
        """For all the family's predictors, from the `counted` rows."""
        basis, matrix = Basis.of(self.observations.design, self.weights * counted)
        if self.penalty:  # which determines every term
            basis = replace(basis, free=np.ones_like(basis.free))
        elif self.penalty.smooths and not basis.free.all():
            basis = basis.with_roots(self.penalty.roots(len(basis.free)))
        return basis.stacked(self.family.predictors), matrix

    def ridge_at(self, basis: Basis, start: Floats) -> tuple[Floats, Floats]:
        """The ridge's and the smooths' gradient at `start` and Hessian, in working coordinates."""
        pull, stiffness = self._plain_ridge_at(basis, start)
        if self.penalty.weights is None:
            return pull, stiffness
        root = self.penalty.smoothing_root(len(start))
        working = root @ basis.to_terms(np.eye(len(start)))
        return pull + (root @ start) @ working, stiffness + working.T @ working

    def _plain_ridge_at(self, basis: Basis, start: Floats) -> tuple[Floats, Floats]:
        design, family = self.observations.design, self.family
        blocks = np.eye(family.predictors)
        sizes = np.full(design.width, self.penalty.ridge)
        if isinstance(family, Categorical):
            blocks = family.ridge_between_predictors()
        if isinstance(family, Categorical) and not self.penalty:
            spreads = [typical(x - c) for x, c in zip(design.dense, basis.centre, strict=True)]
            entries = min(map(typical, design.values), default=1.0)
            sizes = np.r_[spreads, np.full(design.sparse_width, entries)] ** 2
            sizes *= family.least_ridge * typical(self.observations.weights)
        if design.intercept and not isinstance(self.family, Nonlinear):
            sizes[0] = 0
        if not sizes.any():
            return np.zeros(len(start)), np.zeros((len(start), len(start)))
        change, penalty = basis.to_terms(np.eye(len(start))), np.kron(blocks, np.diag(sizes))
        return start @ penalty @ change, change.T @ penalty @ change

    def stiffness(self, basis: Basis, hessian: Floats, trace: float = 1e-6) -> Floats:
        """What the penalty adds to this Hessian of the loss, in working coordinates.

        A lasso chooses among collinear terms, which the Hessian cannot, and so adds a `trace` of a
        ridge. With less than the default, those terms' variances would be lost in rounding.
        """
        ridge = self.ridge_at(basis, np.zeros(len(hessian)))[1]
        if not self.penalty.lasso:
            return ridge
        return np.asarray(ridge + trace * np.diag(np.diag(hessian) + hessian.max() / 1e3))

    def unit(self, derivatives: Derivatives) -> float:
        """About the dispersion, by which the solver judges what is small."""
        weight = self.weights.sum() / self.sampling_weights.sum()
        if has_unit_dispersion(self.family):
            return float(min(weight, 1.0))
        y = self.observations.response
        return float(weight * rough_dispersion(self.family, y, derivatives))

    def minimum(
        self,
        basis: Basis,
        matrix: Matrix,
        start: Floats,
        linear: Floats | float = 0.0,
        quadratic: Floats | float = 0.0,
        missed: float | None = 0.0,
        guess: Floats | None = None,
        table: tuple[Mapping[str, float], int] | None = None,
        border: Floats | None = None,
    ) -> tuple[Floats, bool, Sample]:
        """The working step from `start` to the minimum, whether it was reached, and the sample.

        The family's own parameters and the smoothness are estimated in turn with the coefficients.
        `missed` is for the former's equation, as `linear` and `quadratic` are for the loss; None
        leaves them alone. `table` has what is missed of all the scalar terms, and the rows' number.
        `border` is what is missed of the Hessian's row for a scale.
        """
        sample, position = self, np.zeros(len(start)) if guess is None else guess.copy()
        origin, derivatives = self.at(start)
        zeros, unit = np.zeros((len(start), len(start))), self.unit(derivatives)
        added = Added(linear + zeros[0], quadratic + zeros, table)
        eta = origin if guess is None else origin + matrix.times(guess)
        response, weights = self.observations.response, self.weights
        if self.penalty.smooths and self.penalty.weights is None:
            balanced = self.criterion(basis, matrix, start, position, added).balanced()
            sample = replace(self, penalty=replace(self.penalty, weights=balanced))
        for turn in range(_MOST_TUNINGS):
            pull, stiffness = sample.ridge_at(basis, start)
            stiffness += added.quadratic
            shifted = pull + added.linear + stiffness @ position
            objective = Objective(matrix, sample.family, response, eta, weights, shifted, stiffness)
            if self.penalty.lasso:
                here = start + basis.to_terms(position)
                objective = replace(objective, lasso=Lasso.of(basis, here, self.lasso_sizes()))
            if isinstance(sample.family, Scaled) and missed is not None:
                border = np.zeros(len(start) + 1) if border is None else border
                slope = missed + float(border[:-1] @ position)
                both, converged = joint_minimum(objective, basis.free, unit, slope, border)
                step, sample = both[:-1], replace(sample, family=sample.family.rescaled(both[-1]))
                added = added._replace(linear=added.linear + both[-1] * border[:-1])
                missed += both[-1] * border[-1]
            else:
                step, converged = objective.solve(basis.free, unit)
            position += step
            if not converged or (
                missed is None and (self.penalty.is_held or not self.penalty.smooths)
            ):
                return position, converged, sample
            eta, before = origin + matrix.times(position), extras(sample.family)
            sample = sample if missed is None else sample.tuned(eta, missed)
            after = extras(sample.family)
            is_settled = all(abs(after[name] / before[name] - 1) < 1e-7 for name in before)
            if self.penalty.smooths:
                criterion = sample.criterion(basis, matrix, start, position, added)
                if (chosen := criterion.better(afresh=turn < 2)) is not None:
                    sample, is_settled = replace(sample, penalty=chosen), False
            if is_settled:
                return position, True, sample
        return position, False, sample

    def criterion(
        self, basis: Basis, matrix: Matrix, start: Floats, step: Floats, added: Added
    ) -> Criterion:
        """For the smoothness, from the loss's quadratic after a working step from `start`."""
        family, rows, coefficients = self.family, self.observations, start + basis.to_terms(step)
        (eta, derivatives), weights = self.at(coefficients), self.weights
        pull, ridge = self._plain_ridge_at(basis, coefficients)
        gradient = matrix.total(weights * derivatives.slope) + added.linear + added.quadratic @ step
        hessian = matrix.gram(weights * derivatives.curvature) + added.quadratic + ridge
        pinned = self.lasso_sizes() > 0
        criterion = Criterion(
            self.penalty, basis, coefficients, gradient + pull, hessian, pinned=pinned
        )
        penalised = hessian - ridge + self.ridge_at(basis, start)[1]
        if (
            self.penalty.weights is None
            or (bread := inverse_within(penalised, criterion.span)) is None
        ):
            return criterion
        third = higher_derivatives(family, rows.response, eta, derivatives)[0]
        tilt = matrix.total(weights * third * matrix.quadratic(bread)) if third.any() else 0.0
        missed, count = added.table or ({}, self.counts.sum())
        dispersion = 1.0
        if isinstance(family, Dispersed):
            loss = float(weights @ derivatives.loss) + missed.get("loss", 0.0)
            loss += float(step @ (added.linear + added.quadratic @ step / 2))
            pearson = float(weights @ as_glm(family).pearson(rows.response, eta)) + missed.get(
                "pearson", 0.0
            )
            degrees = max(count - np.vdot(bread, hessian), 1e-3)
            lightness = np.average(self.counts / weights, weights=self.counts)
            dispersion = likely_dispersion(family, 2 * loss / degrees, pearson / degrees, lightness)
            if family.link is IDENTITY:  # the residuals of a perfect fit are rounding errors
                dispersion = max(dispersion, 1e-20 * float(weights @ rows.response**2) / count)
        if added.table is None:  # a sample's own fit is as noisy as its rows are few
            says = weights * np.abs(derivatives.curvature)
            dispersion *= float(np.average(self.sampling_weights, weights=says))
        return replace(criterion, dispersion=max(float(dispersion), 1e-200), tilt=tilt)

    def lasso_sizes(self) -> Floats:
        design = self.observations.design
        sizes = self.penalty.lasso * self.penalty.unsmoothed(design.width)
        sizes[0] *= not design.intercept or isinstance(self.family, Nonlinear)
        return np.tile(sizes, self.family.predictors)

    def moved(self, start: Floats, basis: Basis, step: Floats) -> Floats:
        """The coefficients after a working step. The lasso's zeros lose their rounding error."""
        end = start + basis.to_terms(step)
        if self.penalty.lasso:
            # A term is 0 if it is rounding beside the parts that add up to it.
            sizes = np.abs(start) + np.abs(basis.to_terms(np.diag(step))).sum(axis=1)
            # Or, for a term that set out from 0, beside one that moves the predictor by its spread.
            spread = np.std(self.observations.response) if self.family.link is IDENTITY else 1.0
            sizes += 0.1 * spread * np.abs(np.diag(basis.to_terms(np.eye(len(start)))))
            end[(np.abs(end) <= 1e-9 * sizes) & (self.lasso_sizes() > 0)] = 0.0
        return end

    def scaled(self, share: float) -> Sample:
        """The same rows and the same minimum, standing for a `share` of the table."""
        weights, penalty = share * self.sampling_weights, self.penalty.scaled(share)
        return replace(self, sampling_weights=weights, penalty=penalty)

    def take(self, index: np.ndarray) -> Sample:
        observations = self.observations.take(index)
        return replace(
            self, observations=observations, sampling_weights=self.sampling_weights[index]
        )
