"""A set of files as a table: their format, their folder keys, and the cut into parts."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

from dsub.data import holding
from dsub.data.files.formats import format_of
from dsub.data.files.hive import key_column
from dsub.data.files.names import PACKED_NAME
from dsub.data.files.neighbours import as_neighbours
from dsub.data.files.paths import File, LoggedTable, exists, hashed, list_files, without_secrets
from dsub.data.files.pieces import Format, Piece, RowGroups, in_one_zone, joined
from dsub.data.files.places import MOST_FILES, Stretch
from dsub.data.files.skipping import by_footers, by_keys
from dsub.data.lakes import delta, iceberg
from dsub.data.lakes.snapshot import no_snapshots
from dsub.data.options import Csv
from dsub.data.parquet.reader import Parquet
from dsub.data.table import (
    Batch,
    Filter,
    Holding,
    Part,
    Range,
    Request,
    Schema,
    Skipped,
    Snapshot,
    Table,
)
from dsub.data.text.delimited import Delimited
from dsub.errors import DsubError, listing, plural

USUAL_PARTS = 32
SMALLEST_PART = 640 * 1024
LARGEST_PART = 256 * 1024**2
# Opening a file takes about as long as reading this many bytes.
OPENING_COST = 32 * 1024
# A part that is held is at least so many times the smallest, and a slice of it has so many rows.
HELD_PARTS_TIMES, SLICE_ROWS = 8, 250_000


def open_files(
    paths: Sequence[str],
    *,
    csv: Csv | None = None,
    storage_options: Mapping[str, Any] | None = None,
    version: int | None = None,
) -> FileTable:
    """The table held by these files, folders, globs and URLs. Nothing is read but their listing."""
    if csv is not None and not isinstance(csv, Csv):
        raise DsubError(f'csv takes a dsub.Csv, such as dsub.Csv(delimiter=";"), not {csv!r}.')
    try:
        files, notes = list_files(paths, storage_options)
    except LoggedTable:
        root = paths[0].rstrip("/")
        root = root if "://" in root else os.path.abspath(os.path.expanduser(root))
        is_there = partial(exists, storage_options=storage_options)
        if len(paths) > 1:
            raise
        if iceberg.METADATA_NAME.fullmatch(root) and is_there(root):
            return lake_table(*iceberg.at_path(root, storage_options, version), csv)
        if is_there(f"{root}/_delta_log"):
            return lake_table(*delta.at_path(root, storage_options, version), csv)
        if is_there(f"{root}/metadata/version-hint.text"):
            return lake_table(*iceberg.at_path(root, storage_options, version), csv)
        raise
    if version is not None:
        raise no_snapshots(without_secrets(paths[0]))
    form = format_of(files, csv)
    empty = [file.name for file in files if file.size == 0]
    if len(empty) == len(files):
        raise _empty(empty[0])
    if empty and form.may_be_empty:
        notes.append(f"Found {plural(len(empty), 'empty file')}: {listing(empty, 3)}.")
    state = csv, [(file.path, file.size, file.mtime, file.etag) for file in files]
    return FileTable(tuple(files), form, frozenset(notes), hashed(state))


def lake_table(files: Sequence[File], form: Format, csv: Csv | None) -> FileTable:
    if csv not in (None, Csv()):
        raise DsubError("a lake table is Parquet, so options for CSV do not apply. Drop them.")
    state = form.snapshot, form.types(files[0]).names, [(file.path, file.etag) for file in files]
    return FileTable(tuple(files), form, frozenset(), hashed(state))


def data_files(
    paths: Sequence[str], storage_options: Mapping[str, Any] | None, version: int | None = None
) -> tuple[Sequence[File], Snapshot | None]:
    """The files that `open_files` would read. Only a lake table's log is opened."""
    try:
        return list_files(paths, storage_options)[0], None
    except LoggedTable:
        table = open_files(paths, storage_options=storage_options, version=version)
        return table.files, table.format.snapshot


def _empty(name: str) -> DsubError:
    return DsubError(
        f"{name} is empty: it has 0 bytes, as a failed export leaves.\n"
        "Write it again, or move it out of the data set."
    )


@dataclass(frozen=True)
class _Details:
    #: The columns that come from folder names alone.
    keys: frozenset[str]
    #: The schema of what is stored inside the files.
    stored: Schema


@dataclass
class FileTable(Table):
    """Files of one format, whose rows follow each other in the order of their names."""

    files: tuple[File, ...]
    format: Format
    notes: frozenset[str]
    token: str
    #: What a filter has left of the files, and those to ask for the schema. Empty stands for all.
    left: tuple[Piece, ...] = ()
    described: tuple[File, ...] = ()
    skipped: Skipped = field(default_factory=Skipped)
    #: Whether the cut may open a file, to ask where it can be parted.
    may_ask: bool = True
    may_join: bool = False
    #: The only columns that it has, in their order. Empty stands for all.
    shown: tuple[str, ...] = ()
    spark: Any = field(default=None, repr=False)

    holds_rows = False

    def peek(self) -> Schema | None:
        stored = self.format.peek(self._filled(self.described or self.files))
        return stored and self._with_keys(stored)

    def describer(self) -> Callable[[], Schema]:
        return self._describe

    def types(self) -> Any:
        return self.format.types(self.files[0])

    def parts(self) -> Sequence[Part]:
        # With so few parts, cores would be idle.
        parts = [self._part(pieces, threads=len(self._cut) <= 2) for pieces in self._cut]
        return as_neighbours(parts) if self.may_join else parts

    def joinable(self) -> FileTable:
        return replace(self, may_join=True)

    def to_hold(self, glimpses: int) -> Sequence[Holding]:
        total, usual = sum(piece.size for piece in self._pieces), len(self._cut)
        largest = max(self._pieces, key=lambda piece: piece.size).file
        try:
            decoded = 8 * self.format.cells(largest) * total / largest.size
        except DsubError:
            return ()
        if decoded > holding.HELD_BYTES * holding.LIKELY_SHARE:
            return ()
        # Each part costs a few requests, and of a text file the bytes that it reads past its end.
        count = max(min(usual, glimpses, total // (HELD_PARTS_TIMES * SMALLEST_PART)), 1)
        parts: dict[int, list[Piece]] = {}
        for number, pieces in enumerate(self._cut):
            parts.setdefault(number * count // usual, []).extend(pieces)
        return [
            Holding(
                self._part(joined(pieces), threads=count <= 2),
                share=max(sum(piece.size for piece in pieces), 1) / total,
                usual_parts=usual,
                glimpsed_share=min(glimpses / usual, 1),
                edges=self._slices(pieces, glimpses // count) if decoded > 8 * SLICE_ROWS else (),
            )
            for pieces in parts.values()
        ]

    def around(self, numbers: Sequence[int]) -> Sequence[Part]:
        parts, count = self.parts(), len(self._cut)
        largest = max(self._pieces, key=lambda piece: piece.size).file
        if count == len(numbers) or (groups := self._counted(largest)) is None:
            return [parts[number] for number in numbers]
        rows = sum(groups.rows) * sum(piece.size for piece in self._pieces) / largest.size
        lengths, stretches = (count / len(numbers), rows / count), list[Part]()
        readers = partial(_groups, self.format), partial(_read_pieces, self.format, self.notes)
        for k, number in enumerate(numbers):
            near = self._cut[k * count // len(numbers) : (k + 1) * count // len(numbers)]
            pieces = tuple(piece for part in near for piece in part)
            stretches.append(Stretch(parts[number], pieces, *lengths, *readers))
        return stretches

    def _counted(self, file: File) -> RowGroups | None:
        """A fault is left for the pass that reads the file."""
        with suppress(DsubError):
            return self.format.groups(file, Request(Schema({}), ()))
        return None

    def _part(self, pieces: Sequence[Piece], threads: bool) -> FilePart:
        return FilePart(tuple(pieces), self.format, self.notes, threads)

    def _slices(self, pieces: Sequence[Piece], most: int) -> tuple[int, ...]:
        """Where to cut the rows of these pieces, if footers count them and they are many."""
        rows = 0
        for file, start, stop in joined(pieces) if most > 1 and len(pieces) <= MOST_FILES else ():
            if (groups := self._counted(file)) is None:
                return ()
            sizes = zip(groups.pieces, groups.rows, strict=True)
            rows += sum(size for piece, size in sizes if start <= piece.start < stop)
        count = min(rows // SLICE_ROWS, most)
        return tuple(k * rows // count for k in range(count + 1)) if count > 1 else ()

    def restricted(self, where: Filter) -> FileTable:
        table = self
        try:
            # A file that the keys rule out may be half written, so it is not asked for the schema.
            keys = self._with_keys(Schema({}, textual=isinstance(self.format, Delimited)))
            likely = by_keys(self.files, where.on_keys(keys), keys.details.keys)
            if len(likely) == len(self.files) and not isinstance(self.format, Parquet):
                return self
            table = replace(self, described=tuple(likely))
            where = where.on(schema := table.peek() or table._describe())
        except DsubError:
            # The fault is reported where it would be without a filter.
            return table
        details, stored = schema.details, _stored(where.request)
        if (left := by_footers(self.files, self.format, where, details.keys, stored)) is None:
            return self
        pieces, skipped = left
        if not pieces:
            raise DsubError(
                "no rows are left: the folders' keys or the files' statistics show that none "
                "passes the filter.\nChange the filter."
            )
        token = hashed((self.token, [(p.file.number, p.start, p.stop) for p in pieces]))
        return replace(table, token=token, left=tuple(pieces), skipped=skipped)

    def _filled(self, files: Sequence[File]) -> list[File]:
        """Those that have bytes. A text file may have none, but a Parquet file may not."""
        empty = [file.name for file in files if not file.size]
        if empty and (not self.format.may_be_empty or len(empty) == len(files)):
            raise _empty(empty[0])
        return [file for file in files if file.size]

    def _describe(self) -> Schema:
        return self._with_keys(self.format.describe(self._filled(self.described or self.files)))

    def _with_keys(self, stored: Schema) -> Schema:
        if stored.sheets:
            stored = replace(stored, sheets=tuple(map(self._with_keys, stored.sheets)))
        schema, keys = self.format.with_keys(stored, self.files)
        if self.shown:
            schema = replace(
                schema, kinds={n: schema.kinds[n] for n in self.shown if n in schema.kinds}
            )
        return replace(schema, details=_Details(keys, stored), skipped=self.skipped)

    @property
    def _pieces(self) -> Sequence[Piece]:
        return self.left or [Piece(file, 0, file.size) for file in self.files]

    @cached_property
    def _cut(self) -> list[list[Piece]]:
        """Lay the pieces end to end, and give each bit to the part that holds its middle."""
        self._filled([piece.file for piece in self._pieces])
        total = sum(piece.size + OPENING_COST for piece in self._pieces)
        count = max(min(total // SMALLEST_PART, USUAL_PARTS), math.ceil(total / LARGEST_PART))
        part_bytes = math.ceil(total / count)
        # Asking for boundaries opens the file, which takes too long if there are many to cut.
        ask = sum(piece.size > 1.5 * part_bytes for piece in self._pieces) <= USUAL_PARTS
        parts: dict[int, list[Piece]] = {}
        passed = 0
        for piece in self._pieces:
            # From here on, `passed` counts up to the start of the piece's file.
            passed += OPENING_COST - piece.start
            for start, stop in pairwise(self._edges(piece, passed, part_bytes, ask)):
                number = (passed + (start + stop) // 2) // part_bytes
                parts.setdefault(number, []).append(Piece(piece.file, start, stop))
            passed += piece.stop
        return list(map(joined, parts.values()))

    def _edges(self, piece: Piece, passed: int, part_bytes: int, ask: bool) -> list[int]:
        file, start, stop = piece
        if piece.size <= 1.5 * part_bytes or PACKED_NAME.search(file.name):
            return sorted({start, stop})
        boundaries = self.format.boundaries(file) if ask and self.may_ask else None
        if boundaries is None:
            boundaries = list(range(-passed % part_bytes, file.size, part_bytes))
        return sorted({start, *(edge for edge in boundaries if start < edge < stop), stop})


@dataclass(frozen=True)
class FilePart(Part):
    """Several small files, or a range of a large one."""

    pieces: tuple[Piece, ...]
    format: Format
    notes: frozenset[str]
    threads: bool = False

    def read(self, request: Request) -> Iterator[Batch]:
        for batch, _ in self._read(request, request.batch_rows):
            yield batch
            del batch

    def glimpse(self, request: Request) -> tuple[list[Batch], float]:
        batches, rows = [], 0
        with closing(self._read(request, request.glimpse_rows())) as reading:
            for batch, share in reading:
                batches.append(batch)
                rows += batch.size
                if 0 < share < 1 and rows >= request.glimpse_rows(rows / share):
                    return batches, max(rows / share, rows + 1)
        return batches, rows

    def _read(self, request: Request, batch_rows: int) -> Generator[tuple[Batch, float]]:
        """Each batch with its keys, and the share of the part that has been read."""
        files = request.files
        if not (pieces := [p for p in self.pieces if files is None or p.file.number in files]):
            return
        details: _Details = request.schema.details
        stored = (inside := _stored(request)).schema
        total, done = sum(piece.size for piece in pieces), 0
        for piece in pieces:
            for batch, share in self.format.read(piece, inside, batch_rows, self.threads):
                columns = {
                    name: _key(piece.file, name, request, batch.size)
                    if name in details.keys
                    else batch.columns[name]
                    for name in request.columns
                }
                notes = batch.notes | self.notes | in_one_zone(columns, stored, piece.file)
                whole = replace(batch, columns=columns, notes=notes)
                yield whole, (done + share * piece.size) / total
                del batch, columns, whole  # as in `Pass.run`
            done += piece.size


def _read_pieces(
    form: Format, notes: frozenset[str], pieces: Sequence[Piece], request: Request
) -> Iterator[Batch]:
    return FilePart(tuple(pieces), form, notes).read(request)


def _groups(form: Format, file: File, request: Request) -> RowGroups | None:
    """With the ranges of keys beside those of the stored columns."""
    if (groups := form.groups(file, _stored(request))) is None:
        return None
    keys = request.schema.details.keys.intersection(request.columns)
    values = {name: _key(file, name, request, len(groups.rows)) for name in keys}
    return groups._replace(ranges={**groups.ranges, **{n: Range(v, v) for n, v in values.items()}})


def _stored(request: Request) -> Request:
    """The request for the columns that are inside the files."""
    details: _Details = request.schema.details
    names = tuple(name for name in request.columns if name not in details.keys)
    # A refit keeps the zones of its state.
    zones = {name: zone for name, zone in request.schema.zones.items() if name in names}
    return Request(
        replace(details.stored, zones=zones),
        names,
        request.labels,
        exact=request.exact,
        is_glimpse=request.is_glimpse,
    )


def _key(file: File, name: str, request: Request, size: int) -> Any:
    keys = file.keys
    if name not in keys:
        raise DsubError(
            f'{file.name} is in no folder "{name}=...", though other files are.\n'
            "Move it into one, or out of the data set."
        )
    return key_column(keys[name], name, request, size)
