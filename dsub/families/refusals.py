"""The options and predictions for which a kind of family has no place."""

from __future__ import annotations

from collections.abc import Collection

from dsub.errors import DsubError
from dsub.families.base import Family
from dsub.families.binomial import Binary
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import Categorical, Censored, Nonlinear
from dsub.families.survival import Cox


def check_roles(family: Family, roles: Collection[str]) -> None:
    for role in ("offset", "exposure"):
        if role in roles and isinstance(family, Categorical | Nonlinear):
            raise DsubError(
                f'family "{family.name}" has no one linear predictor, so it takes no {role}.'
            )
    if "trials" in roles and not isinstance(family, Binary):
        raise DsubError(f'trials= is for the binomial families, not for "{family.name}".')
    if ("stop" in roles) != isinstance(family, Censored):
        raise DsubError(
            f'family "{family.name}" does not go with this response. Surv(time, event) goes with '
            'family= (--family) "cox", "weibull", "exponential", "lognormal" or "loglogistic".'
        )
    if "exposure" in roles and isinstance(family, Censored):
        raise DsubError("the time in Surv() is already a row's exposure. Leave out exposure=.")
    if "start" in roles and not isinstance(family, Cox):
        raise DsubError(
            f'family "{family.name}" takes no Surv(start, stop, event): its clock runs at a speed '
            'that rests on all the earlier terms, which a row does not hold. Use family "cox".'
        )
    if "strata" in roles and not isinstance(family, Cox):
        raise DsubError(
            f'family "{family.name}" has no free baseline for strata() to divide. Use family '
            '"cox", write the column as a factor, or fit with by= (--by).'
        )


def check_prediction(family: Family, interval: str | None) -> None:
    if isinstance(family, Nonlinear):
        raise DsubError(
            f'family "{family.name}" is a loss with no linear predictor, so it cannot predict. '
            "Compute predictions from `params` yourself."
        )
    if interval == "prediction" and not isinstance(family, LeastSquares):
        raise DsubError(
            f'an interval for a new response needs least squares, not family "{family.name}".\n'
            'Ask for a "confidence" interval of the mean, or fit two quantile regressions.'
        )
