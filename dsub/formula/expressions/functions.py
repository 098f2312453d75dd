"""The row-by-row functions that an expression may call."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

Functions = Mapping[str, Callable[..., Any]]

# The number of arguments is fixed, because one more would be NumPy's `out`.
_NUMPY_ARGUMENTS = {
    **dict.fromkeys(["log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "square"], 1),
    **dict.fromkeys(["abs", "sign", "floor", "ceil", "sin", "cos", "tan", "tanh", "arcsinh"], 1),
    **dict.fromkeys(["minimum", "maximum", "power"], 2),
    **dict.fromkeys(["clip", "where"], 3),
}

#: Name → the function and its number of arguments. Each may also be spelt `np.name`.
NUMERIC: dict[str, tuple[Callable[..., Any], int]] = {
    prefix + name: (getattr(np, name), count)
    for name, count in _NUMPY_ARGUMENTS.items()
    for prefix in ("", "np.")
}

NUMERIC |= {"ifelse": NUMERIC["where"], "pmin": NUMERIC["minimum"], "pmax": NUMERIC["maximum"]}
NUMERIC |= dict.fromkeys(["round", "np.round"], (lambda x, digits: np.round(x, int(digits)), 2))

#: It chooses between texts too.
WHERE = ("where", "np.where", "ifelse")

#: The parts of a date or time, by their names in Arrow. Monday is the weekday 0.
DATE_PARTS = {name: name for name in ("year", "quarter", "month", "day", "hour")}
DATE_PARTS["weekday"] = "day_of_week"

#: A missing value in their first argument does not drop the row.
MISSING = ("fillna", "isna", "notna")

#: The functions that the evaluator handles itself, with their numbers of arguments.
SPECIAL = dict.fromkeys(["I", "hash", "isna", "notna", *DATE_PARTS], 1) | {"fillna": 2}

CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "np.inf": np.inf}
#: The names that may stand among a function's plain options.
PLAIN_NAMES = {"inf": np.inf, "Inf": np.inf, "np.inf": np.inf, "TRUE": True, "FALSE": False}

#: The usual names of lags, leads and differences.
LAGS = "l", "f", "d", "L", "F", "D", "lag", "lead", "shift", "diff"
LAG_RECIPE = (
    "a lag or a lead needs the rows in order across files, and dsub reads them in any order.\n"
    "Make it a column first. These give x a year earlier, which is missing after a gap.\n"
    "DuckDB: SELECT a.*, b.x AS x_lag FROM 'panel.parquet' a LEFT JOIN 'panel.parquet' b "
    "ON a.unit = b.unit AND a.year = b.year + 1.\n"
    'Polars: panel.join(panel.select("unit", pl.col("year") + 1, x_lag="x"), ["unit", "year"], '
    '"left")'
)

#: For functions that dsub lacks, what to write.
INSTEAD = {
    "min": "pmin(a, b), or minimum(a, b)",
    "max": "pmax(a, b), or maximum(a, b)",
    "mean": "center(x) for x less its mean",
    "sd": "scale(x)",
    "ns": "cr(x, df=4)",
    "s": "cr(x, df=8), which has no penalty",
    "as.numeric": "the bare column",
    "as.integer": "floor(x)",
    "is.na": "isna(x)",
    "ordered": "C(x, Poly)",
    "interaction": "C(a):C(b)",
    "paste": "C(a):C(b)",
    "ceiling": "ceil(x)",
    "ln": "log(x)",
    "coalesce": "fillna(x, value)",
    "ntile": "qcut(x, 10)",
    "fct_lump": "lump(x, min_count=100)",
    "fct_lump_min": "lump(x, min_count=100)",
    "weekdays": "weekday(x)",
    "relevel": "relevel(x, ref='level') on its own, as a factor of the formula",
    "factor": "factor(x) on its own, as a factor of the formula",
    "offset": 'offset(x) as a term of its own after "+", or give offset=',
    "cbind": "cbind(successes, failures) as the response of a binomial fit",
    "cluster": "the option cluster=",
    "Surv": "Surv(time, event) as the whole response",
    "strata": 'strata(x) as a term of its own after "+", with Surv(time, event) and family "cox"',
}
