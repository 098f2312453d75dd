"""The stages that fit models to a table. Each takes the keywords of the function that it calls."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from dask.delayed import Delayed

from dsub.api.fitting import fit
from dsub.api.fitting_many import fit_many
from dsub.api.loading import load_fit
from dsub.api.methods import configured, method_options
from dsub.api.stateful import Watched
from dsub.data.files.manifest import FileTable
from dsub.data.files.paths import without_secrets
from dsub.errors import DsubError, listing, plural, suggest
from dsub.formula.conditions import Where
from dsub.formula.model import Specification
from dsub.formula.parsing.bar import by_response
from dsub.jobs.acceptance import Checks, changes, drift_of, moved_beyond, moves
from dsub.jobs.settings import TomlKeys
from dsub.jobs.stages import TABLE_KEYS, FailedChecks, Stage, Stamp, amount, reject
from dsub.model_options import REQUIRED, options_of
from dsub.results.fit import Fit, Fits
from dsub.results.report.summary import summarise
from dsub.results.store import fits
from dsub.results.store.fit import document
from dsub.results.store.spreadsheet import is_table
from dsub.results.store.writing import has_ending, read_whole, write_whole
from dsub.states.refit import Unwritten

PATHS = str | Sequence[str]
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
        keys = model_keys("fit").plus(checks=Checks, models=models, by=PATHS, model=str)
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
        return model_keys("fit").plus(checks=Checks)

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


def model_keys(function: str) -> TomlKeys:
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
