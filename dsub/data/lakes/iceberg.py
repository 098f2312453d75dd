"""From an Iceberg table's log, read by pyiceberg, to the files of one snapshot."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa

from dsub.data.columns import kind_of
from dsub.data.extras import library
from dsub.data.files.paths import File, Options, without_secrets
from dsub.data.frames.spool import Query
from dsub.data.lakes.snapshot import Lake, LakeColumn, Live, packed, reading_log, s3_options
from dsub.data.table import Snapshot
from dsub.errors import DsubError, listing

METADATA_NAME = re.compile(r".*\.metadata\.json")
# The log is read by pyiceberg and the files through fsspec, which name S3's options differently.
_S3_OPTIONS = {
    "key": "s3.access-key-id",
    "secret": "s3.secret-access-key",
    "token": "s3.session-token",
    "endpoint_url": "s3.endpoint",
    "region_name": "s3.region",
    "anon": "s3.anonymous",
}


def at_path(path: str, storage_options: Options, version: int | None) -> tuple[list[File], Lake]:
    """The table of this metadata file, or of the folder whose version hint names one."""
    shown, options = without_secrets(path), storage_options or {}
    tables = library("pyiceberg.table", "iceberg", f"the Iceberg table {shown}")
    given = {**options.get("client_kwargs", {}), **options}
    properties = {new: str(given[old]) for old, new in _S3_OPTIONS.items() if given.get(old)}
    with reading_log("Iceberg", path):
        table = tables.StaticTable.from_metadata(path, properties)
    return of_scan(
        table.scan() if version is None else at_snapshot(table.scan(), version), storage_options
    )


def at_snapshot(scan: Any, version: int) -> Any:
    if scan.table_metadata.snapshot_by_id(version) is None:
        latest = listing((each.snapshot_id for each in scan.table_metadata.snapshots[::-1]), 3)
        raise DsubError(
            f"the Iceberg table {without_secrets(scan.table_metadata.location)} has no snapshot "
            f"{version}, which may have expired.\nIts latest are {latest or 'none'}."
        )
    return scan.update(snapshot_id=version)


def is_plain(scan: Any) -> bool:
    """Whether it takes every row of one snapshot."""
    return type(scan).__name__ == "DataScan" and not _conditions(scan)


def of_scan(scan: Any, storage_options: Options) -> tuple[list[File], Lake]:
    root = scan.table_metadata.location
    with reading_log("Iceberg", root):
        columns = _columns(scan)
        lake, live = Lake(_snapshot(scan), columns), list(_live(scan, columns))
    given = {old: scan.io.properties.get(new) for old, new in _S3_OPTIONS.items()}
    return lake.files(root, live, storage_options or s3_options(root, given)), lake


class FilteredScan(Query):
    """A scan with a filter or a limit of its own, which only pyiceberg can apply."""

    name = "the Iceberg scan"

    def __init__(self, source: Any) -> None:
        if type(source).__name__ != "DataScan":
            raise DsubError(
                f"dsub reads one snapshot of an Iceberg table, not an {type(source).__name__}.\n"
                "Give the table with state=, which reads only what later commits added."
            )
        super().__init__(source)
        self.snapshot = _snapshot(source)

    def empty(self) -> pa.Table:
        return self.source.projection().as_arrow().empty_table()

    def rows(self, places: Sequence[int]) -> Iterator[pa.Table]:
        names = self.empty().select(places).column_names
        scan = self.source.update(selected_fields=tuple(names), case_sensitive=True)
        return (pa.table(batch.select(names)) for batch in scan.to_arrow_batch_reader())


def _conditions(scan: Any) -> str:
    from pyiceberg.expressions import AlwaysTrue

    parts = [f"filter {scan.row_filter}"] * (scan.row_filter != AlwaysTrue())
    return ", ".join(parts + [f"limit {scan.limit}"] * (scan.limit is not None))


def _snapshot(scan: Any) -> Snapshot:
    version = str(snapshot.snapshot_id) if (snapshot := scan.snapshot()) else "none"
    return Snapshot("Iceberg", str(scan.table_metadata.table_uuid), version, _conditions(scan))


def _columns(scan: Any) -> dict[str, LakeColumn]:
    """A file that was added from outside has no numbers, and the table then maps its names."""
    schema, mapping = scan.projection(), scan.table_metadata.name_mapping()
    names = {logged.field_id: tuple(logged.names) for logged in mapping or ()}
    return {
        logged.name: LakeColumn(
            field.type,
            logged.field_id,
            names.get(logged.field_id, ()) if mapping else None,
            logged.initial_default,
        )
        for logged, field in zip(schema.fields, schema.as_arrow(), strict=True)
    }


def _live(scan: Any, columns: Mapping[str, LakeColumn]) -> Iterator[Live]:
    from pyiceberg.io.pyarrow import _read_deletes
    from pyiceberg.transforms import IdentityTransform

    specs, deletes = scan.table_metadata.specs(), cache(partial(_read_deletes, scan.io))
    names = {column.number: name for name, column in columns.items()}
    for task in scan.plan_files():
        file = task.file
        if (form := file.file_format.name) != "PARQUET":
            raise DsubError(
                f"{without_secrets(file.file_path)} is {form}, and dsub reads the Parquet files of "
                "an Iceberg table.\nPass the stream that the scan's to_arrow_batch_reader() gives."
            )
        partition = {
            name: pa.scalar(file.partition[k], columns[name].type)
            for k, key in enumerate(specs[file.spec_id].fields)
            if isinstance(key.transform, IdentityTransform)
            and (name := names.get(key.source_id))
            and kind_of(columns[name].type) != "other"
        }
        listed = [deletes(each).get(file.file_path) for each in task.delete_files]
        places = [each.to_numpy() for each in listed if each is not None]
        deleted = packed(np.concatenate(places).astype(np.int64)) if places else b""
        yield Live(file.file_path, file.file_size_in_bytes, file.record_count, partition, deleted)
