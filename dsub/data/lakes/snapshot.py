"""One snapshot of a Delta or Iceberg table, as its live Parquet files.

The table's log, not a file, says what the columns are called, what a partition's values are, and
which rows are deleted. All of that is noted beside each file, so a worker needs no log.
"""

from __future__ import annotations

import re
import zlib
from collections.abc import Generator, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dsub.arrays import Bools, Ints
from dsub.data.columns import as_requested, kind_of
from dsub.data.files.paths import File, Options, Stores, hashed, reported, without_secrets
from dsub.data.files.pieces import Piece, RowGroups
from dsub.data.frames.in_memory import arrow_schema
from dsub.data.parquet.reader import Parquet
from dsub.data.table import Batch, Range, Request, Schema, Snapshot, Table
from dsub.errors import DsubError

S3 = ("s3://", "s3a://")
_FIELD_ID = b"PARQUET:field_id"


class LakeColumn(NamedTuple):
    type: pa.DataType
    #: What finds it in a file: its number if the file numbers its columns, or else these names.
    #: They are None if it has none to go by.
    number: int | None
    names: tuple[str, ...] | None
    #: Its value in the files that were written before it was added.
    default: Any = None


class Live(NamedTuple):
    """A file as the log describes it."""

    url: str
    size: int
    #: With those that are deleted. None if the log does not tell.
    rows: int | None
    partition: Mapping[str, pa.Scalar]
    deleted: bytes


def packed(places: Ints) -> bytes:
    """The places of a file's deleted rows, in few bytes."""
    if not len(places):
        return b""
    is_deleted = np.zeros(places.max() + 1, bool)
    is_deleted[places] = True
    return zlib.compress(np.packbits(is_deleted).tobytes(), 1)


def _unpacked(deleted: bytes) -> Bools:
    """Whether each row is deleted, as far as the last one that is."""
    return np.unpackbits(np.frombuffer(deleted and zlib.decompress(deleted), np.uint8)).view(bool)


@dataclass(frozen=True)
class LakeFile(File):
    """Its tag changes with all that the log says about how to read it."""

    partition: Mapping[str, pa.Scalar] = field(default_factory=dict, compare=False)
    deleted: bytes = field(default=b"", repr=False, compare=False)

    @property
    def keys(self) -> Mapping[str, Any]:
        return self.partition

    def _check_unchanged(self) -> None:
        """A lake table never changes a file. It writes another."""


class Lake(Parquet):
    snapshot: Snapshot

    def __init__(self, snapshot: Snapshot, columns: Mapping[str, LakeColumn]) -> None:
        super().__init__()
        self.snapshot, self._columns = snapshot, columns

    def __reduce__(self) -> tuple[Any, ...]:
        return Lake, (self.snapshot, self._columns)

    def files(self, root: str, live: Iterable[Live], storage_options: Options) -> list[File]:
        """In the order of their names, which are their paths below the table's `root`."""
        stores, files, top = Stores(storage_options), list[File](), root.rstrip("/") + "/"
        # Where columns go by their own names, adding one changes no other.
        mapping = hashed([item for item in self._columns.items() if _is_mapped(*item)])
        for url, size, rows, partition, deleted in sorted(live, key=lambda file: file.url):
            is_deleted = _unpacked(deleted)
            if (left := rows and rows - int(is_deleted.sum())) == 0:
                continue
            name = without_secrets(url).removeprefix(without_secrets(top))
            marks = np.packbits(is_deleted).tobytes()
            tag = hashed((name, mapping, sorted((k, str(v)) for k, v in partition.items()), marks))
            store, path = stores.find(url)
            files.append(
                LakeFile(name, size, 0, tag, len(files), path, store, left, partition, deleted)
            )
        if not files:
            raise DsubError(
                f"{without_secrets(root)} has no rows in {self.snapshot}. Choose another version."
            )
        return files

    def types(self, file: File) -> pa.Schema:
        return pa.schema({name: column.type for name, column in self._columns.items()})

    def peek(self, files: Sequence[File]) -> Schema:
        schema = arrow_schema(self.types(files[0]))
        faults = {
            name: f'column "{name}" has fields of its own, and dsub cannot tell what '
            f"{self.snapshot.format} now calls them.\nLeave the column out."
            for name, column in self._columns.items()
            if _is_mapped(name, column) and "struct<" in str(column.type)
        }
        kinds = {name: kind for name, kind in schema.kinds.items() if name not in faults}
        return replace(schema, kinds=kinds, faults=faults, snapshot=self.snapshot)

    def describe(self, files: Sequence[File]) -> Schema:
        return self.peek(files)

    def with_keys(self, stored: Schema, files: Sequence[File]) -> tuple[Schema, frozenset[str]]:
        whole = self.peek(files)
        keys = frozenset(whole.kinds).intersection(*(file.keys for file in files))
        kinds = {name: kind for name, kind in whole.kinds.items() if stored.kinds or name in keys}
        return replace(whole, kinds=kinds), keys

    def groups(self, file: File, request: Request) -> RowGroups:
        assert isinstance(file, LakeFile)
        groups = super().groups(file, request)
        if not file.deleted:
            return groups
        is_deleted, stops = _unpacked(file.deleted), np.cumsum(groups.rows, dtype=int)
        sizes = zip(groups.rows, stops, strict=True)
        left = np.array([rows - is_deleted[stop - rows : stop].sum() for rows, stop in sizes])
        kept = np.flatnonzero(left)
        ranges = {n: Range(*(end.take(kept) for end in ends)) for n, ends in groups.ranges.items()}
        return RowGroups([groups.pieces[int(k)] for k in kept], left[kept].tolist(), ranges)

    def read(
        self, piece: Piece, request: Request, batch_rows: int, threads: bool = False
    ) -> Generator[tuple[Batch, float]]:
        file = piece.file
        assert isinstance(file, LakeFile)
        is_deleted, first = _unpacked(file.deleted), None
        for batch, share in super().read(piece, request, batch_rows, threads):
            # A row's identity is its place among the file's live rows.
            if first is None:
                first = batch.first - int(is_deleted[: batch.first].sum())
            if (marks := is_deleted[batch.first : batch.first + batch.size]).any():
                batch = batch.taken(np.flatnonzero(~np.pad(marks, (0, batch.size - len(marks)))))
            if not batch.size:
                continue
            columns = {
                name: batch.columns[name]
                if name in batch.columns
                else self._constant(file, name, request, batch.size)
                for name in request.columns
            }
            yield replace(batch, columns=columns, first=first), share
            first += batch.size

    def _constant(self, file: File, name: str, request: Request, size: int) -> pa.Array:
        """A partition's value, or that of a column which is younger than the file."""
        column = self._columns[name]
        value = file.keys[name] if name in file.keys else pa.scalar(column.default, column.type)
        values = pa.repeat(value, size) if value.is_valid else pa.nulls(size, column.type)
        return as_requested(values, name, request)

    def _stored_names(self, file: File, fields: pa.Schema, names: Sequence[str]) -> dict[str, str]:
        numbered = {
            int(f.metadata[_FIELD_ID]): f.name for f in fields if _FIELD_ID in (f.metadata or ())
        }
        folded = {n.casefold(): n for n in fields.names} | {n: n for n in fields.names}
        in_file = {}
        for name in (name for name in names if name not in file.keys):
            column = self._columns[name]
            if column.number is not None and numbered:
                in_file[name] = numbered.get(column.number)
            elif column.names is not None:
                spellings = [*column.names, *map(str.casefold, column.names)]
                in_file[name] = next((folded[n] for n in spellings if n in folded), None)
            else:
                raise DsubError(
                    f'{file.name} does not number its columns, so "{name}" cannot be found in it.\n'
                    "Rewrite the file through the table's own engine."
                )
        return {name: stored for name, stored in in_file.items() if stored is not None}

    def _conform(self, stored: pa.Array, name: str, request: Request, file: File) -> pa.Array:
        """The table may have widened a type. And Spark's old timestamps do not name their zone."""
        declared = self._columns[name].type
        if pa.types.is_timestamp(declared) and pa.types.is_timestamp(stored.type):
            stored = stored.cast(pa.timestamp(stored.type.unit, declared.tz))
        elif kind_of(declared) == kind_of(stored.type) in ("number", "time"):
            stored = stored if stored.type == declared else stored.cast(declared)
        return super()._conform(stored, name, request, file)


def _is_mapped(name: str, column: LakeColumn) -> bool:
    return column.number is not None or column.names != (name,)


def version_named(snapshot: Any) -> int:
    """From `snapshot=`: a number, its digits, or the whole field of a saved fit."""
    version = snapshot.get("version") if isinstance(snapshot, Mapping) else snapshot
    if not re.fullmatch(r"-?[0-9]{1,19}", str(version)):
        raise DsubError(
            "snapshot must be a Delta table's version or an Iceberg snapshot's id, "
            f"not {snapshot!r}. A fit's summary names the one that it read."
        )
    return int(str(version))


def require_same_table(snapshot: Any, table: Table) -> None:
    """A saved fit also names the table. Another one may have a version of the same number."""
    found = (table.peek() or Schema({})).snapshot if isinstance(snapshot, Mapping) else None
    if found and snapshot.get("table", found.table) != found.table:
        raise DsubError("snapshot is that of another table. Give that table, or a version.")


def no_snapshots(data: str) -> DsubError:
    return DsubError(
        f"snapshot= (--snapshot) serves Delta and Iceberg tables, and {data} is neither. Drop it."
    )


def s3_options(url: str, given: Mapping[str, str | None]) -> dict[str, Any] | None:
    """From texts under s3fs's names to its options. For other stores, the user gives fsspec's."""
    if not url.startswith(S3):
        return None
    options: dict[str, Any] = {name: text for name, text in given.items() if text}
    if "anon" in options:
        options["anon"] = options["anon"].lower() == "true"
    if "region_name" in options:
        options["client_kwargs"] = {"region_name": options.pop("region_name")}
    return options


def reading_log(kind: str, url: str) -> AbstractContextManager[None]:
    fix = (
        "\nWithout it, deleted rows cannot be told from live ones. "
        "Check the table and storage_options."
    )
    return reported(f"cannot read the log of the {kind} table {without_secrets(url)}", fix, url)
