"""`dsub.fit` with `state=`: the fit's arguments and its table go in, and a lazy `Fit` comes out."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dask.delayed import Delayed

from dsub.api.arguments import FitArguments
from dsub.core.pipeline import Begin, Plan, pipeline
from dsub.data.files.manifest import FileTable
from dsub.data.files.names import format_named
from dsub.data.files.paths import without_secrets
from dsub.data.spark.files import OnSpark
from dsub.data.table import Part, Schema, Table
from dsub.engine.choice import lazily
from dsub.engine.steps import Chain, Program, followed
from dsub.errors import DsubError
from dsub.families.kinds import Smooth
from dsub.formula.parsing.bar import has_bar
from dsub.results.fit import Fit
from dsub.results.record import Reuse
from dsub.results.store.writing import Options, local_path
from dsub.states.update import Update


def with_state(
    arguments: FitArguments, plan: Plan, table: Table, path: str, storage_options: Options
) -> Delayed:
    shown = without_secrets(path)
    if (local := local_path(path)) is not None:
        path = str(local.absolute())  # a worker may have another working folder
    given, table = table, table.files if isinstance(table, OnSpark) else table
    is_data = isinstance(table, FileTable) and any(file.path == path for file in table.files)
    if is_data or format_named(shown) or (local and local.is_dir()):
        raise DsubError(
            f'state "{shown}" names data or a folder, and a state would replace it. '
            'Name a file of its own, such as "model.state".'
        )
    if (unserved := _unserved(arguments, table)) is not None:
        warning = f"the table was fitted in full: a state does not serve {unserved}."
        begin = partial(_in_full, plan.begin, warning)
        return pipeline("fit", plan.specification, given, begin, plan.reads)
    assert isinstance(table, FileTable)
    table, signature = replace(table, may_ask=False), _signature(arguments, table)
    update = Update(plan, arguments.settings, table, path, storage_options, signature)
    return lazily(Program("fit", _Unopened(table, given.spark), update.begin, update.reads))


def _unserved(arguments: FitArguments, table: Table) -> str | None:
    specification, settings, method = arguments
    reasons = {
        "data that are not files": not isinstance(table, FileTable),
        f'method "{method.name}"': method.name != "auto",
        f'family "{settings.family.name}"': not isinstance(settings.family, Smooth),
        "absorbed factors": has_bar(specification.formula),
        "clustered errors": "cluster" in specification.roles,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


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


def _signature(arguments: FitArguments, table: FileTable) -> dict[str, Any]:
    """All that the state's sums and rows depend on, but for the files and the functions."""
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
        "columns": dict(specification.columns),
        "max_terms": specification.max_terms,
        "csv": repr(getattr(table.format, "csv", None)),
    }
    return dict(json.loads(json.dumps(signature)))
