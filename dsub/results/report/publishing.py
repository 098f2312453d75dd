"""A `Record` goes in, and what the package maketables asks of a model comes out."""

from __future__ import annotations

from typing import Any

import pandas as pd

from dsub.results.inference import tidy
from dsub.results.record import Record

#: maketables' names for the attributes of a `Fit`.
STATISTICS = {
    "N": "nobs",
    "r2": "rsquared",
    "adj_r2": "rsquared_adj",
    "r2_within": "rsquared_within",
    "pseudo_r2": "pseudo_rsquared",
    "ll": "llf",
    **{name: name for name in ("aic", "bic", "deviance", "df_resid")},
}
_COLUMNS = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}
_COLUMNS |= {"conf_low": "ci95l", "conf_high": "ci95u"}


def coefficients(record: Record) -> pd.DataFrame:
    table = tidy(record).set_index("term").dropna(subset="estimate")
    return table[list(_COLUMNS)].rename(columns=_COLUMNS)


def response(record: Record) -> str:
    expression = (model := record.recipe.model).formula.response
    if expression and "stop" in model.roles:
        times = (model.roles[role].text for role in ("start", "stop") if role in model.roles)
        return f"Surv({', '.join(times)}, {expression.text})"
    return expression.text if expression else ""


def absorbed(record: Record) -> str | None:
    effects = record.recipe.model.formula.effects if record.absorbed else ()
    return "+".join(effect.name for effect in effects) or None


def errors(record: Record) -> dict[str, Any]:
    clusters = [cluster.text for cluster in record.recipe.model.clusters]
    return {"vcov_type": record.cov, "clustervar": clusters or None}
