"""What of a stored state still serves: its file goes in, and the sums that hold come out."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dsub.data.table import Schema
from dsub.data.times import zones_of
from dsub.engine.steps import attempt
from dsub.errors import DsubError
from dsub.formula.factors.levels import Key
from dsub.formula.model import Model, Specification
from dsub.results.store.writing import Options, read_whole, write_whole
from dsub.states import state_file
from dsub.states.dense import results_of_functions
from dsub.states.dense_state import DenseState
from dsub.states.files import Stamp
from dsub.states.fingerprint import fingerprint
from dsub.states.state_file import StoredModel
from dsub.states.update import Afresh, Saved
from dsub.structures.grouped.groups import GroupCounts


@dataclass(frozen=True)
class Resumed:
    """One model's state, without what came from files that are gone or changed."""

    #: Of today's model. It is empty if no state can be kept.
    signature: Mapping[str, Any]
    #: By group. Without `by` there is one group, ().
    fits: Mapping[Key, Saved] = field(default_factory=dict)
    #: With `by`, the rows of each group in each file.
    census: Mapping[Stamp, GroupCounts] = field(default_factory=dict)
    #: The numbers of the new files, and of the others in a bundle that has lost one.
    lacking: Sequence[int] = ()
    #: Why there are no fits, if there are none.
    afresh: Afresh = Afresh(None)  # noqa: RUF009


def stored_models(
    path: str, options: Options, names: Sequence[str]
) -> tuple[Mapping[str, StoredModel], Afresh]:
    """The models in the state's file, and why any other is not there."""
    if (content := read_whole(path, options)) is None:
        return {}, Afresh(None)
    try:
        return state_file.opened(content, path, names), Afresh("the state has no such model.")
    except DsubError as error:
        reason = str(error).strip()
        if content and not state_file.begins_as_a_state(content):
            # The path may have been mistyped, and name a file of the user's.
            copy = f"{path}.{hashlib.sha256(content).hexdigest()[:8]}.replaced"
            write_whole(copy, content, options)
            reason += f' Its content is kept as "{copy}".'
        return {}, Afresh(reason)


def resumed(
    stored: StoredModel | Afresh,
    path: str,
    specification: Specification,
    signature: Mapping[str, Any],
    stamps: Sequence[Stamp],
) -> Resumed:
    if isinstance(digest := attempt(fingerprint, specification.functions), DsubError):
        return Resumed({}, afresh=Afresh(str(digest)))
    signature = {**signature, "function": digest}
    if isinstance(stored, Afresh):
        return Resumed(signature, afresh=stored)
    fits, held, broken = {}, set(), set()
    for key, content in stored.fits.items():
        saved = attempt(state_file.decode, content, path, signature, specification.functions)
        if isinstance(saved, DsubError):
            return Resumed(signature, afresh=Afresh(str(saved).strip()))
        if "results" in saved.signature and not np.allclose(
            results_of_functions(saved.state), saved.signature["results"], rtol=1e-9, atol=0
        ):
            reason = "a function gives other values than it gave for the state."
            return Resumed(signature, afresh=Afresh(reason))
        fits[key] = saved._replace(state=saved.state.within(stamps))
        held |= set(fits[key].state.files)
        broken |= set(saved.state.files) - set(fits[key].state.files)
    known = {stamp for stamp in stamps if stamp.version}
    census = {stamp: counts for stamp, counts in stored.census.items() if stamp in known}
    held = (held & census.keys() if "by" in specification.roles else held) - broken
    return Resumed(signature, fits, census, [k for k, s in enumerate(stamps) if s not in held])


def model_as_stored(
    state: Resumed, specification: Specification, new: Schema | DsubError | None, snapshot: Any
) -> Model | Afresh:
    """The model on the `new` files' schema, if they give its columns as the earlier files did."""
    if (saved := next(iter(state.fits.values()), None)) is None:
        return state.afresh
    model: Model | Schema | DsubError = new or _as_read(saved, snapshot)
    if isinstance(model, Schema):
        # The new rows join the kept ones, so their times must come in the same zones.
        schema = replace(model, zones={**model.zones, **_zones(saved)})
        model = attempt(Model.resolve, specification, schema)
    if isinstance(model, DsubError):
        return Afresh("the new files do not serve the model by themselves.")
    if readings_of(model) != saved.signature["readings"]:
        return Afresh("the model's columns are of another kind in the new files.")
    return model


def readings_of(model: Model) -> Any:
    """How the table's columns make the model, as plain JSON values."""
    schema, terms = model.schema, [[factor.text for factor in term] for term in model.formula.terms]
    columns = {
        name: [schema.kinds[name], schema.is_spelt(name), schema.orders.get(name)]
        for name in model.sources.values()
    }
    return json.loads(json.dumps([terms, columns], default=str))


def _as_read(saved: Saved, snapshot: Any) -> Schema:
    """A saved fit's schema, with what only the readings keep of it."""
    columns = saved.signature["readings"][1].items()
    spelt = frozenset(name for name, (_, is_spelt, _) in columns if is_spelt)
    orders = {name: tuple(order) for name, (_, _, order) in columns if order is not None}
    return replace(saved.record.recipe.model.schema, spelt=spelt, orders=orders, snapshot=snapshot)


def _zones(saved: Saved) -> Mapping[str, Any]:
    if isinstance(saved.state, DenseState) and saved.state.reservoir.table is not None:
        return zones_of(saved.state.reservoir.table.schema)
    return dict(saved.signature["zones"])
