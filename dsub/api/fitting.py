"""`dsub.fit`: a formula, a table and options go in, and a lazy `Fit` comes out."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, Never

from dask.delayed import Delayed

from dsub.api.arguments import fit_arguments, plan_of
from dsub.api.fitting_many import fit_many
from dsub.core.pipeline import pipeline
from dsub.core.problem import Method
from dsub.data.options import Csv
from dsub.data.sources import open_table
from dsub.families.base import Family
from dsub.formula.expressions.functions import Functions
from dsub.formula.parsing.bar import by_response, has_bar
from dsub.model_options import Cov, Validation, among
from dsub.results.fit import Fit


def fit(
    formula: str,
    data: Any,
    *,
    family: str | Family = "gaussian",
    method: str | Method = "auto",
    n: int | None = None,
    pilot: int | None = None,
    tolerance: float = 0.1,
    seed: int = 0,
    offset: str | None = None,
    exposure: str | None = None,
    weights: str | None = None,
    cov: Cov = "model",
    link: str | None = None,
    trials: str | None = None,
    cluster: str | Sequence[str] | None = None,
    time: str | None = None,
    lags: int | None = None,
    ridge: float | Validation = 0.0,
    lasso: float | Validation = 0.0,
    folds: int = 10,
    freq_weights: str | None = None,
    columns: Mapping[str, str] | None = None,
    assist: bool | str | Sequence[str] | None = None,
    where: str | None = None,
    start: Fit | None = None,
    state: str | os.PathLike[str] | None = None,
    functions: Functions | None = None,
    max_passes: int | None = None,
    max_terms: int = 2_000,
    csv: Csv | None = None,
    storage_options: Mapping[str, Any] | None = None,
    spark: Any = None,
    snapshot: int | str | Mapping[str, str] | None = None,
    **others: Never,
) -> Delayed:
    """Plan a regression. No row is read until `.compute()`, which returns a `Fit`.

    Parameters
    ----------
    formula
        Such as "late ~ hour + log(distance) + C(carrier)". Factors after a bar are absorbed,
        however many levels they have: "wage ~ tenure | worker + firm^year". Instruments come
        last: "sales ~ 1 | shop | price ~ cost". Several responses, "y1 + y2 ~ x", give `Fits`.
        Smooths and random effects are as in R: "claims ~ s(age) + (1 | region)".
    data
        A path, folder, glob or URL, or a list of them (Parquet, CSV, Feather, JSON Lines, Stata,
        SAS, SPSS, Excel); a Delta or Iceberg table; a Dask, pandas or Polars frame; a DuckDB
        relation; an Arrow table, dataset or stream; a database, as a `dsub.Sql`.
    family
        Such as "gaussian", "binomial", "poisson", "tweedie:1.5" or "quantile:0.75"; or a
        `dsub.Loss` or `dsub.MEstimator`.
    method
        "auto" gives the full-data fit, to within `tolerance`. The others fit a subsample: see
        `dsub.methods`.
    n
        The size of the subsample; chosen from the table's shape if left out. One that would need
        more than 4 GB of memory is refused.
    pilot
        The size of the pilot sample; likewise.
    tolerance
        The largest distance of any coefficient from the full-data fit, in that fit's standard
        errors.
    seed
        The same seed and data give the same rows on any scheduler.
    offset
        A column or expression that is added to the linear predictor.
    exposure
        A column or expression whose logarithm is added to the linear predictor.
    weights
        A column or expression. A row's variance is divided by its weight.
    cov
        "model"; "robust" for sandwich errors, which are HC0, or HC1 with absorbed factors; "hc1",
        "hc2" or "hc3"; or "driscoll-kraay", with `time`.
    link
        "logit", "probit", "cloglog", "log", "identity" or "inverse".
    trials
        A column or expression; the binomial response then counts the successes.
    cluster
        A column or expression. Errors are robust to dependence within its groups. A list, or a sum
        of bare names such as "firm + year", clusters in several ways.
    time
        A column or expression of numbers or dates: each row's period, for "driscoll-kraay".
    lags
        How many periods apart those errors may be correlated. By default it is the fourth root of
        the number of periods, rounded down.
    ridge
        Adds ½ ridge ‖θ‖², without the intercept, to the sum of the rows' losses.
    lasso
        Likewise adds lasso ‖θ‖₁, which sets some terms to 0. The fit then has no standard errors.
        Either penalty may be "cv", for the one with the least held-out deviance, or "cv-1se".
    folds
        For that cross-validation. With `cluster`, a cluster's rows are in one fold.
    freq_weights
        A column or expression that counts identical rows. The fit is that of the repeated rows.
    columns
        Names for expressions, as {"band": "cut(age, [25, 40])"}. Each stands wherever a column can.
    assist
        For a table whose response is missing on all but a random sample of rows: the columns that
        help to predict it, or True for all. The fit then estimates that of the whole table.
    where
        An expression; only the rows for which it is true are used.
    start
        An earlier fit, whose coefficients "auto" scans from in place of the pilot's.
    state
        A path or URL, which is read if it is there and then written. It keeps the sums and some
        rows of the files that have been read, so that the next fit reads only the new ones.
    functions
        Further functions that expressions may call, by name. Each takes NumPy arrays and must work
        row by row.
    max_passes
        After this many scans the fit is returned with `converged` false: by default 6, 20
        with absorbed factors, and 30 with random effects.
    max_terms
        A model with more terms is refused.
    csv
        What CSV files do not say for themselves.
    storage_options
        Passed to fsspec, for URLs.
    spark
        A Spark session, whose executors then read the files. A Spark DataFrame brings its own.
    snapshot
        The version of a Delta table, or the id of an Iceberg snapshot; by default the latest.
    **others
        None is taken. For another library's keyword, the error says what to write.

    Returns
    -------
    dask.delayed.Delayed
        Computes to a `Fit`.

    Examples
    --------
    >>> import dsub, numpy as np, pandas as pd
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    >>> table = pd.DataFrame({"x": x, "y": 1 + 2 * x + noise})
    >>> fit = dsub.fit("y ~ x", table).compute()
    >>> fit.params.round(1).to_dict()
    {'Intercept': 1.0, 'x': 2.0}
    """
    options = among("fit", locals()) | others
    if by_response(formula):
        reading = {"csv": csv, "storage_options": storage_options, "spark": spark}
        return fit_many(formula, data, snapshot=snapshot, **reading, **options)
    arguments = fit_arguments(formula, options)
    plan, table = plan_of(arguments), open_table(data, csv, storage_options, spark, snapshot)
    if state is not None:
        from dsub.api.stateful import fit_with_state

        return fit_with_state(arguments, plan, table, state, storage_options)
    if has_bar(formula) and (joinable := table.direct().joinable()) is not None:
        plan, table = plan_of(arguments.joining()), joinable
    return pipeline("fit", plan.specification, table, plan.begin, plan.reads)
