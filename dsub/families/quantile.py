"""Quantile regression. Its "curvature" is Powell's kernel estimate of the residuals' density."""

from __future__ import annotations

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.errors import DsubError
from dsub.families.base import Derivatives, Family
from dsub.families.kinds import Tuned, Uncurved
from dsub.families.rowwise import bump, weighted_quantile
from dsub.linalg.check_loss import minimise_check_loss
from dsub.linalg.design import Observations
from dsub.linalg.matrix import Matrix

# A residual below this share of the spread is 0: rounding must not decide the side of its row.
_ON_THE_PLANE = 1e-7


@dataclass(frozen=True, repr=False)
class Quantile(Uncurved, Tuned):
    quantile: float = 0.5
    #: The residuals' spread, and the kernel's half width.
    spread: float = 1.0
    bandwidth: float = 1.0
    #: How far the residuals are expected to move after a scan.
    band: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.quantile < 1:
            raise DsubError(
                f'a quantile lies between 0 and 1, as in "quantile:0.75", not at {self.quantile:g}.'
            )

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"quantile:{self.quantile!r}"

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        # With r = y − η, ℓ = r (τ − 1[r < 0]), so ℓ′ = 1[r < 0] − τ. The derivative of its mean is
        # the density of r at 0, which Epanechnikov's kernel estimates.
        residual = y - eta
        slope = np.where(residual < 0, 1 - self.quantile, -self.quantile)
        loss = -slope * residual
        slope[np.abs(residual) <= _ON_THE_PLANE * self.spread] = 0
        kernel = np.maximum(1 - (residual / self.bandwidth) ** 2, 1e-9)
        return Derivatives(loss, slope, 0.75 / self.bandwidth * kernel)

    def minimum(
        self,
        matrix: Matrix,
        residual: Floats,
        weights: Floats,
        free: Bools,
        linear: Floats,
        quadratic: Floats,
    ) -> tuple[Floats, bool]:
        return minimise_check_loss(
            matrix, residual, weights, self.quantile, free, linear, quadratic
        )

    def reach(self, eta: Floats, derivatives: Derivatives) -> float:
        """Its error lies in the signs that flip, which the sample shows at any distance."""
        return np.inf

    def slope_variance(self) -> float:
        # The slope is 1 − τ with the chance τ, and otherwise −τ.
        return self.quantile * (1 - self.quantile)

    def slope_off_kink(self, y: Floats, eta: Floats) -> Floats:
        slope = self.derivatives(y, eta).slope
        return np.where(slope == 0, -self.quantile, slope)

    def chance_of_crossing(self, y: Floats, eta: Floats, moves: Floats) -> Floats:
        """A kernel of the residual halfway, whose area is the row's move."""
        midway, rounding = y - eta - moves / 2, _ON_THE_PLANE * self.spread
        chance = 2 / np.pi * bump(midway, np.maximum(np.abs(moves), rounding) / 2)
        chance[np.abs(midway) + np.abs(moves) / 2 <= rounding] = 0.0
        return chance

    def priority(self, y: Floats, eta: Floats, derivatives: Derivatives) -> Floats:
        """About the root of the chance that the residual's sign flips."""
        return bump(y - eta, self.band)

    def tuned(
        self, rows: Observations, eta: Floats, sampling_weights: Floats, missed: float
    ) -> Family:
        y, repeats = rows.response, rows.repeats
        if repeats is None:
            return self._for_rows(y, eta, sampling_weights, len(y))
        return self._for_rows(y, eta, sampling_weights * repeats, repeats.sum(), repeats)

    def for_scan(self, y: Floats, eta: Floats, sampling_weights: Floats, share: float) -> Family:
        family = self._for_rows(y, eta, sampling_weights, sampling_weights.sum())
        level, half = self.quantile, self._half_width(len(y))
        low, high = weighted_quantile(y - eta, sampling_weights, [level - half, level + half])
        # One over the residuals' density at the quantile. Ties make it 0, so it has a floor.
        sparsity = max((high - low) / (2 * half), 0.1 * family.spread)
        return replace(family, band=float(share * np.sqrt(level * (1 - level)) * sparsity))

    def _half_width(self, rows: float) -> float:
        """The bandwidth of Hall and Sheather, as a share of the rows."""
        z = NormalDist().inv_cdf(self.quantile)
        half = (1.96**2 * 1.5 * NormalDist().pdf(z) ** 2 / (2 * z * z + 1) / rows) ** (1 / 3)
        return float(min(half, 0.99 * self.quantile, 0.99 * (1 - self.quantile)))

    def _for_rows(
        self,
        y: Floats,
        eta: Floats,
        sampling_weights: Floats,
        rows: float,
        repeats: Floats | None = None,
    ) -> Quantile:
        """With the bandwidth that statsmodels and R's quantreg take."""
        residual, normal, level = y - eta, NormalDist(), self.quantile
        low, high = weighted_quantile(residual, sampling_weights, [0.25, 0.75], repeats)
        deviation = np.sqrt(np.cov(residual, aweights=sampling_weights, ddof=0))
        spread = min(deviation, (high - low) / 1.34)
        if spread <= 1e-6 * deviation:  # over half of the rows are tied
            spread = deviation
        spread = max(spread, 1e-7 * np.abs(y).max(), 1e-100)
        half = self._half_width(rows)
        width = normal.inv_cdf(level + half) - normal.inv_cdf(level - half)
        return replace(self, spread=float(spread), bandwidth=float(spread * width))
