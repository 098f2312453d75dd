"""`dsub.sample_size`: a model and a precision go in, and a lazy `SampleSize` comes out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from dask.delayed import Delayed

from dsub.api.arguments import settings_of, specify
from dsub.api.methods import method_named, methods_of, selector_named
from dsub.api.selecting import pilot_guess, sides
from dsub.core.pipeline import pipeline
from dsub.core.problem import Method
from dsub.data.options import Csv
from dsub.data.sources import open_table
from dsub.engine.steps import Reads
from dsub.errors import DsubError, listing
from dsub.families.base import Family
from dsub.families.glm import Glm, needs_coefficients
from dsub.families.kinds import Dispersed
from dsub.formula.expressions.functions import Functions
from dsub.formula.model import Specification
from dsub.model_options import among, checked, options_of
from dsub.results.fit import Fit
from dsub.samplers.program import Sampler
from dsub.samplers.smallest_size import Goal, begin_sizing
from dsub.selection.budget import Budget
from dsub.selection.guesses import GivenGuess, Guess
from dsub.selection.passes.overview import OVERVIEW_SCANS
from dsub.selection.result import Selection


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
    pilot: Any = None,
    coefficients: Any = None,
    dispersion: float | None = None,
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

    Give `mse` or `error`. The arguments that are not described here are those of `dsub.fit`.

    With `coefficients`, `dispersion` or a selection as the `pilot`, the table needs no response,
    and `n` is the number of labels for `dsub.select`. The default method is then "active".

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
    pilot
        A size; or a labelled `Selection` from this table, whose rows `n` does not count.
    coefficients
        A guess, as for `dsub.select`.
    dispersion
        A guess of it, for a family that has one. For least squares it is the residuals' variance.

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
    is_guessed = coefficients is not None or dispersion is not None or isinstance(pilot, Selection)
    if is_guessed or method in ("active", "osumc"):
        specification, budget = _budget(formula, goal, options)
        table = open_table(data, csv, storage_options, spark, snapshot)
        reads = Reads(scans=OVERVIEW_SCANS)
        return pipeline("sample-size", specification, table, budget.begin, reads, all_columns=True)
    chosen, pilot = method_named(method), options_of("fit")["pilot"].checked(pilot)
    if not isinstance(chosen, Sampler):
        sized = methods_of("sample_size")
        raise DsubError(
            f'method "{chosen.name}" has no formula for its size. These have: {listing(sized, 20)}.'
        )
    settings = replace(settings_of("sample_size", options), pilot=pilot)
    specification = specify("sample_size", formula, options, settings.family, chosen.roles())
    table = open_table(data, csv, storage_options, spark, snapshot)
    begin = partial(begin_sizing, chosen, goal, settings)
    return pipeline("sample-size", specification, table, begin, Reads(scans=1))


def _budget(formula: str, goal: Goal, options: Mapping[str, Any]) -> tuple[Specification, Budget]:
    """The model without its response, and the search for the number of labels."""
    method = "active" if options["method"] == "elw" else options["method"]
    random = [name for name in methods_of("sample_size") if name in methods_of("select")]
    if method not in random:
        raise DsubError(f"without responses, method must be one of {listing(random)}.")
    settings, pilot = settings_of("sample_size", options), options["pilot"]
    for name in filter(options.get, ("weights", "freq_weights", "trials", "ridge")):
        raise DsubError(f"a fit to labels takes no {name}=, so nor does its size. Leave it out.")
    if not isinstance(family := settings.family, Glm):
        raise DsubError(
            f'family "{family.name}" states no variance, so its size needs responses. '
            "Label some rows, and ask their fit for labels_needed()."
        )
    if pilot is not None and not isinstance(pilot, Selection):
        raise DsubError(f"without responses, pilot must be a labelled selection, not {pilot!r}.")
    record, selector = None if pilot is None else pilot._record, selector_named(method)
    specification = specify("sample_size", formula, options)
    response, specification = sides(specification, record.id if record else None, record)
    coefficients, dispersion = options["coefficients"], options["dispersion"]
    guess: Guess = None
    if pilot is not None:
        guess = pilot_guess(pilot, response, settings, None, None, cautious=False)
    elif dispersion is None and isinstance(coefficients, Fit):
        dispersion = coefficients.dispersion
    elif dispersion is None and isinstance(family, Dispersed):
        raise DsubError(
            f'family "{family.name}" needs a guess of how far the responses scatter. Give '
            "dispersion= (--dispersion), or a labelled selection as pilot= (--pilot)."
        )
    else:
        dispersion = dispersion or 1.0
    if coefficients is not None:
        guess = GivenGuess.of(coefficients)
    if guess is None and needs_coefficients(family):
        raise DsubError(
            f'under family "{family.name}" the precision depends on the coefficients. Guess them '
            "with coefficients= (--coefficients), or give a labelled selection as pilot= (--pilot)."
        )
    guess = guess if needs_coefficients(family) else None
    budget = Budget(goal, settings, method, selector, guess, dispersion, record, response)
    return specification, budget
