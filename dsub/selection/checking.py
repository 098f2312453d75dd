"""Whether a table still holds what it held when rows were chosen from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from dask.delayed import Delayed
from dask.tokenize import tokenize

from dsub.data.options import Csv
from dsub.data.sources import open_table
from dsub.data.table import Schema
from dsub.formula.model import Model, Specification
from dsub.graph.rounds import Chain
from dsub.passes import Round, Step
from dsub.selection.choice import Choice
from dsub.selection.layout import Fingerprint, Layout, Mapper


def check_unchanged(
    choice: Choice, data: Any, csv: Csv | None, storage_options: Mapping[str, Any] | None
) -> Delayed:
    table = open_table(data, csv, storage_options)
    begin = partial(_begin, choice.specification, choice.fingerprint)
    chain = Chain(tokenize("check", table.token, begin))
    parts = chain.parts("part", table)
    chain.start(begin, table)
    chain.add_round(Round("fingerprint"), parts)
    return chain.finish("check")


def _begin(specification: Specification, before: Fingerprint, schema: Schema) -> Step:
    # Only the columns that it had then, so that "." means the same.
    kinds = {name: schema.kinds[schema.find(name)] for name in before.columns}
    request = Model.resolve(specification, replace(schema, kinds=kinds)).request()
    return Step(Mapper(replace(request, schema=schema)), partial(_compare, before))


def _compare(before: Fingerprint, layout: Layout) -> None:
    before.require_same(layout.fingerprint, "the rows were chosen")
