"""A Spark DataFrame as a table. Spark, and not dsub, cuts it into parts and reads them."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from inspect import signature
from typing import Any

import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import functions
from pyspark.sql.pandas.types import to_arrow_type

from dsub.data.frames.in_memory import ArrowTable, HeldTable
from dsub.data.spark.filters import as_column
from dsub.data.table import Filter, Part, Schema
from dsub.errors import DsubError


class SparkTable(HeldTable):
    def __init__(self, source: Any) -> None:
        if source.isStreaming:
            raise DsubError(
                "a streaming Spark DataFrame has no end. Read the table with spark.read instead."
            )
        super().__init__(source)
        self.spark = source.sparkSession
        fields = source.schema.fields
        self._fields = {field.name: (f"c{k}", field.dataType) for k, field in enumerate(fields)}
        types = [(field.name, _arrow_type(field.dataType) or pa.binary()) for field in fields]
        self._schema = ArrowTable(
            pa.table([pa.nulls(0, t) for _, t in types], [n for n, _ in types])
        ).peek()
        # Plain names, since Spark reads a meaning into dots and none into capitals.
        self._all = self._passing = source.toDF(*(f"c{k}" for k in range(len(fields))))

    def peek(self) -> Schema:
        return self._schema

    def parts(self) -> Sequence[Part]:
        raise DsubError(
            "these rows are read on the driver, so they cannot be a Spark DataFrame. "
            "Give frame.toPandas() instead."
        )

    def restricted(self, where: Filter) -> SparkTable:
        try:
            condition = where.on(self._schema).condition()
        except DsubError:  # it is reported where it would be without a filter
            return self
        if (column := as_column(condition, self._fields)) is None:
            return self
        table = copy(self)
        table._passing = self._passing.where(column)
        return table

    def counted(self) -> tuple[int, int, int]:
        """Its rows, its likely partitions, and the rows that Spark's filter takes out."""
        numbers = self._passing.select(functions.spark_partition_id().alias("number"))
        rows, last = numbers.agg(functions.count("*"), functions.max("number")).collect()[0]
        skipped = 0 if self._passing is self._all else max(self._all.count() - rows, 0)
        return rows, (last or 0) + 1, skipped

    def selected(self, columns: Sequence[str]) -> Any:
        """The frame with these columns alone, in this order. What Arrow cannot hold is text."""
        chosen = [
            functions.col(name) if _arrow_type(datatype) else functions.col(name).cast("string")
            for name, datatype in map(self._fields.__getitem__, columns)
        ]
        return self._passing.select(*chosen or [functions.lit(True).alias("row")])


def _arrow_type(datatype: Any) -> pa.DataType | None:
    # Later releases ask for a zone. Only the kind of the type is of use here.
    zone = {"timezone": "UTC"} if "timezone" in signature(to_arrow_type).parameters else {}
    try:
        return to_arrow_type(datatype, **zone)
    except (PySparkException, TypeError):
        return None
