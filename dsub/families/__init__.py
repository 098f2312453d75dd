"""Losses and their derivatives in the linear predictor, one family a file."""

from __future__ import annotations

from dsub.errors import DsubError, listing, suggest
from dsub.families.base import Family
from dsub.families.binomial import Binomial
from dsub.families.gamma import Gamma
from dsub.families.gaussian import Gaussian
from dsub.families.poisson import Poisson

FAMILIES = {family.name: family for family in (Gaussian, Binomial, Poisson, Gamma)}


def family_named(name: str | Family) -> Family:
    if isinstance(name, Family):
        return name
    if not isinstance(name, str) or name.lower() not in FAMILIES:
        raise DsubError(
            f'there is no family "{name}".{suggest(str(name), FAMILIES)}\n'
            f"The families are {listing(FAMILIES, 20)}."
        )
    return FAMILIES[name.lower()]()
