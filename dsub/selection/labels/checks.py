"""Labels that cannot be fitted as they are written, or that changed, named by their rows."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from dsub.errors import DsubError, listing, plural
from dsub.families.base import Family
from dsub.families.binomial import Binary
from dsub.families.kinds import Categorical
from dsub.formula import doubts
from dsub.formula.factors.levels import as_level
from dsub.selection.record import PLACE, SelectionRecord

# A selection's warnings are plain text, so those about its labels are known by these words.
_GIVEN_AGAIN = "labels given again"


def require_usable_labels(record: SelectionRecord, response: str, family: Family) -> None:
    """A response that is a column of text must hold two labels, or numbers, as its family needs."""
    name = re.sub(r"^C\((.*)\)$", r"\1", response.strip()).strip("`")
    if isinstance(family, Categorical) or name not in record.labels:
        return
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(record.labels[name].to_pylist()):
        if isinstance(label, str):
            rows.setdefault(label, []).append(row)
    labels = sorted(rows, key=lambda label: -len(rows[label]))
    words = [label for label in labels if isinstance(as_level(label, textual=True), str)]
    if isinstance(family, Binary) and (len(labels) > 2 or any(doubts.alike(name, labels))):
        need, usual = "two labels, each spelt in one way", labels[:1]
        usual += [x for x in labels[1:] if not any(doubts.alike(name, [labels[0], x]))][:1]
    elif not isinstance(family, Binary) and 0 < len(words) < len(labels):
        need, usual = "numbers", [label for label in labels if label not in words]
    else:
        return
    odd = (f"{x!r} ({_named(record, rows[x])})" for x in labels if x not in usual)
    beside = f"Beside {' and '.join(map(repr, usual))} it" if isinstance(family, Binary) else "It"
    raise DsubError(
        f'family "{family.name}" needs {need} in "{name}". {beside} holds {listing(odd, 10)}.\n'
        "Correct those cells on the sheet. Leave a cell empty if its label is unknown: the row "
        "then counts as not labelled."
    )


def changes(
    record: SelectionRecord, labels: Mapping[str, pa.Array], blank: Mapping[str, Sequence[int]]
) -> list[str]:
    """Warnings of the stored labels that these replace, and of those that are `blank` now."""
    warnings = []
    for name in filter(record.labels.__contains__, labels):
        before, after = record.labels[name].to_pylist(), labels[name].to_pylist()
        if changed := [k for k, old in enumerate(before) if _differs(old, after[k])]:
            shown = (f"{_named(record, [k])} from {before[k]!r} to {after[k]!r}" for k in changed)
            warnings.append(
                f'the {_GIVEN_AGAIN} change "{name}" in {plural(len(changed), "row")}: '
                f"{listing(shown, 5)}. The new ones are used."
            )
        if erased := [k for k in blank[name] if before[k] is not None]:
            warnings.append(
                f'the {_GIVEN_AGAIN} leave "{name}" empty in {plural(len(erased), "row")} '
                f"({_named(record, erased)}), where the earlier ones stay. To withdraw those, give "
                "the sheet to the selection as it was before it had labels."
            )
    return warnings


def label_warnings(record: SelectionRecord) -> list[str]:
    """What a fit or a later wave must repeat of the selection's labels."""
    alike = (text for name, labels in record.labels.items() for text in doubts.alike(name, labels))
    return [*(text for text in record.warnings if _GIVEN_AGAIN in text), *alike]


def _differs(old: Any, new: Any) -> bool:
    """A spreadsheet keeps 15 digits."""
    if isinstance(old, int | float) and isinstance(new, int | float):
        return not math.isclose(old, new, rel_tol=1e-12)
    return old is not None and as_level(old, textual=True) != as_level(new, textual=True)


def _named(record: SelectionRecord, rows: Sequence[int]) -> str:
    return f"{record.id or PLACE} {listing(record.names.take(list(rows)).to_pylist(), 5)}"
