"""A range of one file's bytes, and what a file format must do to read such ranges."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import pyarrow as pa

from dsub.data.columns import as_requested, kind_of, nulls
from dsub.data.files.hive import with_keys
from dsub.data.files.paths import File
from dsub.data.table import Batch, Range, Request, Schema, Snapshot
from dsub.data.times import in_ticks, unit_of, zone_of
from dsub.errors import DsubError, suggest

# How many files are opened to learn the schema. The others are checked as they are read.
SAMPLED_FILES = 8
_UTC = {"UTC", "Etc/UTC", "GMT", "+00:00"}
_KIND_WORDS = {
    "number": "numbers",
    "boolean": "booleans",
    "text": "text",
    "time": "times",
    "duration": "durations",
}


class Piece(NamedTuple):
    """Bytes `start` to `stop` of a file. Pieces that tile a file hold each of its rows once."""

    file: File
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start


class RowGroups(NamedTuple):
    """The runs of rows that a file describes in its footer."""

    pieces: Sequence[Piece]
    rows: Sequence[int]
    ranges: Mapping[str, Range]


class Format(ABC):
    """A way to store rows in a file."""

    #: Whether a file of no bytes is a table of no rows, and not a damaged one.
    may_be_empty = False
    #: The state of the lake table to which the files belong, if they do.
    snapshot: Snapshot | None = None

    def peek(self, files: Sequence[File]) -> Schema | None:
        """The schema, if it can be had quickly and without reading a row."""
        return None

    @abstractmethod
    def describe(self, files: Sequence[File]) -> Schema:
        """The schema, from as much of the files as it takes."""

    def boundaries(self, file: File) -> list[int] | None:
        """The offsets at which it pays to cut a file, or None if any offset will do."""
        return None

    def cells(self, file: File) -> float:
        """About how many values the file holds. A table that turns out larger is not held."""
        return file.size / 4

    @abstractmethod
    def read(
        self, piece: Piece, request: Request, batch_rows: int, threads: bool = False
    ) -> Generator[tuple[Batch, float]]:
        """Each batch, with the share of the piece read so far: 1 only if no row is left.

        With `threads`, other cores are idle and may help.
        """

    def groups(self, file: File, request: Request) -> RowGroups | None:
        """The file's groups of rows, with the ranges of the requested columns, if it tells."""
        return None

    def types(self, file: File) -> pa.Schema:
        """The types in which the file stores its columns, as far as it declares them."""
        return pa.schema([])

    def with_keys(self, stored: Schema, files: Sequence[File]) -> tuple[Schema, frozenset[str]]:
        """The schema with the columns that are stored outside the files, and their names."""
        schema = with_keys(stored, (file.name for file in files))
        return schema, frozenset(schema.kinds.keys() - stored.kinds.keys())


def in_batches(
    whole: Batch, batch_rows: int, before: float, after: float
) -> Iterator[tuple[Batch, float]]:
    """For `Format.read`, with the shares of the piece that are read before and after these rows."""
    left = whole.size
    for batch in whole.pieces(batch_rows) if whole.size else ():
        left -= batch.size
        yield batch, after - left / whole.size * (after - before)


def joined(pieces: Iterable[Piece]) -> list[Piece]:
    """The same bytes, with neighbours made one."""
    result: list[Piece] = []
    for piece in pieces:
        if result and result[-1].file is piece.file and result[-1].stop == piece.start:
            piece = piece._replace(start=result.pop().start)
        result.append(piece)
    return result


def sampled(files: Sequence[File]) -> list[File]:
    """A few files, evenly spaced from the first to the last."""
    steps = range(SAMPLED_FILES)
    places = {step * (len(files) - 1) // (SAMPLED_FILES - 1) for step in steps}
    return [files[place] for place in sorted(places)]


def conformed(stored: pa.Array, name: str, request: Request, file: File) -> pa.Array:
    """A file's column as the request wants it. It must be of the table's kind."""
    kind = request.schema.categoricals.get(name, request.schema.kinds[name])
    if stored.null_count == len(stored) and kind != "other":
        return nulls(kind, len(stored))
    if kind_of(stored.type) != kind:
        raise DsubError(
            f'column "{name}" holds {_KIND_WORDS.get(kind_of(stored.type), stored.type)} in '
            f"{file.name}, but {_KIND_WORDS.get(kind, 'another type')} in other files.\n"
            "Write it with one type in all of them."
        )
    return as_requested(stored, name, request)


def in_one_zone(columns: dict[str, pa.Array], schema: Schema, file: File) -> set[str]:
    """Bring a file's `columns` of times to the table's zones, and return notes on any change."""
    notes = set()
    for name, zone in schema.zones.items():
        if (times := columns.get(name)) is None:
            continue
        # A dictionary holds stamps (see `dsub.data.times`), which stand for instants in UTC.
        are_stamps = pa.types.is_dictionary(times.type)
        if (stored := "UTC" if are_stamps else zone_of(times.type)) == zone:
            continue
        if times.null_count == len(times):
            columns[name] = pa.nulls(len(times), pa.timestamp("us", zone))
            continue
        here, there = (f"in {each}" if each else "without a zone" for each in (stored, zone))
        # Only in UTC does a time's clock show its instant.
        if are_stamps or not ((stored and zone) or (stored or zone) in _UTC):
            raise DsubError(
                f'column "{name}" holds times {here} in {file.name}, but times {there} in the '
                "table's first rows.\nWrite all of them with a zone, or none."
            )
        unit = unit_of(times.type)
        columns[name] = in_ticks(times, unit).view(pa.timestamp(unit, zone))
        if not {stored, zone} <= _UTC:
            notes.add(
                f'Some times of "{name}" are {here}, and others {there}. All were taken as '
                f"instants, with the days and hours that they have in {zone or 'UTC'}."
            )
    return notes


def position(name: str, names: Sequence[str], file: File) -> int:
    """Which of a file's columns is called `name`."""
    if name not in names:
        raise DsubError(
            f'{file.name} has no column "{name}", though other files do.{suggest(name, names)}\n'
            "Leave out the file or the column."
        )
    if names.count(name) > 1:
        raise DsubError(f'{file.name} has more than one column "{name}". Rename all but one.')
    return names.index(name)
