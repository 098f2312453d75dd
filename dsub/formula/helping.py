"""Which of a table's columns `assist` stands for."""

from __future__ import annotations

from collections.abc import Sequence

from dsub.data.table import Schema
from dsub.errors import DsubError

MOST_COLUMNS = 200


def helping_columns(
    schema: Schema, assist: bool | Sequence[str], never: Sequence[str]
) -> list[str]:
    """The table's names of the columns that `assist` stands for, which are none of `never`."""
    if assist is not True:
        names = [schema.find(name) for name in assist or ()]
        for name in names:
            if name in never or schema.kinds[name] == "other":
                raise DsubError(
                    f'column "{name}" cannot assist: it is the response or the id, or holds no '
                    "numbers, text or dates. Leave it out of assist= (--assist)."
                )
        return list(dict.fromkeys(names))
    barred = {name.casefold() if schema.textual else name for name in never}
    names = [
        name
        for name, kind in schema.kinds.items()
        if kind != "other" and (name.casefold() if schema.textual else name) not in barred
    ]
    if len(names) > MOST_COLUMNS:
        raise DsubError(
            f"the table has {len(names):,} columns, and at most {MOST_COLUMNS} can assist. "
            "List the likely ones in assist= (--assist)."
        )
    return names
