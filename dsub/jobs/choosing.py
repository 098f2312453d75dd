"""The stages that budget labels, choose the rows to label, and fit the labels."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from dask.delayed import Delayed, delayed

from dsub.api.loading import load_fit, load_selection
from dsub.api.selecting import labelled_pilot, select
from dsub.api.sizing import sample_size
from dsub.data.files.paths import without_secrets
from dsub.errors import DsubError
from dsub.jobs.acceptance import Checks
from dsub.jobs.fitting import PATHS, FitManyStage, FitStage, model_keys
from dsub.jobs.settings import TomlKeys
from dsub.jobs.stages import TABLE_KEYS, Stage, Stamp, stored
from dsub.model_options import options_of
from dsub.results.size import SampleSize
from dsub.results.store.spreadsheet import is_table
from dsub.results.store.writing import has_ending, local_path
from dsub.selection import summary
from dsub.selection.labels.sheets import require_format
from dsub.selection.result import Selection
from dsub.selection.storage import encode


class SelectStage(Stage):
    reads = ("data", "pilot", "labels", "coefficients")
    writes = ("out", "sheet")

    @classmethod
    def keys(cls) -> TomlKeys:
        further = {"labels": PATHS, "sheet": str, "show": Sequence[str], "overwrite": bool}
        return model_keys("select").plus((), model=str, **further)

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
            "labels": PATHS,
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
    lazy: Delayed = delayed(result, traverse=False)
    return lazy


class SizeStage(Stage):
    reads = SelectStage.reads

    @classmethod
    def keys(cls) -> TomlKeys:
        return model_keys("sample_size").plus(labels=PATHS, model=str)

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
