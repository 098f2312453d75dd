"""A survival fit on new rows: their chances of surviving, and their residuals."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dsub.arrays import Floats, Ints
from dsub.errors import DsubError, escaped
from dsub.families.kinds import Censored
from dsub.families.survival import Accelerated, Cox
from dsub.formula.factors.numbering import keys_of
from dsub.formula.recipe import Recipe, finite_numbers
from dsub.formula.rows import Rows
from dsub.results.predict.predictor import UNSEEN_FIX, LinearPredictors, Predictor
from dsub.results.record import Record
from dsub.results.survival.times import strata_of, time_keys

_BEYOND = (
    "some times lie beyond the last that the fit saw in their stratum. Cox's model has no hazard "
    "there, so their chance of surviving is too high. A parametric family would extend it."
)


def checked_times(times: Any) -> tuple[float, ...]:
    given = list(times) if pd.api.types.is_list_like(times) else [times]
    spans: list[Any] = [
        pd.Timedelta(x) / pd.Timedelta(days=1) if hasattr(x, "days") else x for x in given
    ]
    if not spans or not all(isinstance(x, numbers.Real) and 0 <= float(x) < np.inf for x in spans):
        raise DsubError(f"times must be numbers of 0 or more, such as [30, 90], not {times!r}.")
    return tuple(dict.fromkeys(map(float, spans)))


@dataclass(frozen=True)
class SurvivalPredictor(Predictor):
    times: tuple[float, ...] = ()
    #: The time that each row has already survived, from which the `times` then count.
    after: str | None = None

    def __post_init__(self) -> None:
        family = self.record.family
        if not isinstance(family, Censored):
            raise DsubError(
                f'family "{family.name}" has no time to an event, so it takes no times=, no after= '
                "and no martingale residuals. Fit Surv(time, event) with a survival family."
            )
        if self.scale == "pearson":
            raise DsubError(
                'a censored time has no variance. Ask for "martingale" or "deviance" residuals.'
            )
        if self.after is not None and not (self.times and isinstance(self.after, str)):
            raise DsubError("after= names a column or expression, and needs times= (--times).")
        if self.times and (self.interval or self.scale == "link"):
            raise DsubError(
                "times= gives chances of surviving, which have no link scale, and no interval: a "
                "fit keeps no errors for its baseline. Leave out scale= and interval=."
            )
        super().__post_init__()

    @property
    def asked(self) -> dict[str, str]:
        return super().asked | ({} if self.after is None else {"after": self.after})

    @property
    def names(self) -> list[str]:
        return [f"survival_{time:.12g}" for time in self.times] or super().names

    def _is_table(self) -> bool:
        return bool(self.times) or super()._is_table()

    def linear(self, recipe: Recipe, rows: Rows) -> LinearPredictors | None:
        if self.unseen == "missing" and len(rows):
            rows = rows.where(strata_codes(self.record, recipe, rows, allow_new=True) >= 0)
        return super().linear(recipe, rows)

    def _on_scale(self, recipe: Recipe, linear: LinearPredictors, cautions: set[str]) -> Floats:
        if self._gives_residuals:
            return self._residuals(recipe, linear)
        if not self.times:
            return super()._on_scale(recipe, linear, cautions)
        rows, hazards = linear.rows, CumulativeHazards.of(self.record, recipe, linear)
        after, so_far = np.zeros(len(rows)), 0.0
        if (given := recipe.model.roles.get("after")) is not None:
            after = finite_numbers(recipe.model.scope(rows.columns, len(rows), {}), rows, given)[0]
            if (after < 0).any():
                raise rows.refuse(after < 0, given, after, "but a time cannot be negative")
            so_far = hazards.until(after)  # type: ignore[assignment]
        if hazards.is_beyond(after + max(self.times)):
            cautions.add(_BEYOND)
        return np.exp([so_far - hazards.until(after + time) for time in self.times])

    def _residuals(self, recipe: Recipe, linear: LinearPredictors) -> Floats:
        """As in R, they leave out the weights. Cox's own kind is the martingale's."""
        family, y, eta = self.record.family, linear.observed.response, linear.eta
        if isinstance(family, Cox) or self.scale == "martingale":
            eta = np.log(
                expected := CumulativeHazards.of(self.record, recipe, linear).met(recipe, linear)
            )
            if self.scale != "deviance":
                return np.asarray(y[0] - expected)
        elif self.scale == "residual":
            return np.asarray(np.exp(y[1]) - np.exp(eta))
        loss, slope, _ = family.derivatives(y, eta)
        return np.asarray(-np.sign(slope) * np.sqrt(2 * np.maximum(loss, 0)))


def strata_codes(record: Record, recipe: Recipe, rows: Rows, allow_new: bool = False) -> Ints:
    """(rows,) each one's stratum in the fit's baseline; with `allow_new`, -1 for none."""
    if record.baseline is None or not (labels := strata_of(recipe, rows)):
        return np.zeros(len(rows), np.int32)
    codes = record.baseline.hazard.numbering.find(keys_of(labels))
    if codes.min() < 0 and not allow_new:
        row, ways = int(codes.argmin()), ", ".join(way.text for way in recipe.model.strata)
        label = escaped(", ".join(str(each[row]) for each in labels))
        raise DsubError(
            f'"{ways}" has the stratum "{label}" ({rows.locate(int(rows.index[row]))}), for which '
            f"the model has no baseline.\n{UNSEEN_FIX}"
        )
    return codes


@dataclass(frozen=True)
class CumulativeHazards:
    """The cumulative hazards of some rows."""

    record: Record
    #: (rows,) each.
    eta: Floats
    strata: Ints

    @classmethod
    def of(cls, record: Record, recipe: Recipe, linear: LinearPredictors) -> CumulativeHazards:
        return cls(record, linear.eta, strata_codes(record, recipe, linear.rows))

    @np.errstate(divide="ignore", over="ignore")
    def until(self, times: Floats, events: Floats | float = 0.0) -> Floats:
        """From 0 to each row's time. By Efron's rule a tied event has met less of it."""
        if isinstance(family := self.record.family, Accelerated):
            return np.where(
                times > 0, family.cumulative_hazard(np.log(times + 1e-300), self.eta), 0
            )
        baseline = self.record.baseline
        assert baseline is not None
        totals = baseline.hazard.until(self.strata, times + baseline.lead, events)
        return np.asarray(np.exp(np.log(totals) + self.eta - baseline.level))

    def met(self, recipe: Recipe, linear: LinearPredictors) -> Floats:
        """Over each row's own time at risk: the events that the model expects of it."""
        (start, stop), events = recipe.times(linear.rows), linear.observed.response[0]
        total = self.until(stop, events)
        return total if start is None else np.maximum(total - self.until(start), 0.0)

    def is_beyond(self, times: Floats) -> bool:
        if (baseline := self.record.baseline) is None:
            return False
        hazard = baseline.hazard
        last = hazard.keys[np.searchsorted(hazard.strata, self.strata, "right") - 1]
        return bool((time_keys(times + baseline.lead, hazard.shift) > last).any())
