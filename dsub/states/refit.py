"""Fits with a state: one for each model, and with `by` for each of its groups.

It goes in two rounds. In the first, every fit that the state holds reads the files that it lacks.
In the second, every fit that is left reads all its files. The fits of a round share its reads.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from dsub.core.pipeline import Plan
from dsub.core.problem import Settings
from dsub.data.files.manifest import FileTable
from dsub.data.table import Schema
from dsub.data.times import zones_of
from dsub.engine.sharing import read_alike
from dsub.engine.steps import Chain, Reads, Step, attempt, followed, side_by_side
from dsub.errors import DsubError
from dsub.formula.model import Model
from dsub.results.fit import Fit
from dsub.results.store.writing import Options, read_whole, write_whole
from dsub.states import state_file
from dsub.states.dense import TRIES, DenseUpdate, results_of_functions
from dsub.states.dense_state import DenseState
from dsub.states.files import Bundled, ByBundle, Stamp, stamps_of
from dsub.states.fingerprint import fingerprint
from dsub.states.state_file import StoredModel
from dsub.states.update import Afresh, Saved, Update, Updated, transforms
from dsub.structures.grouped.by_group import ByGroup, GroupFits, group_fits
from dsub.structures.grouped.groups import Census, GroupCounts, Groups, Key, within

Outcome = Fit | GroupFits | DsubError


@dataclass(frozen=True)
class Wanted:
    """One model to fit."""

    plan: Plan
    settings: Settings
    #: Of the formula and the options, as plain JSON values.
    signature: Mapping[str, Any]
    #: With `by`, the way to fit the groups if they are too many for a state.
    by: ByGroup | None = None


@dataclass(frozen=True)
class _Progress:
    """One model's fits so far, by group. Without `by` there is one group, ()."""

    #: Empty if no state is to be kept.
    signature: Mapping[str, Any]
    #: The rows of each group in each file.
    census: Mapping[Stamp, GroupCounts] = field(default_factory=dict)
    fits: Mapping[Key, Saved | Afresh | Updated | DsubError] = field(default_factory=dict)
    #: Set while the whole model is left to the second round.
    afresh: Afresh | None = None
    outcome: Outcome | None = None
    #: The files that the first round reads: the new ones, and the rest of a bundle that lost one.
    lacking: Sequence[int] = ()


@dataclass(frozen=True)
class Refit:
    models: Mapping[str, Wanted]
    table: FileTable
    path: str
    storage_options: Options
    #: From each model's outcome, and any warnings about the state, to the result.
    finish: Callable[[Mapping[str, Outcome], Sequence[str]], Any]
    parts: int = 0

    @property
    def reads(self) -> Reads:
        """Only a first fit has its passes in their order. Any later one may take them as scans."""
        each = [replace(w.plan.reads, surveys=w.plan.specification.surveys()) for w in self._wanted]
        fresh = Reads(*map(max, zip(*map(astuple, each), strict=True)))
        late = fresh.previews + fresh.surveys + fresh.glimpses
        grouped = [sum(astuple(w.by.reads)) + fresh.scans + late for w in self._wanted if w.by]
        return fresh + Reads(scans=TRIES + late + max(grouped, default=0))

    @property
    def _wanted(self) -> list[Wanted]:
        return list(self.models.values())

    @cached_property
    def _stamps(self) -> list[Stamp]:
        return stamps_of(self.table)

    def begin(self, _: Schema, parts: int) -> Chain[Any]:
        refit, stored = replace(self, parts=parts), self._stored()
        started = [refit._started(name, stored) for name in self.models]
        new = sorted({file for progress in started for file in progress.lacking})
        described = tuple(self.table.files[file] for file in new if self._stamps[file].size)
        schema = (
            attempt(self._schema, replace(self.table, described=described)) if described else None
        )
        chains = [
            attempt(refit._first_round, wanted, progress, model, new)
            for wanted, progress, model in zip(
                self._wanted, started, refit._as_stored(started, schema), strict=True
            )
        ]
        return followed(side_by_side(chains), partial(refit._second_round, stored))

    def _schema(self, table: FileTable) -> Schema:
        """With which all the models read each column in one way, whichever of them read tonight."""
        schema = table.describer()()
        models = (Model.resolve(wanted.plan.specification, schema) for wanted in self._wanted)
        return read_alike(schema, [model.request() for model in models])

    def _stored(self) -> Mapping[str, StoredModel] | Afresh:
        if (content := read_whole(self.path, self.storage_options)) is None:
            return Afresh(None)
        try:
            return state_file.opened(content, self.path, list(self.models))
        except DsubError as error:
            reason = str(error).strip()
            if content and not state_file.begins_as_a_state(content):
                # The path may have been mistyped, and name a file of the user's.
                copy = f"{self.path}.{hashlib.sha256(content).hexdigest()[:8]}.replaced"
                write_whole(copy, content, self.storage_options)
                reason += f' Its content is kept as "{copy}".'
            return Afresh(reason)

    def _started(self, name: str, stored: Mapping[str, StoredModel] | Afresh) -> _Progress:
        """What of the model's state still serves."""
        functions = self.models[name].plan.specification.functions
        if isinstance(digest := attempt(fingerprint, functions), DsubError):
            return _Progress({}, afresh=Afresh(str(digest)))
        signature = {**self.models[name].signature, "function": digest}
        if isinstance(stored, Afresh) or name not in stored:
            why = stored if isinstance(stored, Afresh) else Afresh("the state has no such model.")
            return _Progress(signature, afresh=why)
        fits, held, broken = {}, set(), set()
        for key, content in stored[name].fits.items():
            saved = attempt(state_file.decode, content, self.path, signature, functions)
            if isinstance(saved, DsubError):
                return _Progress(signature, afresh=Afresh(str(saved).strip()))
            if "results" in saved.signature and not np.allclose(
                results_of_functions(saved.state), saved.signature["results"], rtol=1e-9, atol=0
            ):
                reason = "a function gives other values than it gave for the state."
                return _Progress(signature, afresh=Afresh(reason))
            fits[key] = saved._replace(state=saved.state.within(self._stamps))
            held |= set(fits[key].state.files)
            broken |= set(saved.state.files) - set(fits[key].state.files)
        known = {stamp for stamp in self._stamps if stamp.version}
        census = {stamp: counts for stamp, counts in stored[name].census.items() if stamp in known}
        held = (held & census.keys() if self.models[name].by else held) - broken
        lacking = [file for file, stamp in enumerate(self._stamps) if stamp not in held]
        return _Progress(signature, census, fits, lacking=lacking)

    def _as_stored(
        self, started: Sequence[_Progress], new: Schema | DsubError | None
    ) -> list[Model | Afresh]:
        """Each model on the `new` files, if they give its columns as the earlier ones did."""
        models: list[Model | Afresh] = []
        for wanted, progress in zip(self._wanted, started, strict=True):
            if not isinstance(saved := next(iter(progress.fits.values()), None), Saved):
                models.append(progress.afresh or Afresh(None))
                continue
            readings = saved.signature["readings"]
            schema = new or _as_read(saved, self.table.format.snapshot)
            if isinstance(schema, Schema):
                # The new rows join the kept ones, so their times must come in the same zones.
                schema = replace(schema, zones={**schema.zones, **_zones(saved)})
                model = attempt(Model.resolve, wanted.plan.specification, schema)
            if isinstance(schema, DsubError) or isinstance(model, DsubError):
                models.append(Afresh("the new files do not serve the model by themselves."))
            elif _readings(model) != readings:
                models.append(Afresh("the model's columns are of another kind in the new files."))
            else:
                models.append(model)
        return models

    def _first_round(
        self, wanted: Wanted, progress: _Progress, model: Model | Afresh, new: Sequence[int]
    ) -> Chain[_Progress]:
        if isinstance(model, Afresh):
            return _Progress(progress.signature, afresh=model)
        return self._round(wanted, progress, model, set(new))

    def _second_round(self, stored: Any, first: list[_Progress | DsubError]) -> Chain[Any]:
        chains: list[Any] = list(first)
        if left := [k for k, p in enumerate(first) if isinstance(p, _Progress) and not p.outcome]:
            schema, wanted = self._schema(self.table), self._wanted
            for k in left:
                model = Model.resolve(wanted[k].plan.specification, schema)
                chains[k] = attempt(self._round, wanted[k], first[k], model, None)
        return followed(side_by_side(chains), partial(self._ended, stored))

    def _round(
        self, wanted: Wanted, progress: _Progress, model: Model, new: set[int] | None
    ) -> Chain[_Progress]:
        """It may read the `new` files, or in the second round all."""
        uncounted = [k for k, stamp in enumerate(self._stamps) if stamp not in progress.census]
        scan = ByBundle.of(Census(model), uncounted if wanted.by else [])
        then = partial(self._after_census, wanted, progress, model, new, scan)
        return Step(scan, then) if scan.bundles else then(scan.start())

    def _after_census(
        self,
        wanted: Wanted,
        progress: _Progress,
        model: Model,
        new: set[int] | None,
        scan: ByBundle,
        counted: Bundled,
    ) -> Chain[_Progress]:
        census = {next(iter(files)): counts for files, counts in scan.each(counted, self._stamps)}
        progress = replace(progress, census={**progress.census, **census})
        signature = {
            **progress.signature,
            "readings": _readings(model),
            "zones": model.schema.zones,
        }
        update: Update = _update_for(model)(
            wanted.plan,
            wanted.settings,
            model,
            self.parts,
            self._stamps,
            range(len(self._stamps)),
            signature,
        )
        if wanted.by is None:
            chain = attempt(_resumed, update, progress.fits.get((), progress.afresh), new)
            return followed(
                side_by_side([chain], apart=True), partial(_advanced, progress, None, [()])
            )

        counts = reduce(Census(model).merge, progress.census.values())
        groups = Groups.of(model, counts)
        if wanted.by.numbers(groups).sum() > wanted.by.budget:
            if new is not None:
                return replace(progress, fits={}, afresh=Afresh(None))
            return followed(wanted.by.after_census(model, self.parts, counts), _without_state)
        files, chains = _files_by_group(groups, self._stamps, progress.census), []
        for number, key in enumerate(groups.keys()):
            fit = progress.fits.get(key, progress.afresh)
            held = set(fit.state.files) if isinstance(fit, Saved) else set()
            numbers = (
                files[number]
                | set(scan.bundles)
                | {k for k, s in enumerate(self._stamps) if s in held}
            )
            chain = attempt(_resumed, replace(update, files=sorted(numbers)), fit, new)
            chains.append(within(groups, number, chain, frozenset(numbers)))
        then = partial(_advanced, progress, partial(group_fits, groups, counts), groups.keys())
        return followed(side_by_side(chains, apart=True), then)

    def _ended(self, stored: Any, ended: list[_Progress | DsubError]) -> Any:
        kept: dict[str, StoredModel] = {}
        outcomes, warnings = {}, []
        for name, progress in zip(self.models, ended, strict=True):
            outcomes[name] = progress if isinstance(progress, DsubError) else progress.outcome
            if isinstance(progress, _Progress) and progress.signature:
                saved = {
                    key: fit.saved for key, fit in progress.fits.items() if isinstance(fit, Updated)
                }
                fits = {key: state_file.encode(each) for key, each in saved.items() if each}
                kept |= {name: StoredModel(progress.census, fits)} if fits else {}
        # A model that failed tonight keeps what it had.
        earlier = {} if isinstance(stored, Afresh) else stored
        try:
            if kept:
                content = state_file.closed({**earlier, **kept}, list(self.models))
                write_whole(self.path, content, self.storage_options)
        except DsubError as error:
            warnings.append(f"the state was not kept: {error}")
        return self.finish(outcomes, warnings)  # type: ignore[arg-type]


def _update_for(model: Model) -> type[Update]:
    if not model.formula.absorbed:
        return DenseUpdate
    from dsub.states.absorbed import AbsorbedUpdate  # which is slow to load

    return AbsorbedUpdate


def _resumed(update: Update, fit: Any, new: set[int] | None) -> Chain[Any]:
    """One fit's chain in a round that may read the `new` files. What has ended stays as it is."""
    if isinstance(fit, Saved):
        # A spline has no value beyond the range that it learnt, nor a recipe for another level.
        if transforms(fit.record.recipe) or update.model.formula.absorbed:
            return followed(side_by_side([attempt(update.resumed, fit)], apart=True), _or_afresh)
        return update.resumed(fit)
    if isinstance(fit, Updated | DsubError):
        return fit
    why = fit or Afresh(None)
    return update.afresh(why) if new is None or new >= set(update.files) else why


def _or_afresh(outcomes: list[Any]) -> Any:
    if isinstance(outcome := outcomes[0], DsubError):
        return Afresh(f"the new files do not suit what the state has learnt: {outcome}")
    return outcome


def _advanced(
    progress: _Progress,
    grouped: Callable[[dict[int, Any]], GroupFits] | None,
    keys: Sequence[Key],
    fits: list[Any],
) -> _Progress:
    progress = replace(progress, fits=dict(zip(keys, fits, strict=True)))
    if any(isinstance(fit, Afresh) for fit in fits):
        return progress
    ended = [fit.fit if isinstance(fit, Updated) else fit for fit in fits]
    return replace(progress, outcome=grouped(dict(enumerate(ended))) if grouped else ended[0])


def _without_state(fits: GroupFits) -> _Progress:
    warning = "the table was fitted in full: its groups would keep too many rows for a state."
    return _Progress({}, outcome=replace(fits, warnings=(*fits.warnings, warning)))


def _files_by_group(
    groups: Groups, stamps: Sequence[Stamp], census: Mapping[Stamp, GroupCounts]
) -> list[set[int]]:
    files: list[set[int]] = [set() for _ in range(len(groups))]
    for file, stamp in enumerate(stamps):
        for number in groups.numbers_of(list(census[stamp].rows)):
            files[number].add(file)
    return files


def _readings(model: Model) -> Any:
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
    return saved.signature["zones"]  # type: ignore[no-any-return]
