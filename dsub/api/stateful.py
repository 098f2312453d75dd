"""Fits with `state=`: their arguments and their table go in, and a lazy result comes out."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import Any

from dask.delayed import Delayed

from dsub.api.arguments import FitArguments
from dsub.core.pipeline import Begin, Plan, pipeline
from dsub.data.files.manifest import FileTable
from dsub.data.files.names import format_named
from dsub.data.files.paths import without_secrets
from dsub.data.table import Part, Schema, Table
from dsub.engine.choice import lazily
from dsub.engine.steps import Chain, Program, followed
from dsub.errors import DsubError
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import Censored, Smooth
from dsub.formula.parsing.bar import has_bar
from dsub.many.models import ManyModels
from dsub.results.fit import Fit
from dsub.results.record import Reuse
from dsub.results.store.writing import Options, Place, local_path
from dsub.states.refit import ModelRefit, Refit
from dsub.states.state_file import ALONE


@dataclass(frozen=True)
class Watched:
    """As `state=`, from a job: the state is read, and comes back `Unwritten` with the result."""

    path: str
    measures_drift: bool

    def __fspath__(self) -> str:
        return self.path


def fit_with_state(
    arguments: FitArguments, plan: Plan, table: Table, state: Place, storage_options: Options
) -> Delayed:
    _checked_path(state, table)
    if (warning := _unserved(arguments, table)) is not None:
        begin = partial(_in_full, plan.begin, warning)
        return pipeline("fit", plan.specification, table, begin, plan.reads)
    model = ModelRefit(plan, arguments.settings, _signature(arguments, table), arguments.validation)
    return _refit("fit", {ALONE: model}, table, state, storage_options, _only_fit)


def fits_with_state(
    many: ManyModels,
    arguments: Mapping[str, FitArguments],
    table: Table,
    state: Place,
    storage_options: Options,
) -> Delayed | str:
    """The lazy fits, or the warning for a set that has a model which a state does not serve."""
    _checked_path(state, table)
    for model in arguments.values():
        if (warning := _unserved(model, table)) is not None:
            return warning
    models = {
        name: ModelRefit(
            many.plans[name],
            model.settings,
            {**_signature(model, table), "by": list(many.by)},
            model.validation,
            many.grouped(name) if many.by else None,
        )
        for name, model in arguments.items()
    }
    return _refit("fit-many", models, table, state, storage_options, many.gathered)


def _refit(
    name: str,
    models: Mapping[str, ModelRefit],
    table: Table,
    state: Place,
    options: Options,
    finish: Any,
) -> Delayed:
    assert isinstance(table, FileTable)
    files = replace(table, may_ask=False, spark=None)  # a session cannot go to its executors
    if isinstance(state, Watched) and state.measures_drift:
        models = {key: replace(model, drifts={}) for key, model in models.items()}
    path = _checked_path(state, table)
    refit = Refit(models, files, path, options, finish, holds_back=isinstance(state, Watched))
    return lazily(Program(name, _Unopened(files, table.spark), refit.begin, refit.reads))


def _only_fit(outcomes: Mapping[str, Any], warnings: Sequence[str]) -> Fit:
    if isinstance(fit := outcomes[ALONE], DsubError):
        raise fit
    return Fit(replace(fit._record, warnings=(*warnings, *fit.warnings)), fit._subsample)


def _checked_path(state: Place, table: Table) -> str:
    shown = without_secrets(path := os.fspath(state))
    if (local := local_path(path)) is not None:
        path = str(local.absolute())  # a worker may have another working folder
    is_data = isinstance(table, FileTable) and any(file.path == path for file in table.files)
    if is_data or format_named(shown) or (local and local.is_dir()):
        raise DsubError(
            f'state "{shown}" names data or a folder, and a state would replace it. '
            'Name a file of its own, such as "model.state".'
        )
    return path


def _unserved(arguments: FitArguments, table: Table) -> str | None:
    """The warning for a fit that must read all rows, whatever sums were kept."""
    specification, settings, method = arguments
    is_absorbed, is_plain = (
        has_bar(specification.formula),
        isinstance(settings.family, LeastSquares),
    )
    reasons = {
        "data that are not files": not isinstance(table, FileTable),
        f'method "{method.name}"': method.name != "auto",
        f'family "{settings.family.name}"': not isinstance(settings.family, Smooth),
        "a time to an event": isinstance(settings.family, Censored),
        "absorbed factors or random effects under a link": is_absorbed and not is_plain,
        "robust errors with absorbed factors or instruments": is_absorbed and settings.robust,
        "clustered errors": "cluster" in specification.roles,
        f'cov="{settings.cov}"': specification.has_clusters or settings.is_hc,
        "cross-validation beside absorbed factors or random effects": is_absorbed
        and arguments.validation,
    }
    reason = next((reason for reason, holds in reasons.items() if holds), None)
    return reason and f"the table was fitted in full: a state does not serve {reason}."


def _in_full(begin: Begin, warning: str, *arguments: Any) -> Chain[Fit]:
    return followed(begin(*arguments), partial(_with_warning, warning))


def _with_warning(warning: str, fit: Fit) -> Fit:
    record = replace(fit._record, reuse=Reuse(), warnings=(*fit._record.warnings, warning))
    return Fit(record, fit._subsample)


@dataclass
class _Unopened(Table):
    """The files, with no schema. The update asks for that of the files that it needs."""

    files: FileTable
    spark: Any = None

    holds_rows = False

    def __post_init__(self) -> None:
        self.token = self.files.token

    def peek(self) -> None:
        return None

    def describer(self) -> Callable[[], Schema]:
        return partial(Schema, {})

    def parts(self) -> Sequence[Part]:
        return self.files.parts()


def _signature(arguments: FitArguments, table: Table) -> dict[str, Any]:
    """All that the state's sums and rows depend on, but for the files and the functions."""
    assert isinstance(table, FileTable)
    specification, settings, _ = arguments
    roles = ("where", "weights", "freq_weights", "trials", "offset", "exposure")
    signature = {
        "formula": specification.formula,
        "family": settings.family.name,
        "cov": settings.robust,
        **{role: specification.roles.get(role) for role in roles},
        **{
            name: getattr(settings, name)
            for name in ("ridge", "lasso", "seed", "n", "pilot", "tolerance")
        },
        "cross-validation": arguments.validation and astuple(arguments.validation),
        "columns": dict(specification.columns),
        "max_terms": specification.max_terms,
        "csv": repr(getattr(table.format, "csv", None)),
    }
    return dict(json.loads(json.dumps(signature)))
