"""A factor's levels from a glimpse of the table, which spares the survey of all its rows.

It serves a method whose scans take in the levels that they meet. The glimpse is the pilot's, so
it costs no read of its own.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import reduce

from dsub.core import tuning
from dsub.data.table import Batch, Part, Request
from dsub.engine.passes import GLIMPSED_PARTS, Extent, Pass
from dsub.formula.model import Model
from dsub.formula.survey import Findings, Survey


def glimpse(part: Part, model: Model) -> tuple[list[Batch], float]:
    """The rows of a part that the preview, the pilot and the rehearsal share."""
    has_factors = any(map(model.is_categorical, model.factors.values()))
    share = tuning.GLIMPSE_WITH_FACTORS if has_factors else 0.0
    return part.glimpse(replace(model.request(), glimpse_share=share))


#: For each part that was glimpsed, what was found in it and how many rows it is likely to have.
Previews = list[tuple[Findings, float]]


@dataclass(frozen=True)
class Preview(Pass[Previews]):
    survey: Survey

    @property
    def extent(self) -> Extent:
        return "glimpse"

    @property
    def request(self) -> Request:
        return self.survey.model.request()

    def start(self) -> Previews:
        return [(self.survey.start(), 0.0)]

    def add(self, summary: Previews, batch: Batch) -> Previews:
        return [(self.survey.add(summary[0][0], batch), 0.0)]

    def merge(self, first: Previews, second: Previews) -> Previews:
        return first + second

    def run(self, part: Part) -> Previews:
        batches, rows = glimpse(part, self.survey.model)
        return [(reduce(self.add, batches, self.start())[0][0], rows)]

    def findings(self, previews: Previews, parts: int) -> Findings | None:
        """All that was found; None if many of the table's rows are likely to have other levels.

        The rows that were not read are taken to be as new as each part is to the other parts
        (Good and Turing). With one part, each row stands for a part.
        """
        findings = reduce(self.survey.merge, (seen for seen, _ in previews))
        rows = sum(size for _, size in previews) * max(1, parts / GLIMPSED_PARTS)
        if not findings.tally.used:
            return None
        for text, counts in findings.counts.items():
            places = Counter(level for seen, _ in previews for level in seen.counts.get(text, ()))
            places = places if len(previews) > 1 else counts
            lonely = sum(count for level, count in counts.items() if places[level] == 1)
            if lonely * (rows / findings.tally.read - 1) > tuning.MOST_ROWS_OF_NEW_LEVELS:
                return None
        return findings
