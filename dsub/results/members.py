"""All that a set of fits knows, as plain values. `Fits` is the public face over it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dsub.formula.factors.levels import Level
from dsub.results import inference
from dsub.results.record import Record
from dsub.sampling.reservoir import Subsample

_MOST_REMARKS = 8


@dataclass(frozen=True)
class Member:
    model: str
    #: Its value of each column of `by`.
    group: tuple[Level, ...]
    #: Either the fit, or why there is none.
    record: Record | None
    reason: str = ""
    subsample: Subsample | None = None


@dataclass(frozen=True)
class Members:
    all: Sequence[Member]
    by: tuple[str, ...]
    #: Whether the one model was given as a bare formula, so that a group alone is a key.
    is_bare: bool
    warnings: tuple[str, ...] = ()

    @property
    def fitted(self) -> list[Member]:
        return [member for member in self.all if member.record is not None]

    def key(self, member: Member) -> Any:
        if not self.by:
            return member.model
        group = member.group if len(self.by) > 1 else member.group[0]
        return group if self.is_bare else (member.model, group)

    def label(self, member: Member) -> str:
        names = [] if self.by and self.is_bare else [member.model]
        return ", ".join([*names, *map(str, member.group)])

    def lost_models(self) -> list[str]:
        """Those that have no fit at all."""
        fitted = {member.model for member in self.fitted}
        return list(dict.fromkeys(m.model for m in self.all if m.model not in fitted))

    def remarks(self, shown: Sequence[Member] | None = None) -> list[str]:
        """The set's warnings, and the first of its failures and of the `shown` fits' warnings."""
        remarks = [f"{self.label(m)} was not fitted: {m.reason}" for m in self.all if not m.record]
        remarks += [
            f"{self.label(member)}: {text}"
            for member in shown or self.fitted
            for text in (member.record.warnings if member.record else ())
        ]
        if (more := len(remarks) - _MOST_REMARKS) > 1:
            remarks[_MOST_REMARKS:] = [f"there are {more:,} more, in failed and in the fits."]
        return [*self.warnings, *(" ".join(remark.splitlines()) for remark in remarks)]

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        # One table for all: a frame for each of 10,000 groups would take longer than their fits.
        fitted = self.fitted
        records = [member.record for member in fitted if member.record]
        counts = [len(record.coefficients) for record in records]
        estimates, errors, subsampling = (
            np.concatenate([getattr(record, name) for record in records])
            for name in ("estimates", "standard_errors", "subsampling_errors")
        )
        degrees = np.repeat([inference.degrees(record) for record in records], counts)
        table = inference.wald_table(degrees, estimates, errors, alpha)
        table.insert(0, "term", [name for record in records for name in record.names])
        table["subsampling_error"] = subsampling
        return self.keyed(table, [m for m, n in zip(fitted, counts, strict=True) for _ in range(n)])

    def keyed(self, table: pd.DataFrame, members: Sequence[Member]) -> pd.DataFrame:
        """The table, with each row's model and group in front."""
        table.insert(0, "model", [member.model for member in members])
        for k, name in enumerate(self.by):
            while name in table:
                name = "by_" + name
            table.insert(k + 1, name, [member.group[k] for member in members])
        return table
