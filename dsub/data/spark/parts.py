"""The rows of a Spark DataFrame as an executor gets them: a stream of short Arrow batches.

A row's identity is its partition and its place there, in the task whose summary Spark keeps. If a
retry brings the rows in another order, they get other random numbers, which are as random as the
first. A hash of the values would give equal rows equal numbers, and draw all of them or none.
"""

from __future__ import annotations

import math
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
from pyspark import TaskContext

from dsub.data.columns import kind_of, normalise
from dsub.data.frames.in_memory import FramePart
from dsub.data.spark.checksum import Checksum
from dsub.data.table import GLIMPSE_ROWS, Batch, Part, Request


def partition_number() -> int:
    return int(TaskContext.get().partitionId())


def gathered(
    batches: Iterable[pa.RecordBatch], columns: Sequence[str], rows: int
) -> Iterator[pa.Table]:
    """Joined up to about so many rows, since each batch has a cost, and under their own names."""
    waiting: list[pa.RecordBatch] = []
    held = 0
    for batch in batches:
        if held and held + len(batch) > rows:
            yield _as_one(waiting, columns)
            waiting, held = [], 0
        waiting.append(batch)
        held += len(batch)
    if held:
        yield _as_one(waiting, columns)


def _as_one(batches: list[pa.RecordBatch], columns: Sequence[str]) -> pa.Table:
    table = pa.Table.from_batches(batches).combine_chunks()
    # Spark sends one column even if none is wanted.
    return table.rename_columns(list(columns) or [""])


class SparkPartition(Part):
    """It can be read once, unless `read_again` has it kept in a temporary file."""

    def __init__(
        self,
        batches: Iterable[pa.RecordBatch],
        request: Request,
        number: int,
        by_place: bool,
        read_again: bool,
    ) -> None:
        self._number, self._by_place, self._checksum = number, by_place, Checksum()
        self._stream = map(self._summed, gathered(batches, request.columns, request.batch_rows))
        self._folder = tempfile.TemporaryDirectory(prefix="dsub-") if read_again else None
        self._paths: list[str] = []
        self._was_read = False

    def _summed(self, rows: pa.Table) -> pa.Table:
        columns = [normalise(c) if kind_of(c.type) == "text" else c for c in rows.columns]
        rows, first = pa.table(columns, rows.column_names), self._checksum.rows
        checksum = Checksum.of(rows, self._number, first, self._by_place)
        self._checksum = self._checksum.merge(checksum)
        return rows

    def _tables(self) -> Iterator[pa.Table]:
        assert self._folder or not self._was_read, "a pass that reads twice must not `can_share`"
        self._was_read = True
        for path in list(self._paths):
            with pa.OSFile(path) as file:
                yield pa.ipc.open_stream(file).read_all()
        for rows in self._stream:
            if self._folder:
                self._paths.append(f"{self._folder.name}/{len(self._paths)}")
                with pa.OSFile(self._paths[-1], "wb") as file:
                    file.write(_as_bytes(rows))
            yield rows

    def read(self, request: Request) -> Iterator[Batch]:
        first = 0
        for rows in self._tables():
            part = FramePart(rows, first, self._number, f"partition {self._number}, ")
            yield from part.read(request)
            first += len(rows)

    def glimpse(self, request: Request) -> tuple[list[Batch], float]:
        batches = list(self.read(request))
        return batches, sum(batch.size for batch in batches)

    def finish(self) -> Checksum:
        """Take the rows that the pass has left. Spark would otherwise end this Python process."""
        for _ in self._stream:
            pass
        return self._checksum

    def close(self) -> None:
        if self._folder:
            self._folder.cleanup()


def _as_bytes(rows: pa.Table) -> bytes:
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), rows.schema) as writer:
        writer.write_table(rows)
    return bytes(sink.getvalue())


def packed(
    batches: Iterable[pa.RecordBatch], columns: Sequence[str], parts: int
) -> Iterator[bytes]:
    """The rows in pieces to be dealt out in turn, so that so many parts get an even share."""
    for rows in gathered(batches, columns, GLIMPSE_ROWS):
        length = math.ceil(len(rows) / parts)
        yield from (_as_bytes(rows[k : k + length]) for k in range(0, len(rows), length))


@dataclass(frozen=True)
class Thinned(Part):
    """Packed rows that were drawn at random, and are this `share` of those they stand for."""

    pieces: Sequence[bytes]
    number: int
    share: float

    def read(self, request: Request) -> Iterator[Batch]:
        if self.pieces:
            rows = pa.concat_tables(pa.ipc.open_stream(piece).read_all() for piece in self.pieces)
            for batch in FramePart(rows, file=self.number).read(request):
                yield replace(batch, locate=lambda _: "a row of the Spark DataFrame")

    def glimpse(self, request: Request) -> tuple[list[Batch], float]:
        batches = list(self.read(request))
        return batches, sum(batch.size for batch in batches) / self.share
