"""From a formula and a public function's options to what the methods take.

That is a `Specification`, which holds the model's texts, and the `Settings`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from dsub.api.methods import method_named
from dsub.core.problem import Method, Settings
from dsub.errors import DsubError
from dsub.families import family_named
from dsub.families.base import Family
from dsub.families.kinds import Categorical, Nonlinear
from dsub.families.refusals import check_roles
from dsub.formula.model import Specification, cluster_roles
from dsub.formula.parsing.bar import has_bar, refuse_bar
from dsub.formula.parsing.spellings import without_roles
from dsub.model_options import checked, options_of
from dsub.results.fit import Fit


class FitArguments(NamedTuple):
    specification: Specification
    settings: Settings
    method: Method


def fit_arguments(formula: str, given: Mapping[str, Any]) -> FitArguments:
    """A formula and any of `dsub.fit`'s options, checked as far as they can be without the table.

    `csv` and `storage_options` belong to the table, and are not among the options.
    """
    options = checked("fit", given)
    method, start = method_named(options["method"]), options["start"]
    if start is not None and not isinstance(start, Fit):
        raise DsubError(f"start must be a dsub.Fit, not {type(start).__name__}. See dsub.load.")
    if method.name != "auto":
        refuse_bar(formula, f'method "{method.name}"')
    if options["cluster"] and method.name != "auto":
        raise DsubError(
            f'method "{method.name}" ends too far from the full-data fit for clustered errors. '
            'Use method "auto".'
        )
    unused = {
        name: option.auto_only and method.name != "auto" and options[name] != option.default
        for name, option in options_of("fit").items()
    }
    settings = replace(
        settings_of("fit", options),
        robust=options["cov"] == "robust",
        start=None if start is None else dict(start.params.dropna().items()),
        warnings=ignored(method.name, unused),
    )
    _refuse_clashes(options, settings, method)
    if options["assist"]:
        from dsub.assisted.partly import PartlyLabelled

        _refuse_beside_assist(formula, options, settings, method)
        method = PartlyLabelled()
    if has_bar(formula):
        from dsub.structures.absorbed.absorbing import Absorbing

        method = Absorbing()
        settings = method.settings(settings, options["max_passes"])
    specification = specify("fit", formula, options, settings.family, method.roles())
    specification = replace(specification, assist=options["assist"] or False)
    return FitArguments(specification, settings, method)


def _refuse_clashes(options: Mapping[str, Any], settings: Settings, method: Method) -> None:
    clashes = {
        f'method "{method.name}", whose sample would set other terms to 0': method.name != "auto",
        "cluster= or robust errors, since it has no standard errors": options["cluster"]
        or settings.robust,
    }
    for other, is_given in clashes.items():
        if settings.lasso and is_given:
            raise DsubError(f"lasso= does not go with {other}. Leave out one of them.")


def _refuse_beside_assist(
    formula: str, options: Mapping[str, Any], settings: Settings, method: Method
) -> None:
    reasons = {
        "cluster=": options["cluster"]
        and "a random sample of rows holds too few pairs from one cluster to show their dependence",
        "state=": options["state"]
        and "new labels change the prediction of every row, so no stored sum stays true",
        "absorbed factors": has_bar(formula)
        and "most levels would have no label to correct their predictions",
        f'method "{method.name}"': method.name != "auto"
        and "it draws rows of its own, which would have no labels",
        f'family "{settings.family.name}"': isinstance(settings.family, Nonlinear)
        and "it has no linear predictor, in which to predict a row's slope",
        "cbind": "trials" in without_roles(formula, {})[1]
        and "a row without its counts has no known number of trials, as it has with trials=",
    }
    for other, reason in reasons.items():
        if reason:
            raise DsubError(f"assist= does not go with {other}: {reason}. Leave out one of them.")


def settings_of(function: str, options: Mapping[str, Any]) -> Settings:
    """The settings among the function's checked options."""
    family = family_named(options["family"], options.get("link"))
    return Settings(family, **_used_as("setting", function, options))


def specify(
    function: str,
    formula: str,
    options: Mapping[str, Any],
    family: Family | None = None,
    method_roles: Mapping[str, str] | None = None,
) -> Specification:
    """The model in the function's checked options. Give the family if the response is read."""
    if function != "fit":
        refuse_bar(formula, function)
    roles: dict[str, str] = {}
    for role, given in _used_as("role", function, options).items():
        roles |= cluster_roles(given) if role == "cluster" else {role: given}
    roles |= method_roles or {}
    if function in ("fit", "compare", "sample_size") or "cbind" not in str(formula):
        formula, roles = without_roles(formula, roles)
    if family is not None:
        check_roles(family, roles)
    functions, labelled = options["functions"] or {}, isinstance(family, Categorical)
    named = options.get("columns") or {}
    return Specification(formula, roles, functions, options["max_terms"], labelled, columns=named)


def _used_as(use: str, function: str, options: Mapping[str, Any]) -> dict[str, Any]:
    names = (name for name, option in options_of(function).items() if option.use == use)
    return {name: options[name] for name in names if options[name] is not None}


def ignored(method: str, given: Mapping[str, bool]) -> tuple[str, ...]:
    """A warning for each option that was given, of those that the method has no use for."""
    return tuple(
        f'method "{method}" ignores {name}= (--{name.replace("_", "-")}).'
        for name, is_given in given.items()
        if is_given
    )
