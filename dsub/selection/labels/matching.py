"""Taking responses back: from a sheet or a frame, in any order, to the rows they belong to."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dsub.arrays import Bools, Ints
from dsub.data.columns import decoded, kind_of, normalise
from dsub.data.options import Csv
from dsub.data.sources import is_a, open_table
from dsub.data.table import Batch, Request, Schema, Table
from dsub.errors import DsubError, listing, plural, suggest
from dsub.formula.expressions.evaluate import as_floats
from dsub.formula.factors.levels import as_level
from dsub.formula.model import on_one_sheet
from dsub.selection.labels.checks import changes
from dsub.selection.labels.sheets import unescaped
from dsub.selection.passes.fetch import joined
from dsub.selection.record import PLACE, SelectionRecord


@dataclass(frozen=True)
class Source:
    """A small table, read here and now."""

    data: Any
    table: Table
    schema: Schema

    @classmethod
    def of(
        cls, data: Any, csv: Csv | None = None, storage_options: Any = None, having: str = ""
    ) -> Source:
        """Of a workbook's sheets, it is the one `having` that column."""
        data = data.compute() if is_a(data, "dask.dataframe", "DataFrame") else data
        table = open_table(data, csv, storage_options)
        if (schema := table.describer()()).sheets:
            schema = on_one_sheet(schema, lambda sheet: (sheet.find(having), sheet))[1]
        return cls(data, table, schema)

    def find(self, name: str) -> str | None:
        """The column's name as this table spells it, if it has the column."""
        for spelling in (name, f"'{name}"):
            try:
                return self.schema.find(spelling)
            except DsubError:
                continue
        return None

    def batches(self, request: Request) -> Iterator[Batch]:
        return (batch for part in self.table.parts() for batch in part.read(request))

    def column(self, name: str, *, as_text: bool = False) -> pa.Array:
        spelt = self.find(name) or name
        labels = frozenset([spelt] * as_text)
        batches = self.batches(Request(self.schema, (spelt,), labels, exact=labels))
        pieces = [pa.table({name: decoded(batch.columns[spelt])}) for batch in batches]
        return joined(pieces)[name].combine_chunks() if pieces else pa.nulls(0)


def with_labels(
    record: SelectionRecord,
    data: Any,
    csv: Csv | None,
    responses: Sequence[str],
    covariates: Sequence[str],
) -> SelectionRecord:
    """The record with the `responses` from `data`, and those `covariates` that it lacks."""
    source, names = Source.of(data, csv, having="".join(responses[:1])), record.table.column_names
    spellings = {name.casefold(): name for name in names}
    covariates = [n if n in names else spellings.get(n.casefold(), n) for n in covariates]
    known = {*record.table.column_names, *record.labels}
    wanted = [name for name in responses if source.find(name)]
    for name in [*(responses[:1] if not wanted else ()), *responses, *covariates]:
        if not source.find(name) and (name not in known or not wanted):
            raise DsubError(
                f'the labels have no column "{name}".{suggest(name, source.schema.kinds)}\n'
                f"Their columns are {listing(source.schema.kinds, 20)}."
            )
    wanted += [n for n in covariates if n not in record.table.column_names and source.find(n)]
    fixed = [name for name in covariates if name not in wanted]
    matched = _matched_rows(record, source, csv, wanted, fixed)
    _require_unaltered(record, source, matched, wanted, fixed)
    given = {name: source.column(name) for name in wanted}
    labels = {name: _gathered(record, name, column, matched) for name, column in given.items()}
    blank = {name: _blank_rows(column, matched) for name, column in given.items()}
    warnings = dict.fromkeys([*record.warnings, *changes(record, labels, blank)])
    return replace(record, labels={**record.labels, **labels}, warnings=tuple(warnings))


def _blank_rows(given: pa.Array, matched: Ints) -> list[int]:
    """The chosen rows that are on the sheet, but have no label there."""
    is_filled = np.array([spelling(value) is not None for value in given.to_pylist()], bool)
    return list(map(int, np.setdiff1d(matched, matched[is_filled])))


def _matched_rows(
    record: SelectionRecord, source: Source, csv: Csv | None, wanted: list[str], fixed: list[str]
) -> Ints:
    """For each row of the labels, its place among the chosen rows."""
    name = record.id or PLACE
    if record.has_long_ids and source.find(PLACE):
        return _by_name(pa.array(record.places), source.column(PLACE, as_text=True), PLACE)
    if source.find(name):
        # An id may be "NA", so no text counts as missing.
        if source.schema.textual:
            source = Source.of(
                source.data, replace(csv or Csv(), missing=[]), having="".join(wanted[:1])
            )
        return _by_name(record.names, source.column(name, as_text=True), name)
    shared = [
        field.name
        for field in record.table.schema
        if field.name not in wanted
        and source.find(field.name)
        and kind_of(field.type) in ("number", "text", "boolean")
    ]
    if record.id is None and shared:
        ours = _contents([record.table[name].combine_chunks() for name in shared])
        # Rows that are equal in all that the model reads may swap their labels without harm.
        if len(set(ours)) == len(ours) or {*fixed, *record.backdrop.column_names} <= {*shared}:
            texts = [kind_of(record.table[name].type) == "text" for name in shared]
            theirs = [source.column(n, as_text=t) for n, t in zip(shared, texts, strict=True)]
            return _by_content(record, ours, _contents(theirs), shared)
    if record.id is None and isinstance(source.data, pd.DataFrame):
        index = pa.array(record.places) if record.index is None else record.index
        if len(index.unique()) == len(index):
            return _by_name(index, pa.array(source.data.index.map(str), pa.string()), "index")
    raise DsubError(
        f'the labels have no column "{name}", which says whose they are.\n'
        "Keep that column of the sheet, or every column of the selection's rows."
    )


def spelling(value: Any) -> str | None:
    """An id as a sheet shows it; None for one that is missing."""
    if value is None or value != value:
        return None
    whole = isinstance(value, float) and value.is_integer()
    return str(int(value) if whole else as_level(value)).strip() or None


def _loosely(text: str) -> Hashable:
    """What is left of an id after a spreadsheet has taken it for a number."""
    text = unescaped(text)
    try:
        return number if (number := Decimal(text)).is_finite() else text
    except InvalidOperation:
        return text


def _by_name(ours: pa.Array, theirs: pa.Array, column: str) -> Ints:
    exact = {spelling(value) or "": place for place, value in enumerate(ours.to_pylist())}
    alike = Counter(map(_loosely, exact))
    loose = {_loosely(text): place for text, place in exact.items() if alike[_loosely(text)] == 1}
    texts = [spelling(value) or "" for value in theirs.to_pylist()]
    matched = np.array([exact.get(t, loose.get(_loosely(t), -1)) for t in texts], np.int64)
    if unknown := [
        f'"{t}"' if t else "a blank" for t, o in zip(texts, matched, strict=True) if o < 0
    ]:
        rounded = any("E+" in text.upper() for text in unknown)
        raise DsubError(
            f'the labels hold {plural(len(unknown), "row")} whose "{column}" is not among the '
            f"chosen rows: {listing(unknown, 5)}.\n"
            + (
                "A spreadsheet has rounded long ids. Import that column as text."
                if rounded
                else "Correct them, and check that these labels belong to this selection."
            )
        )
    return matched


def _contents(columns: list[pa.Array]) -> list[tuple[str | None, ...]]:
    def cell(value: Any) -> str | None:
        is_fraction = isinstance(value, float) and value == value and not value.is_integer()
        return f"{value:.8g}" if is_fraction else spelling(value)

    return list(zip(*(map(cell, column.to_pylist()) for column in columns), strict=True))


def _by_content(
    record: SelectionRecord, ours: list[Any], theirs: list[Any], columns: list[str]
) -> Ints:
    free = defaultdict(list)
    for place in np.roll(np.arange(len(ours)), -record.pilot_size)[::-1]:
        free[ours[place]].append(place)
    if unknown := [number + 1 for number, key in enumerate(theirs) if key not in free]:
        raise DsubError(
            f"{plural(len(unknown), 'row')} of the labels (number {listing(unknown, 5)}) "
            f"{'is' if len(unknown) == 1 else 'are'} not among the chosen rows, going by "
            f"{listing(columns)}.\nEither the table has changed or these are another selection's "
            "labels. To match by one column, select with id= (--id)."
        )
    return np.array([free[k].pop() if len(free[k]) > 1 else free[k][0] for k in theirs], np.int64)


def _require_unaltered(
    record: SelectionRecord, source: Source, matched: Ints, wanted: list[str], fixed: list[str]
) -> None:
    """The fit takes covariates from the selection. A sheet's copy shows if rows were mixed up."""
    key = PLACE if record.has_long_ids and source.find(PLACE) else record.id
    for field in record.table.schema:
        name, kind, spelt = field.name, kind_of(field.type), source.find(field.name)
        if not spelt or name in [key, *wanted] or "other" in (kind, source.schema.kinds[spelt]):
            continue
        ours = decoded(normalise(record.table[name])).take(matched)
        try:
            if name in fixed and source.schema.kinds[spelt] == kind and kind in ("number", "time"):
                theirs = source.column(name)
                differs = _far_apart(ours, theirs)
            else:
                theirs = source.column(name, as_text=kind != "time")
                differs = _exchanged(ours, theirs, only_reordered=name not in fixed)
        except DsubError:
            # A spreadsheet may have reformatted the column, and the fit does not need it.
            continue
        if differs.any():
            row = int(np.argmax(differs))
            raise DsubError(
                f'"{name}" differs from the selection in {plural(int(differs.sum()), "row")} of '
                f'the labels: for {record.id or PLACE} "{record.names[matched[row]]}" it was '
                f"{ours[row]}, and is now {theirs[row]}.\nEither the table has changed "
                "or the columns were sorted apart. If neither, leave that column out of the labels."
            )


def _far_apart(ours: pa.Array, theirs: pa.Array) -> Bools:
    """A spreadsheet saves values as it shows them: numbers rounded, and times perhaps as days."""
    if pa.types.is_timestamp(ours.type) or pa.types.is_date(ours.type):
        times = (pd.to_datetime(column.to_pandas(), utc=True) for column in (ours, theirs))
        return np.asarray((next(times) - next(times)).abs() > pd.Timedelta(days=2))
    before, now = as_floats(ours), as_floats(normalise(theirs))
    return np.asarray(np.abs(now - before) > 0.05 * before.std() + 1e-9 * np.abs(before))


def _exchanged(ours: pa.Array, theirs: pa.Array, only_reordered: bool) -> Bools:
    """Which cells hold another row's value. Any other change may be a spreadsheet's doing."""

    def key(value: Any) -> Hashable:
        loose = _loosely((spelling(value) or "").casefold())
        return float(f"{loose:.14g}") if isinstance(loose, Decimal) else loose

    before, now = ([key(value) for value in column.to_pylist()] for column in (ours, theirs))
    known = set(before) - {""}
    if only_reordered and Counter(before) != Counter(now):
        known = set()
    return np.array([new != old and new in known for old, new in zip(before, now, strict=True)])


def _gathered(record: SelectionRecord, name: str, given: pa.Array, matched: Ints) -> pa.Array:
    """A label for each chosen row. A new one replaces one that was taken before."""
    values: dict[int, Any] = {}
    for owner, value in zip(matched.tolist(), given.to_pylist(), strict=True):
        if spelling(value) is not None and values.setdefault(owner, value) != value:
            raise DsubError(
                f'{record.id or PLACE} "{record.names[owner]}" has conflicting labels: "{name}" is '
                f"both {values[owner]!r} and {value!r}.\nKeep one of the duplicate rows."
            )
    before = record.labels.get(name, pa.nulls(len(record.places))).to_pylist()
    merged = [values.get(place, old) for place, old in enumerate(before)]
    kinds = {type(value) for value in merged if value is not None}
    if bool in kinds and kinds & {int, float}:
        merged = [value if value is None else float(value) for value in merged]
    try:
        return pa.array(merged, None if kinds else pa.float64())
    except (pa.ArrowException, TypeError):
        examples = {type(value): repr(value) for value in merged if value is not None}
        raise DsubError(
            f'"{name}" is written in different ways, as {listing(examples.values())}.\n'
            "Write it in these labels as in those taken before."
        ) from None
