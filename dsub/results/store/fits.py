"""A set of fits as versioned JSON. `docs/reference/formats.md` describes the fields."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyarrow as pa

from dsub._version import __version__
from dsub.families.base import Family
from dsub.formula.expressions.functions import Functions
from dsub.results.members import Member, Members
from dsub.results.record import Record
from dsub.results.report import regression_table
from dsub.results.store import fit, spreadsheet
from dsub.results.store.documents import reading, to_json
from dsub.results.store.shapes import check, flag, level, size, text
from dsub.results.store.writing import Options, Place, has_ending, write_whole

FORMAT = "dsub-fits"
VERSION = 1

_MEMBER = {"model": text, "group": [level]}
_SHAPE = {
    "bare": flag,
    "by": [text],
    "warnings": [text],
    "fits": [{**_MEMBER, "fit": {"family": text, "error_bound": size}}],
    "failed": [{**_MEMBER, "reason": text}],
}

_TABLES = {".html": "html", ".md": "markdown", ".tex": "latex"}
#: The endings of the files that hold a table, which `dsub.load` cannot read.
TABLE_ENDINGS = *spreadsheet.TABLE_ENDINGS, *_TABLES


def report(members: Members, of_fit: Callable[[Record], Any] = fit.report) -> dict[str, Any]:
    """What `--json` prints."""
    named = [({"model": m.model, "group": list(m.group)}, m) for m in members.all]
    return {
        "by": list(members.by),
        "fits": [name | {"fit": of_fit(m.record)} for name, m in named if m.record],
        "failed": [name | {"reason": m.reason} for name, m in named if not m.record],
        "warnings": list(members.warnings),
    }


def document(members: Members) -> dict[str, Any]:
    head = {"format": FORMAT, "version": VERSION, "dsub": __version__, "bare": members.is_bare}
    return head | report(members, fit.document)


def summary_format(path: Place | None) -> Any:
    """The format of the regression table that a file's ending names."""
    return next((name for end, name in _TABLES.items() if path and has_ending(path, end)), "text")


def save(members: Members, path: Place, storage_options: Options = None) -> None:
    if spreadsheet.is_table(path):
        table = pa.Table.from_pandas(members.tidy(), preserve_index=False)
        content = spreadsheet.encode_table(table, path)
    elif (form := summary_format(path)) != "text":
        shown = members.fitted[: regression_table.MOST_COLUMNS]
        content = regression_table.summarise(members, shown, form).encode()
    else:
        content = to_json(document(members)).encode()
    write_whole(path, content, storage_options)


def restore(document: Any, path: Place, functions: Functions, family: Family | None) -> Members:
    """`family` serves the fits whose family is the user's own."""

    def member(entry: dict[str, Any]) -> Member:
        record = None
        if (stored := entry.get("fit")) is not None:
            is_custom = family is not None and family.name == stored["family"]
            record = fit.restore(stored, path, functions, family if is_custom else None)
        return Member(str(entry["model"]), tuple(entry["group"]), record, entry.get("reason", ""))

    with reading(document, path, FORMAT, VERSION, "Fit and save them again."):
        check(document, _SHAPE)
        members = list(map(member, document["fits"] + document["failed"]))
        if not document["fits"]:
            raise ValueError("it holds no fit")
        if any(len(each.group) != len(document["by"]) for each in members):
            raise ValueError("a group does not have one value for each column of by")
        return Members(
            members, tuple(document["by"]), document["bare"], tuple(document["warnings"])
        )
