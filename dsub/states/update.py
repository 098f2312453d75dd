"""A fit with a state: scan the files that the state lacks, check, and scan all if that fails."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dsub.core import tuning
from dsub.core.memory import within_memory
from dsub.core.pipeline import Plan, started
from dsub.core.problem import Problem, Settings
from dsub.data.files.manifest import FileTable
from dsub.data.table import Schema
from dsub.data.times import zones_of
from dsub.engine.steps import Chain, Reads, Step, attempt, followed, side_by_side
from dsub.errors import DsubError, listing
from dsub.formula.model import Model
from dsub.formula.recipe import Recipe
from dsub.formula.survey import Survey
from dsub.results.fit import Fit
from dsub.results.record import Reuse
from dsub.results.store.writing import Options, read_whole, write_whole
from dsub.states import state_file
from dsub.states.file_sums import FileScan, FileSums
from dsub.states.fingerprint import fingerprint
from dsub.states.state import (
    Bundle,
    Stamp,
    State,
    estimated,
    has_lost_digits,
    joined,
    most_bundles,
)
from dsub.structures.dense import sizes
from dsub.structures.dense.plan import Dense, Outcome, first_start

# The new files are scanned at most so many times, before all files are.
_TRIES = 2


@dataclass(frozen=True)
class Update:
    plan: Plan
    settings: Settings
    table: FileTable
    path: str
    storage_options: Options
    #: Of the formula and the options, as plain JSON values. Without one, no state is kept.
    signature: Mapping[str, Any]
    parts: int = 0
    #: What the user should hear, beyond the fit's own warnings.
    warnings: tuple[str, ...] = ()

    @property
    def reads(self) -> Reads:
        """After the scans of new files, every pass of a fresh fit may follow."""
        own = replace(self.plan.reads, surveys=self.plan.specification.surveys())
        return own + Reads(scans=_TRIES + own.previews + own.surveys + own.glimpses)

    @cached_property
    def _stamps(self) -> list[Stamp]:
        return [
            Stamp(f.name, f.size, f.etag or repr(f.mtime) * bool(f.mtime)) for f in self.table.files
        ]

    def begin(self, _: Schema, parts: int) -> Chain[Fit]:
        update, functions = replace(self, parts=parts), self.plan.specification.functions
        if isinstance(digest := attempt(fingerprint, functions), DsubError):
            return replace(update, signature={})._afresh(str(digest))
        update = replace(update, signature={**self.signature, "function": digest})
        if (content := read_whole(self.path, self.storage_options)) is None:
            return update._afresh(None)
        try:
            saved = state_file.decode(content, self.path, dict(update.signature), functions)
        except DsubError as error:
            reason = str(error).strip()
            if content and not state_file.begins_as_a_state(content):
                # The path may have been mistyped, and name a file of the user's.
                copy = f"{self.path}.{hashlib.sha256(content).hexdigest()[:8]}.replaced"
                write_whole(copy, content, self.storage_options)
                reason += f' Its content is kept as "{copy}".'
            return update._afresh(reason)
        return update._resumed(saved)

    def _afresh(self, reason: str | None, start: Mapping[str, float] | None = None) -> Chain[Fit]:
        update, settings = self, replace(self.settings, start=start or self.settings.start)
        if reason is not None:
            update = replace(self, warnings=(f"all files were read, since {reason}",))
        model = Model.resolve(self.plan.specification, self.table.describer()())
        return started(
            self.plan._replace(begin=partial(update._pilot, settings)), model, self.parts
        )

    def _pilot(self, settings: Settings, survey: Survey, parts: int) -> Chain[Fit]:
        problem = Problem.of(survey, settings, parts)
        return followed(within_memory(problem, first_start), partial(self._scan, None))

    def _resumed(self, saved: state_file.Saved) -> Chain[Fit]:
        if self.plan.specification.functions and not np.allclose(
            _results_of_functions(saved.state), saved.signature["results"], rtol=1e-9, atol=0
        ):
            return self._afresh("a function gives other values than it gave for the state.")
        state = saved.state.within(self._stamps)
        if not len(state.reservoir.entries):
            return self._afresh("the state holds none of them as they are now.")
        readings, specification = saved.signature["readings"], self.plan.specification
        new = tuple(self.table.files[k] for k in self._lacking(state) if self._stamps[k].size)
        try:
            schema = _as_read(state.recipe.model.schema, readings)
            schema = replace(schema, snapshot=self.table.format.snapshot)
            schema = replace(self.table, described=new).describer()() if new else schema
            # The new rows join the kept ones, so their times must come in the same zones.
            assert state.reservoir.table is not None
            schema = replace(
                schema, zones={**schema.zones, **zones_of(state.reservoir.table.schema)}
            )
            model = Model.resolve(specification, schema)
        except DsubError:
            return self._afresh("the new files do not serve the model by themselves.")
        if _readings(model) != readings:
            return self._afresh("the model's columns are of another kind in the new files.")
        update = replace(self, signature=saved.signature)
        state = replace(state, recipe=replace(state.recipe, model=model))
        if not _transforms(state.recipe):
            return update._scan_new(state)
        # A spline has no value beyond the range that it learnt, and a new file may lie there.
        return followed(
            side_by_side([attempt(update._scan_new, state)], apart=True), self._or_afresh
        )

    def _or_afresh(self, outcomes: list[Fit | DsubError]) -> Chain[Fit]:
        if isinstance(outcome := outcomes[0], DsubError):
            return self._afresh(f"the new files do not suit what the state has learnt: {outcome}")
        return outcome

    def _lacking(self, state: State | None) -> list[int]:
        held = {stamp for bundle in state.bundles for stamp in bundle.files} if state else set()
        return [k for k, stamp in enumerate(self._stamps) if stamp not in held]

    def _scan_new(self, state: State, last: Outcome | None = None) -> Chain[Fit]:
        """Scan the files that the state lacks, at its coefficients. `last` is of an earlier try."""
        settings = replace(self.settings, family=state.family)
        problem = Problem(state.recipe, settings, state.levels.counts, self.parts)
        subsample = state.subsample() if last is None else last.subsample
        sample = problem.sample(subsample.rows, subsample.weights)
        size = max(self.signature["size"], sizes.least(problem, state.tally.used))
        passes = 0 if last is None else last.passes
        return self._scan(state, Dense(problem, sample, state.coefficients, size, passes))

    def _scan(self, old: State | None, start: Dense) -> Chain[Fit]:
        files, scan = (
            self._lacking(old),
            replace(start, size=max(start.size, tuning.STATE_ROWS)).scan(),
        )
        # Sums by level are not kept. And a file's number may be that of one which has left.
        names = hashlib.sha256(ascii([self._stamps[k].name for k in files]).encode()).hexdigest()
        stage = scan.stage + names * (old is not None)
        intercept = (old or scan.scoring).null_intercept
        # Later files may ask more digits of these sums than today's do.
        geometry = replace(scan.scoring.geometry, precision=np.float64)
        scoring = replace(
            scan.scoring, summed_factors=(), null_intercept=intercept, geometry=geometry
        )
        scan = replace(scan, scoring=scoring, stage=stage)
        each = math.ceil(len(self._stamps) / most_bundles(scan))
        by_file = FileScan(scan, {file: k // each for k, file in enumerate(files)})
        then = partial(self._after_scan, old, start, by_file)
        return Step(by_file, then) if files else then(by_file.start())

    def _after_scan(
        self, old: State | None, start: Dense, by_file: FileScan, sums: FileSums
    ) -> Chain[Fit]:
        scan, passes = by_file.scan, start.passes + 1
        both = joined(old, scan, self._bundles(by_file, sums), sums.by_file(), self._stamps)
        outcome, state = estimated(both, scan, start.problem, passes)
        if state is not None and not outcome.reason:
            if old is not None and has_lost_digits(state, outcome):
                return self._afresh("the state's sums have lost their digits, as huge values do.")
            return followed(
                outcome.fit(both.null_sums), partial(self._ended, state, old, scan.size)
            )
        if old is None and passes < self.settings.max_passes:
            return self._scan(None, outcome.next_start(start.refinements))
        if old is None:
            return followed(
                outcome.fit(both.null_sums), partial(self._ended, None, None, scan.size)
            )
        # A new level, or an odd day, may need only the new files to be expanded at a better point.
        if state is not None and by_file.bundles and passes < _TRIES:
            again = {self._stamps[file] for file in by_file.bundles}
            state = replace(state.within(self._stamps, again), reservoir=old.reservoir)
            return self._scan_new(state, outcome)
        best = outcome.next_start(0)
        places = np.argsort(best.problem.places)
        estimates = dict(zip(best.problem.names, best.coefficients[places], strict=True))
        reason = outcome.reason or "its sums do not serve the terms that the table now has"
        return self._afresh(f"the fit from the state failed a check: {reason}.", estimates)

    def _bundles(self, by_file: FileScan, sums: FileSums) -> list[Bundle]:
        files: dict[int, dict[Stamp, int]] = {}
        for file, bundle in by_file.bundles.items():
            files.setdefault(bundle, {})[self._stamps[file]] = sums.rows.get(file, 0)
        summaries = (sums.bundles.get(bundle) or by_file.scan.start() for bundle in files)
        count = by_file.scan.scoring.family.predictors
        nothing = np.zeros(1 + count + count**2)
        return [
            Bundle(
                own,
                by_file.scan.totals(summary),
                summary.tally,
                summary.levels,
                nothing + summary.null,
            )
            for own, summary in zip(files.values(), summaries, strict=True)
        ]

    def _ended(self, state: State | None, old: State | None, size: int, fit: Fit) -> Fit:
        warnings = list(self.warnings)
        record, read = fit._record, len(self._lacking(old))
        if old is not None and (kept := _transforms(record.recipe)):
            warnings.append(
                f"{listing(kept)} kept the constants that were learnt when all files were last "
                "read. A fresh fit would learn them anew, and so have other coefficients."
            )
        if state is not None and fit.converged and self.signature:
            signature = {**self.signature, "size": size}
            if old is None:
                signature["readings"] = _readings(record.recipe.model)
            if self.plan.specification.functions:
                signature["results"] = _results_of_functions(state)
            content = state_file.encode(state_file.Saved(state, record, signature))
            try:
                write_whole(self.path, content, self.storage_options)
            except DsubError as error:
                warnings.append(f"the state was not kept: {error}")
        reuse = Reuse(old.tally.read if old else 0, len(self._stamps) - read, read)
        record = replace(record, reuse=reuse, warnings=(*record.warnings, *warnings))
        return Fit(record, fit._subsample)


def _readings(model: Model) -> Any:
    """How the table's columns make the model, as plain JSON values."""
    schema, terms = model.schema, [[factor.text for factor in term] for term in model.formula.terms]
    columns = {
        name: [schema.kinds[name], schema.is_spelt(name), schema.orders.get(name)]
        for name in model.sources.values()
    }
    return json.loads(json.dumps([terms, columns], default=str))


def _as_read(schema: Schema, readings: Any) -> Schema:
    """A saved fit's schema, with what only the readings keep of it."""
    columns = readings[1].items()
    spelt = frozenset(name for name, (_, is_spelt, _) in columns if is_spelt)
    orders = {name: tuple(order) for name, (_, _, order) in columns if order is not None}
    return replace(schema, spelt=spelt, orders=orders)


def _transforms(recipe: Recipe) -> list[str]:
    return [f'"{e.text}"' for e in recipe.model.modelled() if e.depth]


def _results_of_functions(state: State) -> list[float]:
    """Totals over the kept rows. They show a change in a library that a function calls."""
    recipe, rows = state.recipe, state.subsample().rows
    try:
        observed = recipe.observations(rows, state.family, recipe.codes(rows))
    except DsubError:
        return [math.nan] * 4
    eta = observed.design.times(state.coefficients)
    numbers = eta, observed.response, observed.offset, observed.weights
    return [float(np.sum(np.abs(own) * np.sqrt(rows.index + 1.0))) for own in numbers]
