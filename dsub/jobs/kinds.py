"""The kinds of stage that fit a model or choose rows, and the list of all kinds.

Each takes the keywords of the public function that it calls.
"""

from __future__ import annotations

import json
import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from dask.delayed import Delayed, delayed

from dsub.api.fitting import fit
from dsub.api.fitting_many import fit_many
from dsub.api.loading import load_fit, load_selection
from dsub.api.methods import configured, method_options
from dsub.api.selecting import labelled_pilot, select
from dsub.api.sizing import sample_size
from dsub.api.stateful import Watched
from dsub.data.files.manifest import FileTable
from dsub.data.files.paths import without_secrets
from dsub.errors import DsubError, listing, plural, suggest
from dsub.formula.conditions import Where
from dsub.formula.model import Specification
from dsub.formula.parsing.bar import by_response
from dsub.jobs.acceptance import Checks, changes, drift_of, moved_beyond, moves
from dsub.jobs.saved_fit import (
    EvaluateStage,
    LiftStage,
    MarginsStage,
    PredictStage,
    ResidualsStage,
    TariffStage,
)
from dsub.jobs.settings import TomlKeys
from dsub.jobs.stages import TABLE_KEYS, FailedChecks, Stage, Stamp, amount, reject, stored
from dsub.model_options import REQUIRED, options_of
from dsub.results.fit import Fit, Fits
from dsub.results.report.summary import summarise
from dsub.results.size import SampleSize
from dsub.results.store import fits
from dsub.results.store.fit import document
from dsub.results.store.spreadsheet import is_table
from dsub.results.store.writing import has_ending, local_path, read_whole, write_whole
from dsub.selection import summary
from dsub.selection.labels.sheets import require_format
from dsub.selection.result import Selection
from dsub.selection.storage import encode
from dsub.states.refit import Unwritten

_PATHS = str | Sequence[str]
# A move of no more standard errors is in the result, but is not named in the log.
_NOTABLE_MOVE = 2


class _Fitting(Stage):
    """A stage that may have a state, which is replaced only after the result has been."""

    @property
    def checks(self) -> Checks:
        checks: Checks = self.settings.get("checks", Checks())
        return checks

    def arguments(self, *others: str) -> dict[str, Any]:
        given = _with_method(super().arguments(*others))
        for path in self.paths("state"):
            given["state"] = Watched(path, measures_drift=self.checks.max_drift is not None)
        return given

    def reading(self, stamp: Stamp) -> str:
        if "state" in self.settings and self.database is None:
            return "what the state lacks"
        if "where" in self.settings and not self.settings.keys() & {"models", "selection"}:
            named, roles = self.settings.get("columns", {}), {"where": self.settings["where"]}
            table = self.table().restricted(Where(Specification("~ 1", roles, columns=named)))
            if isinstance(table, FileTable) and table.left:
                files, size = {p.file for p in table.left}, sum(p.size for p in table.left)
                return amount({"files": len(files), "bytes": size})
        return super().reading(stamp)

    def finish(self, result: Any, stamp: Stamp) -> str:
        result, state = result if isinstance(result, Unwritten) else (result, None)
        summary = self.write(result, stamp)
        try:
            if state is not None:
                write_whole(self.paths("state")[0], state, self.storage_options)
        except DsubError as error:
            self.warn([f"the state was not kept: {error}"])
        return summary

    @abstractmethod
    def write(self, result: Any, stamp: Stamp) -> str:
        """As `finish`, but for the state."""

    def log_drift(self, fits: Iterable[Fit], last: Fit | None) -> None:
        if self.checks.max_drift is None:
            return
        drifts = [drift for fit in fits if (drift := drift_of(fit, last))]
        scores = [
            pair for drift in drifts for pair in drift.terms.items() if math.isfinite(pair[1])
        ]
        if not drifts:
            self.log("no drift", "had no earlier fit, so max_drift was not checked")
        elif scores:
            term, z = max(scores, key=lambda pair: abs(pair[1]))
            self.log("drift", f"the largest drift is {z:+.1f}, in {term}", term=term, drift=z)


class FitStage(_Fitting):
    @classmethod
    def keys(cls) -> TomlKeys:
        models = Sequence[str] | Mapping[str, Any]
        keys = _model_keys("fit").plus(checks=Checks, models=models, by=_PATHS, model=str)
        return replace(keys, required=keys.required - {"formula"})

    @classmethod
    def kind_for(cls, name: str, settings: Mapping[str, Any]) -> type[Stage]:
        if ("formula" in settings) == ("models" in settings):
            raise DsubError(f'[{name}] lacks the key "formula", or has "models" too. Give one.')
        if "model" in settings and "start" not in settings:
            raise DsubError(
                f'[{name}] has "model", which names a fit in start. Is "formula" meant?'
            )
        is_many = settings.keys() & {"models", "by"} or by_response(settings["formula"])
        return FitManyStage if is_many else cls

    def plan(self, stamp: Stamp) -> Delayed:
        for path in filter(is_table, self.paths("start")):
            ending = Path(path).suffix
            raise DsubError(
                f"start is a saved fit, which a {ending} file is not. Use .json for it."
            )
        return fit(**self.arguments("start"), start=self._last())

    def write(self, result: Fit, stamp: Stamp) -> str:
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
        self.log_drift([result], last)
        reject(self.checks.failures(result, last), "the fit", self.out)
        if not result.converged:
            raise FailedChecks(f"the fit failed its checks, {kept}.")

    def _last(self) -> Fit | None:
        """The fit to start from. The first run of a schedule has none."""
        for path in self.paths("start"):
            if read_whole(path, self.storage_options) is not None:
                return load_fit(path, self.storage_options, self.settings.get("model"))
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


class FitManyStage(_Fitting):
    """A [fit] with `models` or `by`."""

    @classmethod
    def keys(cls) -> TomlKeys:
        return FitStage.keys()

    def plan(self, stamp: Stamp) -> Delayed:
        if "start" in self.settings:
            raise DsubError("start serves one fit, and not models or by. Leave it out.")
        arguments = self.arguments()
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

    def write(self, result: Fits, stamp: Stamp) -> str:
        members, checks = result._members, self.checks
        _log_reuse(self, result.values())
        self.log_drift(result.values(), None)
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

    def write(self, result: Fit, stamp: Stamp) -> str:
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
        return _model_keys("select").plus((), model=str, **further)

    def plan(self, stamp: Stamp) -> Delayed:
        if is_table(self.out):
            raise DsubError("out is the selection, as JSON. For a table of the rows use sheet.")
        arguments = self.arguments("labels", "show", "overwrite")
        for sheet in self.paths("sheet"):
            if local_path(sheet) is None:
                raise DsubError("a sheet is filled in on this machine. Give sheet a local path.")
            require_format(Path(sheet))
        if "show" in self.settings:
            self.require_columns(self.settings["show"])
        return select(**_with_guesses(self, arguments))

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
        further: dict[str, Any] = {
            "selection": str,
            "labels": _PATHS,
            "out": str,
            "formula": str,
            "family": str,
        }
        options = {name: option.type for name, option in options_of("label").items()}
        table = {key: TABLE_KEYS[key] for key in ("data", "sql", "csv", "storage_options")}
        further["checks"] = Checks
        return TomlKeys(further | options | table, frozenset(["selection", "labels", "out"]))

    @classmethod
    def kind_for(cls, name: str, settings: Mapping[str, Any]) -> type[Stage]:
        return LabelManyStage if "by" in settings else cls

    def plan(self, stamp: Stamp) -> Delayed:
        return _fit_to_labels(self)


class LabelManyStage(FitManyStage):
    """A [label] with `by`."""

    reads = LabelStage.reads

    @classmethod
    def keys(cls) -> TomlKeys:
        return LabelStage.keys()

    def plan(self, stamp: Stamp) -> Delayed:
        return _fit_to_labels(self)


def _fit_to_labels(stage: Stage) -> Delayed:
    picked = load_selection(stage.paths("selection")[0], stage.storage_options)
    arguments = stage.arguments("selection", "labels")
    result = picked.fit(labelled=stage.paths("labels"), **arguments)
    return result if isinstance(result, Delayed) else delayed(result, traverse=False)


class SizeStage(Stage):
    reads = SelectStage.reads

    @classmethod
    def keys(cls) -> TomlKeys:
        return _model_keys("sample_size").plus(labels=_PATHS, model=str)

    def plan(self, stamp: Stamp) -> Delayed:
        return sample_size(**_with_guesses(self, self.arguments("labels")))

    def finish(self, result: SampleSize, stamp: Stamp) -> str:
        self.warn(result.warnings)
        self.watch(stamp)()
        self.write_document(self.out, asdict(result) | {"run": stamp})
        return result.summary(warnings=False)


def _with_guesses(stage: Stage, arguments: dict[str, Any]) -> dict[str, Any]:
    """With the files that `coefficients`, `pilot` and `labels` name loaded."""
    for path in stage.paths("coefficients"):
        arguments["coefficients"] = load_fit(
            path, stage.storage_options, stage.settings.get("model")
        )
    for path in stage.paths("pilot"):
        is_saved = has_ending(path, ".json")
        arguments["pilot"] = load_selection(path, stage.storage_options) if is_saved else path
    if labels := stage.paths("labels"):
        if not isinstance(pilot := arguments.get("pilot"), Selection):
            raise DsubError("labels are those of a pilot. Give its saved selection as pilot.")
        arguments["pilot"] = labelled_pilot(pilot, labels, arguments["formula"])
    return arguments


KINDS: dict[str, type[Stage]] = {
    "fit": FitStage,
    "subsample": SubsampleStage,
    "size": SizeStage,
    "select": SelectStage,
    "label": LabelStage,
    "predict": PredictStage,
    "residuals": ResidualsStage,
    "evaluate": EvaluateStage,
    "margins": MarginsStage,
    "lift": LiftStage,
    "tariff": TariffStage,
}


def _model_keys(function: str) -> TomlKeys:
    """The public function's arguments that a job file can spell, and `out`."""
    options = [option for option in options_of(function).values() if option.type]
    required = [option.name for option in options if option.default is REQUIRED]
    further = {"formula": str, "out": str, **TABLE_KEYS}
    hints = {option.name: option.type for option in options} | further
    return TomlKeys(hints, frozenset(["formula", "data", "out", *required]))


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
