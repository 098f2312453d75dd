"""The one place where work meets its engine. The table says which."""

from __future__ import annotations

from typing import Any

from dask.delayed import Delayed

from dsub.data.table import Table
from dsub.engine.dask import map_on_dask, on_dask
from dsub.engine.live import while_open
from dsub.engine.mapping import RowFunction
from dsub.engine.steps import Program


def lazily(program: Program) -> Delayed:
    """The program's result. Nothing is read until that is computed."""
    if program.table.is_live:
        return while_open(program)
    if program.table.spark is None:
        return on_dask(program)
    from dsub.engine.spark import on_spark

    return on_spark(program)


def map_rows(table: Table, function: RowFunction, keep: list[str]) -> Any:
    """A frame with the columns in `keep` and then the function's, in the order of the rows.

    It is a pandas frame for a table in memory, and otherwise a lazy one of Dask's or Spark's.
    """
    # Where the schema is known, a missing column is an error at once.
    if (schema := table.peek()) is not None:
        needed = function.on(schema)[0].columns
        table = table.narrowed(list(dict.fromkeys([*needed, *map(schema.find, keep)])))
    if table.spark is None:
        return map_on_dask(table, function, keep)
    from dsub.engine.spark import map_on_spark

    return map_on_spark(table, function, keep)
