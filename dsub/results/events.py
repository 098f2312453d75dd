"""Event studies: a `Record` goes in, and each period's effect comes out as a mix of coefficients.

Under `i(...)` a period has one coefficient. Under `sunab(...)` it has one for each cohort, and its
effect is their average, weighted by the cohorts' rows in that period.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.errors import DsubError, listing
from dsub.formula.factors.indicators import Indicator, Indicators
from dsub.results.record import Record


class Study(NamedTuple):
    #: What the periods are.
    label: str
    periods: list[Any]
    #: (periods, terms) all 0 for a reference, and NaN for a period that has no estimate.
    matrix: Floats


class _Term(NamedTuple):
    text: str
    indicators: Indicators
    #: By their places among the coefficients.
    columns: dict[int, Indicator]


def _terms(record: Record) -> Iterator[_Term]:
    """The products of indicators that have one column a level."""
    recipe, first = record.recipe, 0
    for product in recipe.products if record.names == recipe.names else ():
        width = int(np.prod([len(piece.names) for piece in product]))
        for piece in product:
            coding = recipe.model.factors[piece.text].coding
            if coding and coding.indicators and len(piece.names) == width:
                columns = coding.indicators.columns(piece.text, recipe.levels[piece.text])[-width:]
                yield _Term(piece.text, coding.indicators, dict(enumerate(columns, first)))
        first += width


def has_study(record: Record) -> bool:
    """Whether one term alone has a reference period."""
    return sum(bool(term.indicators.references) for term in _terms(record)) == 1


def study(record: Record, text: str | None) -> Study:
    terms = list(_terms(record))
    if text is None:
        chosen = [term for term in terms if term.indicators.references] or terms
    else:
        wanted = "".join(text.split())
        chosen = [x for x in terms if wanted in ("".join(x.text.split()), x.indicators.name)]
    if len(chosen) != 1:
        known = listing(f'"{term.text}"' for term in terms)
        raise DsubError(
            f"name one of the fit's event studies: {known}."
            if terms
            else 'the fit has no event study. Write a term such as "i(year, treated, ref=2007)" or '
            '"sunab(cohort, year)".'
        )
    text, indicators, columns = term = chosen[0]
    if indicators.by_cohort:
        rows = {x: np.zeros(len(record.names)) for x in indicators.references} | _by_period(
            record, term
        )
        periods = sorted(rows)
        return Study("periods since treatment", periods, np.array([rows[x] for x in periods]))
    levels, same = record.recipe.levels[text], np.eye(len(record.names))
    same[~record.estimable] = np.nan
    references = (
        map(levels.place, indicators.references)
        if indicators.references
        else [0] * indicators.add_up_to_one
    )
    rows = dict.fromkeys(references, np.zeros(len(same))) | {
        x.place: same[k] for k, x in columns.items()
    }
    return Study(
        indicators.name,
        [levels[k] for k in sorted(rows)],
        np.array([rows[k] for k in sorted(rows)]),
    )


def _cells(record: Record, term: _Term) -> dict[int, Indicator]:
    """Those that have rows."""
    sums = record.term_sums
    assert sums is not None
    return {
        k: x for k, x in term.columns.items() if sums[k] > 1e-10 * sums[list(term.columns)].max()
    }


def _unanchored(record: Record, term: _Term) -> list[Any]:
    """The cohorts with a cell that is not estimable, from which their others are then measured."""
    return sorted(
        {x.cohort or 0 for k, x in _cells(record, term).items() if not record.estimable[k]}
    )


def _average(record: Record, places: list[int]) -> Floats:
    assert record.term_sums is not None
    row = np.zeros(len(record.names))
    row[places] = record.term_sums[places]
    return row / row.sum() if places else np.nan * row


def _averaged(record: Record, term: _Term) -> dict[int, Indicator]:
    left_out = _unanchored(record, term)
    return {k: x for k, x in _cells(record, term).items() if x.cohort not in left_out}


def _by_period(record: Record, term: _Term) -> dict[Any, Floats]:
    cells = _averaged(record, term)
    periods = sorted({cell.period for cell in cells.values()})
    return {p: _average(record, [k for k, x in cells.items() if x.period == p]) for p in periods}


def _by_cohort(record: Record) -> _Term | None:
    terms = (
        [x for x in _terms(record) if x.indicators.by_cohort]
        if record.term_sums is not None
        else []
    )
    return terms[0] if terms else None


def averages(record: Record) -> dict[str, Floats]:
    """For `sunab`: each period's effect, and "ATT" for all the treated rows, by their names."""
    if (term := _by_cohort(record)) is None:
        return {}
    treated = [k for k, cell in _averaged(record, term).items() if cell.period >= 0]
    named = {f"{term.indicators.name}::{p}": row for p, row in _by_period(record, term).items()}
    return named | {"ATT": _average(record, treated)}


def is_cell(record: Record) -> Bools:
    term = _by_cohort(record)
    return np.isin(np.arange(len(record.names)), list(term.columns) if term else [])


def with_term_sums(record: Record, sums: Floats) -> Record:
    """The record with what gives the cohorts' shares, and a warning of cohorts that have none."""
    record = replace(record, term_sums=sums)
    if (term := _by_cohort(record)) is None or not (cohorts := _unanchored(record, term)):
        return record
    # Without a reference a cohort's cells can move only together, and no other cohort's can.
    moves: dict[Any, list[float]] = {}
    for place, cell in _cells(record, term).items():
        moves.setdefault(cell.cohort, []).append(record.undetermined[0, place])
    are_apart = (
        np.ptp(x) > 1e-6 * np.abs(x).max() if k in cohorts else np.any(x) for k, x in moves.items()
    )
    if any(are_apart) or len(cohorts) == len(moves):
        raise DsubError(
            f'"{term.text}" is not identified, since some periods have no untreated units to '
            "compare with.\nLeave those periods out with where= (--where). If all units are "
            "treated in the end, leave out the periods from the last cohort's treatment on. "
            "Nor can units have trends of their own, unless ref= names two periods."
        )
    warning = (
        f"the event study leaves out the cohorts {listing(cohorts)}, whose effects cannot be "
        "measured from the reference period, as when they are treated from the start."
    )
    return replace(record, warnings=(*record.warnings, warning))
