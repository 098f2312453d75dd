"""`dsub.select` and `dsub.efficiency`.

A model and a table without responses go in. Out comes, lazily, a `Selection` or an efficiency.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from dsub.api.arguments import ignored, settings_of, specify
from dsub.api.methods import selector_named
from dsub.core.pipeline import pipeline
from dsub.core.problem import Settings
from dsub.data.options import Csv
from dsub.data.sources import is_a, open_table
from dsub.engine.steps import Chain, Reads, followed
from dsub.errors import DsubError, listing, plural
from dsub.families.base import Family
from dsub.families.glm import Glm, needs_coefficients
from dsub.formula.block import Block
from dsub.formula.expressions.functions import Functions
from dsub.formula.model import Specification
from dsub.formula.survey import Survey
from dsub.linalg.matrix import independent_columns
from dsub.model_options import among, checked
from dsub.selection.choosing import SelectArguments, overview_at
from dsub.selection.designs.criteria import Criterion, Merit
from dsub.selection.designs.region import Region
from dsub.selection.guesses import GivenGuess, Guess, PilotGuess
from dsub.selection.labels.checks import require_usable_labels
from dsub.selection.labels.labelled_fit import columns_in, without_filter
from dsub.selection.labels.matching import Source
from dsub.selection.passes.overview import OVERVIEW_SCANS, Overview
from dsub.selection.result import Selection

_NO_GUESS_WARNING = (
    'family "{}" makes the best rows depend on the coefficients, and these were chosen as if all '
    "were 0. To do better, give a labelled pilot= (--pilot) or coefficients= (--coefficients)."
)


def select(
    formula: str,
    data: Any,
    *,
    n: int,
    method: str = "exchange",
    criterion: Criterion | None = None,
    family: str | Family = "gaussian",
    id: str | None = None,
    pilot: Any = None,
    coefficients: Any = None,
    distance: Literal["euclidean", "mahalanobis"] = "euclidean",
    replace: bool = False,
    assist: bool | str | Sequence[str] | None = None,
    seed: int = 0,
    offset: str | None = None,
    exposure: str | None = None,
    where: str | None = None,
    functions: Functions | None = None,
    max_terms: int = 2_000,
    csv: Csv | None = None,
    storage_options: Mapping[str, Any] | None = None,
    spark: Any = None,
    snapshot: int | str | Mapping[str, str] | None = None,
) -> Delayed:
    """Plan a choice of rows to measure. `.compute()` reads the table and returns a `Selection`.

    Parameters
    ----------
    formula
        The model to be fitted, such as "~ age + C(region)". It may name the response, which the
        table need not have, and which plays no part in the choice. "y ~ 1" is for a mean or a
        prevalence, and its default method is "active".
    data
        As for `dsub.fit`, and so are the arguments that are not described here.
    n
        How many rows to measure, beside any of a pilot.
    method
        The designs "exchange", "odb" and "iboss" trust the model. The random samples "active",
        "osumc", "leverage" and "uniform" do not. Take "active" unless you know the model's form.
    criterion
        "D", the default of "exchange" and "odb", or "A", the default of "osumc".
    family
        Any generalised linear family. For most, the best rows depend on the coefficients, so give
        `pilot` or `coefficients`.
    id
        The column that names each row on a sheet.
    pilot
        A `Selection` from this table that has its labels: its rows are not chosen again, and they
        join the fit. Or any table of labelled rows, which only guide the choice.
    coefficients
        A guess: a `Fit`, numbers by term, or a number for each term.
    distance
        For "odb": "euclidean" or "mahalanobis".
    replace
        For the random samples: make `n` draws with replacement, as the papers do. A row that is
        drawn twice is listed once.
    assist
        The columns that help to predict a label: True for all, which is the default of "active", or
        a list. They guide an active draw, and assist the selection's fit when that is given `data`.

    Returns
    -------
    dask.delayed.Delayed
        Computes to a `Selection`.

    Examples
    --------
    A straight line is best measured at its ends.

    >>> import dsub, pandas as pd
    >>> table = pd.DataFrame({"dose": range(101)})
    >>> picked = dsub.select("~ dose", table, n=4).compute()
    >>> sorted(picked.rows["dose"])
    [0, 1, 99, 100]
    """
    options, selector = checked("select", among("select", locals())), selector_named(method)
    pilot_record = pilot._record if isinstance(pilot, Selection) else None
    id = id or (pilot_record.id if pilot_record else None)
    response, specification = sides(specify("select", formula, options), id, pilot_record)
    if method == "exchange" and specification.formula == "~ 1":  # no design is better than another
        method, selector = "active", selector_named("active")
    unused = {
        "criterion": criterion is not None and selector.criterion is None,
        "distance": distance != "euclidean" and method != "odb",
        "coefficients": coefficients is not None and not selector.is_local,
    }
    assist = selector.is_guided if options["assist"] is None else options["assist"]
    if assist and selector.is_design:
        raise DsubError(
            f'method "{method}" is a design, which nothing can assist. Choose with method "active".'
        )
    if replace and (selector.is_design or selector.is_guided):
        raise DsubError(f'method "{method}" chooses distinct rows. Leave out replace= (--replace).')
    settings = settings_of("select", options)

    guess: Guess = None
    warnings = list(ignored(method, unused))
    # An active draw for a loss that is no GLM is that for least squares.
    is_glm = isinstance(settings.family, Glm) or not selector.is_guided
    if selector.is_local and is_glm and needs_coefficients(settings.family):
        if coefficients is not None:
            guess = GivenGuess.of(coefficients)
        elif pilot is not None and not (selector.is_guided and _cannot_guide(pilot_record)):
            guess = pilot_guess(pilot, response, settings, csv, storage_options, selector.is_guided)
        elif method != "leverage":
            guess = GivenGuess((), ())
            warnings += [_NO_GUESS_WARNING.format(settings.family.name)] * (not selector.is_guided)
    table = open_table(data, csv, storage_options, spark, snapshot)
    if id is not None and (schema := table.peek()) is not None:
        schema.find(id)
    is_named = isinstance(data, pd.DataFrame) and not data.index.equals(pd.RangeIndex(len(data)))
    arguments = SelectArguments(
        settings=settings,
        n=options["n"],
        method=method,
        selector=selector,
        criterion=criterion or selector.criterion or "D",
        distance=distance,
        replace=bool(replace),
        response=response,
        id=id,
        pilot=pilot_record,
        guess=guess,
        index=data.index if is_named else None,
        warnings=tuple(warnings),
        assist=assist,
    )
    return pipeline(
        "select", specification, table, arguments.begin, arguments.reads(), all_columns=True
    )


def _cannot_guide(pilot: Any) -> bool:
    """Whether it is a selection whose labels, if any, are all the same."""
    return pilot is not None and all(len(x.drop_null().unique()) < 2 for x in pilot.labels.values())


def sides(
    specification: Specification, id: str | None = None, pilot: Any = None
) -> tuple[str | None, Specification]:
    """The formula's response, and the rest, in which "." takes in neither it nor the id."""
    from formulaic.parser.algos.tokenize import tokenize

    specification.surveys()
    text = specification.formula
    tokens = list(tokenize(text))
    tildes = [t for t in tokens if t.kind is t.Kind.OPERATOR and "~" in t.token]
    start = text.index("~", tildes[0].source_start) + 1 if tildes else 0
    response = text[: max(start - 1, 0)].strip() or (pilot.response if pilot else None)
    named = replace(specification, formula=f"{response} ~ 1")
    excluded = [*(columns_in(named, ())[0] if response else ()), *([id] if id else ())]
    for dot in reversed([t.source_start or 0 for t in tokens if t.token == "." and excluded]):
        rest = " - ".join([".", *(f"`{name}`" for name in excluded)])
        text = f"{text[:dot]}({rest}){text[dot + 1 :]}"
    return response, replace(specification, formula=f"~ {text[start:].strip()}")


def pilot_guess(
    pilot: Any,
    response: str | None,
    settings: Settings,
    csv: Csv | None,
    storage_options: Mapping[str, Any] | None,
    cautious: bool,
) -> PilotGuess:
    if isinstance(pilot, int | np.integer | Delayed) or is_a(pilot, "dask.dataframe", "DataFrame"):
        raise DsubError(
            f"pilot must be labelled rows, not {type(pilot).__name__}. Choose them with method "
            '"uniform", compute that, and pass the selection\'s .label(...).'
        )
    if isinstance(pilot, Selection):
        if not pilot._record.labels:
            raise DsubError("the pilot has no labels yet. Give it some with .label() (--labels).")
        require_usable_labels(pilot._record, response or "", settings.family)
        pilot = pilot._record.labelled()
    if response is None:
        raise DsubError('a pilot needs a response. Name it in the formula, as in "y ~ x".')
    open_table(pilot, csv, storage_options)
    return PilotGuess(pilot, csv, storage_options, response, settings, cautious)


def labelled_pilot(pilot: Selection, sheets: Sequence[str], formula: str) -> Selection:
    """The pilot with the labels on any sheets. If it names no response, the formula does."""
    response = None if pilot._record.response else formula.partition("~")[0].strip() or "label"
    return pilot.label(list(sheets), response) if sheets else pilot


def efficiency(
    formula: str,
    data: Any,
    rows: Any = None,
    *,
    criterion: Criterion = "D",
    family: str | Family = "gaussian",
    coefficients: Any = None,
    offset: str | None = None,
    exposure: str | None = None,
    where: str | None = None,
    functions: Functions | None = None,
    max_terms: int = 2_000,
    csv: Csv | None = None,
    storage_options: Mapping[str, Any] | None = None,
    spark: Any = None,
    snapshot: int | str | Mapping[str, str] | None = None,
) -> Delayed:
    """Plan to measure how informative a row of `rows`, or of the whole table, is on average.

    `.compute()` returns a number from 0 to 1, where 1 is the best design on the box that the
    table's covariates span, each scaled to −1…1. Singular rows give 0. `rows` is a `Selection`
    or any table. The other arguments are those of `dsub.select`.

    Examples
    --------
    >>> import dsub, pandas as pd
    >>> table = pd.DataFrame({"dose": range(101)})
    >>> round(dsub.efficiency("~ dose", table).compute(), 2)
    0.58
    >>> round(dsub.efficiency("~ dose", table, table.iloc[[0, 100]]).compute(), 2)
    1.0
    """
    options = checked("efficiency", among("efficiency", locals()))
    settings, guess = settings_of("efficiency", options), None
    if needs_coefficients(settings.family):
        guess = GivenGuess((), ()) if coefficients is None else GivenGuess.of(coefficients)
    specification = sides(specify("efficiency", formula, options))[1]
    if isinstance(rows, Selection):
        rows = rows._record.table
    elif rows is not None:
        open_table(rows, csv)
    begin = partial(_assess, settings, guess, partial(_efficiency, criterion, rows, csv))
    table = open_table(data, csv, storage_options, spark, snapshot)
    return pipeline("efficiency", specification, table, begin, Reads(scans=OVERVIEW_SCANS))


def _assess(
    settings: Settings, guess: Guess, then: Callable[[Overview], float], survey: Survey, parts: int
) -> Chain[float]:
    return followed(overview_at(settings, guess, survey, parts), then)


def _efficiency(criterion: Criterion, rows: Any, csv: Csv | None, overview: Overview) -> float:
    region = Region.of(overview)
    points = region.scaled()
    information = overview.information(points)
    if rows is not None:
        recipe, source = overview.local.recipe, Source.of(rows, csv)
        model = replace(recipe.model, roles=without_filter(recipe.model.roles))
        recipe = replace(recipe, model=model.matched(source.schema))
        request, information, count = recipe.model.request(), 0 * information, 0
        for batch in source.batches(request):
            block = Block.of(batch, recipe)
            if block.tally.missing:
                raise DsubError(
                    f"{plural(block.tally.missing, 'row')} of the sample lack a value of "
                    f"{listing(block.tally.missing_in)}. Leave them out."
                )
            information += sum(chunk @ chunk.T for _, chunk in points.chunks(block))
            count += len(block)
        if not independent_columns(information).all():
            return 0.0
        information /= count
    best = region.reduced(points).optimum(points, criterion)
    return min(Merit.of(information, criterion).value / best.value, 1.0)
