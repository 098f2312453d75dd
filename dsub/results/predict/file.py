"""Predictions as one Parquet or CSV file, written in flat memory and whole or not at all.

Tasks write pieces into a hidden folder beside the file. The last joins them and moves the result
into place.
"""

from __future__ import annotations

import os
import shutil
import socket
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
from dask.delayed import Delayed

from dsub.data.files.paths import modified, without_secrets
from dsub.data.files.retrying import retried
from dsub.data.frames.dask_frames import Partitions
from dsub.engine.dask import over_partitions
from dsub.engine.mapping import in_words
from dsub.errors import DsubError, listing, plural
from dsub.results.record import Record
from dsub.results.store.writing import (
    Options,
    Place,
    explained,
    has_ending,
    is_abandoned,
    is_partial,
    local_path,
    move,
    store_of,
)

_FORMULA = r"^[\s\pZ]*[=+\-@]"
# Columns kept from a text file are text, though they may spell numbers.
_SIGNED_NUMBER = r"^\s*[+-]([\d.,]+([eE][+-]?\d+)?)?\s*$"


def write_predictions(
    frame: Any,
    path: Place,
    storage_options: Options = None,
    check: Callable[[Written], None] | None = None,
    guard_cells: bool = False,
    spark: Any = None,
) -> Delayed:
    """Plan to write a Dask frame, without its index. Computing the result gives a `Written`.

    `check` is called just before the file is moved into place. If it raises, the old file stays.
    With a `spark` session, its executors make the frame's partitions and write them.
    """
    text, local = os.fspath(path), local_path(path)
    if not has_ending(text, ".parquet", ".csv"):
        raise DsubError(
            f'cannot tell how to write "{without_secrets(text)}". Let it end in .parquet or .csv.'
        )
    if guard_cells and not has_ending(text, ".csv"):
        raise DsubError("guard_cells (--guard-cells) is for CSV, since Parquet holds no formulas.")
    if local is not None and local.is_dir():
        raise DsubError(f'"{text}" is a folder, but predictions are one file. Choose another path.')
    # Workers may run in another folder.
    place = text if local is None else str(local.absolute())
    output = Output(place, storage_options, check, guard_cells)
    frame = frame.to_frame() if frame.ndim == 1 else frame
    if spark is not None:
        from dsub.engine.spark import over_partitions_on_spark

        return over_partitions_on_spark(spark, frame, output.open, output.add, output.finish)
    return over_partitions("predict", frame, output.open, output.add, output.finish)


@dataclass(frozen=True)
class Written:
    rows: int = 0
    #: How many of them have no prediction.
    missing: int = 0
    #: What the readers of the input decided that the user should hear of.
    notes: frozenset[str] = frozenset()
    #: The columns with text that a spreadsheet would run, and that was left as it is.
    unguarded: frozenset[str] = frozenset()
    schema: pa.Schema | None = field(default=None, repr=False)
    #: As in `Mapped`.
    counts: Counter[str] = field(default_factory=Counter)

    def gaps(self, record: Record, unseen: str | None, noun: str = "prediction") -> list[str]:
        """The warning for rows without a prediction, with the causes that this fit allows."""
        if not self.rows:
            return ["there was no row to predict. Check the data and the filter."]
        causes = " or an unseen level or a term that is not finite" * (unseen == "missing")
        causes += " or a term that is not estimable" * (not record.estimable.all())
        whole = " That is every row: look for a column that is empty." * (self.missing == self.rows)
        warning = f"no {noun} for {plural(self.missing, 'row')} with a missing value{causes}."
        return [warning + whole] if self.missing else []

    @property
    def warnings(self) -> list[str]:
        names = listing(f'"{name}"' for name in sorted(self.unguarded))
        formulas = (
            "Text that begins with =, +, - or @, which a spreadsheet would run as a formula, was "
            f"written as it is, in {names}. For a file to open in one, use --guard-cells "
            "(guard_cells = true in a job)."
        )
        return [formulas] * bool(names) + in_words(self.counts) + sorted(self.notes)


@dataclass(frozen=True)
class Output:
    path: str = field(repr=False)
    storage_options: Options = field(repr=False)
    check: Callable[[Written], None] | None
    guard_cells: bool
    token: str = field(default_factory=lambda: uuid.uuid4().hex[:8])
    #: The machine and the process that planned the writing.
    planner: str = field(default_factory=lambda: f"{socket.gethostname()} {os.getpid()}")

    def open(self) -> None:
        """The file "open" says that no task has failed yet, and names the planner."""
        self._write("open", lambda stream: stream.write(self.planner.encode()))

    def add(self, part: Partitions, _opened: None) -> Written:
        with self._cleared_on_failure():
            (partition,) = part.members
            frame, number = partition.made().frame, partition.number
            table = _arrow(frame)
            safe, risky = _guarded(table) if self._is_csv else (table, frozenset())
            if self.guard_cells:
                table, risky = safe, frozenset()
            try:
                csv = partial(_write_csv, table, header=number == 0)
                self._write(number, csv if self._is_csv else partial(_write_arrow, table))
            except DsubError:
                # If the file is no longer open, another task has the error that matters.
                if self._is_open():
                    raise
            if not self._is_open():
                self._clear()
        predictions = frame["prediction"] if "prediction" in frame else frame.iloc[:, -1]
        notes = frozenset(frame.attrs.get("notes", ()))
        counts = Counter(frame.attrs.get("counts", {}))
        return Written(
            len(frame), int(predictions.isna().sum()), notes, risky, table.schema, counts
        )

    def finish(self, *pieces: Written) -> Written:
        store, target = self._place()
        written = Written(
            sum(piece.rows for piece in pieces),
            sum(piece.missing for piece in pieces),
            frozenset().union(*(piece.notes for piece in pieces)),
            frozenset().union(*(piece.unguarded for piece in pieces)),
            counts=sum((piece.counts for piece in pieces), Counter()),
        )
        with self._cleared_on_failure():
            if not self._is_open():
                raise DsubError(
                    f'the hidden pieces of "{without_secrets(self.path)}" were removed before '
                    "they were joined. Run again."
                )
            schema = None if self._is_csv else _common_schema(pieces)
            self._write("whole", partial(self._join, len(pieces), schema))
            if self.check is not None:
                self.check(written)
            with explained("write", self.path):
                if local_path(self.path) is None:
                    move(store, self._inside("whole"), target)
                else:
                    os.replace(self._inside("whole"), target)
        self._clear(others=True)
        return written

    def _write(self, name: object, fill: Callable[[IO[bytes]], object]) -> None:
        is_local = local_path(self.path) is not None

        def attempt() -> None:
            with self._create(name) as stream:
                fill(stream)
                if is_local and name == "whole":
                    stream.flush()
                    os.fsync(stream.fileno())

        with explained("write", self.path):
            attempt() if is_local else retried(attempt)

    def _join(self, count: int, schema: pa.Schema | None, whole: IO[bytes]) -> None:
        if schema is None:
            for piece in self._pieces(count):
                shutil.copyfileobj(piece, whole, 2**22)
            return
        # Trying a dictionary on predictions, which all differ, would double the time.
        coded = [column.name for column in schema if not pa.types.is_floating(column.type)]
        with pq.ParquetWriter(whole, schema, use_dictionary=coded) as writer:
            for piece in self._pieces(count):
                for batch in pa.ipc.open_stream(piece):
                    writer.write_batch(batch.cast(schema))

    def _pieces(self, count: int) -> Iterator[IO[bytes]]:
        store, _ = self._place()
        for number in range(count):
            with store.open(self._inside(number), "rb") as piece:
                yield piece

    @property
    def _is_csv(self) -> bool:
        return has_ending(self.path, ".csv")

    def _place(self) -> tuple[Any, str]:
        with explained("write", self.path):
            return store_of(self.path, self.storage_options)

    def _inside(self, name: object) -> str:
        folder, _, file = self._place()[1].rpartition("/")
        return f"{folder}/.{file}.{self.token}.partial/{name}"

    def _create(self, name: object) -> IO[bytes]:
        store, _ = self._place()
        try:
            stream: IO[bytes] = store.open(self._inside(name), "wb")
        except FileNotFoundError:
            # The folder is made only when it is missed, since an object store has none.
            store.makedirs(self._inside("")[:-1], exist_ok=True)
            stream = store.open(self._inside(name), "wb")
        return stream

    def _is_open(self) -> bool:
        # `exists` would take a fault of the store for a no.
        with explained("write", self.path), suppress(FileNotFoundError, NotADirectoryError):
            return bool(retried(self._place()[0].info, self._inside("open")))
        return False

    def _clear(self, others: bool = False) -> None:
        """With `others`, also what killed runs have left of the same file."""
        store, target = self._place()
        with suppress(Exception):
            store.rm_file(self._inside("open"))
        with suppress(Exception):
            _remove(store, self._inside("")[:-1])
        folder, _, file = target.rpartition("/")
        with suppress(Exception):
            for entry in store.ls(folder or "/", detail=True) if others else ():
                if is_partial(entry["name"], file) and _has_ended(store, entry):
                    _remove(store, entry["name"])

    @contextmanager
    def _cleared_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._clear()
            raise


def _has_ended(store: Any, folder: dict[str, Any]) -> bool:
    """Whether the run that made this folder of pieces has failed or was killed."""
    try:
        machine, _, process = store.cat_file(f"{folder['name'].rstrip('/')}/open").partition(b" ")
    except FileNotFoundError:
        return True
    if machine.decode() == socket.gethostname() and os.name == "posix":
        try:
            os.kill(int(process), 0)  # signal 0 only asks whether the process exists
        except ProcessLookupError:
            return True
        except PermissionError:  # it is another user's
            pass
    # An object store's folder has no time.
    pieces = store.ls(folder["name"], detail=True)
    return is_abandoned(modified(folder) or max(map(modified, pieces)))


def _remove(store: Any, folder: str) -> None:
    """Name by name, since fsspec's `rm` would take brackets for a pattern."""
    for piece in retried(store.ls, folder, detail=False):
        with suppress(FileNotFoundError):
            retried(store.rm_file, piece)
    # An object store has no folders.
    if not store.async_impl:
        store.rmdir(folder)


def _arrow(frame: pd.DataFrame) -> pa.Table:
    """In types that Spark reads. NaN becomes null."""
    table = pa.Table.from_pandas(frame, preserve_index=False, nthreads=1)
    columns = []
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if pa.types.is_timestamp(column.type) and column.type.unit == "ns":
            try:
                column = column.cast(pa.timestamp("us", column.type.tz))
            except pa.ArrowInvalid:
                raise DsubError(
                    f'column "{name}" has times finer than a microsecond, which Spark cannot read. '
                    "Round them, or keep another column."
                ) from None
        columns.append(column)
    return pa.table(columns, table.column_names)


def _guarded(table: pa.Table) -> tuple[pa.Table, frozenset[str]]:
    """With an apostrophe before each name and cell that would be a formula, and their columns."""

    def guard(texts: Any) -> Any:
        risky = pc.match_substring_regex(texts, _FORMULA)
        if pc.any(risky).as_py():
            risky = pc.and_not(risky, pc.match_substring_regex(texts, _SIGNED_NUMBER))
        if not pc.any(risky).as_py():
            return texts
        return pc.if_else(risky, pc.utf8_replace_slice(texts, 0, 0, "'"), texts)

    given = table.columns
    columns = [guard(c) if c.type in (pa.string(), pa.large_string()) else c for c in given]
    names = guard(pa.array(table.column_names, pa.string())).to_pylist()
    changed = zip(table.column_names, names, given, columns, strict=True)
    risky = (old for old, new, cells, safe in changed if old != new or cells is not safe)
    return pa.table(columns, names), frozenset(risky)


def _write_arrow(table: pa.Table, piece: IO[bytes]) -> None:
    with pa.ipc.new_stream(piece, table.schema) as writer:
        writer.write_table(table, max_chunksize=2**20)


def _write_csv(table: pa.Table, piece: IO[bytes], header: bool) -> None:
    if table.num_columns == 1 and table[0].null_count:
        # A lone empty cell is an empty line, which readers skip: later rows would move up.
        table = pa.table([table[0].fill_null(float("nan"))], table.column_names)
    pyarrow.csv.write_csv(table, piece, pyarrow.csv.WriteOptions(include_header=header))


def _common_schema(pieces: Sequence[Written]) -> pa.Schema:
    schemas = [piece.schema for piece in pieces if piece.rows] or [pieces[0].schema]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive")
    except pa.ArrowException as error:
        raise DsubError(
            f"a kept column has different types in different files: {error}.\n"
            "Write it with one type in all of them, or write the predictions as CSV."
        ) from None
