"""From a formula and a public function's options to what the methods take.

That is a `Specification`, which holds the model's texts, and the `Settings`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from dsub.api.methods import method_named
from dsub.core.memory import within_memory
from dsub.core.path import Validation
from dsub.core.pipeline import Plan
from dsub.core.problem import Method, Problem, Settings
from dsub.engine.steps import Chain, Reads
from dsub.errors import DsubError
from dsub.families import family_named
from dsub.families.base import Family
from dsub.families.gaussian import LeastSquares
from dsub.families.glm import Glm
from dsub.families.kinds import Categorical, Censored, Nonlinear
from dsub.families.refusals import check_roles
from dsub.families.survival import Cox
from dsub.formula.model import Specification, cluster_roles
from dsub.formula.parsing.bar import has_bar, parts_of, refuse_bar
from dsub.formula.parsing.spellings import without_roles, without_times
from dsub.formula.smooths import refuse_smooths
from dsub.formula.survey import Survey
from dsub.model_options import checked, options_of
from dsub.results.fit import Fit


class FitArguments(NamedTuple):
    specification: Specification
    settings: Settings
    method: Method

    @property
    def validation(self) -> Validation | None:
        return getattr(self.method, "validation", None)

    def joining(self) -> FitArguments:
        """For a formula with a bar, on a table that is `joinable`."""
        return self._replace(method=replace(self.method, may_join=True))  # type: ignore[type-var]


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
    rules = {name: options[name] for name in ("ridge", "lasso") if isinstance(options[name], str)}
    options |= dict.fromkeys(rules, 1.0)  # until it is chosen
    settings = replace(
        settings_of("fit", options),
        robust=options["cov"] not in ("model", "driscoll-kraay"),
        start=None if start is None else dict(start.params.dropna().items()),
        warnings=ignored(method.name, unused),
    )
    _refuse_errors(formula, options, settings, method)
    _refuse_clashes(options | {"cluster": None} if rules else options, settings, method)
    if isinstance(settings.family, Censored):
        method = _for_times(formula, options, settings, method, rules)
    if isinstance(settings.family, Cox):  # which keeps no subsample, and starts from its pilot
        unused = {name: options[name] is not None for name in ("n", "start")}
        settings = replace(settings, warnings=ignored("cox", unused, "family"))
    if options["assist"]:
        from dsub.assisted.partly import PartlyLabelled

        _refuse_beside_assist(formula, options, settings, method)
        method = PartlyLabelled()
    if parts_of(formula).instruments:
        _refuse_beside_instruments(settings)
    if parts_of(formula).random:
        _refuse_beside_random(formula, settings)
    if has_bar(formula):
        from dsub.structures.absorbed.absorbing import Absorbing

        method = Absorbing()
        settings = method.settings(settings, options["max_passes"], formula)
    specification = specify("fit", formula, options, settings.family, method.roles())
    specification = replace(specification, assist=options["assist"] or False)
    if specification.has_smooths:
        _refuse_beside_smooths(formula, options, settings, method)
    if rules:
        method = _validated(rules, options["folds"], specification, method)
    return FitArguments(specification, settings, method)


def plan_of(arguments: FitArguments) -> Plan:
    specification, settings, method = arguments
    # A size that the user chose may take a glimpse to check, and some errors take a pass.
    has_scores = specification.has_clusters or settings.is_hc
    more = Reads(glimpses=bool(settings.n or settings.pilot), scans=has_scores)
    return Plan(specification, partial(_begin, method, settings), method.reads(settings) + more)


def _begin(method: Method, settings: Settings, survey: Survey, parts: int) -> Chain[Fit]:
    return within_memory(Problem.of(survey, settings, parts), method.begin)


def _refuse_errors(
    formula: str, options: Mapping[str, Any], settings: Settings, method: Method
) -> None:
    by_time, by_leverage = settings.cov == "driscoll-kraay", bool(settings.leverage_power)
    if by_time and options["time"] is None:
        raise DsubError('cov="driscoll-kraay" needs time= (--time), the column of periods.')
    if not by_time and (options["time"] is not None or settings.lags is not None):
        raise DsubError('time= and lags= serve cov="driscoll-kraay". Add that, or leave them out.')
    sampled = "it needs a sum over all the rows, at the full-data fit"
    reasons = {
        "cluster=": options["cluster"] and "each says by itself which rows may be correlated",
        f'method "{method.name}"': method.name != "auto" and sampled,
        "assist=": options["assist"] and sampled,
        "absorbed factors": by_leverage
        and parts_of(formula).absorbed is not None
        and "a row's leverage needs the inverse of the equations of all the levels",
        f'family "{settings.family.name}"': by_leverage
        and not isinstance(settings.family, Glm)
        and "only a generalised linear model gives each row a leverage",
    }
    for other, reason in reasons.items() if by_time or by_leverage else ():
        if reason:
            raise DsubError(
                f'cov="{settings.cov}" does not go with {other}: {reason}. '
                'Use cov="hc1", or leave out one of them.'
            )


def _validated(
    rules: Mapping[str, str], folds: int, model: Specification, method: Method
) -> Method:
    (name, rule), *others = rules.items()
    reasons = {
        "a second penalty that is chosen so": others,
        "a sampler or assist=, which keep no sums to hold out": method.name != "auto"
        or model.assist,
    }
    for other in (other for other, is_given in reasons.items() if is_given):
        raise DsubError(f'{name}="{rule}" does not go with {other}. Give it as a number.')
    validation = Validation(name, folds, is_sparing=rule == "cv-1se")
    if has_bar(model.formula):
        from dsub.structures.absorbed.validation import ValidatedByLevel

        return ValidatedByLevel(validation=validation)
    from dsub.structures.dense.validation import CrossValidated

    return CrossValidated(validation)


def _for_times(
    formula: str, options: Mapping[str, Any], settings: Settings, method: Method, rules: Any
) -> Method:
    is_cox, unknown = isinstance(settings.family, Cox), "which a censored time lacks"
    reasons = {
        f'method "{method.name}"': method.name != "auto"
        and f"it weighs rows by their residuals, {unknown}",
        "assist=": options["assist"] and f"it predicts each row's response, {unknown}",
        'a "|" or instruments': has_bar(formula)
        and "effects are eliminated only from a generalised linear model. Cox's has strata(...)",
        'a penalty of "cv"': is_cox
        and rules
        and "a held-out row has no loss of its own, but only a part in the risk sets",
    }
    for other, reason in reasons.items():
        if reason:
            raise DsubError(f'family "{settings.family.name}" does not go with {other}: {reason}.')
    if not is_cox:
        return method
    from dsub.structures.cox.plan import PartialLikelihood

    return PartialLikelihood()


def _refuse_beside_smooths(
    formula: str, options: Mapping[str, Any], settings: Settings, method: Method
) -> None:
    if options["assist"] or method.name != "auto":
        refuse_smooths("assist=" if options["assist"] else f'method "{method.name}"')
    if parts_of(formula).instruments:
        refuse_smooths("instruments", "two-stage least squares has no likelihood to choose them by")
    if not isinstance(settings.family, Glm | Censored):
        reason = "their smoothness is chosen by the likelihood of one linear predictor"
        refuse_smooths(f'family "{settings.family.name}"', reason)


def _refuse_clashes(options: Mapping[str, Any], settings: Settings, method: Method) -> None:
    clashes = {
        f'method "{method.name}", whose sample would set other terms to 0': method.name != "auto",
        "cluster= or robust errors, since it has no standard errors": options["cluster"]
        or settings.cov != "model",
    }
    for other, is_given in clashes.items():
        if settings.lasso and is_given:
            raise DsubError(f"lasso= does not go with {other}. Leave out one of them.")


def _refuse_beside_instruments(settings: Settings) -> None:
    if not isinstance(settings.family, LeastSquares):
        raise DsubError(
            f'family "{settings.family.name}" does not go with instruments: only in least squares '
            "can a term's first-stage fit stand in for it.\nUse least squares, or add the first "
            "stage's residual to the model as a control."
        )
    if settings.penalty:
        raise DsubError(
            "a penalty does not go with instruments: it is added to a sum of the rows' losses, and "
            "two-stage least squares minimises none. Leave out ridge= and lasso=."
        )


def _refuse_beside_random(formula: str, settings: Settings) -> None:
    parts = parts_of(formula)
    reasons = {
        "instruments": parts.instruments
        and "their variances maximise a likelihood, and two-stage least squares has none. Absorb "
        "the factor after a bar",
        "absorbed factors": parts.absorbed is not None
        and "their likelihood holds a determinant over all the fixed effects, which absorbing does "
        "not give. Write the other factor as C(name), or as random too",
        f'cov="{settings.cov}"': settings.cov != "model"
        and "the rows of a level are dependent, so only whole levels have scores of their own. Use "
        "cluster= (--cluster) with the factor",
    }
    for other, reason in reasons.items():
        if reason:
            raise DsubError(f"a model with random effects does not go with {other}: {reason}.")


def _refuse_beside_assist(
    formula: str, options: Mapping[str, Any], settings: Settings, method: Method
) -> None:
    reasons = {
        "cluster=": options["cluster"]
        and "a random sample of rows holds too few pairs from one cluster to show their dependence",
        "state=": options["state"]
        and "new labels change the prediction of every row, so no stored sum stays true",
        "instruments": parts_of(formula).instruments
        and "it corrects a loss that is a sum over rows, and two-stage least squares has none",
        "random effects" if parts_of(formula).random else "absorbed factors": has_bar(formula)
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
    timing = without_times(formula)[1]
    if function != "fit" and (timing or isinstance(family, Censored)):
        raise DsubError(
            f"{function} weighs rows by their residuals, which a censored time lacks. Use dsub.fit."
        )
    if family is not None:
        check_roles(family, roles | timing)
    functions, labelled = options["functions"] or {}, isinstance(family, Categorical | Censored)
    named = options.get("columns") or {}
    model = Specification(formula, roles, functions, options["max_terms"], labelled, columns=named)
    model = replace(model, has_baseline=isinstance(family, Cox))
    if function != "fit" and model.has_smooths:
        refuse_smooths(function)
    return model


def _used_as(use: str, function: str, options: Mapping[str, Any]) -> dict[str, Any]:
    names = (name for name, option in options_of(function).items() if option.use == use)
    return {name: options[name] for name in names if options[name] is not None}


def ignored(method: str, given: Mapping[str, bool], noun: str = "method") -> tuple[str, ...]:
    """A warning for each option that was given, of those that the method has no use for."""
    return tuple(
        f'{noun} "{method}" ignores {name}= (--{name.replace("_", "-")}).'
        for name, is_given in given.items()
        if is_given
    )
