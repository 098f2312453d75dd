"""`dsub.compare`: a model, methods and sizes go in, and a lazy `Comparison` comes out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from dask.delayed import Delayed

from dsub.api.arguments import settings_of, specify
from dsub.api.methods import method_named
from dsub.core.pipeline import pipeline
from dsub.core.problem import Method
from dsub.data.options import Csv
from dsub.data.sources import open_table
from dsub.errors import DsubError
from dsub.families.base import Family
from dsub.formula.expressions.functions import Functions
from dsub.model_options import among, checked
from dsub.samplers.trials import Comparing

Methods = str | Method | Iterable[str | Method] | Mapping[str, str | Method]


def compare(
    formula: str,
    data: Any,
    *,
    methods: Methods = ("uniform", "opt-a", "mvrs-o", "elw", "mvrs-elw"),
    n: int | Iterable[int] = (500, 1_000, 2_000),
    repeats: int = 50,
    family: str | Family = "gaussian",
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
    """Plan a trial of several methods against the full-data fit. It computes to a `Comparison`.

    The arguments from `family` on are those of `dsub.fit`.

    Parameters
    ----------
    methods
        Names or method objects; or a mapping to them from labels of your own.
    n
        How many rows each method fits. A pilot that is fitted counts, unless `pilot` is given.
    repeats
        How many fits for each method and size, with the seeds from `seed` on.

    Returns
    -------
    dask.delayed.Delayed
        Computes to a `Comparison`.

    Examples
    --------
    >>> import dsub, numpy as np, pandas as pd
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    >>> table = pd.DataFrame({"x": x, "y": 1 + 2 * x + noise})
    >>> trial = dsub.compare("y ~ x", table, methods=["uniform", "opt-a"], n=500, repeats=2)
    >>> comparison = trial.compute()
    >>> comparison.table["method"].tolist()
    ['uniform', 'opt-a']
    """
    options = checked("compare", among("compare", locals()))
    chosen, settings = _labelled(options["methods"]), settings_of("compare", options)
    texts = dict.fromkeys(text for method in chosen.values() for text in method.roles().values())
    roles = {f"auxiliary {number + 1}": text for number, text in enumerate(texts)}
    specification = specify("compare", formula, options, settings.family, roles)
    table = open_table(data, csv, storage_options, spark, snapshot)
    comparing = Comparing(chosen, options["n"], options["repeats"], settings)
    return pipeline("compare", specification, table, comparing.begin, comparing.reads())


def _labelled(methods: Iterable[str | Method]) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        chosen = {str(label): method_named(method) for label, method in methods.items()}
    else:
        chosen = {}
        for method in map(method_named, methods):
            if chosen.setdefault(method.name, method) != method:
                raise DsubError(
                    f'two of the methods are called "{method.name}". Give each a label, as in '
                    'methods={"few": Mvrs(strata=5), "many": Mvrs(strata=50)}.'
                )
    if not chosen:
        raise DsubError('methods is empty. Name at least one, as in methods=["uniform", "elw"].')
    return chosen
