"""Fits with a state: one for each model, and with `by` for each of its groups.

It goes in two rounds. In the first, every fit that the state holds reads the files that it lacks.
In the second, every fit that is left reads all its files. The fits of a round share its reads.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from functools import partial, reduce
from typing import Any, NamedTuple

from dsub.core.path import Validation
from dsub.core.pipeline import Plan
from dsub.core.problem import Settings
from dsub.data.files.manifest import FileTable
from dsub.data.table import Schema
from dsub.engine.sharing import read_alike
from dsub.engine.steps import Chain, Reads, Step, attempt, followed, side_by_side
from dsub.errors import DsubError
from dsub.formula.factors.levels import Key
from dsub.formula.model import Model
from dsub.formula.parsing.bar import has_bar
from dsub.formula.rows import Tally
from dsub.results.fit import Fit
from dsub.results.record import Drift, Record, Reuse
from dsub.results.store.writing import Options, write_whole
from dsub.states import state_file
from dsub.states.dense import TRIES, DenseUpdate
from dsub.states.drift import drift
from dsub.states.files import Bundled, ByBundle, Stamp, stamps_of
from dsub.states.resuming import model_as_stored, readings_of, resumed, stored_models
from dsub.states.state_file import StoredModel
from dsub.states.update import Afresh, Saved, Update, Updated, transforms
from dsub.structures.grouped.by_group import ByGroup, GroupFits, group_fits
from dsub.structures.grouped.groups import Census, GroupCounts, Groups, within


class EarlierFit(NamedTuple):
    """What the state held of one fit before any file was read."""

    record: Record
    tally: Tally
    files: frozenset[Stamp]


class Unwritten(NamedTuple):
    """A result, and the state that goes with it, for a caller who may yet reject both."""

    result: Any
    state: bytes | None


@dataclass(frozen=True)
class ModelRefit:
    """One model, and how far its fits have come."""

    plan: Plan
    settings: Settings
    #: Of the formula and the options, as plain JSON values. It is empty if no state can be kept.
    signature: Mapping[str, Any]
    validation: Validation | None = None
    #: With `by`, the way to fit the groups if they are too many for a state.
    by: ByGroup | None = None
    stamps: Sequence[Stamp] = ()
    parts: int = 0
    #: As in `Resumed`. A fit goes from `Saved`, perhaps through `Afresh`, to `Updated` or an error.
    census: Mapping[Stamp, GroupCounts] | None = None
    fits: Mapping[Key, Any] | None = None
    #: Why a group that is not among the fits must read all its files.
    afresh: Afresh = Afresh(None)  # noqa: RUF009
    #: Once all its fits have ended: a `Fit`, `GroupFits` or an error.
    outcome: Any = None
    last: Mapping[Key, EarlierFit] = field(default_factory=dict)
    #: None unless they are asked for.
    drifts: Mapping[Key, Drift] | None = None

    def round(self, model: Model | Afresh, new: Collection[int] | None) -> Chain[ModelRefit]:
        """It may read the `new` files, or in the second round all."""
        if isinstance(model, Afresh):
            return replace(self, census=None, fits=None, afresh=model)
        uncounted = [k for k, stamp in enumerate(self.stamps) if stamp not in (self.census or ())]
        scan = ByBundle.of(Census(model), uncounted if self.by else [])
        then = partial(self._after_census, model, new, scan)
        return Step(scan, then) if scan.bundles else then(scan.start())

    def _after_census(
        self, model: Model, new: Collection[int] | None, scan: ByBundle, counted: Bundled
    ) -> Chain[ModelRefit]:
        signature = {**self.signature, "readings": readings_of(model), "zones": model.schema.zones}
        files, fits = range(len(self.stamps)), self.fits or {}
        make = _update_for(model)
        update = make(
            self.plan,
            self.settings,
            model,
            self.parts,
            self.stamps,
            files,
            signature,
            self.validation,
        )
        drifts: dict[Key, Chain[Drift | DsubError]] = {}
        if self.by is None:
            chain = attempt(_continued, update, fits.get((), self.afresh), new)
            if self._lacks_drift(()):
                drifts[()] = self._drift((), model, files)
            then = partial(self._with_fits, None, list(drifts))
            return followed(side_by_side([chain, *drifts.values()], apart=True), then)

        census = dict(self.census or {})
        census |= {stamp: counts for (stamp,), counts in scan.each(counted, self.stamps)}
        groups = Groups.of(model, total := reduce(Census(model).merge, census.values()))
        if self.by.numbers(groups).sum() > self.by.budget:
            if new is not None:
                return replace(self, census=census, fits=None)
            return followed(self.by.after_census(model, self.parts, total), self._without_state)
        # A group's files are those with rows of it, those just counted, and those that it holds.
        numbers, chains = [set(scan.bundles) for _ in range(len(groups))], []
        for file, stamp in enumerate(self.stamps):
            for number in groups.numbers_of(list(census[stamp].rows)):
                numbers[number].add(file)
        for number, key in enumerate(groups.keys()):
            if isinstance(fit := fits.get(key, self.afresh), Saved):
                held = set(fit.state.files)
                numbers[number] |= {file for file in files if self.stamps[file] in held}
            chain = attempt(_continued, replace(update, files=sorted(numbers[number])), fit, new)
            chains.append(within(groups, number, chain, frozenset(numbers[number])))
            if self._lacks_drift(key):
                chain = self._drift(key, model, numbers[number])
                drifts[key] = within(groups, number, chain, frozenset(numbers[number]))
        then = partial(replace(self, census=census)._with_fits, (groups, total), list(drifts))
        return followed(side_by_side([*chains, *drifts.values()], apart=True), then)

    def _lacks_drift(self, key: Key) -> bool:
        return self.drifts is not None and key in self.last and key not in self.drifts

    def _drift(self, key: Key, model: Model, files: Collection[int]) -> Chain[Drift | DsubError]:
        last = self.last[key]
        new = [file for file in files if self.stamps[file] not in last.files]
        return attempt(drift, last.record, model.schema, new, self.stamps) if new else Drift({}, {})

    def _with_fits(
        self, grouped: tuple[Groups, GroupCounts] | None, drifting: list[Key], results: list[Any]
    ) -> ModelRefit:
        """The `results` are the fits, and then the drifts of these keys."""
        keys = [()] if grouped is None else grouped[0].keys()
        fits, drifts = results[: len(keys)], self.drifts
        for key, found in zip(drifting, results[len(keys) :], strict=True):
            found = Drift({}, {}, str(found)) if isinstance(found, DsubError) else found
            drifts = {**(drifts or {}), key: found}
        refit = replace(self, fits=dict(zip(keys, fits, strict=True)), drifts=drifts)
        if any(isinstance(fit, Afresh) for fit in fits):
            return refit
        ended = dict(enumerate(map(refit._outcome, keys, fits)))
        return replace(refit, outcome=ended[0] if grouped is None else group_fits(*grouped, ended))

    def _outcome(self, key: Key, ended: Updated | DsubError) -> Fit | DsubError:
        if isinstance(ended, DsubError):
            return ended
        record, last = ended.fit._record, self.last.get(key)
        held, found = last and last.tally, (self.drifts or {}).get(key)
        reuse = (record.reuse or Reuse())._replace(held=held, drift=found)
        return Fit(replace(record, reuse=reuse), ended.fit._subsample)

    def _without_state(self, fits: GroupFits) -> ModelRefit:
        warning = "the table was fitted in full: its groups would keep too many rows for a state."
        return replace(self, fits=None, outcome=replace(fits, warnings=(*fits.warnings, warning)))

    def stored(self) -> StoredModel | None:
        saved = {
            key: fit.saved for key, fit in (self.fits or {}).items() if isinstance(fit, Updated)
        }
        fits = {
            key: state_file.encode(each) for key, each in saved.items() if each and self.signature
        }
        return StoredModel(self.census or {}, fits) if fits else None


def _update_for(model: Model) -> type[Update]:
    if not has_bar(model.specification.formula):
        return DenseUpdate
    from dsub.states.absorbed import AbsorbedUpdate  # which is slow to load

    return AbsorbedUpdate


def _continued(update: Update, fit: Any, new: Collection[int] | None) -> Chain[Any]:
    """One fit's chain in a round that may read the `new` files. What has ended stays as it is."""
    if isinstance(fit, Afresh) and (new is None or set(update.files) <= set(new)):
        return update.afresh(fit)
    if not isinstance(fit, Saved):
        return fit
    # A spline has no value beyond the range that it learnt, and absorbed sums no room for a term.
    if transforms(fit.record.recipe) or has_bar(update.model.specification.formula):
        return followed(side_by_side([attempt(update.resumed, fit)], apart=True), _or_afresh)
    return update.resumed(fit)


def _or_afresh(outcomes: list[Any]) -> Any:
    if isinstance(outcome := outcomes[0], DsubError):
        return Afresh(f"the new files do not suit what the state has learnt: {outcome}")
    return outcome


@dataclass(frozen=True)
class Refit:
    models: Mapping[str, ModelRefit]
    table: FileTable
    path: str
    storage_options: Options
    #: From each model's outcome, and any warnings about the state, to the result.
    finish: Callable[[Mapping[str, Any], Sequence[str]], Any]
    #: Whether the result comes as `Unwritten`.
    holds_back: bool = False

    @property
    def reads(self) -> Reads:
        """Only a first fit has its passes in their order. Any later one may take them as scans."""
        fresh = Reads.most(model.plan.all_reads for model in self.models.values())
        late = fresh.previews + fresh.surveys + fresh.glimpses
        grouped = [sum(astuple(m.by.reads + fresh)) for m in self.models.values() if m.by]
        return fresh + Reads(scans=TRIES + late + max(grouped, default=0))

    def begin(self, _: Schema, parts: int) -> Chain[Any]:
        stored, absent = stored_models(self.path, self.storage_options, list(self.models))
        stamps, snapshot = stamps_of(self.table), self.table.format.snapshot
        states = [
            resumed(stored.get(name, absent), self.path, m.plan.specification, m.signature, stamps)
            for name, m in self.models.items()
        ]
        new = sorted({file for state in states for file in state.lacking})
        files = tuple(self.table.files[file] for file in new if stamps[file].size)
        schema = attempt(self._schema, replace(self.table, described=files)) if files else None
        chains = []
        for refit, state in zip(self.models.values(), states, strict=True):
            model = model_as_stored(state, refit.plan.specification, schema, snapshot)
            refit = replace(refit, signature=state.signature, census=state.census, fits=state.fits)
            last = {
                key: EarlierFit(saved.record, saved.state.tally, frozenset(saved.state.files))
                for key, saved in state.fits.items()
            }
            refit = replace(refit, stamps=stamps, parts=parts, last=last)
            chains.append(attempt(refit.round, model, new))
        return followed(side_by_side(chains), partial(self._second_round, stored))

    def _schema(self, table: FileTable) -> Schema:
        """With which all the models read each column in one way, whichever of them read today."""
        schema = table.describer()()
        models = (Model.resolve(each.plan.specification, schema) for each in self.models.values())
        return read_alike(schema, [model.request() for model in models])

    def _second_round(self, stored: Mapping[str, StoredModel], first: list[Any]) -> Chain[Any]:
        left = [k for k, m in enumerate(first) if isinstance(m, ModelRefit) and m.outcome is None]
        chains = list(first)
        if left:
            schema = self._schema(self.table)
            for k in left:
                model = Model.resolve(first[k].plan.specification, schema)
                chains[k] = attempt(first[k].round, model, None)
        return followed(side_by_side(chains), partial(self._ended, stored))

    def _ended(self, stored: Mapping[str, StoredModel], ended: list[ModelRefit | DsubError]) -> Any:
        outcomes, kept, warnings = {}, {}, list[str]()
        for name, refit in zip(self.models, ended, strict=True):
            outcomes[name] = refit if isinstance(refit, DsubError) else refit.outcome
            if isinstance(refit, ModelRefit) and (state := refit.stored()):
                kept[name] = state
        # A model that failed today keeps what it had.
        content = state_file.closed({**stored, **kept}, list(self.models)) if kept else None
        if self.holds_back:
            return Unwritten(self.finish(outcomes, warnings), content)
        try:
            if content:
                write_whole(self.path, content, self.storage_options)
        except DsubError as error:
            warnings.append(f"the state was not kept: {error}")
        return self.finish(outcomes, warnings)
