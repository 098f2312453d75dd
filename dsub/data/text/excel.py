"""Excel workbooks. A worksheet is turned into CSV text, and gets all the care that CSV gets."""

from __future__ import annotations

import threading
from collections.abc import Generator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from dsub.data.files.paths import File
from dsub.data.files.pieces import Piece, sampled
from dsub.data.options import spell
from dsub.data.table import Batch, Request, Schema
from dsub.data.text.delimited import Delimited
from dsub.data.text.dialect import Dialect
from dsub.data.text.worksheets import Worksheet, worksheets
from dsub.errors import DsubError, listing, plural

# openpyxl holds the GIL, and a second thread would only decode the same workbook again.
_DECODING = threading.Lock()


@dataclass(frozen=True)
class Excel(Delimited):
    """A workbook cannot be entered midway, so its first piece takes all of it."""

    may_be_empty = False

    def describe(self, files: Sequence[File]) -> Schema:
        """Where a workbook has several sheets, there is a schema for each, and a model chooses."""
        books = [self._sheets(file) for file in sampled(files)]
        if len(choices := next((book for book in books if len(book) > 1), books[0])) == 1:
            return self._as_text.describe([book[0] for book in books])
        schemas = []
        for choice in choices:
            with suppress(DsubError):  # a sheet of notes need be no table
                names = self._as_text.dialect(choice).names
                sheets = [choice if b is choices else self._most_like(names, b) for b in books]
                schema = self._as_text.describe(sheets)
                titles = {sheet.number: sheet.title for sheet in sheets}
                header = set(map(str.casefold, names))
                kinds = {n: kind for n, kind in schema.kinds.items() if n.casefold() in header}
                details = _Chosen(schema.details, titles)
                schemas.append(replace(schema, kinds=kinds, details=details))
        if not schemas:
            raise DsubError(_undecided(choices))
        return Schema({}, textual=True, sheets=tuple(schemas), undecided=_undecided(choices))

    def boundaries(self, file: File) -> list[int]:
        return []

    def cells(self, file: File) -> float:
        return file.size / 4

    def read(
        self, piece: Piece, request: Request, batch_rows: int, threads: bool = False
    ) -> Generator[tuple[Batch, float]]:
        if (schema := request.schema).sheets:
            raise DsubError(schema.undecided)
        if piece.start:
            return
        book, form = self._sheets(piece.file), self._as_text
        if isinstance(chosen := schema.details, _Chosen):
            title = chosen.titles.get(piece.file.number)
            book = [sheet for sheet in book if title in (sheet.title, None)]
            request = replace(request, schema=replace(schema, details=chosen.dialects))
        sheet = self._most_like(list(schema.kinds), book)
        notes = self._notes(sheet, request.columns)
        for batch, share in form.read(Piece(sheet, 0, sheet.size), request, batch_rows):
            yield replace(batch, notes=batch.notes | notes), share

    def _notes(self, sheet: Worksheet, columns: Sequence[str]) -> set[str]:
        if not any(sheet.errors) and not any(sheet.merged):
            return set()
        notes, wanted = set(), set(map(str.casefold, columns))
        dialect = self._as_text.dialect(sheet)
        for name, errors, merged in zip(dialect.names, sheet.errors, sheet.merged, strict=False):
            if name.casefold() not in wanted:
                continue
            if errors:
                notes.add(
                    f'Took {plural(len(errors), "error cell")} of "{name}" in {sheet.name} '
                    f"for missing: {listing(errors, 3)}."
                )
            if ranges := [cells for offset, cells in merged if offset >= dialect.first_row]:
                notes.add(
                    f'"{name}" has merged cells in {sheet.name}: {listing(ranges, 3)}. Their value '
                    "counts in each of their rows, and is missing in all but their first column."
                )
        return notes

    def _most_like(self, names: Sequence[str], book: Sequence[Worksheet]) -> Worksheet:
        """The one sheet that has the most of these columns."""
        if len(book) == 1:
            return book[0]
        wanted, shared = set(map(str.casefold, names)), [0] * len(book)
        for k, sheet in enumerate(book):
            with suppress(DsubError):
                header = self._as_text.dialect(sheet).names
                shared[k] = len(wanted.intersection(map(str.casefold, header)))
        if shared.count(max(shared)) > 1:
            raise DsubError(_undecided(book))
        return book[shared.index(max(shared))]

    @property
    def _as_text(self) -> Delimited:
        options = {"delimiter": ",", "decimal": self.csv.decimal or ".", "encoding": "utf-8"}
        return Delimited(replace(self.csv, **options))  # type: ignore[arg-type]

    def _sheets(self, file: File) -> Sequence[Worksheet]:
        with _DECODING:
            return worksheets(file, self.csv)


@dataclass(frozen=True)
class _Chosen:
    """For the files that were sampled, by their numbers: the sheet to read, and its dialect."""

    dialects: Mapping[int, Dialect]
    titles: Mapping[int, str]


def _undecided(book: Sequence[Worksheet]) -> str:
    titles = [sheet.title for sheet in book]
    return (
        f"{book[0].name} has {len(book)} worksheets: {listing(titles, 20)}.\n"
        "Either none or several have the columns that are needed. "
        f"Choose one with {spell('worksheet', titles[0])}."
    )
