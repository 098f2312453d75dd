"""All that a selection knows, as plain values."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats, Ints
from dsub.families.base import Family
from dsub.formula.expressions.transforms import State
from dsub.formula.factors.levels import Levels
from dsub.formula.model import Specification
from dsub.formula.rows import Tally
from dsub.selection.draws.waves import PilotChances, Wave
from dsub.selection.passes.layout import Fingerprint

#: The sheet's column that names the rows of a table without ids, by their place in it.
PLACE = "dsub_row"

_LONG_NUMBER = re.compile(r"[-+]?\.?(\d\.?){16,}")

DESIGN_WARNING = (
    "rows chosen by design trust the model. They lie at the edges of the data, where errors and "
    "outliers are, and cannot show that the model is wrong. Look at them before you measure; if "
    'the model is in doubt, choose with method "active".'
)


@dataclass(frozen=True)
class SelectionRecord:
    """Arrays and tables have a row for each of a pilot's rows, and then for each new one."""

    #: Its formula has no response.
    specification: Specification
    #: The formula's left side, if that is known yet.
    response: str | None
    family: Family
    method: str
    #: None for a method that has none.
    criterion: str | None
    seed: int
    id: str | None
    #: What the model learnt from the whole table.
    levels: Mapping[str, Levels]
    states: Mapping[str, State]
    tally: Tally
    fingerprint: Fingerprint
    #: Every column of the rows.
    table: pa.Table
    #: How many of them are the pilot's.
    pilot_size: int
    places: Ints
    #: What a pandas table's own index calls them, if that is not their places.
    index: pa.Array | None
    probabilities: Floats | None
    weights: Floats | None
    repeats: Ints | None
    #: The model's columns in a uniform sample of the table, for plots.
    backdrop: pa.Table
    certificate: Mapping[str, Any]
    warnings: tuple[str, ...]
    #: By column, what has been measured; null where nothing has.
    labels: Mapping[str, pa.Array] = field(default_factory=dict)
    #: The columns that assist by default: True for all. And the waves of an active draw.
    assist: bool | tuple[str, ...] = False
    waves: tuple[Wave, ...] = ()
    #: For an active draw: its pilot's pilots, and then its pilot.
    pilots: tuple[PilotChances, ...] = ()
    #: The table's rows that steer its fit, chosen or not: by their places, the terms they steer.
    steering: Mapping[int, Sequence[str]] = field(default_factory=dict)

    @property
    def formula(self) -> str:
        return f"{self.response or ''} {self.specification.formula}".strip()

    @property
    def names(self) -> pa.Array:
        """What a sheet calls each row."""
        return pa.array(self.places) if self.id is None else self.table[self.id].combine_chunks()

    @property
    def has_long_ids(self) -> bool:
        """Whether a spreadsheet would round an id, so that a sheet needs the rows' places too."""
        if self.id is None or PLACE in self.table.column_names:
            return False
        return any(_LONG_NUMBER.fullmatch(str(name).strip()) for name in self.names.to_pylist())

    @property
    def share(self) -> float:
        """Each row's probability, if the rows are a simple random sample. Otherwise 0."""
        if self.probabilities is None or self.repeats is not None or self.method != "uniform":
            return 0.0
        return 0.0 if np.ptp(self.probabilities) else float(self.probabilities[0])

    def labelled(self, start: int = 0) -> pa.Table:
        """The rows from `start` on, with each column of labels in which any of them has one."""
        columns = dict(zip(self.table.column_names, self.table[start:].columns, strict=True))
        for name, labels in self.labels.items():
            if not start or labels[start:].null_count < len(labels) - start:
                columns[name] = labels[start:]
        return pa.table(columns)
