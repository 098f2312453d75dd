"""The ridge, the lasso and the smooths' penalties, and the minimum of a quadratic plus a lasso."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dsub.arrays import Bools, Floats, Ints

_QUICK_SWEEPS, _FREE_SWEEPS, _MOST_SWEEPS = 3, 20, 2_000


class Wiggliness(NamedTuple):
    """The penalties of one smooth, as `SmoothTerm.penalties` gives them."""

    #: Its coefficients, in the design's order.
    places: Ints
    roots: tuple[Floats, ...]
    spectra: Floats


@dataclass(frozen=True)
class Penalty:
    """The table's loss gains ½ ridge ‖θ‖² + lasso ‖θ‖₁, over the terms that are penalised.

    It also gains ½ λ ‖Rθ‖² for each root R of each smooth, whose terms the lasso leaves alone.
    """

    ridge: float = 0.0
    lasso: float = 0.0
    smooths: tuple[Wiggliness, ...] = ()
    #: Those λ, once they are chosen.
    weights: Floats | None = None
    #: Whether they are to stay as they are.
    is_held: bool = False

    def __bool__(self) -> bool:
        """Whether it determines every term, which smooths' penalties do not."""
        return bool(self.ridge or self.lasso)

    def scaled(self, share: float) -> Penalty:
        """For a `share` of the table's rows, so that their minimum is near the table's."""
        return Penalty(share * self.ridge, share * self.lasso, self.smooths)

    def held(self, share: float) -> Penalty:
        """Likewise, with a smoothness that is not to be chosen again."""
        weights = None if self.weights is None else share * self.weights
        return replace(self.scaled(share), weights=weights, is_held=True)

    def as_smooth_as(self, other: Penalty | None) -> Penalty:
        return self if other is None else replace(self, weights=other.weights)

    def roots(self, terms: int) -> list[Floats]:
        """Each R, with a column for every term."""
        return [root @ np.eye(terms)[each.places] for each in self.smooths for root in each.roots]

    def smoothing_root(self, terms: int) -> Floats:
        """The R for which the smooths add ½ ‖Rθ‖²; with every λ at 1 until they are chosen."""
        roots = self.roots(terms)
        sizes = np.ones(len(roots)) if self.weights is None else np.sqrt(self.weights)
        return np.vstack([np.empty((0, terms)), *map(np.multiply, sizes, roots)])

    def log_determinant(self, logs: Floats) -> tuple[float, Floats, Floats]:
        """log |S|₊ at these log λ, and each tr(S⁻λⱼSⱼ) and tr(S⁻λⱼSⱼS⁻λₖSₖ)."""
        spectra = np.exp(logs)[:, None] * block_diag(*(each.spectra for each in self.smooths))
        shares = spectra / (totals := spectra.sum(axis=0))
        return float(np.log(totals).sum()), shares.sum(axis=1), shares @ shares.T

    def unsmoothed(self, terms: int) -> Bools:
        """Which are in no smooth."""
        return ~np.isin(np.arange(terms), [k for each in self.smooths for k in each.places])

    def value(self, terms: Floats) -> Floats:
        """Of (..., terms) coefficients, with 0 in the place of any that is not penalised."""
        sizes = self.lasso * self.unsmoothed(terms.shape[-1])
        value = np.sum(self.ridge / 2 * terms**2 + sizes * np.abs(terms), axis=-1)
        bends = terms @ self.smoothing_root(terms.shape[-1]).T
        return np.asarray(value + np.sum(bends**2, axis=-1) / 2)

    def step(self, hessian: Floats, gradient: Floats, terms: Floats, penalised: Bools) -> Floats:
        """The change from `terms` to the minimum of a quadratic plus the ridge and the lasso.

        The quadratic has this gradient there. Leading axes count separate problems.
        """
        ridge, lassoed = self.ridge * penalised, penalised & self.unsmoothed(len(penalised))
        hessian, gradient = hessian + np.diag(ridge), gradient + ridge * terms
        return lasso_minimum(hessian, gradient, terms, np.where(lassoed, self.lasso, 0.0)) - terms


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def lasso_minimum(hessian: Floats, gradient: Floats, start: Floats, sizes: Floats) -> Floats:
    """The minimum of a quadratic plus Σ sizeⱼ |θⱼ|, or NaN if it was not reached.

    `gradient` is the quadratic's at `start`. Leading axes count separate problems. Coordinate
    descent finds which terms are 0, and a linear solve the others' values. It ends only where no
    term at 0 has a slope beyond its size.
    """
    terms, slopes = start.copy(), gradient.copy()
    curvatures = np.diagonal(hessian, axis1=-2, axis2=-1)
    scales = np.sqrt(np.where(curvatures > 0, curvatures, 1.0))
    is_done, is_lost = (np.zeros(start.shape[:-1], bool) for _ in range(2))
    length = np.ones((*start.shape[:-1], 1))
    for sweep in range(_MOST_SWEEPS):
        signs = np.sign(terms)
        # The solve moves the terms that are not 0, and from a near start that is all they need.
        is_wanted = np.where(terms == 0, np.abs(slopes) > sizes, sweep >= _QUICK_SWEEPS)
        # Among collinear terms one may come and go for ever. So in the end, a solve that stopped
        # short is followed by the next at once.
        may_sweep = (length == 1) | (sweep < _FREE_SWEEPS)
        for j in _in_any(is_wanted & may_sweep):
            pull = curvatures[..., j] * terms[..., j] - slopes[..., j]
            new = np.sign(pull) * np.maximum(np.abs(pull) - sizes[j], 0.0) / scales[..., j] ** 2
            new = np.where(may_sweep[..., 0], new, terms[..., j])
            slopes += hessian[..., j, :] * (new - terms[..., j])[..., None]
            terms[..., j] = new
        is_settled = ((np.sign(terms) == signs) | (sizes == 0)).all(axis=-1)

        # The minimum with these signs, or as far towards it as they last.
        used = _in_any(is_active := (terms != 0) | (sizes == 0))
        units, step = (is_active / scales)[..., used], np.zeros_like(terms)
        block = hessian[..., used[:, None], used] * units[..., None] * units[..., None, :]
        wanted = -(slopes + sizes * np.sign(terms))[..., used] * units
        solved = np.linalg.solve(block + 1e-12 * np.eye(len(used)), wanted[..., None])
        step[..., used] = solved[..., 0] * units
        reach = np.where((sizes > 0) & (step * terms < 0), -terms / step, np.inf)
        length = np.minimum(reach.min(axis=-1, keepdims=True), 1.0)
        terms = np.where(reach <= length, 0.0, terms + length * step)

        slopes = gradient + (hessian @ (terms - start)[..., None])[..., 0]
        stays = (terms != 0) | (sizes == 0) | (np.abs(slopes) <= sizes * (1 + 1e-10))
        is_done |= is_settled & (length[..., 0] == 1) & stays.all(axis=-1)
        is_lost |= ~np.isfinite(terms).all(axis=-1)
        is_uphill = np.vecdot(wanted, solved[..., 0]) < 0
        if (is_done | is_lost).all() or (is_uphill & ~is_lost).any():
            is_lost |= _curves_down(np.nan_to_num(block))
        if (is_done | is_lost).all():
            break
    return np.where((is_done & ~is_lost)[..., None], terms, np.nan)


def _curves_down(scaled: Floats) -> Bools:
    """For each problem, whether its quadratic has no minimum. Cholesky's test is the quicker."""
    try:
        np.linalg.cholesky(scaled + 1e-9 * np.eye(scaled.shape[-1]))
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.eigvalsh(scaled).min(axis=-1) < -1e-9)
    return np.zeros(scaled.shape[:-2], bool)


def _in_any(marked: Bools) -> np.ndarray:
    """The terms that are marked in any of the problems."""
    return np.flatnonzero(marked.reshape(-1, marked.shape[-1]).any(axis=0))
