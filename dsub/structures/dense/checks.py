"""Every reason to scan again. A corrected estimate comes in, and a reason or nothing goes out.

These checks are what stands behind "within the tolerance of the full-data fit". For each,
tests/structures/dense/test_checks.py has a test of the same name, with a table that is misjudged
without it. `python -m benchmarks.accuracy.guards` proves that by switching each off in turn.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsub.core import tuning
from dsub.core.plain_fit import plain_fit
from dsub.core.problem import Settings
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import Scaled, Uncurved, extras
from dsub.structures.dense.correction import Corrected
from dsub.structures.dense.roughness import error_of_errors

#: The reason after which the next scan starts from the subsample's own fit.
TOO_FAR = "the last scan started too far from the answer"


class Evidence(NamedTuple):
    corrected: Corrected
    #: The rows used.
    rows: int
    tolerance: float


def sums_do_not_help(evidence: Evidence) -> str | None:
    """Far from the scan's start, the expansion errs by more than the subsample does by itself."""
    return None if evidence.corrected.improved else TOO_FAR


def separation_may_be_hidden(evidence: Evidence) -> str | None:
    """A separated term runs away a step at a time. Only a scan from far out can confirm it."""
    corrected = evidence.corrected
    sample = corrected.solution.origin.sample
    is_suspect = (
        sample.family.at_limit(sample.observations.response).any()
        and corrected.moves.max() > tuning.LONGEST_TRUSTED_STEP
    )
    return (
        TOO_FAR if is_suspect and plain_fit(sample).rank < corrected.estimate.basis.rank else None
    )


def bound_is_too_wide(evidence: Evidence) -> str | None:
    bound = evidence.corrected.estimate.bound()
    return f"its error bound is {bound:.2g} standard errors" if bound > evidence.tolerance else None


def subsample_misses_information(evidence: Evidence) -> str | None:
    """The bound knows nothing of rows that are unlike any in the subsample."""
    if evidence.corrected.is_representative:
        return None
    return "the subsample misses part of the table's information"


def deviance_loses_its_digits(evidence: Evidence) -> str | None:
    """Least squares' deviance is the scan's sum of squares, less what the step explains."""
    solution, deviance = evidence.corrected.solution, evidence.corrected.estimate.deviance
    sample, losses = solution.sample, solution.origin.terms.scalars["loss"]
    if not isinstance(sample.family, LeastSquares):
        return None
    rounding = 1e-24 * (sample.weights @ sample.observations.response**2)
    before = solution.correction.scalars["loss"] + sample.sampling_weights @ losses
    # An outlying row is not in the sums. Its residual cancels before it is squared, and so later.
    residuals = sample.observations.response - solution.origin.eta
    before += sample.weights @ residuals**2 / tuning.MOST_CANCELLED
    if 2 * before > tuning.MOST_CANCELLED * deviance + rounding:
        return "the last scan started too far away for the deviance to keep its digits"
    return None


def step_is_too_long(evidence: Evidence) -> str | None:
    """Rows that were sure to be kept do not count: they stand for no others."""
    corrected = evidence.corrected
    longest = corrected.moves[corrected.solution.sample.sampling_weights > 1].max(initial=0.0)
    if longest > tuning.LONGEST_TRUSTED_STEP:
        return "the last step was too long for its error to be measured"
    return None


def own_parameter_has_not_settled(evidence: Evidence) -> str | None:
    """Such as the negative binomial's alpha, or Huber's scale."""
    solution = evidence.corrected.solution
    before, after = extras(solution.origin.sample.family), extras(solution.sample.family)
    allowed = tuning.MOST_PARAMETER_CHANGE / np.sqrt(evidence.rows)
    if isinstance(solution.sample.family, Scaled):  # the sums have terms for its change
        return None
    unsettled = [name for name in after if abs(after[name] / before[name] - 1) > allowed]
    return f"its {' and '.join(unsettled)} has not settled" if unsettled else None


def standard_errors_are_too_rough(evidence: Evidence) -> str | None:
    """The bound covers the coefficients alone."""
    has_density = isinstance(evidence.corrected.estimate.family, Uncurved)
    margin = tuning.ERROR_MARGIN_OF_A_DENSITY if has_density else tuning.ERROR_MARGIN
    allowed = max(margin, tuning.ERROR_SHARE_OF_TOLERANCE * evidence.tolerance)
    if tuning.ERROR_DEVIATIONS * error_of_errors(evidence.corrected) > allowed:
        return f"its standard errors are not yet within {allowed:.0%}"
    return None


CHECKS = [
    sums_do_not_help,
    separation_may_be_hidden,
    bound_is_too_wide,
    subsample_misses_information,
    deviance_loses_its_digits,
    step_is_too_long,
    own_parameter_has_not_settled,
    standard_errors_are_too_rough,
]


def reason_to_scan_again(corrected: Corrected | None, rows: int, settings: Settings) -> str | None:
    """The reason of the first check that fails. Without an estimate there is nothing to check."""
    if corrected is None:
        return TOO_FAR
    evidence = Evidence(corrected, rows, settings.tolerance)
    return next(filter(None, (check(evidence) for check in CHECKS)), None)
