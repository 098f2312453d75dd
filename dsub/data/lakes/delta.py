"""From a Delta table's log, read by `deltalake`, to the files of one version."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from dsub.data.extras import library
from dsub.data.files.paths import File, Options, reported, without_secrets
from dsub.data.lakes.snapshot import S3, Lake, LakeColumn, Live, packed, reading_log, s3_options
from dsub.data.table import Snapshot
from dsub.errors import DsubError, listing

# What a table may ask of its readers, and dsub does.
_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
}
# The log is read by deltalake and the files through fsspec, which name S3's options differently.
_S3_OPTIONS = {
    "key": "access_key_id",
    "secret": "secret_access_key",
    "token": "session_token",
    "endpoint_url": "endpoint_url",
    "region_name": "region",
    "anon": "skip_signature",
}


def at_path(path: str, storage_options: Options, version: int | None) -> tuple[list[File], Lake]:
    """By default the latest version."""
    deltalake = library("deltalake", "delta", f"the Delta table {without_secrets(path)}")
    with reading_log("Delta", path):
        table = deltalake.DeltaTable(path, storage_options=_for_log(path, storage_options or {}))
    return of_table(table, storage_options, version)


def of_table(
    table: Any, storage_options: Options, version: int | None = None
) -> tuple[list[File], Lake]:
    """By default the version at which the `DeltaTable` stands. It is left there."""
    # The options that the table was opened with are private. Without them, the user gives fsspec's.
    root, own = table.table_uri, getattr(table, "_storage_options", None) or {}
    if version not in (None, table.version()):
        fix = "\nName a version that its history lists."
        with reported(
            f"the Delta table {without_secrets(root)} has no version {version}", fix, root
        ):
            given = own or _for_log(root, storage_options or {})
            table = type(table)(root, version=version, storage_options=given)
    with reading_log("Delta", root):
        if unknown := set(table.protocol().reader_features or ()) - _FEATURES:
            raise DsubError(
                f"the Delta table {without_secrets(root)} uses {listing(sorted(unknown))}, which "
                "dsub cannot read.\nCopy it to a table without that feature."
            )
        metadata = table.metadata()
        columns = _columns(table, metadata.configuration.get("delta.columnMapping.mode", "none"))
        lake = Lake(Snapshot("Delta", str(metadata.id), str(table.version())), columns)
        live = list(_live(table, columns, metadata.partition_columns))
    options = storage_options or _for_files(root, own)
    return lake.files(unquote(root), live, options), lake


def _columns(table: Any, mode: str) -> dict[str, LakeColumn]:
    schema, columns = table.schema(), {}
    for field, logged in zip(pa.schema(schema.to_arrow()), schema.fields, strict=True):
        notes = logged.metadata if mode.lower() != "none" else {}
        number = int(notes["delta.columnMapping.id"]) if mode.lower() == "id" else None
        name = notes.get("delta.columnMapping.physicalName", field.name)
        columns[field.name] = LakeColumn(field.type, number, (name,) if number is None else None)
    return columns


def _live(table: Any, columns: Mapping[str, LakeColumn], keys: list[str]) -> Iterator[Live]:
    actions = pa.table(table.get_add_actions())
    if not len(actions):
        return
    root = table.table_uri.rstrip("/")
    urls = [
        unquote(path if "://" in path or path.startswith("file:") else f"{root}/{path}")
        for path in actions["path"].to_pylist()
    ]
    deleted = {}
    if "deletionVectors" in (table.protocol().reader_features or ()):
        for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
            for url, is_kept in zip(batch["filepath"], batch["selection_vector"], strict=True):
                places = np.flatnonzero(~is_kept.values.to_numpy(zero_copy_only=False))
                deleted[unquote(url.as_py())] = packed(places)
    if unmatched := deleted.keys() - set(urls):
        raise ValueError(f"a deletion vector belongs to no live file ({min(unmatched)})")
    partition = actions["partition"].combine_chunks() if keys else None
    values = {key: partition.field(key).cast(columns[key].type) for key in keys if partition}
    sizes, counts = actions["size_bytes"].to_pylist(), actions["num_records"].to_pylist()
    for k, url in enumerate(urls):
        key_values = {key: column[k] for key, column in values.items()}
        yield Live(url, sizes[k], counts[k], key_values, deleted.get(url, b""))


def _for_log(url: str, options: Mapping[str, Any]) -> dict[str, str]:
    if url.startswith(S3):
        given = {**options.get("client_kwargs", {}), **options}
        options = {f"aws_{new}": given[old] for old, new in _S3_OPTIONS.items() if given.get(old)}
        options |= {key: value for key, value in given.items() if key.startswith("aws_")}
        if options.get("aws_endpoint_url", "").startswith("http://"):
            options["aws_allow_http"] = True
    plain = {key: value for key, value in options.items() if isinstance(value, str | bool)}
    return {k: str(v).lower() if isinstance(v, bool) else v for k, v in plain.items()}


def _for_files(url: str, options: Mapping[str, str]) -> dict[str, Any] | None:
    given = {key.lower().removeprefix("aws_"): value for key, value in options.items()}
    given.setdefault("endpoint_url", given.get("endpoint", ""))
    return s3_options(url, {old: given.get(new) for old, new in _S3_OPTIONS.items()})
