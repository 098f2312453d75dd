"""What a reader of a table of results must know, and would not guess from its numbers."""

from __future__ import annotations

import warnings
from collections.abc import Iterable

import pandas as pd

from dsub.errors import DsubWarning, escaped
from dsub.results.record import Record


def cautioned(table: pd.DataFrame, cautions: Iterable[str]) -> pd.DataFrame:
    """The table, with the cautions in `attrs["notes"]`. Those do not print, so it also warns."""
    for caution in cautions:
        table.attrs["notes"] = [*table.attrs.get("notes", ()), caution]
        warnings.warn(escaped(caution), DsubWarning, stacklevel=4)
    return table


def unfiltered(record: Record, where: str | None) -> list[str]:
    """If the fit had a filter that `where` does not repeat."""
    fitted = record.recipe.model.specification.roles.get("where")
    if fitted is None or "".join(fitted.split()) in "".join((where or "").split()):
        return []
    return [
        f'the fit used only the rows where "{fitted}", but that filter does not apply here. '
        "To keep to such rows, give it as where= (--where)."
    ]
