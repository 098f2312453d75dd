"""The options and predictions for which a kind of family has no place."""

from __future__ import annotations

from collections.abc import Collection

from dsub.errors import DsubError
from dsub.families.base import Family
from dsub.families.binomial import Binary
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import Categorical, Nonlinear


def check_roles(family: Family, roles: Collection[str]) -> None:
    for role in ("offset", "exposure"):
        if role in roles and isinstance(family, Categorical | Nonlinear):
            raise DsubError(
                f'family "{family.name}" has no one linear predictor, so it takes no {role}.'
            )
    if "trials" in roles and not isinstance(family, Binary):
        raise DsubError(f'trials= is for the binomial families, not for "{family.name}".')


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
