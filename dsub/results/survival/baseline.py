"""The part of a record that only Cox's model has, as tables and as JSON."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from dsub.arrays import Floats
from dsub.formula.model import Model
from dsub.results.effects import Effects

if TYPE_CHECKING:
    from dsub.results.survival.hazard import Hazard


class TrendTest(NamedTuple):
    """That a term's coefficients do not change with time."""

    term: str
    statistic: float
    df: int
    p_value: float


@dataclass(frozen=True)
class Baseline:
    #: That of a row whose linear predictor is `level`. At 0 it might overflow.
    hazard: Hazard
    level: float
    #: (times,) those of the hazard, with NaN for one at which rows only enter.
    times: Floats
    events: int
    tests: tuple[TrendTest, ...]
    #: What is added to a time to give the hazard's own.
    lead: float

    def table(self) -> pd.DataFrame:
        hazard, shown = self.hazard, ~np.isnan(self.times)
        with np.errstate(over="ignore", divide="ignore"):
            totals = np.exp(np.log(hazard.cumulative) - self.level)
        columns = {"time": self.times, "cumulative_hazard": totals, "survival": np.exp(-totals)}
        table = pd.DataFrame(columns)[shown]
        if not hazard.labels:
            return table.reset_index(drop=True)
        # One column's labels as they are, and several as tuples.
        labels = [list(each.to_pandas()) for each in hazard.labels]
        named = pd.Series(labels[0] if len(labels) == 1 else list(zip(*labels, strict=True)))
        table["stratum"] = named.take(hazard.strata[shown]).to_numpy()
        return table.sort_values(["stratum", "time"], ignore_index=True)

    def report(self) -> dict[str, Any]:
        """The fields of a fit's JSON."""
        tests = [test._asdict() for test in self.tests]
        return {"events": self.events, "proportionality_test": tests}

    def stored(self) -> dict[str, Any]:
        """Each time's row holds its stratum's labels, its key, its step, itself, and two shares."""
        import pyarrow as pa

        hazard = self.hazard
        labels = [*(each.take(hazard.strata) for each in hazard.labels), pa.array(hazard.keys)]
        table = Effects(
            labels, hazard.steps, np.array([self.times, hazard.shares[1], hazard.spread])
        )
        return {
            "level": self.level,
            "lead": self.lead,
            "lost_digits": hazard.shift,
            "steps": table.encoded(),
        }

    @classmethod
    def restored(cls, document: dict[str, Any], model: Model) -> Baseline:
        from dsub.formula.factors.numbering import Numbering, keys_of
        from dsub.results.survival.hazard import Hazard

        stored = document["baseline"]
        table = Effects.decoded(stored["steps"], len(model.strata) + 1, 3)
        (*labels, keys), (times, share, spread) = table.labels, table.undetermined
        strata = Numbering().add(keys_of(labels)) if labels else np.zeros(len(keys), np.int32)
        labels = [each.take(np.unique(strata, return_index=True)[1]) for each in labels]
        shift, shares = stored["lost_digits"], np.array([share**0, share, share**0])
        hazard = Hazard(labels, strata, keys.to_numpy(), shift, table.values, shares, spread)
        tests = (TrendTest(**test) for test in document["proportionality_test"])
        return cls(hazard, stored["level"], times, document["events"], tuple(tests), stored["lead"])
