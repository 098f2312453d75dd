"""The kinds of stage: fit, subsample, select, label, predict and evaluate.

Each takes the keywords of the public function that it calls.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from dask.delayed import Delayed, delayed

from dsub.api.fitting import fit
from dsub.api.fitting_many import fit_many
from dsub.api.loading import load_fit, load_selection
from dsub.api.methods import configured, method_options
from dsub.api.selecting import labelled_pilot, select
from dsub.data.files.manifest import open_files
from dsub.data.files.paths import without_secrets
from dsub.data.options import Csv
from dsub.errors import DsubError, listing, plural, suggest
from dsub.jobs.acceptance import Checks, changes, moved_beyond, moves
from dsub.jobs.settings import TomlKeys
from dsub.jobs.stages import FailedChecks, Stage, Stamp, stored
from dsub.model_options import REQUIRED, options_of
from dsub.results.fit import Fit
from dsub.results.fits import Fits
from dsub.results.predict.file import Written, write_predictions
from dsub.results.record import Record
from dsub.results.report import tables
from dsub.results.report.summary import summarise
from dsub.results.store import fits
from dsub.results.store.fit import document
from dsub.results.store.spreadsheet import is_table
from dsub.results.store.writing import has_ending, local_path, read_whole, write_whole
from dsub.selection import summary
from dsub.selection.labels.sheets import require_format
from dsub.selection.result import Selection
from dsub.selection.storage import encode

_PATHS = str | Sequence[str]
# A move of no more standard errors is in the result, but is not named in the log.
_NOTABLE_MOVE = 2


class FitStage(Stage):
    @classmethod
    def keys(cls) -> TomlKeys:
        models = Sequence[str] | Mapping[str, Any]
        keys = _model_keys("fit").plus(checks=Checks, models=models, by=_PATHS)
        return replace(keys, required=keys.required - {"formula"})

    @classmethod
    def kind_for(cls, name: str, settings: Mapping[str, Any]) -> type[Stage]:
        if ("formula" in settings) == ("models" in settings):
            raise DsubError(f'[{name}] lacks the key "formula", or has "models" too. Give one.')
        return FitManyStage if settings.keys() & {"models", "by"} else cls

    def plan(self, stamp: Stamp) -> Delayed:
        for path in filter(is_table, self.paths("start")):
            ending = Path(path).suffix
            raise DsubError(
                f"start is a saved fit, which a {ending} file is not. Use .json for it."
            )
        arguments = _with_method(self.arguments("start", "checks"))
        return fit(**arguments, start=self._last())

    def finish(self, result: Fit, stamp: Stamp) -> str:
        self.accept(result, last := self._last(), stamp)
        saved = document(result._record) | {"run": stamp}
        if last is not None:
            saved["moved"] = self._moves(last, result)
        elif "start" in self.settings:
            self.log("no start", "had no earlier fit to start from")
        if self.writes_table:
            result.save(self.out, storage_options=self.storage_options)
            self.record(stamp)
        else:
            self.write_document(self.out, saved)
        return summarise(result._record, warnings=False)

    @property
    def writes_table(self) -> bool:
        return is_table(self.out)

    def accept(self, result: Fit, last: Fit | None, stamp: Stamp) -> None:
        """Raise unless the fit may replace the last result."""
        _log_reuse(self, [result])
        self.warn(result.warnings)
        self.watch(stamp)()
        kept = f'so "{without_secrets(self.out)}" was not written'
        if last is not None and (changed := list(changes(last, result))):
            raise FailedChecks(
                f"since the last fit, {listing(changed)}, {kept}.\n"
                "Correct the data. To accept the change, run once without start, or move "
                f'"{without_secrets(self.paths("start")[0])}" away.'
            )
        if failed := list(self.settings.get("checks", Checks()).failures(result, last)):
            raise FailedChecks(
                f"the fit failed its checks, {kept}: {'; '.join(failed)}.\n"
                "Correct the data. To accept such a fit, change the limit in [checks]."
            )
        if not result.converged:
            raise FailedChecks(f"the fit failed its checks, {kept}.")

    def _last(self) -> Fit | None:
        """The fit to start from. The first run of a schedule has none."""
        for path in self.paths("start"):
            if read_whole(path, self.storage_options) is not None:
                return load_fit(path, self.storage_options)
        return None

    def _moves(self, last: Fit, new: Fit) -> dict[str, Any]:
        before, after, moved = last.params.dropna(), new.params.dropna(), moves(last, new)
        report = {
            "std_errors": moved[moved.abs() < math.inf].to_dict(),
            "new": [term for term in after.index if term not in before.index],
            "gone": [term for term in before.index if term not in after.index],
        }
        message = f"no coefficient moved by more than {_NOTABLE_MOVE} standard errors"
        if far := moved_beyond(moved, _NOTABLE_MOVE):
            message = f"moved since the last fit, in standard errors: {far}"
        message += "".join(f"; {k}: {listing(report[k])}" for k in ("new", "gone") if report[k])
        self.log("moved", message, **report)
        return report


class FitManyStage(Stage):
    """A [fit] with `models` or `by`."""

    @classmethod
    def keys(cls) -> TomlKeys:
        return FitStage.keys()

    def plan(self, stamp: Stamp) -> Delayed:
        if "start" in self.settings:
            raise DsubError("start serves one fit, and not models or by. Leave it out.")
        arguments = _with_method(self.arguments("checks"))
        models = arguments.pop("models" if "models" in arguments else "formula")
        if isinstance(models, dict):
            options = {name: each.type for name, each in options_of("fit").items() if each.type}
            keys, models = (
                TomlKeys(options | {"formula": str}, frozenset(["formula"])),
                dict(models),
            )
            for name, model in models.items():
                if not isinstance(model, str):
                    models[name] = _with_method(keys.check(model, f"{self.name}.models.{name}"))
        return fit_many(models, **arguments)

    @property
    def writes_table(self) -> bool:
        return is_table(self.out) or has_ending(self.out, *fits.TABLE_ENDINGS)

    def finish(self, result: Fits, stamp: Stamp) -> str:
        members, checks = result._members, self.settings.get("checks", Checks())
        _log_reuse(self, result.values())
        self.warn(members.remarks())
        self.watch(stamp)()
        failed = [f"{name!r} could not be fitted" for name in members.lost_models()]
        failed += [
            f"{k!r}: {why}" for k, one in result.items() for why in checks.failures(one, None)
        ]
        if failed:
            raise FailedChecks(
                f'the fits failed their checks, so "{without_secrets(self.out)}" was not written: '
                f"{listing(failed)}."
            )
        if self.writes_table:
            result.save(self.out, storage_options=self.storage_options)
            self.record(stamp)
        else:
            self.write_document(self.out, fits.document(members) | {"run": stamp})
        return result.summary()


class SubsampleStage(FitStage):
    writes_table = True

    @classmethod
    def keys(cls) -> TomlKeys:
        return _model_keys("fit").plus(checks=Checks)

    def plan(self, stamp: Stamp) -> Delayed:
        if not has_ending(self.out, ".parquet"):
            raise DsubError("a subsample is written as Parquet. Let out end in .parquet.")
        return super().plan(stamp)

    def finish(self, result: Fit, stamp: Stamp) -> str:
        self.accept(result, self._last(), stamp)
        rows = result.subsample
        write_whole(self.out, rows.to_parquet(index=False), self.storage_options)
        self.record(stamp)
        return f"A subsample of {len(rows):,} of {plural(result.nobs, 'row')}, with their weights."


class SelectStage(Stage):
    reads = ("data", "pilot", "labels", "coefficients")
    writes = ("out", "sheet")

    @classmethod
    def keys(cls) -> TomlKeys:
        further = {"labels": _PATHS, "sheet": str, "show": Sequence[str], "overwrite": bool}
        return _model_keys("select").plus((), **further)

    def plan(self, stamp: Stamp) -> Delayed:
        if is_table(self.out):
            raise DsubError("out is the selection, as JSON. For a table of the rows use sheet.")
        arguments = self.arguments("labels", "show", "overwrite")
        for sheet in self.paths("sheet"):
            if local_path(sheet) is None:
                raise DsubError("a sheet is filled in on this machine. Give sheet a local path.")
            require_format(Path(sheet))
        for path in self.paths("coefficients"):
            arguments["coefficients"] = load_fit(path, self.storage_options)
        labels = self.paths("labels")
        for path in self.paths("pilot"):
            is_saved = has_ending(path, ".json")
            arguments["pilot"] = load_selection(path, self.storage_options) if is_saved else path
        if labels:
            if not isinstance(pilot := arguments.get("pilot"), Selection):
                raise DsubError("labels are those of a pilot. Give its saved selection as pilot.")
            arguments["pilot"] = labelled_pilot(pilot, labels, arguments["formula"])
        if "show" in self.settings:
            _require_columns(self, self.settings["show"])
        return select(**arguments)

    def recorded(self) -> Any:
        is_whole = all(Path(sheet).exists() for sheet in self.paths("sheet"))
        return super().recorded() if is_whole else None

    def finish(self, result: Selection, stamp: Stamp) -> str:
        self.warn(result.warnings)
        self.watch(stamp)()
        record, overwrite = result._record, self.settings.get("overwrite", False)
        new, old = json.loads(encode(record)), stored(self.out, self.storage_options)
        is_same = all(old.get(key) == new[key] for key in ("ids", "table", "probabilities"))
        if old and not is_same and not overwrite:
            raise DsubError(
                f'"{without_secrets(self.out)}" holds other rows, and labels may depend on it.\n'
                "Choose another out, or replace it with overwrite = true."
            )
        for sheet in self.paths("sheet"):
            # A sheet of the same rows is kept, since it may be half filled in.
            if not (is_same and Path(sheet).exists()):
                response, show = record.response or "label", self.settings.get("show")
                result.write_sheet(sheet, response, columns=show, overwrite=overwrite)
        self.write_document(self.out, new | {"run": stamp})
        return summary.summarise(record, warnings=False)


class LabelStage(FitStage):
    reads = ("selection", "labels", "data")

    @classmethod
    def keys(cls) -> TomlKeys:
        further = {"selection": str, "labels": _PATHS, "out": str, "formula": str, "family": str}
        options = {name: option.type for name, option in options_of("label").items()}
        table = {"data": _PATHS, "csv": Csv, "storage_options": Mapping, "checks": Checks}
        return TomlKeys(further | options | table, frozenset(["selection", "labels", "out"]))

    @classmethod
    def kind_for(cls, name: str, settings: Mapping[str, Any]) -> type[Stage]:
        return cls

    def plan(self, stamp: Stamp) -> Delayed:
        picked = load_selection(self.paths("selection")[0], self.storage_options)
        arguments = self.arguments("selection", "labels", "checks")
        arguments["data"] = arguments["data"] or None
        result = picked.fit(labelled=self.paths("labels"), **arguments)
        return result if isinstance(result, Delayed) else delayed(result, traverse=False)


class PredictStage(Stage):
    reads = ("data", "fit")
    writes_table = True
    #: The fit that `plan` loaded.
    _model: Record

    @classmethod
    def keys(cls) -> TomlKeys:
        further = {"fit": str, "out": str, "guard_cells": bool}
        return TomlKeys.of(Fit.predict).plus(["fit", "out"], data=_PATHS, **further)

    def check_early(self) -> None:
        if not has_ending(self.out, ".parquet", ".csv"):
            raise DsubError("predictions are one file. Let out end in .parquet or .csv.")
        _require_columns(self, self.settings.get("keep", ()))

    def plan(self, stamp: Stamp) -> Delayed:
        model = load_fit(self.paths("fit")[0], self.storage_options)
        self._model = model._record
        arguments = self.arguments("fit", "guard_cells")
        frame = model.predict(keep=arguments.pop("keep", []), **arguments)
        guard = self.settings.get("guard_cells", False)
        return write_predictions(frame, self.out, self.storage_options, self.watch(stamp), guard)

    def finish(self, result: Written, stamp: Stamp) -> str:
        self.record(stamp)
        self.warn([*result.gaps(self._model, self.settings.get("unseen")), *result.warnings])
        return f"Predictions for {plural(result.rows, 'row')}; {result.missing:,} are missing."


class EvaluateStage(Stage):
    reads = ("data", "fit")
    writes_table = True

    @classmethod
    def keys(cls) -> TomlKeys:
        return TomlKeys.of(Fit.evaluate).plus(["fit", "out"], data=_PATHS, fit=str, out=str)

    def check_early(self) -> None:
        if tables.format_of(self.out) == "text":
            raise DsubError(
                "an evaluation is a small table. Let out end in .csv or .json, or in .tsv, .xlsx "
                "or .parquet."
            )

    def plan(self, stamp: Stamp) -> Delayed:
        model = load_fit(self.paths("fit")[0], self.storage_options)
        return model.evaluate(**self.arguments("fit"))

    def finish(self, result: pd.DataFrame, stamp: Stamp) -> str:
        self.warn(result.attrs["notes"])
        self.watch(stamp)()
        content = tables.encoded(result, tables.format_of(self.out), self.out)
        write_whole(self.out, content, self.storage_options)
        self.record(stamp)
        return tables.encoded(result, "text").decode()


KINDS: dict[str, type[Stage]] = {
    "fit": FitStage,
    "subsample": SubsampleStage,
    "select": SelectStage,
    "label": LabelStage,
    "predict": PredictStage,
    "evaluate": EvaluateStage,
}


def _model_keys(function: str) -> TomlKeys:
    """The public function's arguments that a job file can spell, and `out`."""
    options = [option for option in options_of(function).values() if option.type]
    required = [option.name for option in options if option.default is REQUIRED]
    further = {"formula": str, "data": _PATHS, "csv": Csv, "storage_options": Mapping, "out": str}
    hints = {option.name: option.type for option in options} | further
    return TomlKeys(hints, frozenset(["formula", "data", "out", *required]))


def _require_columns(stage: Stage, names: Sequence[str]) -> None:
    table = open_files(stage.paths("data"), storage_options=stage.storage_options)
    if (schema := table.peek()) is not None:
        for name in [names] if isinstance(names, str) else names:
            schema.find(name)


def _log_reuse(stage: Stage, fits: Iterable[Fit]) -> None:
    """Of several fits, it tells of the one that read the most files."""
    reuses = [reuse for fit in fits if (reuse := fit._record.reuse) and any(reuse)]
    if reuse := max(reuses, key=lambda reuse: (reuse.files_read, reuse.files), default=None):
        message = f"read {plural(reuse.files_read, 'file')}, and reused {reuse.files:,}"
        stage.log("state", message, read=reuse.files_read, reused=reuse.files)


def _with_method(arguments: dict[str, Any]) -> dict[str, Any]:
    method = arguments.get("method")
    return arguments | {"method": _method(**method)} if isinstance(method, dict) else arguments


def _method(name: Any = None, **options: Any) -> Any:
    if not isinstance(name, str):
        raise DsubError('method needs a name, as in method = {name = "mvrs-o", strata = 10}.')
    known = method_options(name)
    for key in options.keys() - known:
        raise DsubError(
            f'method "{name}" has no option "{key}".{suggest(key, known)}\n'
            f"Its options are {listing(sorted(known)) or 'none'}."
        )
    return configured(name, options)
