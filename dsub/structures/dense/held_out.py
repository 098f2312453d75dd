"""The folds' corrected losses: a scan's summary goes in, and each penalty's deviances come out.

A fold's corrected loss is its own sums plus its rows of the subsample. The other folds' is what is
fitted, and the fold's own is the held-out loss. Near a fit of all the rows each is its own
quadratic, so one Gram matrix of the subsample serves all the folds' fits at a penalty.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dsub.arrays import Bools, Floats, Ints
from dsub.core import tuning
from dsub.core.estimate import Origin
from dsub.core.minimise import Lasso
from dsub.core.path import Tried, Validation
from dsub.core.penalty import Penalty
from dsub.core.problem import Problem
from dsub.core.sample import Sample
from dsub.core.sums import Sums
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import Smooth, Uncurved
from dsub.families.rowwise import outer, squared_length
from dsub.linalg import cores
from dsub.linalg.matrix import Matrix, inverse


class _Fold(NamedTuple):
    """Its rows of the subsample, and what those miss of its sums at the origin."""

    sample: Sample
    matrix: Matrix
    eta: Floats
    missed: Sums

    @np.errstate(all="ignore")
    def at(self, step: Floats, with_hessian: bool = True) -> tuple[float, Floats, Floats]:
        """The loss, its gradient and its Hessian, after a working step."""
        sample, matrix, missed = self.sample, self.matrix, self.missed.shifted(step)
        rows = sample.family.derivatives(
            sample.observations.response, self.eta + matrix.times(step)
        )
        loss, hessian = (
            float(sample.weights @ rows.loss + missed.scalars["loss"]),
            missed.grams["hessian"],
        )
        if not with_hessian:
            return loss, missed.gradient, hessian
        gradient = matrix.total(sample.weights * rows.slope) + missed.gradient
        return loss, gradient, matrix.gram(sample.weights * rows.curvature) + hessian


class _Quadratics(NamedTuple):
    """Each fold's loss, about one working step."""

    centre: Floats
    losses: Floats
    gradients: Floats
    hessians: Floats


@dataclass
class HeldOut:
    """Steps are in the origin's working coordinates. The first is that of all the rows."""

    validation: Validation
    problem: Problem
    origin: Origin
    folds: list[_Fold]
    #: (folds,) their numbers of observations, and (subsample rows,) each one's place among them.
    counts: Floats
    dealt: Ints
    #: With the smoothness, which is the same all along the path.
    smooth: Penalty | None
    #: Those of the latest penalty, from which the next sets out.
    _steps: Floats = field(init=False)
    _quadratics: _Quadratics | None = None

    def __post_init__(self) -> None:
        self._steps = np.zeros((1 + len(self.folds), len(self.origin.coefficients)))

    @classmethod
    def of(
        cls,
        validation: Validation,
        problem: Problem,
        origin: Origin,
        dealt: Ints,
        sums: Sequence[Sums],
        smooth: Penalty | None,
    ) -> HeldOut:
        """`dealt` are the rows' folds, and `sums` are those of `FoldScan.totals` at the origin.

        Sums without a gradient's entries leave the rows as they are.
        """
        numbers, dealt = np.unique(dealt, return_inverse=True)

        def fold(place: int) -> _Fold:
            index, own = np.flatnonzero(dealt == place), sums[numbers[place]]
            some, matrix = origin.sample.take(index), origin.matrix.take(index)
            seen = Sums.of(matrix, origin.terms.take(index), some.sampling_weights)
            own = own if len(own.gradient) else seen
            # A quantile's "Hessian" is a density, which is good only for variances.
            hessian = own.grams["hessian"] - seen.grams["hessian"]
            hessian *= not isinstance(some.family, Uncurved)
            loss = own.scalars["loss"] - seen.scalars["loss"]
            missed = Sums(own.gradient - seen.gradient, {"hessian": hessian}, {"loss": loss})
            return _Fold(some, matrix, origin.eta[..., index], missed)

        counts = np.array([sums[k].scalars["observations"] for k in numbers])
        folds = cores.each(fold, range(len(numbers)))
        return cls(validation, problem, origin, folds, counts, dealt, smooth)

    def _under(self, size: float) -> Sample:
        penalty = self.validation.at(self.problem, size).penalty
        return replace(self.origin.sample, penalty=penalty.as_smooth_as(self.smooth))

    def trial(self, size: float) -> Tried | None:
        origin, sample, steps = self.origin, self._under(size), self._steps.copy()
        losses, are_far = np.zeros(len(self.folds)), np.ones(len(steps), bool)
        if self._quadratics is not None:
            steps[:1], _, are_far[:1] = self._by_quadratics(sample, steps[:1])
        if are_far[0]:
            if (step := self._by_rows(sample, (0, steps[0]))) is None:
                return None
            steps[0] = step
        if isinstance(sample.family, Smooth):
            if self._quadratics is None or self.is_curved:
                parts = zip(*cores.each(lambda fold: fold.at(steps[0]), self.folds), strict=True)
                self._quadratics = _Quadratics(steps[0].copy(), *map(np.array, parts))
            steps, losses, are_far = self._by_quadratics(sample, steps)
        far = [(int(k), steps[k]) for k in np.flatnonzero(are_far[1:]) + 1]
        for (k, _), fit in zip(far, cores.each(partial(self._by_rows, sample), far), strict=True):
            if fit is None:
                return None
            steps[k], losses[k - 1] = fit, self.folds[k - 1].at(fit, with_hessian=False)[0]
        self._steps = steps
        moves = np.sqrt(squared_length(origin.matrix.times(steps[0]) / origin.reach))
        is_rough = (moves[sample.sampling_weights > 1] > tuning.LONGEST_TRUSTED_STEP).any()
        coefficients = sample.moved(origin.coefficients, origin.basis, steps[0])
        return Tried(coefficients, 2 * losses / self.counts, bool(is_rough))

    @np.errstate(all="ignore")
    def _by_quadratics(self, sample: Sample, steps: Floats) -> tuple[Floats, Floats, Bools]:
        """From these first steps to better ones, the held-out losses, and which are too far out."""
        assert self._quadratics is not None
        (centre, losses, gradients, hessians), basis = self._quadratics, self.origin.basis
        # A penalty is scaled to the share of the rows that are fitted.
        count, shares = len(steps), 1 - np.r_[0, self.counts] / self.counts.sum()
        gradient, hessian = (
            ((x.sum(axis=0) - np.r_[0 * x[:1], x[: count - 1]]).T / shares[:count]).T
            for x in (gradients, hessians)
        )
        here, moves = self.origin.coefficients + basis.to_terms(centre), steps - centre
        hessian = hessian + sample.stiffness(basis, hessian[0], trace=1e-9)
        gradient = gradient + sample.ridge_at(basis, here)[0] + np.vecdot(hessian, moves[:, None])
        if sample.penalty.lasso:
            moves += Lasso.of(basis, here, sample.lasso_sizes()).step(moves, gradient, hessian)
        else:
            moves -= np.linalg.solve(hessian, gradient[..., None])[..., 0]
        own = moves[1:] if count > 1 else 0 * gradients
        losses = losses + np.vecdot(own, gradients + np.vecdot(hessians, own[:, None]) / 2)
        is_finite = np.isfinite(moves).all(axis=1, keepdims=True)
        return np.where(is_finite, centre + moves, steps), losses, self._are_far(moves)

    def _are_far(self, moves: Floats) -> Bools:
        """Whether a quadratic fails over each of these working steps.

        A fit without one fold may move few rows, but those far, as it does a rare level's. So each
        row's move counts by its own share of all the movement.
        """
        origin, sample = self.origin, self.origin.sample
        if not self.is_curved:
            return np.asarray(~np.isfinite(moves).all(axis=1))
        if not self.is_sampled:  # a table that is kept whole gets an exact path
            return np.ones(len(moves), bool)
        squares = np.vecdot(moves @ origin.basis.gram, moves) / np.min(origin.reach) ** 2
        if not squares.max() * self._most_leverage < tuning.QUADRATIC_MOVE**2:
            each = origin.matrix.times(moves.ravel()).reshape(len(moves), -1, len(self.dealt))
            rows = np.square(each / origin.reach).sum(axis=1)
            squares = rows**2 @ sample.weights / (rows @ sample.weights + 1e-300)
        return np.asarray(~(squares < tuning.QUADRATIC_MOVE**2))

    @cached_property
    def _most_leverage(self) -> float:
        """No row's squared move is more than so many times their mean."""
        metric = scipy.linalg.pinvh(self.origin.basis.single().gram)
        return float(self.origin.matrix.quadratic(metric).max())

    def _by_rows(self, sample: Sample, start: tuple[int, Floats]) -> Floats | None:
        """The step of all the rows, or of all but those of a fold. The folds count from 1."""
        (k, guess), origin = start, self.origin
        share = 1 - (self.counts[k - 1] / self.counts.sum() if k else 0.0)
        missed = reduce(Sums.merge, (x.missed for j, x in enumerate(self.folds, 1) if j != k))
        # A weight of 0 spares a copy of most rows.
        weights = sample.sampling_weights * (self.dealt != k - 1)
        sample = replace(sample, sampling_weights=weights, penalty=sample.penalty.held(share))
        given = origin.basis, origin.matrix, origin.coefficients, missed.gradient
        with np.errstate(all="ignore"):
            step, converged, _ = sample.minimum(*given, missed.grams["hessian"], None, guess)
        return step if converged else None

    @property
    def is_curved(self) -> bool:
        """Whether a loss differs from its quadratic."""
        return not isinstance(self.origin.sample.family, LeastSquares)

    @property
    def is_sampled(self) -> bool:
        """Whether the rows kept are not all the table's."""
        return bool((self.origin.sample.sampling_weights > 1).any())

    @cached_property
    def _hessian(self) -> Floats:
        """The table's, at the origin."""
        origin, missed = self.origin, sum(fold.missed.grams["hessian"] for fold in self.folds)
        curvatures = origin.sample.weights * origin.sample.at(origin.coefficients)[1].curvature
        return origin.matrix.gram(curvatures) + missed

    def hessian_of_terms(self) -> Floats:
        zeros = np.zeros(len(self._hessian))
        to_working = Lasso.of(self.origin.basis, zeros, zeros).to_working
        return to_working.T @ self._hessian @ to_working

    def covariance(self, size: float) -> Floats | None:
        """The terms' under this penalty, at a dispersion of 1. A ridge adds no noise."""
        basis, sample = self.origin.basis, self._under(size)
        unridged = replace(sample, penalty=replace(sample.penalty, ridge=0.0))
        ridged, free = (
            self._hessian + x.stiffness(basis, self._hessian) for x in (sample, unridged)
        )
        bread = inverse(ridged, basis.free)
        return None if bread is None else basis.covariance_of_terms(bread @ free @ bread)

    def ends(self) -> tuple[float, float]:
        """A penalty at which every term is about 0, and one by which each has had its chance."""
        origin = self.origin
        sample, basis, matrix = origin.sample, origin.basis, origin.matrix
        to_working = Lasso.of(basis, origin.coefficients, 0 * origin.coefficients).to_working
        slopes = np.tile(
            np.arange(matrix.width) >= sample.observations.design.intercept, basis.predictors
        )
        if self.validation.penalty == "lasso":
            slopes &= sample.lasso_sizes() > 0
        self.validation.require_terms(slopes.sum())
        observed = sample.observations
        start = sample.family.start(observed.response, observed.offset, sample.weights)
        level = (
            np.average(start, axis=-1, weights=sample.weights)[..., None]
            * observed.design.intercept
        )
        null = sample.family.derivatives(observed.response, level + observed.offset)

        def by_term(weights: Floats) -> Floats:
            squares = np.diag(to_working.T @ matrix.gram(sample.weights * weights) @ to_working)[
                slopes
            ]
            return np.asarray(squares[squares >= 1e-24 * squares.max()].clip(1e-100))

        if self.validation.penalty == "ridge":  # a term comes in where its curvature exceeds it
            return 100 * float((curvatures := by_term(null.curvature)).max()), float(
                curvatures.min()
            )
        # And here where its slope does, if only by chance.
        top = np.abs(matrix.total(sample.weights * null.slope) @ to_working)[slopes].max()
        return float(top), float(np.sqrt(by_term(observed.weights * outer(null.slope)).min()))
