"""Parquet files, read by row groups."""

from __future__ import annotations

from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import groupby, islice
from operator import methodcaller
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from dsub.data.columns import common_order, kind_of, pandas_categoricals
from dsub.data.files.paths import File
from dsub.data.files.pieces import (
    Format,
    Piece,
    RowGroups,
    conformed,
    in_one_zone,
    position,
    sampled,
)
from dsub.data.files.prefetching import ByteSpan, Prefetching, joined_spans
from dsub.data.numbers import is_long
from dsub.data.parquet.footer import categoricals, stored_ranges, without_wide_integers
from dsub.data.table import Batch, Kind, Range, Request, Schema, numbered
from dsub.data.times import zones_of
from dsub.errors import DsubError

# Each column is read through a buffer, so that a huge row group needs no more memory than a
# small one. On an object store, every refill is a request.
_LOCAL_BUFFER = 16 * 1024
_REMOTE_BUFFER = 4 * 1024**2
# Of a remote row group with more bytes than this in the columns read, none is fetched ahead.
_MOST_FETCHED_AHEAD = 128 * 1024**2
# Enough for the files that are sampled. A footer may take megabytes.
_KEPT_FOOTERS = 16
_TINY_GROUP, _SHORT_GROUP = 2**16, 2**18
# Below these the pages are few or small. Above, the row group would take too much memory.
_CELLS_READ_WHOLE = range(2**23, 2**25)


class _Footer(NamedTuple):
    metadata: Any
    schema_arrow: pa.Schema


class Parquet(Format):
    """The first file names the columns. Their types may differ between files, but not in kind."""

    def __init__(self) -> None:
        self._footers: dict[File, _Footer] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Parquet, ()

    def _footer(self, file: File) -> _Footer:
        if (footer := self._footers.get(file)) is None:
            with _opened(file) as (reader, _, _):
                footer = _Footer(reader.metadata, reader.schema_arrow)
            if len(self._footers) < _KEPT_FOOTERS:
                self._footers[file] = footer
        return footer

    def peek(self, files: Sequence[File]) -> Schema | None:
        footer = self._footer(files[0])
        with files[0].decoding("Parquet"):
            kinds = _kinds(footer)
            if _ordered(footer) or not kinds or None in kinds.values():
                return None
            return _schema({name: kind for name, kind in kinds.items() if kind}, footer)

    def describe(self, files: Sequence[File]) -> Schema:
        kinds: dict[str, Kind | None] = {}
        declared: dict[str, Kind] = {}
        ordered: set[str] = set()
        zones: dict[str, str | None] = {}
        # A file with no value in a column cannot be trusted on its type, so ask the next: first a
        # few from all over the data set, then the rest.
        for file in dict.fromkeys([*sampled(files), *files]):
            footer = self._footer(file)
            with file.decoding("Parquet"):
                ordered.update(_ordered(footer))
                stored_zones = zones_of(footer.schema_arrow)
                for name, kind in _kinds(footer).items():
                    if kind == "time":
                        zones.setdefault(name, stored_zones.get(name))
                    kinds[name] = kinds.get(name) or kind
                for field in footer.schema_arrow:
                    declared.setdefault(field.name, kind_of(field.type))
            if kinds and None not in kinds.values():
                break
        settled = {name: kind or declared[name] for name, kind in kinds.items()}
        schema = _schema(settled, self._footer(files[0]))
        zones = {name: zone for name, zone in zones.items() if schema.kinds[name] == "time"}
        return replace(schema, zones=zones, orders={**schema.orders, **_orders(files, ordered)})

    def boundaries(self, file: File) -> list[int]:
        return [offset for _, offset, _, _ in _row_groups(self._footer(file).metadata, file)]

    def cells(self, file: File) -> float:
        metadata = self._footer(file).metadata
        return float(metadata.num_rows * metadata.num_columns)

    def groups(self, file: File, request: Request) -> RowGroups:
        footer = self._footer(file)
        with file.decoding("Parquet"):
            # Tiny row groups may share an offset. No piece can part them, so they count as one.
            runs = groupby(_row_groups(footer.metadata, file), lambda group: group[1])
            shared = {offset: list(groups) for offset, groups in runs}
            indexes = [groups[0][0] if len(groups) == 1 else None for groups in shared.values()]
            ranges = {}
            in_file = self._stored_names(file, footer.schema_arrow, request.columns)
            bounds = stored_ranges(footer, list(in_file.values()), indexes)
            for name, stored in in_file.items():
                if stored not in bounds:
                    continue
                with suppress(DsubError):
                    ends = [{name: self._conform(e, name, request, file)} for e in bounds[stored]]
                    for end in ends:
                        in_one_zone(end, request.schema, file)
                    ranges[name] = Range(*(end[name] for end in ends))
        stops = [*list(shared)[1:], file.size]
        pieces = [Piece(file, start, stop) for start, stop in zip(shared, stops, strict=False)]
        return RowGroups(
            pieces, [sum(group[3] for group in run) for run in shared.values()], ranges
        )

    def read(
        self, piece: Piece, request: Request, batch_rows: int, threads: bool = False
    ) -> Generator[tuple[Batch, float]]:
        file, kinds = piece.file, request.schema.kinds
        with _opened(file, self._footers.get(file)) as (reader, reopen, remote):
            groups = [
                (index, first, rows)
                for index, offset, first, rows in _row_groups(reader.metadata, file)
                if piece.start <= offset < piece.stop
            ]
            if not groups:
                return
            names = reader.schema_arrow.names
            in_file = self._stored_names(file, reader.schema_arrow, request.columns)
            for name in (wanted := list(in_file.values())):
                position(name, names, file)
            indexes = [index for index, _, _ in groups]
            text = {name for name in in_file if kinds[name] == "text"}
            text = {in_file[name] for name in text - request.schema.categoricals.keys()}
            if coded := _dictionary_coded(reader.metadata, indexes, text):
                reader = reopen(metadata=reader.metadata, read_dictionary=coded)
            start, total, done = groups[0][1], sum(rows for _, _, rows in groups), 0
            spans = _spans(reader.metadata, groups, wanted, file) if remote else []
            if remote:
                remote.expect(spans, start, start + batch_rows)
            threads = threads and not remote
            for batch in _batches(reader, indexes, wanted, batch_rows, threads, request.is_glimpse):
                columns = {
                    name: self._conform(batch.column(stored), name, request, file)
                    for name, stored in in_file.items()
                }
                first, size = start + done, batch.num_rows
                done += size
                locate = numbered(f"{file.name}, ", first)
                yield Batch(columns, size, file.number, first, locate), done / total
                del batch, columns  # as in `Pass.run`
                # The next batch's bytes, and the following one's while that is worked on.
                if remote:
                    remote.expect(spans, start + done, start + done + 2 * batch_rows)
            if done != total:
                raise OSError(f"its footer promises {total:,} rows where there are {done:,}")

    def types(self, file: File) -> pa.Schema:
        return self._footer(file).schema_arrow

    def _stored_names(self, file: File, fields: pa.Schema, names: Sequence[str]) -> dict[str, str]:
        """What the file calls those of the columns that are to be read from it."""
        return {name: name for name in names}

    def _conform(self, stored: pa.Array, name: str, request: Request, file: File) -> pa.Array:
        return conformed(stored, name, request, file)


def _batches(
    reader: Any,
    groups: list[int],
    names: list[str],
    batch_rows: int,
    threads: bool,
    is_glimpse: bool,
) -> Iterator[pa.RecordBatch]:
    """Each column has a reader of its own where it can, which spares memory in two ways.

    A reader keeps its last batch until it has made the next, so one for all columns holds two.
    And each open column holds a few MB of pages, which is more than a short row group of it. So
    wide and short row groups are read whole, one column after another, except for the first batch
    of a glimpse, which may want no more.
    """
    read = partial(reader.iter_batches, batch_rows, use_threads=threads)
    rows = max(reader.metadata.row_group(group).num_rows for group in groups)
    is_wide = rows <= _SHORT_GROUP and rows * len(names) in _CELLS_READ_WHOLE
    # Long texts come in shorter batches than the other columns do.
    wanted = set(names)
    types = [field.type for field in reader.schema_arrow if field.name in wanted]
    is_even = all(pa.types.is_primitive(each) or pa.types.is_dictionary(each) for each in types)
    if not is_wide and (threads or rows < _TINY_GROUP or not (names and is_even)):
        yield from read(groups, names)
        return

    def opened(group: int) -> list[Iterator[pa.Array]]:
        return [map(methodcaller("column", name), read([group], [name])) for name in names]

    def joined(*arrays: pa.Array) -> pa.RecordBatch:
        return pa.record_batch(list(arrays), names)

    for group in groups:
        columns = opened(group)
        if is_wide and is_glimpse:
            yield joined(*(next(columns.pop(0)) for _ in names))
            columns = [islice(each, 1, None) for each in opened(group)]
        held = [_emptied(deque(column)) for column in columns] if is_wide else columns
        yield from map(joined, *held)


def _emptied(arrays: deque[pa.Array]) -> Iterator[pa.Array]:
    while arrays:
        yield arrays.popleft()


def _spans(
    metadata: Any, groups: list[tuple[int, int, int]], names: Sequence[str], file: File
) -> list[ByteSpan]:
    """Where these columns lie. If the footer is wrong, the right bytes are fetched later."""
    wanted = set(names)
    leaves = [k for k in range(metadata.num_columns) if metadata.schema.column(k).path in wanted]
    spans = []
    for index, first, rows in groups:
        chunks = list(map(metadata.row_group(index).column, leaves))
        if sum(chunk.total_compressed_size for chunk in chunks) <= _MOST_FETCHED_AHEAD:
            for chunk in chunks:
                start = min(chunk.dictionary_page_offset or file.size, chunk.data_page_offset)
                if 0 <= start < (stop := start + chunk.total_compressed_size) <= file.size:
                    spans.append(ByteSpan(start, stop, first, first + rows))
    return joined_spans(spans)


@contextmanager
def _opened(
    file: File, footer: _Footer | None = None
) -> Iterator[tuple[Any, Any, Prefetching | None]]:
    """A reader of the file, a function that makes another with more options, and its remote bytes.

    A local file is not mapped into memory: if it were overwritten meanwhile, the process would die.
    """
    with file.open() as stream, file.decoding("Parquet"):
        remote = None if file.store is None else Prefetching(file, stream)
        # Arrow's own file reads without the GIL.
        with pa.PythonFile(remote, "r") if remote else pa.OSFile(file.path) as source:
            reopen = partial(
                pq.ParquetFile,
                source,
                pre_buffer=False,
                buffer_size=_REMOTE_BUFFER if remote else _LOCAL_BUFFER,
                page_checksum_verification=True,
                # In nanoseconds, Spark's 9999-12-31 would overflow into another date.
                coerce_int96_timestamp_unit="us",
            )
            try:
                reader = reopen(metadata=footer and footer.metadata)
            except pa.ArrowNotImplementedError:
                reader = reopen(metadata=without_wide_integers(source))
            yield reader, reopen, remote


def _row_groups(metadata: Any, file: File) -> Iterator[tuple[int, int, int, int]]:
    """The index, offset, first row and size of each row group that has rows.

    The offset is reckoned from the rows before it, since some writers get the stored ones wrong.
    """
    sizes = [metadata.row_group(index).num_rows for index in range(metadata.num_row_groups)]
    first, total = 0, sum(sizes)
    for index, rows in enumerate(sizes):
        if rows:
            yield index, file.size * first // total, first, rows
        first += rows


def _kinds(reader: Any) -> dict[str, Kind | None]:
    """The kind of each column, or None where the file holds no value of it."""
    metadata = reader.metadata
    leaves = {metadata.schema.column(leaf).path: leaf for leaf in range(metadata.num_columns)}

    def is_blank(field: Any) -> bool:
        if pa.types.is_null(field.type):
            return True
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            if group.num_rows:
                counts = field.name in leaves and group.column(leaves[field.name]).statistics
                if not counts or counts.null_count != group.num_rows:
                    return False
        return True

    return {
        field.name: None if is_blank(field) else kind_of(field.type)
        for field in reader.schema_arrow
        # pandas stores an unnamed index as a column, which `y ~ .` must not take.
        if not field.name.startswith("__index_level_") and field.name != "__null_dask_index__"
    }


def _schema(kinds: dict[str, Kind], reader: Any) -> Schema:
    """With all that the first file's footer adds to the kinds of the stored values."""
    fields, written = reader.schema_arrow, categoricals(reader)
    plain = {name: kinds.get(name, "text") for name in written if kinds.get(name) != "other"}
    plain = {name: kind for name, kind in plain.items() if kind != "text" or name not in kinds}
    return Schema(
        {name: "text" if name in plain else kind for name, kind in kinds.items()},
        orders={name: () for name in plain if written[name]},
        spelt=frozenset(f.name for f in fields if is_long(f.type) and f.name not in plain),
        listed=frozenset((pandas_categoricals(fields).keys() & written.keys()) - plain.keys()),
        categoricals=plain,
        zones={name: zone for name, zone in zones_of(fields).items() if name not in plain},
    )


def _ordered(reader: Any) -> list[str]:
    written = categoricals(reader)
    return [
        f.name for f in reader.schema_arrow if written.get(f.name) and kind_of(f.type) == "text"
    ]


def _orders(files: Sequence[File], names: set[str]) -> dict[str, tuple[Any, ...]]:
    """The levels of ordered columns, where one file's order covers those of the others."""
    seen: dict[str, list[list[Any]]] = {}
    for file in sampled(files) if names else ():
        with _opened(file) as (reader, reopen, _):
            present = sorted(names.intersection(_ordered(reader)))
            reader = reopen(metadata=reader.metadata, read_dictionary=present)
            for batch in islice(reader.iter_batches(1, columns=present, use_threads=False), 1):
                for name in present:
                    seen.setdefault(name, []).append(batch.column(name).dictionary.to_pylist())
    return {name: common_order(lists) for name, lists in seen.items()}


def _dictionary_coded(metadata: Any, groups: list[int], names: set[str]) -> list[str]:
    """Those of the text columns that Arrow can hand over as codes, without building strings."""
    if not names:
        return []
    return [
        path
        for leaf in range(metadata.num_columns)
        if (path := metadata.schema.column(leaf).path) in names
        and not any(
            encoding.startswith("DELTA")
            for group in groups
            for encoding in metadata.row_group(group).column(leaf).encodings
        )
    ]
