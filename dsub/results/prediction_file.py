"""Predictions as one Parquet or CSV file, written in flat memory and whole or not at all.

Tasks write pieces into a hidden folder beside the file. The last joins them and moves the result
into place.
"""

from __future__ import annotations

import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef

from dsub.data.dask_frames import DaskTable, Partition
from dsub.data.files import without_secrets
from dsub.errors import DsubError
from dsub.results.writing import Options, Place, explained, local_path, store_of


def write_predictions(
    frame: Any,
    path: Place,
    storage_options: Options = None,
    check: Callable[[], None] | None = None,
) -> Delayed:
    """Plan to write a Dask frame, without its index. Computing the result gives a `Written`.

    `check` is called just before the file is moved into place. If it raises, the old file stays.
    """
    text, local = os.fspath(path), local_path(path)
    if not text.lower().endswith((".parquet", ".csv")):
        raise DsubError(
            f'cannot tell how to write "{without_secrets(text)}". Let it end in .parquet or .csv.'
        )
    if local is not None and local.is_dir():
        raise DsubError(f'"{text}" is a folder, but predictions are one file. Choose another path.')
    # Workers may run in another folder.
    output = Output(text if local is None else str(local.absolute()), storage_options, check)
    return _graph(frame.to_frame() if frame.ndim == 1 else frame, output)


@dataclass(frozen=True)
class Written:
    rows: int = 0
    #: How many of them have no prediction.
    missing: int = 0
    #: What the readers of the input decided that the user should hear of.
    notes: frozenset[str] = frozenset()
    schema: pa.Schema | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Output:
    path: str = field(repr=False)
    storage_options: Options = field(repr=False)
    check: Callable[[], None] | None
    token: str = field(default_factory=lambda: uuid.uuid4().hex[:8])

    def open(self) -> None:
        """The file "open" says that no task has failed yet."""
        with explained("write", self.path), self._create("open"):
            pass

    def add(self, number: int, make: Callable[[], pd.DataFrame]) -> Written:
        with self._cleared_on_failure():
            frame = make()
            table = _arrow(frame)
            try:
                with explained("write", self.path), self._create(number) as piece:
                    if self._is_csv:
                        _write_csv(table, piece, header=number == 0)
                    else:
                        with pa.ipc.new_stream(piece, table.schema) as writer:
                            writer.write_table(table, max_chunksize=2**20)
            except DsubError:
                if self._is_open():  # otherwise another task has the error that matters
                    raise
            if not self._is_open():
                self._clear()
        predictions = frame["prediction"] if "prediction" in frame else frame.iloc[:, -1]
        notes = frozenset(frame.attrs.get("notes", ()))
        return Written(len(frame), int(predictions.isna().sum()), notes, table.schema)

    def finish(self, pieces: list[Written]) -> Written:
        store, target = self._place()
        with self._cleared_on_failure():
            if not self._is_open():
                raise DsubError(
                    f'another run wrote "{without_secrets(self.path)}" first, or removed this '
                    "run's pieces. Run again, one at a time."
                )
            schema = None if self._is_csv else _common_schema(pieces)
            with explained("write", self.path), self._create("whole") as whole:
                self._join(len(pieces), schema, whole)
                if local_path(self.path) is not None:
                    whole.flush()
                    os.fsync(whole.fileno())
            if self.check is not None:
                self.check()
            with explained("write", self.path):
                move = store.mv if local_path(self.path) is None else os.replace
                move(self._inside("whole"), target)
        self._clear(others=True)
        return Written(
            sum(piece.rows for piece in pieces),
            sum(piece.missing for piece in pieces),
            frozenset().union(*(piece.notes for piece in pieces)),
        )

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
        return self.path.lower().endswith(".csv")

    def _place(self) -> tuple[Any, str]:
        with explained("write", self.path):
            return store_of(self.path, self.storage_options if "://" in self.path else None)

    def _inside(self, name: object) -> str:
        folder, _, file = self._place()[1].rpartition("/")
        return f"{folder}/.{file}.{self.token}.partial/{name}"

    def _create(self, name: object) -> IO[bytes]:
        store, _ = self._place()
        try:
            stream: IO[bytes] = store.open(self._inside(name), "wb")
        except FileNotFoundError:  # not before: an object store has no folders
            store.makedirs(self._inside("")[:-1], exist_ok=True)
            stream = store.open(self._inside(name), "wb")
        return stream

    def _is_open(self) -> bool:
        with explained("write", self.path):
            return bool(self._place()[0].exists(self._inside("open")))

    def _clear(self, others: bool = False) -> None:
        """With `others`, also what killed runs have left of the same file."""
        store, target = self._place()
        with suppress(Exception):
            store.rm_file(self._inside("open"))
        with suppress(Exception):
            store.rm(self._inside("")[:-1], recursive=True)
        folder, _, file = target.rpartition("/")
        with suppress(Exception):
            for found in store.ls(folder or "/", detail=False) if others else ():
                if re.search(rf"/\.{re.escape(file)}\.[0-9a-f]{{8}}\.partial/?$", found):
                    store.rm(found, recursive=True)

    @contextmanager
    def _cleared_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._clear()
            raise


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


def _write_csv(table: pa.Table, piece: IO[bytes], header: bool) -> None:
    if table.num_columns == 1 and table[0].null_count:
        # A lone empty cell is an empty line, which readers skip: later rows would move up.
        table = pa.table([table[0].fill_null(float("nan"))], table.column_names)
    pyarrow.csv.write_csv(table, piece, pyarrow.csv.WriteOptions(include_header=header))


def _common_schema(pieces: list[Written]) -> pa.Schema:
    schemas = [piece.schema for piece in pieces if piece.rows] or [pieces[0].schema]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive")
    except pa.ArrowException as error:
        raise DsubError(
            f"a kept column has different types in different files: {error}.\n"
            "Write it with one type in all of them, or write the predictions as CSV."
        ) from None


def _graph(frame: Any, output: Output) -> Delayed:
    """Each task makes its partition itself, so that it can clear up if that fails."""
    table = DaskTable(frame)
    parts: Any = table.parts()
    first, last = (f"dsub-{name}-{output.token}" for name in ("open", "write"))
    tasks = table.shared | {first: Task(first, output.open)}
    pieces = []
    for part in parts:
        held, key = ((f"dsub-{name}-{output.token}", part.number) for name in ("part", "predict"))
        tasks[held] = part.node(held)
        tasks[key] = Task(key, _write_piece, output, TaskRef(held), TaskRef(first))
        pieces.append(TaskRef(key))
    tasks[last] = Task(last, output.finish, List(*pieces))
    return Delayed(last, HighLevelGraph.from_collections(last, tasks))


def _write_piece(output: Output, part: Partition, _opened: None) -> Written:
    return output.add(part.number, lambda: part.made().frame)
