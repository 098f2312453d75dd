"""A Dask DataFrame that is only `read_parquet` comes in, and the table of its files goes out.

Dask would make each partition whole, and then again as a pandas frame. The files are read in
batches, in a third of the memory and half of the time.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

from dsub.data.files.manifest import FileTable, open_files
from dsub.data.files.paths import hashed
from dsub.data.table import Schema
from dsub.errors import DsubError

# With any other value of one of these, the frame's rows or types may not be the files'.
_PLAIN = {
    "filters": None,
    "categories": None,
    "storage_options": None,
    "filesystem": "fsspec",
    "kwargs": {"dtype_backend": None},
    "_partitions": None,
}


def files_of(frame: Any, schema: Schema) -> FileTable | None:
    """None unless local files give the same rows, in the same order and with the frame's schema."""
    # Dask's expressions are not public. If they have changed, the frame is read as any other is.
    with suppress(AttributeError, KeyError, TypeError, ValueError, DsubError):
        source = frame.expr
        while type(source).__name__ == "Projection":
            source = source.frame
        if type(source).__name__ != "ReadParquetFSSpec":
            return None
        if any(source.operand(name) != value for name, value in _PLAIN.items()):
            return None
        if "file" not in source._dataset_info["fs"].protocol:
            return None
        paths = list(dict.fromkeys(part["piece"][0] for part in source._plan["parts"]))
        table = open_files(paths)
        listed = {file.path: file for file in table.files}
        # Dask puts "part.2" before "part.10".
        files = tuple(replace(listed[path], number=k) for k, path in enumerate(paths))
        shown = tuple(schema.kinds)
        table = replace(table, files=files, shown=shown, token=hashed((table.token, paths, shown)))
        stored = table.peek()
        return table if stored and _types(stored) == _types(schema) else None
    return None


def _types(schema: Schema) -> list[Any]:
    special = schema.orders, schema.spelt, schema.listed, schema.categoricals, schema.faults
    return [list(schema.kinds.items()), *(set(names) & set(schema.kinds) for names in special)]
