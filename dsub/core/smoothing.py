"""How smooth to be: the penalties' weights λ, by restricted maximum likelihood (REML).

The criterion is that of Wood, "Fast stable restricted maximum likelihood and marginal likelihood
estimation of semiparametric generalized linear models". With S = Σ λⱼSⱼ, it is

    (loss + ½ θᵀSθ) / φ  +  ½ log |H + S|  −  ½ log |S|₊     at the θ that minimises the first part.

It is searched on the loss's quadratic, which takes no row. The coefficients then take their steps,
and the quadratic is made again, until neither changes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dsub.arrays import Bools, Floats
from dsub.core.penalty import Penalty
from dsub.errors import DsubError
from dsub.families.base import Family
from dsub.families.gamma import Gamma
from dsub.families.tweedie import Tweedie
from dsub.linalg.basis import Basis
from dsub.linalg.matrix import cholesky

# The longest step in log λ. A longer one could land on the plateau where a smooth is a line.
_LONGEST_STEP = 3.0
# The search ends at a slope in log λ below this, which is about what the degrees of freedom miss.
_FLAT = 1e-5


class SmoothnessTrial(NamedTuple):
    """The criterion at some log λ, with its derivatives in those."""

    value: float
    gradient: Floats
    hessian: Floats
    #: To the minimum of the penalised quadratic, and (penalties, terms) its derivatives.
    step: Floats
    rates: Floats
    #: The effective degrees of freedom of the whole model.
    freedom: float


@dataclass(frozen=True)
class Criterion:
    """Vectors and matrices are in the working coordinates of `basis`."""

    penalty: Penalty
    basis: Basis
    coefficients: Floats
    #: Those of the table's loss, and any ridge, at the coefficients.
    gradient: Floats
    hessian: Floats
    dispersion: float = 1.0
    #: The derivative of log |H + S| in the coefficients, which is through H.
    tilt: Floats | float = 0.0
    #: The terms that a lasso weighs, which are held as they are. No Gaussian stands for them.
    pinned: Bools | bool = False

    @cached_property
    def span(self) -> Floats:
        """(terms, any) the working directions in which the coefficients may move."""
        span = np.eye(len(self.gradient))[:, self.basis.free]
        if not np.any(self.pinned):
            return span
        held = self.basis.to_terms(span)[self.pinned]
        held /= np.linalg.norm(held, axis=1, keepdims=True) + 1e-300
        return np.asarray(span @ scipy.linalg.null_space(held))

    @cached_property
    def _roots(self) -> list[tuple[Floats, Floats]]:
        """For each penalty, R in those directions, and Rθ."""
        roots, change = self.penalty.roots(len(self.gradient)), self.basis.to_terms(self.span)
        return [(root @ change, root @ self.coefficients) for root in roots]

    @cached_property
    def _free(self) -> tuple[Floats, Floats, Floats]:
        span, tilt = self.span, self.tilt + 0 * self.gradient
        return self.gradient @ span, span.T @ self.hessian @ span, tilt @ span

    def balanced(self) -> Floats:
        """λ at which the data and each penalty have about the same say."""
        scale = max(float(np.median(np.abs(np.diag(self._free[1])))), 1e-200)
        sizes = [np.linalg.svd(root, compute_uv=False) for root, _ in self._roots]
        return np.array([scale / np.median(each[each > 0]) ** 2 for each in sizes])

    @cached_property
    def _ceilings(self) -> Floats:
        """The log λ beyond which each penalty leaves its directions next to no freedom."""
        softest = (np.linalg.pinv(root, 1e-10) for root, _ in self._roots)
        freedoms = np.array([abs(np.vdot(each, self._free[1] @ each)) for each in softest])
        return np.asarray(np.log(np.maximum(freedoms / _FLAT, self.balanced())))

    def at(self, logs: Floats) -> SmoothnessTrial | None:
        (gradient, hessian, tilt), scale = self._free, self.dispersion
        roots = [np.exp(log / 2) * root for log, (root, _) in zip(logs, self._roots, strict=True)]
        bends = [np.exp(log / 2) * bend for log, (_, bend) in zip(logs, self._roots, strict=True)]
        penalised = hessian + sum(root.T @ root for root in roots)
        if (lower := cholesky(penalised)) is None:
            lower = cholesky(above_rounding(penalised))
        if lower is None:
            return None
        half = scipy.linalg.solve_triangular(lower, np.eye(len(lower)), lower=True)
        inverse = half.T @ half
        step = -inverse @ (gradient + sum(map(np.matmul, bends, roots)))
        bends = [bend + root @ step for bend, root in zip(bends, roots, strict=True)]
        pulls, charges = (
            np.array(list(map(np.matmul, bends, roots))),
            np.array([b @ b for b in bends]),
        )
        rates, shares = -pulls @ inverse, [root @ half.T for root in roots]
        traces = np.array([np.sum(share**2) for share in shares])
        overlaps = np.array([[np.sum((a @ b.T) ** 2) for a in shares] for b in shares])
        volume, ranks, crossed = self.penalty.log_determinant(logs)

        loss = step @ (gradient + hessian @ step / 2) + charges.sum() / 2
        value = loss / scale + np.log(np.diag(lower)).sum() + (tilt @ step - volume) / 2
        slopes = (charges / scale + traces - ranks + rates @ tilt) / 2
        curvatures = np.diag(slopes) + pulls @ rates.T / scale + (crossed - overlaps) / 2
        curvatures = (curvatures + curvatures.T) / 2  # which the search relies on
        return SmoothnessTrial(value, slopes, curvatures, step, rates, len(step) - traces.sum())

    def better(self, afresh: bool) -> Penalty | None:
        """The penalty with the best λ; None if those change neither the fit nor its freedom.

        The search sets out from the present λ, and if `afresh` from the balanced ones too.
        """
        from scipy.optimize import minimize

        assert self.penalty.weights is not None
        starts = [self.penalty.weights, *[self.balanced()] * afresh]
        tried: dict[bytes, SmoothnessTrial] = {}

        def at(logs: Floats) -> SmoothnessTrial:
            if (key := logs.tobytes()) not in tried:
                flat = 0 * logs, np.eye(len(logs)), logs, logs, 0.0
                tried[key] = self.at(logs) or SmoothnessTrial(np.inf, *flat)
            return tried[key]

        options = {"gtol": _FLAT, "max_trust_radius": _LONGEST_STEP, "maxiter": 200}
        ends = [
            minimize(
                lambda logs: at(logs).value,
                np.log(start),
                jac=lambda logs: at(logs).gradient,
                hess=lambda logs: at(logs).hessian,
                method="trust-exact",
                options=options,
            ).x
            for start in starts
        ]
        # A later start must be clearly better, or two that are alike would take turns.
        logs = ends[int(np.argmin([at(end).value + 1e-3 * k for k, end in enumerate(ends)]))]
        if not np.isfinite(at(logs).value):
            raise DsubError(
                "no smoothness gives the loss a minimum. Look for extreme values in the response "
                "and the smooths' columns, or lower k."
            )
        # Where the criterion is flat, λ would creep up until rounding hides the Hessian beside it.
        logs = np.minimum(logs, self._ceilings)
        now, best = at(np.log(starts[0])), at(logs)
        if np.isfinite(now.value) and abs(best.freedom - now.freedom) < 10 * _FLAT:
            change = best.step - now.step
            if change @ self._free[1] @ change < (10 * _FLAT) ** 2 * self.dispersion:
                return None
        return replace(self.penalty, weights=np.exp(logs))

    def sensitivity(self) -> Floats:
        """(terms, terms) how a change in the gradient moves the answer by changing λ."""
        if self.penalty.weights is None or not (trial := self.at(np.log(self.penalty.weights))):
            return np.zeros_like(self.hessian)
        sizes, directions = np.linalg.eigh(trial.hessian)
        rates = directions.T @ trial.rates @ self.span.T
        return np.asarray(rates.T / (np.maximum(np.abs(sizes), _FLAT) * self.dispersion) @ rates)


def above_rounding(penalised: Floats) -> Floats:
    """With a ridge the size of its rounding, by which a large λ can leave a Hessian indefinite."""
    sizes = np.abs(np.diag(penalised))
    return np.asarray(penalised + np.diag(1e-14 * (sizes + np.median(sizes))))


def likely_dispersion(family: Family, deviance: float, pearson: float, lightness: float) -> float:
    """About the φ with the most likelihood, from those two over their degrees of freedom.

    `lightness` is the mean of 1 / weight. The gamma's rule is McCullagh and Nelder's, in
    "Generalized linear models". A Tweedie's deviance is far from its dispersion.
    """
    if isinstance(family, Gamma):
        return deviance * (6 + lightness * deviance) / (6 + 2 * lightness * deviance)
    return pearson if isinstance(family, Tweedie) else deviance
