"""The kinds of stage that take a saved fit to a table. Each calls the fit's method of its name."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import pandas as pd
from dask.delayed import Delayed, delayed

from dsub.api.loading import load_against, load_fit, load_fits
from dsub.errors import DsubError, plural
from dsub.jobs.acceptance import PredictionChecks, out_of_range
from dsub.jobs.settings import TomlKeys
from dsub.jobs.stages import TABLE_KEYS, Stage, Stamp, reject
from dsub.results.fit import Fit
from dsub.results.predict.file import Written, write_predictions
from dsub.results.record import Record
from dsub.results.report import tables
from dsub.results.store.writing import has_ending, write_whole


class _OnSavedFit(Stage):
    reads: ClassVar[tuple[str, ...]] = ("data", "fit")
    writes_table = True
    method: ClassVar[str]

    @classmethod
    def keys(cls) -> TomlKeys:
        keys = TomlKeys.of(getattr(Fit, cls.method))
        return keys.plus(["fit", "out"], fit=str, model=str, out=str, **TABLE_KEYS)

    def loaded(self) -> Fit:
        return load_fit(self.paths("fit")[0], self.storage_options, self.settings.get("model"))


class PredictStage(_OnSavedFit):
    method = "predict"
    noun = "prediction"
    #: The fit that `plan` loaded.
    _model: Record

    @classmethod
    def keys(cls) -> TomlKeys:
        return super().keys().plus(guard_cells=bool, checks=PredictionChecks)

    def check_early(self) -> None:
        if not has_ending(self.out, ".parquet", ".csv"):
            raise DsubError(f"{self.noun}s are one file. Let out end in .parquet or .csv.")
        self.require_columns(self.settings.get("keep", ()))

    def plan(self, stamp: Stamp) -> Delayed:
        model, arguments = self.loaded(), self.arguments("fit", "guard_cells")
        self._model, spark = model._record, arguments.pop("spark", None)
        frame = getattr(model, self.method)(**{"keep": []} | arguments)
        checks = self.settings.get("checks", PredictionChecks())
        check = partial(_accept, self.watch(stamp), checks, f"the table of {self.noun}s", self.out)
        guard = self.settings.get("guard_cells", False)
        return write_predictions(frame, self.out, self.storage_options, check, guard, spark)

    def finish(self, result: Written, stamp: Stamp) -> str:
        self.record(stamp)
        gaps = result.gaps(self._model, self.settings.get("unseen"), self.noun)
        self.warn([*gaps, *result.warnings])
        rows = plural(result.rows, "row")
        return f"{self.noun.title()}s for {rows}; {result.missing:,} are missing."


def _accept(
    watch: Callable[[], None], checks: PredictionChecks, what: str, out: str, written: Written
) -> None:
    watch()
    reject(checks.failures(written.rows, written.missing), what, out)


class ResidualsStage(PredictStage):
    method = "residuals"
    noun = "residual"


class EvaluateStage(_OnSavedFit):
    method = "evaluate"
    noun = "the evaluation"

    @classmethod
    def keys(cls) -> TomlKeys:
        return super().keys().plus(checks=Mapping[str, Sequence[float]])

    def check_early(self) -> None:
        if tables.format_of(self.out) == "text":
            raise DsubError(
                f"{self.noun} is a small table. Let out end in .csv or .json, or in .tsv, .xlsx "
                "or .parquet."
            )
        self._ranges()

    def _ranges(self) -> dict[str, Any]:
        given = self.settings.get("checks", {})
        ranges = TomlKeys(dict.fromkeys(given, Sequence[float])).check(given, "checks")
        for name, ends in ranges.items():
            if len(ends) != 2 or not ends[0] <= ends[1]:
                raise DsubError(f"checks.{name} must be a range, such as [0.8, 1.25] or [0, inf].")
        return ranges

    def plan(self, stamp: Stamp) -> Delayed:
        self._ranges()
        load = load_fits if self.method == "evaluate" else load_fit
        fit = load(self.paths("fit")[0], self.storage_options, self.settings.get("model"))
        result = getattr(fit, self.method)(**self.arguments("fit"))
        lazy: Delayed = delayed(result, traverse=False)
        return lazy

    def finish(self, result: pd.DataFrame, stamp: Stamp) -> str:
        self.warn(result.attrs.get("notes", ()))
        self.watch(stamp)()
        reject(out_of_range(result, self._ranges()), self.noun, self.out)
        content = tables.encoded(result, tables.format_of(self.out), self.out)
        write_whole(self.out, content, self.storage_options)
        self.record(stamp)
        return tables.encoded(result, "text").decode()


class MarginsStage(EvaluateStage):
    method = "margins"
    noun = "the table of margins"


class TariffStage(EvaluateStage):
    method = "tariff"
    noun = "the tariff"


class LiftStage(EvaluateStage):
    reads = ("data", "fit", "against")
    method = "lift"
    noun = "the lift table"

    @classmethod
    def keys(cls) -> TomlKeys:
        return super().keys().plus(against=str)

    def paths(self, key: str) -> list[str]:
        """`against` is a file, or else the name of a model."""
        return [x for x in super().paths(key) if key != "against" or has_ending(x, ".json")]

    def arguments(self, *others: str) -> dict[str, Any]:
        given = super().arguments(*others)
        if "against" in given:
            (against,) = self.paths("against") or [given["against"]]
            given["against"] = load_against(against, self.paths("fit")[0], self.storage_options)
        return given
