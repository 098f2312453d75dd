"""From whatever a user passes as `data` to a table."""

from __future__ import annotations

import os
import sys
from dataclasses import replace
from typing import Any

import pyarrow as pa

from dsub.data.files.manifest import FileTable, lake_table, open_files
from dsub.data.files.paths import Options
from dsub.data.frames import in_memory, polars_frames, queries
from dsub.data.lakes import delta, iceberg
from dsub.data.lakes.snapshot import no_snapshots, require_same_table, version_named
from dsub.data.options import Csv
from dsub.data.sql.source import Sql, is_database
from dsub.data.table import Table
from dsub.errors import DsubError


def is_a(data: Any, module: str, name: str) -> bool:
    """`isinstance`, without importing a library that the user has not."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name, ()))


def open_table(
    data: Any,
    csv: Csv | None = None,
    storage_options: Options = None,
    spark: Any = None,
    snapshot: Any = None,
) -> Table:
    if spark is not None and not _is_sparks(spark, "session", "SparkSession"):
        raise DsubError(f"spark must be a SparkSession, not {type(spark).__name__}.")
    data = data.to_spark() if is_a(data, "pyspark.pandas", "DataFrame") else data
    if snapshot is not None:
        table = _at_snapshot(data, version_named(snapshot), csv, storage_options)
        require_same_table(snapshot, table)
    elif _is_sparks(data, "dataframe", "DataFrame"):
        from dsub.data.spark.frames import SparkTable

        return SparkTable(data)
    else:
        table = _opened(data, csv, storage_options)
    if spark is None:
        return table
    if not isinstance(table, FileTable):
        raise DsubError(
            f"spark= serves files and lake tables, and not a {type(data).__name__}.\n"
            "Leave it out, or give a path or a Spark DataFrame."
        )
    return replace(table, spark=spark)


def _at_snapshot(data: Any, version: int, csv: Csv | None, options: Options) -> Table:
    if paths := _paths(data):
        return open_files(paths, csv=csv, storage_options=options, version=version)
    if is_a(data, "deltalake", "DeltaTable"):
        return lake_table(*delta.of_table(data, options, version), csv)
    data = data.scan() if is_a(data, "pyiceberg.table", "Table") else data
    if is_a(data, "pyiceberg.table", "DataScan"):
        return _opened(iceberg.at_snapshot(data, version), csv, options)
    raise no_snapshots(f"a {type(data).__name__}")


def _paths(data: Any) -> list[str]:
    """Empty unless the data are paths."""
    given = list(data) if isinstance(data, list | tuple) else [data]
    if not all(isinstance(path, str | os.PathLike) for path in given):
        return []
    if any(map(is_database, given)):
        raise DsubError(
            'a database needs a table or a query beside its URL. Give dsub.Sql(url, "table").'
        )
    return list(map(os.fspath, given))


def _is_sparks(data: Any, module: str, name: str) -> bool:
    return any(is_a(data, f"pyspark.sql.{kind}{module}", name) for kind in ("", "connect."))


def _opened(data: Any, csv: Csv | None, storage_options: Options) -> Table:
    if csv is not None and not isinstance(csv, Csv):
        raise DsubError(f"csv must be a dsub.Csv(...), not {type(csv).__name__}.")
    if paths := _paths(data):
        return open_files(paths, csv=csv, storage_options=storage_options)
    if isinstance(data, Sql):
        from dsub.data.sql.table import open_database

        if csv not in (None, Csv()):
            raise DsubError("a database has types, so options for CSV do not apply. Drop them.")
        return open_database(data)
    if is_a(data, "pyiceberg.table", "Table"):
        data = data.scan()
    if any(is_a(data, "pyiceberg.table", name) for name in ("DataScan", "IncrementalAppendScan")):
        if iceberg.is_plain(data):
            return lake_table(*iceberg.of_scan(data, storage_options), csv)
        return queries.open_query(iceberg.FilteredScan(data))
    if is_a(data, "deltalake", "DeltaTable"):
        return lake_table(*delta.of_table(data, storage_options), csv)
    return _held(data)


def _held(data: Any) -> Table:
    """A frame, a query or a stream."""
    if is_a(data, "pandas", "DataFrame"):
        return in_memory.PandasTable(data)
    if is_a(data, "dask.dataframe", "DataFrame"):
        from dsub.data.frames.dask_frames import DaskTable

        return DaskTable(data)
    if is_a(data, "polars", "DataFrame"):
        return in_memory.ArrowTable(polars_frames.to_arrow(data))
    if is_a(data, "polars", "LazyFrame"):
        return queries.open_query(queries.Lazy(data))
    if is_a(data, "duckdb", "DuckDBPyRelation"):
        return queries.open_query(queries.Relation(data))
    if isinstance(data, pa.Table | pa.RecordBatch):
        return in_memory.ArrowTable(pa.table(data))
    if is_a(data, "pyarrow.dataset", "Dataset"):
        return in_memory.DatasetTable(data)
    is_column = any(is_a(data, module, "Series") for module in ("pandas", "polars"))
    if hasattr(type(data), "__arrow_c_stream__") and not is_column:
        return queries.open_query(queries.Stream(data))
    is_empty = isinstance(data, list | tuple) and not data
    raise DsubError(
        f"cannot read data of type {type(data).__name__}{' that is empty' * is_empty}.\n"
        "Give a path, folder, glob or URL, or a list of them; a pandas, Polars, Dask or Spark "
        "DataFrame; an Arrow table, dataset or stream; a DuckDB relation; a lake table; or a "
        "dsub.Sql."
    )
