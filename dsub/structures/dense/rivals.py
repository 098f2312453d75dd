"""The penalties that a search of all the rows may choose, and how far their fits lie from ours.

The held-out deviances here are totals over the rows, divided by the dispersion.
"""

from __future__ import annotations

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.core import tuning
from dsub.core.estimate import Estimate, Origin
from dsub.core.path import Path
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import Uncurved
from dsub.families.rowwise import applied
from dsub.structures.dense.held_out import HeldOut


def bound_of_choice(path: Path, held: HeldOut, estimate: Estimate) -> float:
    """The fit's own bound, with the furthest that such a search may have moved it.

    Two fits that are d standard errors apart have held-out deviances whose difference errs by up to
    about 2 d times the bound. Any penalty within that of the best may be the exact search's best.
    """
    own, errors = estimate.bound(), np.sqrt(np.diag(estimate.covariance)).clip(1e-300)
    precision = np.linalg.pinv(estimate.covariance / errors / errors[:, None], hermitian=True)
    means = np.array([(point.deviance, point.std_error) for point in path.points])
    deviances, spreads = means.T * held.counts.sum() / estimate.dispersion
    best, terms = int(np.argmin(deviances)), path.coefficients / errors
    gaps = terms - terms[best]
    distances = np.sqrt(np.sum(gaps @ precision * gaps, axis=1).clip(0))
    slack = own + tuning.QUADRATIC_ERROR * (not isinstance(estimate.family, LeastSquares))
    are_rivals = deviances - deviances[best] <= 2 * slack * distances
    if held.validation.is_sparing:
        noise = _noise(held.origin, path.coefficients, best) / estimate.dispersion
        # The best one's noise counts twice, since its standard error has about as much.
        margins = 2 * slack * distances + tuning.ERROR_DEVIATIONS * (noise + 2 * noise[best])
        are_rivals = _may_be_heaviest(deviances, margins, (deviances + spreads)[are_rivals])
    moves = np.abs(terms - terms[path.chosen])[are_rivals]
    return float(np.hypot(own, moves.max(initial=0.0)))


def _may_be_heaviest(deviances: Floats, margins: Floats, limits: Floats) -> Bools:
    """Those that may lie below one of the limits, unless a heavier one surely lies below all."""
    is_sure = deviances + margins <= limits.min()
    return np.asarray(~(deviances - margins > limits.max()) & (np.cumsum(is_sure) - is_sure == 0))


@np.errstate(all="ignore")  # such a penalty stays a rival
def _noise(origin: Origin, fits: Floats, best: int) -> Floats:
    """(penalties,) the standard deviation that the subsample gives each one's deviance.

    These fits lie too far apart for the scan's start to be near all of them. Each errs through the
    remainder of the rows' losses, and through that of their slopes, which moves the fit itself.
    """
    sample, before, noise = origin.sample, origin.terms, []
    at_best, curvatures = sample.eta(fits[best]) - origin.eta, before.grams["hessian"]
    for coefficients in fits:
        after = origin.terms_at(sample.family, moves := sample.eta(coefficients) - origin.eta)
        foreseen = applied(curvatures, moves) * (not isinstance(sample.family, Uncurved))
        rise, lever = (
            np.atleast_2d(each).sum(axis=0)
            for each in (
                moves * (before.slope + foreseen / 2),
                (moves - at_best) * (after.slope - before.slope - foreseen),
            )
        )
        left = np.array([after.scalars["loss"] - before.scalars["loss"] - rise, lever])
        noise.append(2 * np.sqrt(left**2 @ sample.variance_weights).sum())
    return np.array(noise)
