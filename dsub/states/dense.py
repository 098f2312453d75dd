"""The dense structure with a state: scan the files that it lacks, and check as after any scan."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from dsub.core import tuning
from dsub.core.memory import within_memory
from dsub.core.problem import Problem
from dsub.core.refine import Structure, Verdict, after_scan, refine
from dsub.data.table import Batch, Request
from dsub.engine.passes import Pass
from dsub.engine.steps import Chain, followed
from dsub.errors import DsubError
from dsub.sampling.reservoir import Reservoir
from dsub.states.dense_state import (
    FOLD,
    Bundle,
    DenseState,
    estimated,
    estimated_by,
    has_lost_digits,
    joined,
    most_bundles,
)
from dsub.states.files import Bundled, ByBundle
from dsub.states.update import Afresh, Saved, Update, Updated
from dsub.structures.dense import sizes
from dsub.structures.dense.folds import FoldScan
from dsub.structures.dense.plan import Dense, Outcome, first_start
from dsub.structures.dense.rivals import ChosenPenalty
from dsub.structures.dense.scan import Scan

#: The new files are scanned at most so many times, before all files are.
TRIES = 2


@dataclass(frozen=True)
class DenseUpdate(Update):
    def fresh(self, problem: Problem) -> Chain[Updated | Afresh]:
        start: Chain[Dense] = within_memory(problem, first_start)
        return followed(start, self._from_pilot)

    def _from_pilot(self, start: Dense) -> Chain[Updated | Afresh]:
        return refine(_WithState(self, None, start))

    def resumed(self, saved: Saved) -> Chain[Updated | Afresh]:
        state: DenseState = saved.state
        if not len(state.reservoir.entries):
            return Afresh("the state holds none of them as they are now.")
        state = replace(state, recipe=replace(state.recipe, model=self.model))
        structure = replace(self, signature=saved.signature).at(state)
        if self.lacking(state):
            return refine(structure)
        return after_scan(structure, scan := structure.scan(), scan.start())

    def at(self, state: DenseState, last: Outcome | None = None) -> _WithState:
        """To scan at the state's coefficients. `last` is of an earlier try."""
        settings = replace(self.settings, family=state.family)
        problem = Problem(state.recipe, settings, state.levels.counts, self.parts)
        subsample = state.subsample() if last is None else last.subsample
        sample = problem.sample(subsample.rows, subsample.weights)
        size = max(self.signature["size"], sizes.least(problem, state.tally.used))
        passes = 0 if last is None else last.passes
        return _WithState(self, state, Dense(problem, sample, state.coefficients, size, passes))


@dataclass(frozen=True)
class _FileScan(Pass[tuple[Reservoir, Bundled]]):
    """It keeps sums for each bundle of files, but one subsample for all."""

    scan: Scan
    #: Of that scan, or of a `FoldScan` over it.
    by_bundle: ByBundle

    @property
    def request(self) -> Request:
        return self.by_bundle.request

    def start(self) -> tuple[Reservoir, Bundled]:
        return self.scan.empty_reservoir(), Bundled()

    def add(self, summary: tuple[Reservoir, Bundled], batch: Batch) -> tuple[Reservoir, Bundled]:
        if (bundle := self.by_bundle.bundles.get(batch.file)) is None:
            return summary
        reservoir, (summaries, rows) = summary[0], vars(summary[1]).values()
        lent = replace(summaries.get(bundle) or self.by_bundle.scan.start(), reservoir=reservoir)
        both = self.by_bundle.add(Bundled({**summaries, bundle: lent}, rows), batch)
        emptied = replace(added := both.summaries[bundle], reservoir=self.scan.empty_reservoir())
        return added.reservoir, replace(both, summaries={**summaries, bundle: emptied})

    def merge(
        self, first: tuple[Reservoir, Bundled], second: tuple[Reservoir, Bundled]
    ) -> tuple[Reservoir, Bundled]:
        if not (first[1].rows and second[1].rows):
            return first if first[1].rows else second
        return first[0].merge(second[0]), self.by_bundle.merge(first[1], second[1])


def _by_file(reservoir: Reservoir, bundled: Bundled, has_folds: bool) -> Reservoir:
    """With each row's file as its "cell", and its place in that file as its "row"."""
    reservoir, files = reservoir.thinned(), np.array(list(bundled.rows), int)
    if has_folds and reservoir.table is not None:
        folds = pa.array(reservoir.entries["cell"].astype(np.int8))
        reservoir = replace(reservoir, table=reservoir.table.append_column(FOLD, folds))
    entries, starts = reservoir.entries.copy(), np.cumsum([0, *bundled.rows.values()])
    places = np.searchsorted(starts, entries["row"], side="right") - 1
    entries["cell"], entries["row"] = files[places], entries["row"] - starts[places]
    return replace(reservoir, entries=entries, read=0)


@dataclass(frozen=True)
class _WithState(Structure[Updated | Afresh]):
    update: DenseUpdate
    #: None while all files are read.
    old: DenseState | None
    start: Dense

    @property
    def scans_left(self) -> int:
        return self.start.scans_left if self.old is None else TRIES - self.start.passes

    def scan(self) -> _FileScan:
        old, stamps, files = self.old, self.update.stamps, self.update.lacking(self.old)
        scan = replace(self.start, size=max(self.start.size, tuning.STATE_ROWS)).scan()
        scoring = replace(
            scan.scoring,
            summed_factors=(),  # sums by level are not kept
            null_intercept=(old or scan.scoring).null_intercept,
            # Later files may ask more digits of these sums than today's do.
            geometry=replace(scan.scoring.geometry, precision=np.float64),
        )
        # A new file may have the number of one that has left, and must not have its random numbers.
        names = hashlib.sha256(ascii([stamps[file].name for file in files]).encode()).hexdigest()
        scan = replace(scan, scoring=scoring, stage=scan.stage + names * (old is not None))
        folds = self.update.validation.folds if self.update.validation else 0
        each = math.ceil(len(self.update.files) / most_bundles(scan, folds))
        return _FileScan(scan, ByBundle.of(FoldScan(scan, folds) if folds else scan, files, each))

    def step(
        self, scan: _FileScan, summary: tuple[Reservoir, Bundled]
    ) -> Verdict[Updated | Afresh]:
        update, old, count = self.update, self.old, scan.scan.scoring.family.predictors
        nothing = np.zeros(1 + count + count**2)
        bundles, inner, choice = [], scan.by_bundle.scan, None
        for files, own in scan.by_bundle.each(summary[1], update.stamps):
            sums, folds = (
                (inner.total(own), inner.totals(own)) if isinstance(inner, FoldScan) else (own, ())
            )
            totals = scan.scan.totals(sums)
            bundles.append(
                Bundle(files, totals, sums.tally, sums.levels, nothing + sums.null, folds)
            )
        rows = _by_file(*summary, has_folds=bool(update.validation))
        both = joined(old, scan.scan, bundles, rows, update.stamps)
        given = both, scan.scan, self.start.problem, self.start.passes + 1
        if update.validation:
            outcome, state, choice = estimated_by(update.validation, *given)
        else:
            outcome, state = estimated(*given)
        unserved = None if state else "its sums do not serve the terms that the table now has"
        reason = outcome.reason or unserved
        result = partial(self._result, outcome, both, state, reason, scan.scan.size, choice)
        if old is None:
            further = partial(outcome.next_start, self.start.refinements)
            return Verdict(reason, lambda: replace(self, start=further()), result)
        if state is None or not bundles:
            return Verdict(None, lambda: self, result)
        # A new level, or an odd day, may need only the new files to be expanded at a better point.
        again = {stamp for bundle in bundles for stamp in bundle.files}
        moved = replace(state.within(update.stamps, again), reservoir=old.reservoir)
        return Verdict(reason, partial(update.at, moved, outcome), result)

    def _result(
        self,
        outcome: Outcome,
        both: DenseState,
        state: DenseState | None,
        reason: str | None,
        size: int,
        choice: ChosenPenalty | None,
    ) -> Chain[Updated | Afresh]:
        if self.old is not None and reason:
            best = outcome.next_start(0)
            places = np.argsort(best.problem.places)
            estimates = dict(zip(best.problem.names, best.coefficients[places], strict=True))
            return Afresh(f"the fit from the state failed a check: {reason}.", estimates)
        if self.old is not None and state is not None and has_lost_digits(state, outcome):
            return Afresh("the state's sums have lost their digits, as huge values do.")
        notes: dict[str, object] = {"size": size}
        if state is not None and self.update.plan.specification.functions:
            notes["results"] = results_of_functions(state)
        ended = partial(self.update.ended, self.old, None if reason else state, notes)
        fit = outcome.fit(both.null_sums)
        return followed(followed(fit, choice.on) if choice else fit, ended)


def results_of_functions(state: DenseState) -> list[float]:
    """Totals over the kept rows. They show a change in a library that a function calls."""
    recipe, rows = state.recipe, state.subsample().rows
    try:
        observed = recipe.observations(rows, state.family, recipe.codes(rows))
    except DsubError:
        return [math.nan] * 4
    eta = observed.design.times(state.coefficients)
    numbers = eta, observed.response, observed.offset, observed.weights
    return [float(np.sum(np.abs(each) * np.sqrt(rows.index + 1.0))) for each in numbers]
