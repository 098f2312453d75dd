"""CSV and TSV files as a format: their schema, and their ranges as batches."""

from __future__ import annotations

from collections import Counter
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial

from dsub.data.files.paths import File
from dsub.data.files.pieces import Format, Piece, in_batches, sampled
from dsub.data.options import Csv, spell
from dsub.data.table import BATCH_ROWS, Batch, Request, Schema
from dsub.data.text.blocks import blocks, open_text
from dsub.data.text.cells import missing_marks
from dsub.data.text.dates import have_offsets
from dsub.data.text.dialect import HEAD_BYTES, Dialect, sniff
from dsub.data.text.parser import Parser, locate
from dsub.data.text.rows import grammar
from dsub.data.text.spelling import kind_among
from dsub.errors import DsubError

# How many batches are searched for the values of columns whose first rows tell nothing.
_SEARCHED_BATCHES = 8
# The number of cells is judged from so many bytes, and from how much text usually shrinks.
_COUNTED_BYTES, _USUAL_PACKING = 32 * 1024, 4


@dataclass(frozen=True)
class Delimited(Format):
    """Each file has its own dialect. The kinds of the columns come from a few files' first rows."""

    csv: Csv

    may_be_empty = True

    def describe(self, files: Sequence[File]) -> Schema:
        dialects: dict[int, Dialect] = {}
        seen: dict[str, Counter[str]] = {}
        for file in sampled(files):
            with open_text(file, self.csv.encoding) as text:
                dialect, columns = sniff(text, self.csv)
            dialects[file.number] = dialect
            for name, column in zip(_spelt_as(dialect, list(seen)), columns, strict=True):
                if name:
                    seen.setdefault(name, Counter()).update(column)
        if not seen:
            skipped = f" below the lines that {spell('skip')} passes over" if self.csv.skip else ""
            raise DsubError(f"{files[0].name} holds no table{skipped}. Check the file.")
        self._search(files, seen, dialects)
        kinds = {name: kind_among(counts, self.csv) or "number" for name, counts in seen.items()}
        times = (name for name in kinds if kinds[name] == "time")
        zones = {name: "UTC" if have_offsets(seen[name]) else None for name in times}
        return Schema(kinds, textual=True, details=dialects, zones=zones)

    def dialect(self, file: File) -> Dialect:
        with open_text(file, self.csv.encoding) as text:
            return sniff(text, self.csv)[0]

    def boundaries(self, file: File) -> list[int] | None:
        with open_text(file, self.csv.encoding) as text:
            return None if text.splittable else []

    def cells(self, file: File) -> float:
        with open_text(file, self.csv.encoding) as text:
            head = text.read(_COUNTED_BYTES)
            size = file.size * (1 if text.splittable else _USUAL_PACKING)
        return size * sum(map(head.count, b"\n\t;|,")) / max(len(head), 1)

    def read(
        self, piece: Piece, request: Request, batch_rows: int, threads: bool = False
    ) -> Generator[tuple[Batch, float]]:
        file = piece.file
        with open_text(file, self.csv.encoding) as text:
            dialect = request.schema.details.get(file.number)
            if dialect is None:
                dialect, text = sniff(text, self.csv)[0], text.rewound()
            if not dialect.names:
                return
            names = _spelt_as(dialect, list(request.schema.kinds))
            parser = Parser(text, dialect, names, request, self.csv)
            before = 0.0
            for block in blocks(text, piece, dialect.first_row, grammar(dialect.delimiter)):
                columns, size, notes = parser.parse(block)
                # A cut inside the last cell leaves no other trace. Short files are often typed
                # by hand, and lack the line end for that reason.
                unended = block.data[-1] not in b'\r\n"' and names[-1] in request.columns
                if unended and block.offset + len(block.data) > HEAD_BYTES:
                    notes.add(f"The last line of {file.name} has no line end: is the file cut off?")
                remarks = dialect.notes | notes
                where = partial(locate, file, self.csv, parser.grammar, block.offset)
                whole = Batch(columns, size, file.number, block.offset, where, remarks)
                yield from in_batches(whole, batch_rows, before, block.share)
                before = block.share

    def _search(
        self, files: Sequence[File], seen: dict[str, Counter[str]], dialects: dict[int, Dialect]
    ) -> None:
        """Read on, for a while, in the columns that have shown too little to be judged."""
        absent = set(missing_marks(self.csv, "number"))

        def unclear(name: str) -> bool:
            # One word throughout may be a mark of missing numbers, such as "?".
            values = seen[name].keys() - absent
            return len(values) < 2 and kind_among(seen[name], self.csv) in (None, "text")

        schema = Schema(dict.fromkeys(seen, "text"), details=dialects)
        budget = _SEARCHED_BATCHES
        for file in sampled(files):
            present = _spelt_as(dialects[file.number], list(seen))
            names = tuple(name for name in seen if name in present and unclear(name))
            if not names or budget <= 0:
                continue
            reading = self.read(Piece(file, 0, file.size), Request(schema, names), BATCH_ROWS)
            # A fault in the file is reported by the pass that needs those rows.
            with closing(reading), suppress(DsubError):
                for batch, _ in reading:
                    for name, column in batch.columns.items():
                        seen[name].update(column.dictionary[:1000].to_pylist())
                    budget -= 1
                    if budget <= 0 or not any(map(unclear, names)):
                        break


def _spelt_as(dialect: Dialect, known: Sequence[str]) -> list[str]:
    """A file's names, in the letter case of the known ones where only one matches."""
    in_file = set(dialect.names)
    unmatched: dict[str, list[str]] = {}
    for name in known:
        if name not in in_file:
            unmatched.setdefault(name.casefold(), []).append(name)
    exact = set(known)
    return [
        alike[0]
        if name not in exact and len(alike := unmatched.get(name.casefold(), [])) == 1
        else name
        for name in dialect.names
    ]
