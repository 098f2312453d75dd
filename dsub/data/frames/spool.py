"""A query's rows in a temporary file, which is written when the first of them is needed."""

from __future__ import annotations

import os
import tempfile
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import pandas as pd
import pyarrow as pa

from dsub.data.columns import concatenated, with_wide_codes
from dsub.data.files.paths import reason_of, reported
from dsub.data.frames.in_memory import FramePart
from dsub.data.scratch import Scratch
from dsub.data.table import Batch, Part, Request, Snapshot
from dsub.errors import DsubError

#: The number of rows is not known when the graph is laid out. A small table leaves parts empty.
PARTS = 8
# The file holds chunks of so many rows, or fewer if they would have more cells than this.
CHUNK_ROWS, _CHUNK_CELLS = 65_536, 2_000_000


class Query(ABC):
    """Rows that a library hands over as one stream."""

    #: For messages.
    name: ClassVar[str]
    #: Whether it can be sent to another machine, and run there.
    travels: ClassVar[bool] = False
    snapshot: Snapshot | None = None

    def __init__(self, source: Any) -> None:
        self.source = source

    @abstractmethod
    def empty(self) -> pa.Table:
        """Its columns, with no row."""

    @abstractmethod
    def rows(self, places: Sequence[int]) -> Iterator[pa.Table]:
        """Run it for the columns at these places."""


def asking(query: Query) -> AbstractContextManager[None]:
    return reported(f"{query.name} failed", "\nCheck that it can be read by itself.")


class _Chunk(NamedTuple):
    offset: int
    first: int
    #: Of its values, if a worker may have to make it again.
    digest: int = 0


@dataclass(frozen=True)
class _Spooled:
    """What a worker needs to read the file."""

    path: str
    chunks: Sequence[_Chunk]
    rows: int
    places: Sequence[int]
    names: Sequence[str]
    #: For a worker that cannot see the file.
    query: Query | None = None

    def written(self) -> _Spooled:
        return self

    def read(self, numbers: Sequence[int]) -> Iterator[pa.Table]:
        if not os.path.exists(self.path):
            yield from self._again(numbers)
            return
        with pa.OSFile(self.path) as source:
            for number in numbers:
                source.seek(self.chunks[number].offset)
                yield pa.ipc.open_stream(source).read_all()

    def _again(self, numbers: Sequence[int]) -> Iterator[pa.Table]:
        left = list(numbers)
        chunks = _chunks(self.query, self.places, self.names) if self.query else ()
        for number, rows in enumerate(chunks):
            if number == left[0]:
                if _digest(rows) != self.chunks[left.pop(0)].digest:
                    break
                yield rows
                if not left:
                    return
        other = ", and the query gives other rows there, or another order" * bool(self.query)
        raise DsubError(
            f"a worker cannot see {self.path}, which holds the rows of the query{other}.\n"
            "Set TMPDIR to a folder that all workers share, or write the rows to Parquet."
        )


class Spool:
    """It owns the file, which goes when the last lazy result that reads it does."""

    def __init__(self, query: Query, empty: pa.Table) -> None:
        self.query, self.empty, self.types = query, empty, empty.schema
        #: The columns that any pass reads. All passes are planned before the first one runs.
        self.wanted: set[str] = set()
        self._lock = threading.RLock()
        self._spooled: _Spooled | None = None
        self._failure: str | None = None
        self._folder: Scratch | None = None

    def close(self) -> None:
        _SENT.discard(self)
        if self._folder is not None:
            self._folder.close()

    def written(self) -> _Spooled:
        with self._lock:
            if self._spooled is None:
                # After a failure, what is left of a stream must not pass for all of it.
                if self._failure is not None:
                    raise DsubError(self._failure)
                self._failure = f"{self.query.name} was interrupted. Plan the work again."
                try:
                    self._spooled = self._write()
                except DsubError as error:
                    self._failure = str(error)
                    raise
            return self._spooled

    def _write(self) -> _Spooled:
        places = [k for k, name in enumerate(self.types.names) if name in self.wanted]
        names, chunks, count = [self.types.names[k] for k in places], [], 0
        try:
            self._folder = Scratch("dsub-spool-")
            path = os.path.join(self._folder.path, "rows.arrows")
            try:
                with pa.OSFile(path, "wb") as sink:
                    for rows in _chunks(self.query, places, names):
                        chunks.append(_Chunk(sink.tell(), count))
                        with pa.ipc.new_stream(sink, rows.schema) as writer:
                            writer.write_table(rows)
                        count += len(rows)
            except BaseException:
                self.close()
                raise
        except OSError as error:
            raise DsubError(
                f"cannot keep the rows of {self.query.name} in {tempfile.gettempdir()}: "
                f"{reason_of(error, '')}.\nSet TMPDIR to a folder with room for them."
            ) from None
        return _Spooled(path, chunks, count, places, names)

    def __reduce__(self) -> tuple[Any, ...]:
        """The graph is on its way to other processes. A connection or a stream cannot follow."""
        with self._lock:
            spooled = self.written()
            if self.query.travels and spooled.query is None:
                read = spooled.read(range(len(spooled.chunks)))
                pairs = zip(spooled.chunks, read, strict=True)
                chunks = [chunk._replace(digest=_digest(rows)) for chunk, rows in pairs]
                self._spooled = spooled = replace(spooled, chunks=chunks, query=self.query)
        _SENT.add(self)
        return _Spooled.written, (spooled,)


# A cluster may still be at work when the lazy result is gone, so these last as long as Python.
_SENT: set[Spool] = set()


def _chunks(query: Query, places: Sequence[int], names: Sequence[str]) -> Iterator[pa.Table]:
    """Of one length, so that no fit depends on how the library has cut its batches."""
    length = max(min(CHUNK_ROWS, _CHUNK_CELLS // max(len(places), 1)), 1)
    held, count = list[pa.Table](), 0
    with asking(query):
        for rows in query.rows(places):
            held.append(rows.rename_columns(list(names)))
            count += len(rows)
            while count >= length:
                rows = concatenated(held)
                yield _compact(rows[:length])
                held, count = [rows[length:]], count - length
        if count:
            yield _compact(concatenated(held))


def _compact(rows: pa.Table) -> pa.Table:
    """A slice of string views would take along the text of all the rows that it was cut from."""
    views = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    fields = (
        f.with_type(with_wide_codes(f.type) or views.get(f.type, f.type)) for f in rows.schema
    )
    return rows.cast(pa.schema(fields)).combine_chunks()


def _digest(rows: pa.Table) -> int:
    flat = (column for column in rows.columns if not pa.types.is_nested(column.type))
    hashes = (pd.util.hash_pandas_object(column.to_pandas()).to_numpy() for column in flat)
    return sum(int(by_row.sum()) for by_row in hashes)


@dataclass(frozen=True)
class SpoolPart(Part):
    spool: Spool | _Spooled
    number: int

    def read(self, request: Request) -> Iterator[Batch]:
        for frame in self._frames(self._numbers()):
            yield from frame.read(request)

    def glimpse(self, request: Request) -> tuple[list[Batch], float]:
        if not (numbers := self._numbers()):
            return [], 0
        spooled = self.spool.written()
        firsts = [*(chunk.first for chunk in spooled.chunks), spooled.rows]
        size = firsts[numbers.stop] - firsts[numbers.start]
        # Spread out, since a query may be sorted.
        step = max(size // request.glimpse_rows(size), 1)
        frames = self._frames(numbers[min(step, len(numbers)) // 2 :: step])
        return [batch for frame in frames for batch in frame.read(request)], size

    def _numbers(self) -> range:
        count = len(self.spool.written().chunks)
        return range(-(-self.number * count // PARTS), -(-(self.number + 1) * count // PARTS))

    def _frames(self, numbers: Sequence[int]) -> Iterable[FramePart]:
        spooled = self.spool.written()
        for number, rows in zip(numbers, spooled.read(numbers) if numbers else (), strict=True):
            yield FramePart(rows, spooled.chunks[number].first)
