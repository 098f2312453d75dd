"""A column of texts, from CSV or JSON Lines: which kind of values it spells, and those values."""

from __future__ import annotations

from collections import Counter

import pyarrow as pa

from dsub.data.options import Csv
from dsub.data.table import Kind
from dsub.data.text import cells
from dsub.data.text.dates import durations_among, is_date, to_durations, to_times


def kind_among(counts: Counter[str], csv: Csv) -> Kind | None:
    """The kind of a column with these cells, or None if all are missing.

    Numbers win if they are half of the cells or half of the distinct values, so that stray
    words, or one word for "unknown" in most rows, cannot turn them into labels.
    """
    absent = cells.missing_marks(csv, "number")
    values = [text for text in counts if text not in absent]
    if not values:
        return None
    if cells.are_booleans(values):
        return "boolean"

    def prevail(texts: list[str]) -> bool:
        size = sum(counts[text] for text in texts)
        return 2 * len(texts) >= len(values) or 2 * size >= sum(counts[v] for v in values)

    if prevail([text for text in values if is_date(text, csv.date_format)]):
        return "time"
    if prevail(durations_among(values)):
        return "duration"
    return "number" if prevail([text for text in values if cells.is_numeric(text)]) else "text"


def to_values(
    texts: pa.Array,
    kind: Kind,
    csv: Csv,
    decimal: str | None,
    day_first: bool | None,
    delimiter: str = ",",
) -> pa.Array:
    """Trimmed texts as numbers, times, durations or booleans. It raises `BadCell`."""
    if kind == "number":
        return cells.to_numbers(texts, decimal, delimiter)
    if kind == "time":
        return to_times(texts, csv.date_format, day_first)
    return to_durations(texts) if kind == "duration" else cells.to_booleans(texts)
