"""Stata, SAS and SPSS files, decoded by polars-readstat. Value labels become ordered levels."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dsub.data.columns import kind_of
from dsub.data.extras import library
from dsub.data.files.paths import File
from dsub.data.files.pieces import Piece, sampled
from dsub.data.files.typed import ArrowRun, Typed, within
from dsub.data.frames.polars_frames import to_arrow
from dsub.data.packages.stata import FIRST_IN_UNICODE, by_pandas, layout_of
from dsub.data.packages.times import Variable, as_meant, clock_of
from dsub.data.packages.value_labels import Codebook, Labels, labels_of, unused
from dsub.data.table import Request, Schema, numbered
from dsub.errors import DsubError

#: So many rows are decoded at once, or fewer if they would have more cells than this.
RUN_ROWS, _RUN_CELLS = 65_536, 4_000_000
_EXCERPT_BYTES = 32 * 1024**2
# So many runs are searched for the values of labelled columns whose first rows tell nothing.
_SEARCHED_RUNS = 64
_TRANSPORT_RECORD = 80
_BEYOND_THE_CLOCK = (
    '"{}" has the format of a time of day, in which a value below 0 or from 24 hours on is read '
    "as missing. If it has such values, save it with a plain numeric format."
)
_LIKE_A_DATE = (
    '"{}" has a format whose name starts like a date\'s, in which fractions are lost. '
    "If it has any, save it with a plain numeric format."
)


@dataclass(frozen=True)
class ReadStat(Typed):
    """Only a Stata file can be entered midway. Of any other, the first piece takes all."""

    #: "Stata", "SAS" or "SPSS".
    program: str

    def head(self, file: File) -> pa.Table:
        return self._heads([file])[0][0]

    def describe(self, files: Sequence[File]) -> Schema:
        heads, codebooks = self._heads(sampled(files))
        return replace(self._schema(heads), details=codebooks)

    def _heads(self, files: Sequence[File]) -> tuple[list[pa.Table], dict[str, Codebook]]:
        """Each file's first rows, and the labels of the factors among its columns."""
        tables, labels = [], defaultdict[str, list[Labels]](list)
        for file in files:
            with closing(self._decoded(Piece(file, 0, file.size), None, False)) as reading:
                run, variables = next(reading)
            tables.append(run.rows)
            for field in run.rows.schema:
                labels[field.name].append(labels_of(variables[field.name], field.type))
        books = {name: Codebook.of(each) for name, each in labels.items()}
        books = {name: book for name, book in books.items() if len(book.labels) > 1}
        # A factor has two labels or more, and one for each of its first values.
        values = self._first_values(files, tables, list(books))
        books = {
            name: book
            for name, book in books.items()
            if values[name] <= {*book.labels, *book.labels.values()}
        }
        for name, book in books.items():
            holders = (k for k, table in enumerate(tables) if name in table.column_names)
            for k, stored in zip(holders, labels[name], strict=True):
                levels, _ = book.factor(tables[k][name], stored, name)
                tables[k] = tables[k].set_column(tables[k].column_names.index(name), name, levels)
        return tables, books

    def _first_values(
        self, files: Sequence[File], heads: Sequence[pa.Table], names: list[str]
    ) -> dict[str, set[Any]]:
        """Each column's values up to the run with its second one.

        A question that came late to a survey has only gaps at first, or one code for "not asked".
        """
        values: dict[str, set[Any]] = {name: set() for name in names}

        def unclear() -> list[str]:
            return [name for name in names if len(values[name]) < 2]

        def take(rows: pa.Table) -> None:
            for name in set(unclear()).intersection(rows.column_names):
                values[name].update(rows[name].drop_null().unique().to_pylist())

        for head in heads:
            take(head)
        for file in files:
            if unclear():
                with closing(self._decoded(Piece(file, 0, file.size), unclear(), False)) as reading:
                    for run, _ in islice(reading, _SEARCHED_RUNS // len(files)):
                        take(run.rows)
                        if not unclear():
                            break
        return values

    def runs(self, piece: Piece, request: Request, threads: bool) -> Generator[ArrowRun]:
        books: Mapping[str, Codebook] = request.schema.details
        with closing(self._decoded(piece, request.columns, threads)) as reading:
            for run, variables in reading:
                columns, notes = {}, set(run.notes)
                for name in set(run.rows.column_names).intersection(request.columns):
                    column = run.rows[name]
                    labels = labels_of(variables[name], column.type)
                    if column.type == pa.string():
                        _require_decoded(column, name, run)
                    if name in books:
                        column, remarks = books[name].factor(column, labels, name)
                        notes |= remarks
                    elif labels:
                        notes.add(unused(name, labels))
                    columns[name] = column
                rows = pa.table(columns) if columns else run.rows
                yield run._replace(rows=rows, notes=frozenset(notes))

    def boundaries(self, file: File) -> list[int] | None:
        with file.open() as stream:
            return None if self.program == "Stata" and layout_of(stream, file.size) else []

    def _decoded(
        self, piece: Piece, names: Sequence[str] | None, threads: bool
    ) -> Generator[tuple[ArrowRun, dict[str, Variable]]]:
        """Each run, and what the file notes about each column. A file of no rows gives one run."""
        file, ending = piece.file, os.path.splitext(piece.file.name)[1].lower()
        scan = library("polars_readstat", "stata", f"the {self.program} file {file.name}")
        scan = partial(scan.ScanReadstat, missing_string_as_null=True, preserve_order=True)
        scan = partial(scan, threads=None if threads else 1)
        with file.open() as stream, file.decoding(self.program, Exception), _without_panics():
            if layout := layout_of(stream, file.size):
                rows = within(piece, layout.rows)
                step = max(min(RUN_ROWS, _EXCERPT_BYTES // layout.width), 1)
                for start in rows[::step]:
                    excerpt = range(start, min(start + step, rows.stop))
                    reader = scan(f"rows{ending}", data=layout.excerpt(stream, excerpt))
                    yield from _runs(reader, names, file, self.program, start, rows)
            elif piece.start == 0:
                # Nothing else shows that a transport file is cut off.
                if ending == ".xpt" and file.size % _TRANSPORT_RECORD:
                    raise OSError("it ends in the middle of a record")
                with _on_disk(file, stream, ending) as path:
                    yield from _runs(scan(path), names, file, self.program, 0, None)


@contextmanager
def _without_panics() -> Iterator[None]:
    """A panic in Rust is no `Exception`, and each library defines another class for it."""
    try:
        yield
    except BaseException as error:
        if type(error).__name__ == "PanicException":
            raise RuntimeError(str(error)) from None
        raise


@contextmanager
def _on_disk(file: File, stream: Any, ending: str) -> Iterator[str]:
    if file.store is None:
        yield file.path
        return
    with tempfile.TemporaryDirectory(prefix="dsub-") as folder:
        stream.seek(0)
        with open(path := os.path.join(folder, f"copy{ending}"), "wb") as copy:
            shutil.copyfileobj(stream, copy, _EXCERPT_BYTES)
        yield path


def _runs(
    reader: Any,
    names: Sequence[str] | None,
    file: File,
    program: str,
    first: int,
    rows: range | None,
) -> Iterator[tuple[ArrowRun, dict[str, Variable]]]:
    """The reader's rows, which are the file's from `first` on, and among the piece's `rows`."""
    import polars
    from polars_readstat import PyPolarsReadstat

    metadata, start = reader.metadata, first
    variables = {entry["name"]: entry for entry in metadata.get("variables") or metadata["columns"]}
    # With no column, the rows would not be counted.
    chosen = [n for n in reader.schema if names is None or n in names] or list(reader.schema)[:1]
    promised = metadata.get("row_count") or 0
    rows = rows or range(promised or file.size // (metadata.get("row_length") or 8))
    length = max(min(RUN_ROWS, _RUN_CELLS // len(chosen)), 1)
    options = {"preserve_order": True, "data": reader.data}
    source = PyPolarsReadstat(reader.path, length, None, reader.threads, True, **options)
    source.set_with_columns(chosen)

    def run(frame: Any, mended: Mapping[str, pa.Array]) -> tuple[ArrowRun, dict[str, Variable]]:
        table, locate = to_arrow(frame), numbered(f"{file.name}, ", first)
        given = {name: table[name].combine_chunks() for name in chosen} | {**mended}
        columns, notes = {}, set()
        for name, array in given.items():
            is_used = names is not None and name in names
            # A fault in a column's values counts only if the column is used.
            try:
                columns[name] = _as_meant(array, variables[name], program, locate)
            except DsubError:
                if is_used:
                    raise
                blank = pa.nulls(len(array), array.type)
                columns[name] = _as_meant(blank, variables[name], program, locate)
            if is_used and pa.types.is_time(array.type) and array.null_count:
                notes.add(_BEYOND_THE_CLOCK.format(name))
            if is_used and pa.types.is_date(array.type) and columns[name].type == pa.float64():
                notes.add(_LIKE_A_DATE.format(name))
        share = min((first + len(frame) - rows.start) / max(len(rows), 1), 0.999)
        return ArrowRun(pa.table(columns), first, share, locate, frozenset(notes)), variables

    spoilt: list[Any] = [polars.Time] if program == "Stata" else []
    spoilt += [polars.String] * (program == "Stata" and metadata["version"] < FIRST_IN_UNICODE)
    to_mend = [name for name in chosen if reader.schema[name] in spoilt]
    with by_pandas(reader.data or reader.path, to_mend) as mended:
        while (frame := source.next()) is not None:
            if len(frame):
                yield run(frame, mended(len(frame)))
                first += len(frame)
    if first - start < promised:
        raise OSError(f"its header promises {promised:,} rows where there are {first - start:,}")
    if first == start:
        numbers = {name: polars.Float64 for name in to_mend if reader.schema[name] == polars.Time}
        yield run(polars.DataFrame(schema={**reader.schema, **numbers}), {})


def _require_decoded(texts: pa.ChunkedArray, name: str, run: ArrowRun) -> None:
    """Letters that could not be decoded all look alike, so two levels might become one."""
    if (row := pc.index(pc.match_substring(texts, "\ufffd"), True).as_py()) >= 0:
        raise DsubError(
            f'column "{name}" holds "{texts[row]}" ({run.locate(row)}), which is not in the '
            "file's encoding.\nSave the file in UTF-8."
        )


def _as_meant(
    array: pa.Array, variable: Variable, program: str, locate: Callable[[int], str]
) -> pa.Array:
    if kind_of(array.type) == "text":
        return array.cast(pa.string())
    try:
        return as_meant(array, clock_of(variable, program))
    except OverflowError as error:
        row, value = error.args
        raise DsubError(
            f'column "{variable["name"]}" has the format of a date or a time, but holds {value:g} '
            f"({locate(row)}), which is none.\nCorrect it, or save it with a plain numeric format."
        ) from None
