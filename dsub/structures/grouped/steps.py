"""Every group's Newton step at once: the groups' sums go in, and arrays by group come out.

A step δ of λ standard errors moves no row by more than m = ‖δ‖ · max ‖uᵢ‖, in the link's reach. The
curvatures then change by a share of about m at most, so the step ends within λm/2 standard errors
of the minimum. The bound is twice that.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.core.minimise import Lasso
from dsub.families.gaussian import LeastSquares
from dsub.structures.grouped.sums import GroupScan, GroupSums

# A group whose terms are nearer to collinear than this squared sine is fitted by itself.
_LEAST_SINE = 1e-7


@dataclass(frozen=True)
class Steps:
    """Each array has the groups along its first axis, and is in working coordinates."""

    #: The terms that are not 0 in all of a group's rows, and whether they are far from collinear.
    present: Bools
    is_regular: Bools
    #: The inverses of the Hessians and of the informations, each with any ridge.
    inverses: Floats
    precisions: Floats
    steps: Floats
    #: The penalised loss before the step, and what the step takes off the deviance.
    objectives: Floats
    gains: Floats
    #: The step's length in standard errors at a dispersion of 1, and how far it can move a row.
    lengths: Floats
    moves: Floats

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(cls, scan: GroupScan, sums: GroupSums, share: float = 1.0) -> Steps:
        """The sums are those of a `share` of the table."""
        hessians, basis = sums.grams["hessian"], scan.basis
        present = np.diagonal(hessians, axis1=1, axis2=2) != 0
        penalty, start = scan.problem.settings.penalty.scaled(share), scan.coefficients * present
        # From working coefficients to those that are penalised: all but the intercept.
        slopes = basis.to_terms(np.eye(len(basis.free)))[1:]
        ridge = penalty.ridge * slopes.T @ slopes
        inverses, is_regular = _inverted(hessians + ridge if penalty.ridge else hessians, present)
        precisions, gradients = inverses, sums.gradients + start @ ridge
        if "information" in sums.grams:
            precisions = _inverted(sums.grams["information"] + ridge, present)[0]
        steps = -np.einsum("gij,gj->gi", inverses, gradients)
        if penalty.lasso:
            sizes = np.r_[0.0, np.full(len(slopes), penalty.lasso)]
            lasso, some = Lasso.of(basis, 0 * sizes, sizes), is_regular
            steps[some] = lasso.step(start[some], gradients[some], hessians[some] + ridge)
        pulls = np.einsum("gij,gj->gi", hessians, steps)
        gains = -np.einsum("gi,gi->g", steps, 2 * sums.gradients + pulls)
        lengths = np.sqrt(np.abs(np.einsum("gi,gi->g", steps, pulls + steps @ ridge)))
        moves = np.sqrt(np.einsum("gi,gi,g->g", steps, steps, sums.longest))
        objectives = sums.totals["loss"] + penalty.value(start @ slopes.T)
        is_regular &= np.isfinite(moves)
        return cls(
            present, is_regular, inverses, precisions, steps, objectives, gains, lengths, moves
        )


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def _inverted(grams: Floats, present: Bools) -> tuple[Floats, Bools]:
    """The inverses over the terms present, and which are of regular matrices. Others are 0."""
    identity, diagonal = np.eye(grams.shape[1]), np.diagonal(grams, axis1=1, axis2=2)
    scales = np.where(present, 1 / np.sqrt(diagonal), 0.0)
    scales = scales[:, :, None] * scales[:, None, :]
    scaled = grams * scales + identity * ~present[:, None, :]
    is_regular = np.isfinite(scaled).all(axis=(1, 2)) & present.any(axis=1)
    scaled[~is_regular] = identity
    is_regular &= np.linalg.eigvalsh(scaled)[:, 0] > _LEAST_SINE
    scaled[~is_regular] = identity
    return np.where(is_regular[:, None, None], np.linalg.inv(scaled) * scales, 0.0), is_regular


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def null_steps(scan: GroupScan, sums: GroupSums) -> Floats:
    """(groups,) Newton's steps for the intercepts, none longer than the link's reach."""
    steps = np.nan_to_num(-sums.totals["null slope"] / np.abs(sums.totals["null curvature"]))
    family = scan.problem.settings.family
    reach = np.inf if isinstance(family, LeastSquares) else family.link.reach(scan.intercepts)
    return np.asarray(np.clip(steps, -reach, reach))
