"""The chain of steps of `dsub.select`: its checked arguments go in, and a `Selection` comes out.

It scans for an overview, lets the method pick rows, fetches them, and checks their ids.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dsub.arrays import Ints
from dsub.assisted.precision import heavy_tails
from dsub.core.problem import Problem, Settings
from dsub.data.columns import decoded, in_order
from dsub.data.table import Request, Schema
from dsub.data.times import in_usual_zone
from dsub.engine.steps import Chain, Reads, Step, followed, jointly
from dsub.errors import DsubError, listing, plural
from dsub.formula.block import Block
from dsub.formula.factors.categoricals import with_ordered_levels
from dsub.formula.factors.levels import as_level
from dsub.formula.survey import Survey
from dsub.selection.designs.criteria import Criterion, information_of
from dsub.selection.draws.steering import steering_rows
from dsub.selection.guesses import Guess
from dsub.selection.labels.assisting import guide_of
from dsub.selection.labels.checks import label_warnings
from dsub.selection.labels.matching import spelling
from dsub.selection.labels.weighted import rows_of
from dsub.selection.passes.fetch import Occurrences, fetched
from dsub.selection.passes.layout import changed
from dsub.selection.passes.overview import OVERVIEW_SCANS, Overview, scan_overview, singularity
from dsub.selection.record import DESIGN_WARNING, SelectionRecord
from dsub.selection.result import Selection
from dsub.selection.selector import Choice, Picked, Selector

_BACKDROP_ROWS = 1000


def overview_at(
    settings: Settings, guess: Guess, survey: Survey, parts: int, size: int = 0, response: str = ""
) -> Chain[Overview]:
    """The first scan, with the rows weighted as at the guessed coefficients."""
    recipe = survey.recipe()
    if not (model := recipe.model).used:
        # Rows are counted and known again by a column, which labelling must not change.
        names = [name for name, kind in model.schema.kinds.items() if kind != "other"]
        first = sorted(names, key=lambda name: name.casefold() in response.casefold())[:1]
        recipe = replace(recipe, model=model.carrying(first))
    problem = Problem(recipe, settings, survey.counts, parts)
    return scan_overview(problem, guess.for_recipe if guess else None, size)


@dataclass(frozen=True)
class SelectArguments:
    """The arguments of `dsub.select`, already checked."""

    settings: Settings
    n: int
    method: str
    selector: Selector
    criterion: Criterion
    distance: str
    replace: bool
    response: str | None
    id: str | None
    pilot: SelectionRecord | None
    guess: Guess
    #: A pandas table's index, unless it counts from 0.
    index: Any
    warnings: tuple[str, ...]
    assist: bool | tuple[str, ...]

    def reads(self) -> Reads:
        """After the overview and the method's scans, one fetches rows and one checks ids."""
        return Reads(scans=OVERVIEW_SCANS + self.selector.scans + 1 + (self.id is not None))

    def begin(self, survey: Survey, parts: int) -> Chain[Selection]:
        # A column that the table lacks is refused before the scan.
        if self.id is not None:
            survey.model.schema.find(self.id)
        survey.model.listed(self.assist)
        if self.selector.is_design and not survey.model.factors:
            raise DsubError(
                f'method "{self.method}" chooses rows by their covariates, and the formula has '
                'none. For a mean or a prevalence, use method "active".'
            )
        size = self.n + (len(self.pilot.places) if self.pilot else 0)
        overview = overview_at(self.settings, self.guess, survey, parts, size, self.response or "")
        return followed(overview, partial(_after_overview, self))


def _after_overview(arguments: SelectArguments, overview: Overview) -> Chain[Selection]:
    pilot = arguments.pilot
    taken = None if pilot is None else pilot_rows(pilot, overview)
    free = overview.rows - (len(taken) if taken else 0)
    terms = len(overview.local.recipe.names)
    if arguments.n > free:
        others = [
            *overview.uniform.tally.losses(),
            *[f"{overview.rows - free:,} in the pilot"] * bool(taken),
        ]
        raise DsubError(
            f"n is {arguments.n:,}, but there are only {plural(free, 'row')} to choose from"
            f"{' (' + '; '.join(others) + ')' if others else ''}. Lower n= (--n)."
        )
    if arguments.n < terms and arguments.selector.is_design:
        raise DsubError(
            f"a design of {plural(arguments.n, 'row')} is singular for a model of {terms:,} terms."
            f"\nRaise n= (--n) to at least {terms:,}, or choose for a smaller model."
        )
    share = pilot.share if pilot else 0.0
    options = arguments.criterion, arguments.distance, arguments.replace
    choice = Choice(overview, arguments.n, arguments.settings.seed, taken, share, *options)
    if pilot is not None and arguments.selector.is_guided:
        choice = replace(choice, pilot=pilot)
        if pilot.labels and arguments.response is not None:
            model, settings = overview.local.recipe.model, arguments.settings
            guide = guide_of(pilot, arguments.response, settings, model, arguments.assist)
            choice = replace(choice, guide=guide)
    picking = arguments.selector.pick(choice)
    # A uniform sample takes no further scan. `_heavy_tails` warns of what it may miss.
    if isinstance(picking, Step) and not arguments.selector.is_design:
        picking = followed(jointly(picking, steering_rows(overview)), _with_steering)
    return followed(picking, partial(_after_picking, arguments, overview))


def _with_steering(results: list[Any]) -> Picked:
    picked: Picked = results[0]
    return replace(picked, steering=results[1])


def pilot_rows(pilot: SelectionRecord, overview: Overview) -> Block:
    """It checks that they were chosen from this table."""
    recipe = overview.local.recipe
    pilot.fingerprint.require_same(overview.layout.fingerprint, "the pilot was chosen")
    for name in set(recipe.model.request().columns) - set(pilot.table.column_names):
        raise changed("the pilot was chosen", f'it had no column "{name}"')
    rows = rows_of(recipe, pilot.table, pilot.places)
    rows, lacking = rows.complete(recipe.model.used, optional=recipe.model.optional)
    filters = (s.roles.get("where") for s in (pilot.specification, recipe.model.specification))
    if lacking or pilot.tally.used != overview.rows or len(set(filters)) > 1:
        raise DsubError(
            f"the pilot was chosen among {plural(pilot.tally.used, 'row')}, and this formula and "
            f"filter leave {overview.rows:,}, which may be others.\n"
            "Use the pilot's covariates and filter."
        )
    return Block(recipe, rows)


def _after_picking(
    arguments: SelectArguments, overview: Overview, picked: Picked
) -> Chain[Selection]:
    model = overview.local.recipe.model
    read, schema = model.carrying(()).request(), model.schema
    # A covariate is read as the model reads it, even if it is the id.
    labels = ({schema.find(arguments.id)} if arguments.id else set()) - set(read.columns)
    columns = tuple(name for name in schema.kinds if name not in schema.faults)
    carried = frozenset(columns) - {*read.columns, *labels}
    request = Request(
        schema, columns, read.labels | labels, exact=read.exact | labels, carried=carried
    )
    places = np.r_[arguments.pilot.places if arguments.pilot else [], picked.places].astype(int)
    then = partial(_after_fetching, arguments, overview, picked, places)
    return followed(fetched(request, overview.layout, places), then)


def _after_fetching(
    arguments: SelectArguments, overview: Overview, picked: Picked, places: Ints, as_read: pa.Table
) -> Chain[Selection]:
    recipe, selector, pilot = overview.local.recipe, arguments.selector, arguments.pilot
    schema = recipe.model.schema
    notes = sorted(overview.uniform.tally.notes)
    warnings = [*arguments.warnings, *[DESIGN_WARNING] * selector.is_design, *notes]
    warnings += label_warnings(pilot) if pilot else ()
    chosen = Block(recipe, rows_of(recipe, as_read, places))
    warnings += _singular_warning(selector, overview, chosen)
    if arguments.method == "uniform" and 2 * len(places) < overview.rows:
        warnings += _heavy_tails(overview, len(places))
    sample = overview.uniform.reservoir.thinned(np.array([_BACKDROP_ROWS])).rows()
    modelled = (name for name in sample.columns if name not in recipe.model.carried)
    backdrop = {recipe.model.sources[name]: decoded(sample.columns[name]) for name in modelled}
    new = len(picked.places)
    record = SelectionRecord(
        specification=recipe.model.specification,
        response=arguments.response,
        family=arguments.settings.family,
        method=arguments.method,
        criterion=selector.criterion and arguments.criterion,
        seed=arguments.settings.seed,
        id=arguments.id and schema.find(arguments.id),
        levels=recipe.levels,
        states=recipe.states,
        tally=overview.uniform.tally,
        fingerprint=overview.layout.fingerprint,
        table=with_ordered_levels(_typed(as_read, schema), recipe.model, recipe.levels),
        pilot_size=len(places) - new,
        places=places,
        index=None if arguments.index is None else _index(arguments.index.take(places)),
        probabilities=picked.probabilities,
        weights=picked.weights,
        repeats=picked.repeats,
        backdrop=_typed(pa.table(backdrop), schema),
        certificate=picked.certificate,
        assist=arguments.assist,
        waves=picked.waves,
        pilots=picked.pilots,
        steering={**(pilot.steering if pilot else {}), **picked.steering},
        warnings=tuple(warnings),
        labels={
            name: pa.concat_arrays([column, pa.nulls(new, column.type)])
            for name, column in (pilot.labels if pilot else {}).items()
        },
    )
    if record.id is None:
        return Selection(record)
    _require_ids(record, pilot)
    occurrences = Occurrences(recipe.model, record.id, as_read[record.id].combine_chunks())
    return Step(occurrences, partial(_after_counting, record))


def _singular_warning(selector: Selector, overview: Overview, chosen: Block) -> list[str]:
    """A random sample may be singular by bad luck. A design that is singular is an error."""
    if not (cause := singularity(chosen.recipe, information_of(overview.by_range().of(chosen)))):
        return []
    fault = f"the design of the {plural(len(chosen), 'chosen row')} is singular: {cause}."
    fix = 'Raise n= (--n), or use method "exchange".'
    if selector.is_design:
        raise DsubError(f"{fault}\n{fix}")
    return [f"{fault} A fit to these rows alone cannot estimate such terms. {fix}"]


def _heavy_tails(overview: Overview, rows: int) -> list[str]:
    recipe, spread = overview.local.recipe, overview.spread
    dense = slice(len(overview.sample().design.dense))
    furthest = np.maximum(spread.high - spread.mean, spread.mean - spread.low)
    furthest /= np.sqrt(np.diag(spread.scatter) / spread.weight) + 1e-300
    names = [recipe.names[place] for place in recipe.places[dense]]
    return heavy_tails(names, furthest[dense] * (np.diag(spread.scatter)[dense] > 0), rows)


def _index(index: Any) -> pa.Array:
    try:
        return decoded(pa.array(index if index.nlevels == 1 else index.map(str)))
    except (pa.ArrowException, TypeError):
        return pa.array(index.map(str))


def _typed(table: pa.Table, schema: Schema) -> pa.Table:
    """Labels that a text file writes as plain numbers become numbers; factors stay factors."""
    columns = {name: table[name].combine_chunks() for name in table.column_names}
    for name, column in columns.items():
        kind, is_string = schema.kinds[name], pa.types.is_string(column.type)
        if kind == "number" and is_string:
            values = [text and as_level(text, textual=True) for text in column.to_pylist()]
            if [value if value is None else str(value) for value in values] == column.to_pylist():
                has_text = any(isinstance(value, str) for value in values)
                columns[name] = column if has_text else pa.array(values)
        elif kind == "time":
            columns[name] = in_usual_zone(column)
        elif order := schema.orders.get(name):
            columns[name] = in_order(column, order)
        elif kind == "text" and not is_string:
            columns[name] = column.dictionary_encode()
    return pa.table(columns)


def _require_ids(record: SelectionRecord, pilot: SelectionRecord | None) -> None:
    texts = [spelling(value) for value in record.names.to_pylist()]
    if None in texts:
        raise DsubError(
            f'the id column "{record.id}" is empty in row {record.places[texts.index(None)] + 1:,}'
            ", which was chosen.\nGive every row an id, or leave out id= (--id)."
        )
    if pilot is not None and pilot.id == record.id:
        for before, now in zip(map(spelling, pilot.names.to_pylist()), texts, strict=False):
            if before != now:
                raise changed("the pilot was chosen", f'the row with id "{before}" now has "{now}"')


def _after_counting(record: SelectionRecord, counts: Counter[object]) -> Selection:
    if shared := [f'"{value}" ({count:,} rows)' for value, count in counts.items() if count > 1]:
        raise DsubError(
            f'the id column "{record.id}" has duplicates, so a label could belong to several rows: '
            f"{listing(shared, 4)}.\nName a column of unique values, or leave out id= (--id)."
        )
    return Selection(record)
