"""Losses and their derivatives in the linear predictor, one family a file."""

from __future__ import annotations

from typing import Any

from dsub.errors import DsubError, listing, suggest
from dsub.families.base import Family
from dsub.families.binomial import Binomial, QuasiBinomial
from dsub.families.expectile import Expectile
from dsub.families.gamma import Gamma
from dsub.families.gaussian import LeastSquares
from dsub.families.glm import Glm
from dsub.families.huber import Huber
from dsub.families.inverse_gaussian import InverseGaussian
from dsub.families.multinomial import Multinomial
from dsub.families.negative_binomial import NegativeBinomial
from dsub.families.poisson import Poisson, QuasiPoisson
from dsub.families.quantile import Quantile
from dsub.families.survival import Cox, Exponential, LogLogistic, LogNormal, Weibull
from dsub.families.tweedie import Tweedie

#: Name → the class, and the argument that a number after the name sets.
FAMILIES: dict[str, tuple[Any, str | None]] = {
    "gaussian": (LeastSquares, None),
    "binomial": (Binomial, None),
    "poisson": (Poisson, None),
    "gamma": (Gamma, None),
    "inverse-gaussian": (InverseGaussian, None),
    "tweedie": (Tweedie, "power"),
    "negative-binomial": (NegativeBinomial, "given"),
    "quasibinomial": (QuasiBinomial, None),
    "quasipoisson": (QuasiPoisson, None),
    "multinomial": (Multinomial, None),
    "quantile": (Quantile, "quantile"),
    "expectile": (Expectile, "level"),
    "huber": (Huber, "threshold"),
    "cox": (Cox, None),
    "weibull": (Weibull, None),
    "exponential": (Exponential, None),
    "lognormal": (LogNormal, None),
    "loglogistic": (LogLogistic, None),
}


def family_named(name: str | Family, link: str | None = None) -> Family:
    """From "poisson", "tweedie:1.5", "binomial:probit" or "tweedie:1.5:identity"."""
    family = name if isinstance(name, Family) else _parsed(name)
    if link is not None and isinstance(family, Glm):
        return family.with_link(link)
    if link not in (None, family.link.name):
        raise DsubError(
            f'family "{family.name}" has only the {family.link.name} link, not "{link}".'
        )
    return family


def _refuse_statsmodels(family: object) -> None:
    kind = family if isinstance(family, type) else type(family)
    if kind.__module__.startswith("statsmodels."):
        name = {title.replace("-", ""): title for title in FAMILIES}.get(kind.__name__.lower())
        number = getattr(family, "alpha", getattr(family, "var_power", None))
        link = type(getattr(family, "link", None)).__name__.lower().removesuffix("power")
        spelt = f'family="{name}:{number:g}"' if number else f'family="{name}"'
        spelt += f', link="{link}"' * (link not in ("nonetype", ""))
        raise DsubError(f"give a family by its name, and not as statsmodels' object: {spelt}.")


def _parsed(name: object) -> Family:
    _refuse_statsmodels(name)
    title, *rest = str(name).lower().split(":")
    if not isinstance(name, str) or title not in FAMILIES:
        raise DsubError(
            f'there is no family "{name}".{suggest(title, FAMILIES)}\n'
            f"The families are {listing(FAMILIES, 20)}. "
            "Your own is a dsub.Loss, which dsub.load takes again as family=."
        )
    make, argument = FAMILIES[title]
    if make is Cox and rest not in ([], ["log"]):
        return Cox(":".join(rest))
    link = rest.pop() if rest and rest[-1].isalpha() else None
    try:
        numbers = [float(number) for number in rest]
    except ValueError:
        numbers = []
    if len(rest) != len(numbers) or len(rest) > bool(argument):
        example = f"{title}:1.5" if title in ("tweedie", "huber") else f"{title}:0.75"
        raise DsubError(
            f'cannot read the family "{name}". Write "{example if argument else title}".'
        )
    return family_named(make(**{str(argument): number for number in numbers}), link)
