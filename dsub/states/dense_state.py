"""What one fit keeps for the next: a quadratic for each bundle of files, and one subsample.

Each file's rows were expanded at the coefficients of their own day. So each kept row remembers its
linear predictor there, and its remainder is taken from that point. The quadratics are all written
about the latest estimate, which changes none of them. The estimator is otherwise that of
`dsub.structures.dense.correction`.
"""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import pyarrow as pa

from dsub.arrays import Bools, Floats
from dsub.core.estimate import Origin
from dsub.core.null_model import NullSums
from dsub.core.path import Validation
from dsub.core.plain_fit import plain_fit
from dsub.core.problem import Problem
from dsub.core.sample import Sample
from dsub.core.sums import Sums
from dsub.families.base import Family, RowTerms
from dsub.families.rowwise import applied
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Tally
from dsub.formula.survey import Findings, Survey
from dsub.linalg.basis import Basis
from dsub.sampling.reservoir import Reservoir, Subsample
from dsub.states.files import Stamp, join_smallest
from dsub.structures.dense.correction import corrected_by
from dsub.structures.dense.new_levels import carried
from dsub.structures.dense.plan import Outcome
from dsub.structures.dense.rivals import ChosenPenalty
from dsub.structures.dense.scan import ORDINARY, Scan
from dsub.structures.dense.validation import validated

#: The most bundles, and the most numbers in all their sums: 32 MB.
MOST_BUNDLES, MOST_NUMBERS = 2_000, 4_000_000
#: Beside the model's columns, the kept rows have one for each linear predictor, with this prefix.
ETA_PREFIX = "\0eta "
#: For a cross-validation they also have this one.
FOLD = "\0fold"
# Rounding may change the Hessian and the deviance by the first share, and a coefficient by the
# second share of its standard error.
_ROUNDED_SUMS, _ROUNDED_ESTIMATE = 1e-5, 1e-3


@dataclass(frozen=True)
class Bundle:
    """Files whose sums are kept together. Where the state has room, that is one file."""

    #: The rows read of each.
    files: Mapping[Stamp, int]
    totals: Sums
    tally: Tally
    levels: Findings
    #: The totals of `NullSums`, at the state's `null_intercept`.
    null: Floats
    #: Only for a cross-validation, as `FoldScan.totals` gives them.
    folds: tuple[Sums, ...] = ()

    @staticmethod
    def merge(survey: Survey, first: Bundle, second: Bundle) -> Bundle:
        return Bundle(
            {**first.files, **second.files},
            first.totals.merge(second.totals),
            first.tally.merge(second.tally),
            survey.merge(first.levels, second.levels),
            first.null + second.null,
            tuple(map(Sums.merge, first.folds, second.folds)),
        )

    def moved(self, change: Floats, step: Floats) -> Bundle:
        totals, *folds = (sums.mapped(change).shifted(step) for sums in (self.totals, *self.folds))
        return replace(self, totals=totals, folds=tuple(folds))


@dataclass(frozen=True)
class DenseState:
    recipe: Recipe
    #: With its own parameters as they were in every scan so far.
    family: Family
    #: The point about which the sums are written, and their coordinates, as in a `Basis`.
    coefficients: Floats
    centre: Floats
    whitening: Floats
    bundles: Sequence[Bundle]
    #: An entry's "cell" is its file's place in `stamps`, and its "row" its place in that file.
    reservoir: Reservoir
    stamps: Sequence[Stamp]
    null_intercept: Floats | None
    #: A bound on the rounding error of all the bundles' sums, as `Sums.rounding` gives it.
    rounding: Sums

    @property
    def files(self) -> list[Stamp]:
        return [stamp for bundle in self.bundles for stamp in bundle.files]

    @property
    def totals(self) -> Sums:
        return reduce(Sums.merge, (bundle.totals for bundle in self.bundles))

    def moved(self, change: Floats, step: Floats) -> DenseState:
        """With the sums in other coordinates, and about the point that a step in those leads to."""
        totals = self.totals
        rounding = self.rounding.merge(totals.rounding()).mapped(change)
        rounding = rounding.merge(totals.mapped(change).rounding()).shifted(step)
        bundles = [bundle.moved(change, step) for bundle in self.bundles]
        return replace(self, bundles=bundles, rounding=rounding)

    def within(self, stamps: Sequence[Stamp], but: Container[Stamp] = ()) -> DenseState:
        """Without the bundles that have a file which is gone or changed, and without their rows."""
        places = {stamp: k for k, stamp in enumerate(stamps) if stamp.version and stamp not in but}
        bundles = [bundle for bundle in self.bundles if bundle.files.keys() <= places.keys()]
        held = {stamp for bundle in bundles for stamp in bundle.files}
        cells = np.array([places[stamp] if stamp in held else -1 for stamp in self.stamps])
        entries, table = self.reservoir.entries.copy(), self.reservoir.table
        entries["cell"] = cells[entries["cell"]]
        if not (is_kept := entries["cell"] >= 0).all() and table is not None:
            entries, table = entries[is_kept], table.filter(pa.array(is_kept))
        reservoir = replace(self.reservoir, entries=entries, table=table)
        return replace(self, bundles=bundles, reservoir=reservoir, stamps=stamps)

    @property
    def tally(self) -> Tally:
        return reduce(Tally.merge, (bundle.tally for bundle in self.bundles), Tally())

    @property
    def levels(self) -> Findings:
        survey = Survey.recounting(self.recipe)
        if not survey.needed:
            return Findings()
        return reduce(survey.merge, (bundle.levels for bundle in self.bundles), Findings())

    @property
    def null_sums(self) -> NullSums | None:
        totals = np.sum([bundle.null for bundle in self.bundles], axis=0)
        intercept = self.null_intercept
        return None if intercept is None else NullSums(intercept, totals, self.family)

    def subsample(self) -> Subsample:
        reservoir, sizes = self.reservoir, {s: n for b in self.bundles for s, n in b.files.items()}
        entries, rows = reservoir.entries, reservoir.rows()
        starts = np.cumsum([0, *(sizes.get(stamp, 0) for stamp in self.stamps)])
        columns = {
            name: x for name, x in rows.columns.items() if not name.startswith((ETA_PREFIX, FOLD))
        }
        rows = replace(rows, columns=columns, index=starts[entries["cell"]] + entries["row"])
        is_whole = len(entries) == self.tally.used
        probabilities = np.ones(len(entries)) if is_whole else reservoir.probabilities()
        return Subsample(rows, entries["stratum"], probabilities, 1 / probabilities)

    def scanned_eta(self) -> Floats:
        """(predictors, rows) where each kept row was expanded; NaN if at `coefficients`."""
        assert self.reservoir.table is not None
        names = (f"{ETA_PREFIX}{k}" for k in range(self.family.predictors))
        return np.array([self.reservoir.table[name].to_numpy() for name in names])


def with_eta(reservoir: Reservoir, eta: Floats) -> Reservoir:
    if (table := reservoir.table) is None:
        return reservoir
    table = table.select([name for name in table.column_names if not name.startswith(ETA_PREFIX)])
    for k, values in enumerate(eta):
        table = table.append_column(f"{ETA_PREFIX}{k}", pa.array(values, pa.float64()))
    return replace(reservoir, table=table)


def most_bundles(scan: Scan, folds: int) -> int:
    numbers = (len(scan.scoring.grams) + folds) * len(scan.scoring.coefficients) ** 2
    return max(1, min(MOST_BUNDLES, MOST_NUMBERS // numbers))


def joined(
    old: DenseState | None,
    scan: Scan,
    new: Sequence[Bundle],
    rows: Reservoir,
    stamps: Sequence[Stamp],
) -> DenseState:
    """The old state with a scan's bundles and rows, in the scan's coordinates.

    The scan has the old state's recipe, family and coefficients.
    """
    scoring, geometry = scan.scoring, scan.scoring.geometry
    predictors, width = scoring.family.predictors, len(geometry.metric)
    rows = with_eta(rows, np.full((predictors, len(rows.entries)), np.nan))
    # A file that is empty, or all of whose rows are left out, has added to no scalar.
    every = [*(old.bundles if old else ()), *new]
    zeros = {name: 0.0 for bundle in every for name in bundle.totals.scalars}
    bundles = [
        replace(b, totals=replace(b.totals, scalars={**zeros, **b.totals.scalars})) for b in new
    ]
    nothing = np.zeros(predictors * width)
    rounding = Sums(nothing, dict.fromkeys(scoring.grams, np.diag(nothing)), {"loss": 0.0})
    if old is not None:
        basis = Basis(geometry.centre, geometry.whitening, np.eye(width), np.ones(width, bool))
        change = basis.stacked(predictors).change_from(old.centre, old.whitening)
        old = old.moved(change, nothing)
        bundles[:0], rounding = old.bundles, old.rounding
        rows = replace(old.reservoir, capacities=rows.capacities).merge(rows).thinned()
    while len(bundles) > most_bundles(scan, len(every[0].folds)):
        counts, survey = [len(bundle.files) for bundle in bundles], Survey.recounting(scan.recipe)
        join_smallest(bundles, counts, partial(Bundle.merge, survey))
    coordinates = scoring.coefficients, geometry.centre, geometry.whitening
    intercept = scoring.null_intercept
    return DenseState(
        scan.recipe, scoring.family, *coordinates, bundles, rows, stamps, intercept, rounding
    )


def _carried(
    state: DenseState, scan: Scan, problem: Problem
) -> tuple[Subsample, Sample, tuple[Origin, Floats] | None, Floats]:
    """The rows kept, what `carried` gives with their own quadratics, and where those were made."""
    subsample = state.subsample()
    sample, summed = problem.sample(subsample.rows, subsample.weights), subsample.strata == ORDINARY
    expanded = replace(sample, family=state.family)
    if (
        over := carried(scan, state.totals, problem.recipe, expanded, subsample.rows, summed)
    ) is None:
        return subsample, sample, None, np.empty(0)
    origin, change = over
    scanned_eta = state.scanned_eta().reshape(origin.eta.shape)
    scanned_eta = np.where(np.isnan(scanned_eta) | ~summed, origin.eta, scanned_eta)
    if len(subsample.rows) < state.tally.used:
        origin = replace(origin, terms=_expansions(origin, scanned_eta, summed))
    return subsample, sample, (origin, change), scanned_eta


def estimated_by(
    validation: Validation, state: DenseState, scan: Scan, problem: Problem, passes: int
) -> tuple[Outcome, DenseState | None, ChosenPenalty]:
    """`estimated`, at the penalty that the folds choose."""
    state.tally.require_rows()
    subsample, sample, over, _ = _carried(state, scan, leveled := problem.with_levels(state.levels))
    over, states = over if len(subsample.rows) < state.tally.used else None, []

    def outcome_of(chosen: Problem) -> Outcome:
        outcome, after = estimated(state, scan, replace(problem, settings=chosen.settings), passes)
        states.append(after)
        return outcome

    assert state.reservoir.table is not None
    folds = [
        reduce(Sums.merge, each) for each in zip(*(x.folds for x in state.bundles), strict=True)
    ]
    dealt, sample = state.reservoir.table[FOLD].to_numpy(), replace(sample, family=state.family)
    outcome, choice = validated(validation, leveled, sample, over, dealt, folds, outcome_of)
    return outcome, states[-1], choice


def estimated(
    state: DenseState, scan: Scan, problem: Problem, passes: int
) -> tuple[Outcome, DenseState | None]:
    """What `joined` gives for this scan leads to an outcome, and to the state about its estimate.

    There is no state if the sums do not serve the terms that the table turned out to have.
    """
    (tally := state.tally).require_rows()
    problem, totals = problem.with_levels(state.levels), state.totals
    subsample, sample, over, scanned_eta = _carried(state, scan, problem)
    if over is None:
        return Outcome.of(problem, sample, subsample, tally, None, passes), None

    (origin, change), result = over, None
    if len(subsample.rows) < tally.used:
        rounding = state.rounding.merge(totals.rounding())
        result = corrected_by(origin, totals, change, rounding, subsample, tally.observations)
    if result is not None:
        result = replace(result, earlier_moves=origin.eta - scanned_eta)
    outcome = Outcome.of(problem, sample, subsample, tally, result, passes)

    basis = origin.basis
    best = outcome.corrected.estimate if outcome.corrected else plain_fit(sample)
    to_terms = basis.to_terms(np.eye(len(basis.free)))
    step = np.linalg.solve(to_terms, best.coefficients - origin.coefficients).astype(float)
    return outcome, replace(
        state.moved(change, step),
        recipe=problem.recipe,
        coefficients=best.coefficients,
        centre=basis.centre,
        whitening=basis.whitening,
        reservoir=_rescaled(with_eta(state.reservoir, np.atleast_2d(scanned_eta))),
    )


@np.errstate(over="ignore", invalid="ignore")
def has_lost_digits(state: DenseState, outcome: Outcome) -> bool:
    """Whether rounding in the sums may show in the fit that `estimated` gave with this state.

    Huge values in one file set the coordinates of all the sums, and the point about which they are
    written. The other files' part is then a few last digits, and stays so once that file is gone.
    """
    if outcome.corrected is None:
        return False
    estimate, observed = outcome.corrected.estimate, outcome.sample.observations
    to_terms = estimate.basis.covariance_of_terms
    bread, loss = estimate.bread, 2 * abs(state.rounding.scalars["loss"])
    in_hessian = np.abs(np.diag(to_terms(bread @ state.rounding.grams["hessian"] @ bread)))
    # A perfect fit has a deviance and errors of the size of rounding.
    least = 1e-20 * np.sum(outcome.sample.weights * observed.response**2)
    variances = np.diag(estimate.covariance + least / outcome.tally.used * to_terms(bread))
    is_sound = (
        (in_hessian <= _ROUNDED_SUMS * np.diag(to_terms(bread))).all()
        and (in_hessian * loss <= _ROUNDED_ESTIMATE**2 * variances).all()
        and loss <= _ROUNDED_SUMS * abs(estimate.deviance) + least
    )
    return estimate.has_lost_digits or not is_sound


@np.errstate(over="ignore", invalid="ignore", divide="ignore")  # such rows are not summed
def _expansions(origin: Origin, scanned_eta: Floats, summed: Bools) -> RowTerms:
    """The terms at the origin of each row's quadratic about its `scanned_eta`."""
    terms, moves = (
        origin.terms_at(origin.sample.family, scanned_eta - origin.eta),
        origin.eta - scanned_eta,
    )
    pull = applied(terms.grams["hessian"], moves)
    rise = np.atleast_2d(moves * (terms.slope + pull / 2)).sum(axis=0)
    scalars = {**terms.scalars, "loss": terms.scalars["loss"] + rise}
    return RowTerms(terms.slope + pull, terms.grams, scalars).only(summed)


def _rescaled(reservoir: Reservoir) -> Reservoir:
    """The same probabilities with a limit of 1, as the next scan's scores are scaled for."""
    if not np.isfinite(limit := reservoir.limits[ORDINARY]):
        return reservoir
    entries, limits = reservoir.entries.copy(), reservoir.limits.copy()
    scales = np.where(entries["stratum"] == ORDINARY, limit, 1.0)
    entries["key"], entries["score"] = entries["key"] / scales, entries["score"] * scales
    limits[ORDINARY] = 1.0
    return replace(reservoir, entries=entries, limits=limits)
