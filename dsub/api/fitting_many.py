"""`dsub.fit_many`: models, a table and options go in, and lazy `Fits` come out."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from dask.delayed import Delayed

from dsub.api.arguments import FitArguments, fit_arguments, plan_of
from dsub.data.options import Csv
from dsub.data.sources import open_table
from dsub.engine.choice import lazily
from dsub.engine.steps import Program
from dsub.errors import DsubError
from dsub.families.glm import Glm
from dsub.formula.conditions import Where
from dsub.formula.parsing.bar import by_response, has_bar
from dsub.many.models import ManyModels, resolved
from dsub.model_options import options_of
from dsub.structures.dense.plan import Auto


def fit_many(
    models: str | Sequence[str] | Mapping[str, str | Mapping[str, Any]],
    data: Any,
    *,
    by: str | Sequence[str] | None = None,
    state: str | os.PathLike[str] | None = None,
    csv: Csv | None = None,
    storage_options: Mapping[str, Any] | None = None,
    spark: Any = None,
    snapshot: int | str | Mapping[str, str] | None = None,
    **options: Any,
) -> Delayed:
    """Plan several regressions that share each read, or one for each group.

    Parameters
    ----------
    models
        A formula, a list of them, or a dict from a name to a formula or to `dsub.fit`'s arguments.
        A formula with several responses, such as "y1 + y2 ~ x", stands for one model of each.
    data, csv, storage_options, spark, snapshot
        As for `dsub.fit`.
    by
        A column or expression, or a list of them. Each model is fitted within each of up to 10,000
        groups.
    state
        As for `dsub.fit`. One state serves all the models and groups.
    **options
        Any of `dsub.fit`'s, for every model that does not give its own.

    Returns
    -------
    dask.delayed.Delayed
        Computes to `Fits`. A model or group that cannot be fitted is in its `failed`.

    Examples
    --------
    >>> import dsub, numpy as np, pandas as pd
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    >>> shop = np.tile([1, 2], 10_000)
    >>> table = pd.DataFrame({"x": x, "shop": shop, "y": shop * x + noise})
    >>> fits = dsub.fit_many("y ~ x", table, by="shop").compute()
    >>> {shop: round(float(fit.params["x"]), 1) for shop, fit in fits.items()}
    {1: 1.0, 2: 2.0}
    """
    ways = tuple(dict.fromkeys(options_of("fit_many")["by"].checked(by) or ()))
    arguments = {
        name: _checked(name, options | given, ways) for name, given in _named(models).items()
    }
    table = open_table(data, csv, storage_options, spark, snapshot)
    absorbing = {name: x for name, x in arguments.items() if has_bar(x.specification.formula)}
    is_absorbed = len(absorbing) == len(arguments) and not ways and state is None
    if is_absorbed and (joinable := table.direct().joinable()) is not None:
        table = joinable
        arguments = absorbing = {name: x.joining() for name, x in arguments.items()}
    plans = {name: plan_of(model) for name, model in arguments.items()}
    plain = {name: model.settings for name, model in arguments.items() if _is_plain(model)}

    is_bare = isinstance(models, str) and len(plans) == 1
    sharing = {k: (x.settings, x.method) for k, x in absorbing.items() if not x.validation}
    many = ManyModels(plans, plain, ways, is_bare, sharing)
    if state is not None:
        options_of("fit")["state"].checked(state)
        from dsub.api.stateful import fits_with_state

        refit = fits_with_state(many, arguments, table, state, storage_options)
        if not isinstance(refit, str):
            return refit
        many = replace(many, warnings=(refit,))
    table = table.direct()
    first = next(iter(plans.values())).specification
    filters = [
        (p.specification.roles.get("where"), p.specification.functions, p.specification.columns)
        for p in plans.values()
    ]
    if "where" in first.roles and all(other == filters[0] for other in filters):
        table = table.restricted(Where(first))
    if (schema := table.peek()) is not None:
        requests = [resolved(name, plan, schema).request() for name, plan in plans.items()]
        table = table.narrowed(list(dict.fromkeys(c for each in requests for c in each.columns)))
    is_keyed = not ways and any(plan.specification.is_keyed for plan in plans.values())
    return lazily(Program("fit-many", table, many.begin, many.reads, None, False, is_keyed))


def _named(models: Any) -> dict[str, dict[str, Any]]:
    """Each model's own arguments, by its name."""
    if each := by_response(models):
        models = each
    elif isinstance(models, str | list | tuple):
        formulas = [models] if isinstance(models, str) else models
        if all(isinstance(formula, str) for formula in formulas):
            models = {formula: formula for formula in formulas}
    if not isinstance(models, Mapping) or not models:
        raise DsubError(
            "models must be a formula, a list of formulas, or a dict from a name to a formula or "
            'to arguments, as {"size": {"formula": "cost ~ age", "family": "gamma"}} is.'
        )
    named: dict[str, dict[str, Any]] = {}
    for name, model in models.items():
        model = {"formula": model} if isinstance(model, str) else model
        if not isinstance(name, str):
            raise DsubError(f"a model's name must be text, not {name!r}.")
        if not isinstance(model, Mapping) or "formula" not in model:
            raise DsubError(f'model "{name}" has no formula. Give it one, as the key "formula".')
        each = by_response(model["formula"])
        named |= {
            formula if name == model["formula"] else f"{name}: {response}": {
                **model,
                "formula": formula,
            }
            for response, formula in each.items()
        } or {name: dict(model)}
    return named


def _checked(name: str, given: dict[str, Any], by: Sequence[str]) -> FitArguments:
    formula = given.pop("formula")
    try:
        if given.get("state") is not None:
            raise DsubError("one state serves all the models. Give state= beside them, not in one.")
        arguments = fit_arguments(formula, given)
        if by and arguments.method.name == "osumc":
            raise DsubError(
                'method "osumc" does not fit within groups. Choose another, or drop by=.'
            )
    except DsubError as error:
        raise DsubError(f'model "{name}": {error}') from None
    roles = {f"by {k + 1}" if k else "by": text for k, text in enumerate(by)}
    specification = replace(
        arguments.specification, roles={**arguments.specification.roles, **roles}
    )
    return arguments._replace(specification=specification)


def _is_plain(arguments: FitArguments) -> bool:
    """Whether the fit follows from sums of gradients and Hessians alone."""
    specification, settings, method = arguments
    is_sized = settings.n or settings.pilot
    has_more = is_sized or settings.is_hc or has_bar(specification.formula)
    return isinstance(method, Auto) and isinstance(settings.family, Glm) and not has_more
