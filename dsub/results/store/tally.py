"""The counts of rows in stored files. Each format has its layout, and one function reads all."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

from dsub.formula.rows import UNINFORMATIVE, Tally


def tally_fields(tally: Tally, *names: str) -> dict[str, Any]:
    """The fields of these names; by default those of a state, which hold the whole tally."""
    fields = {
        "rows": [tally.read, tally.filtered, tally.missing, tally.weightless],
        "repeated": tally.repeated,
        "missing_in": dict(tally.missing_in),
        "notes": sorted(tally.notes),
    }
    return {name: {**fields, "weightless": tally.weightless}[name] for name in names or fields}


def restored_tally(fields: Mapping[str, Any], absorbed: bool = False) -> Tally:
    """From a saved fit, a saved selection, or a state's `tally_fields`.

    The first two have "rows" as they are reported, with all the dropped ones in one count.
    """
    rows, losses = fields["rows"], fields.get("losses", fields)
    missing_in = Counter(losses["missing_in"])
    if isinstance(rows, list):
        read, filtered, missing, weightless = rows
        notes, repeated = frozenset(fields["notes"]), fields["repeated"]
        return Tally(read, filtered, missing, weightless, missing_in, notes, repeated=repeated)
    weightless = losses.get("weightless", 0)
    uninformative = +Counter({key: rows[key] for key in UNINFORMATIVE if absorbed})
    return Tally(
        rows["read"],
        rows["filtered"],
        rows["dropped"] - weightless - uninformative.total(),
        weightless,
        missing_in,
        uninformative=uninformative,
        repeated=fields["nobs"] - rows["used"] if "nobs" in fields else 0,
    )
