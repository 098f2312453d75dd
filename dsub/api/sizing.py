"""`dsub.sample_size`: a model and a precision go in, and a lazy `SampleSize` comes out."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

from dask.delayed import Delayed

from dsub.api.arguments import settings_of, specify
from dsub.api.methods import method_named, methods_of
from dsub.core.pipeline import pipeline
from dsub.core.problem import Method
from dsub.data.options import Csv
from dsub.data.sources import open_table
from dsub.engine.steps import Reads
from dsub.errors import DsubError, listing
from dsub.families.base import Family
from dsub.formula.expressions.functions import Functions
from dsub.model_options import among, checked
from dsub.samplers.program import Sampler
from dsub.samplers.smallest_size import Goal, begin_sizing


def sample_size(
    formula: str,
    data: Any,
    *,
    mse: float | None = None,
    error: float | None = None,
    confidence: float = 0.95,
    about: Literal["population", "table"] = "population",
    family: str | Family = "gaussian",
    method: str | Method = "elw",
    pilot: int | None = None,
    seed: int = 0,
    offset: str | None = None,
    exposure: str | None = None,
    weights: str | None = None,
    link: str | None = None,
    trials: str | None = None,
    where: str | None = None,
    freq_weights: str | None = None,
    ridge: float = 0.0,
    columns: Mapping[str, str] | None = None,
    functions: Functions | None = None,
    max_terms: int = 2_000,
    csv: Csv | None = None,
    storage_options: Mapping[str, Any] | None = None,
    spark: Any = None,
    snapshot: int | str | Mapping[str, str] | None = None,
) -> Delayed:
    """Plan one pass that finds the smallest `n` for a precision. It computes to a `SampleSize`.

    Give `mse` or `error`. The arguments from `family` on are those of `dsub.fit`.

    Parameters
    ----------
    mse
        The mean of the squared errors' sum over the coefficients (M1).
    error
        The Euclidean distance that the coefficients must stay within (M2).
    confidence
        The probability with which they must.
    about
        What errors are measured from: the population value, or the table's full-data fit.

    Returns
    -------
    dask.delayed.Delayed
        Computes to a `SampleSize`.

    Examples
    --------
    >>> import dsub, numpy as np, pandas as pd
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    >>> table = pd.DataFrame({"x": x, "y": 1 + 2 * x + noise})
    >>> size = dsub.sample_size("y ~ x", table, mse=0.001, method="uniform").compute()
    >>> 1_500 < size.n < 2_500
    True
    """
    options = checked("sample_size", among("sample_size", locals()))
    if (mse is None) == (error is None):
        raise DsubError(
            "give one target: mse= (--mse) for a mean squared error, or error= (--error) for a "
            "bound on the error at a confidence level."
        )
    goal = Goal(
        options["mse"], options["error"], options["confidence"], population=about == "population"
    )
    chosen = method_named(method)
    if not isinstance(chosen, Sampler):
        sized = methods_of("sample_size")
        raise DsubError(
            f'method "{chosen.name}" has no formula for its size. These have: {listing(sized, 20)}.'
        )
    settings = settings_of("sample_size", options)
    specification = specify("sample_size", formula, options, settings.family, chosen.roles())
    table = open_table(data, csv, storage_options, spark, snapshot)
    begin = partial(begin_sizing, chosen, goal, settings)
    return pipeline("sample-size", specification, table, begin, Reads(scans=1))
