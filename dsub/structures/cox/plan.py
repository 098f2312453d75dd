"""The chain of steps of Cox's model: a pilot that is fitted in memory, and then scans."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.core import tuning
from dsub.core.penalty import Penalty
from dsub.core.plausibility import require_squarable
from dsub.core.problem import Method, Problem, Settings
from dsub.core.refine import Structure, Verdict, refine
from dsub.engine.steps import Chain, Reads, followed
from dsub.families.kinds import no_events
from dsub.families.rowwise import typical
from dsub.formula.block import Block
from dsub.linalg.design import Design
from dsub.linalg.moments import linear_predictor
from dsub.results.fit import Fit
from dsub.results.survival.times import CELLS, USUAL_NUMBERS
from dsub.structures.cox.finishing import CoxEnding, finish
from dsub.structures.cox.newton import CoxStep
from dsub.structures.cox.scan import RiskScan, RiskSums
from dsub.structures.cox.separation import Separation, separation
from dsub.structures.dense.pilot import Piloted, piloted

# A pilot of so many rows, within so many numbers, lets the second scan end the fit.
_PILOT_ROWS, _PILOT_NUMBERS = 50_000, 2_000_000
# The cells of a pilot that is only a start, and the steps that any pilot may take.
_PILOT_CELLS, _PILOT_STEPS = 2**11, 80
# Beyond so many strata, each has too few times to spend most of them on the shortest.
_MANY_STRATA = 16
# A bound below this is rounding error, and the fit is exact.
_EXACT = 1e-7
# No step moves a row of the pilot further than this, plus as far as the furthest already is.
_LONGEST_MOVE = 3.0


@dataclass(frozen=True)
class PartialLikelihood(Method):
    name = "auto"

    def reads(self, settings: Settings) -> Reads:
        # A level that turns out to have no rows costs a second pilot. A sandwich takes a pass.
        return Reads(glimpses=1, scans=settings.max_passes + 1 + settings.robust)

    def begin(self, problem: Problem, passes: int = 0) -> Chain[Fit]:
        rows = min(_PILOT_ROWS, _PILOT_NUMBERS // max(problem.recipe.cells_per_row, 1))
        size = problem.settings.pilot or max(rows, tuning.FEWEST_PER_TERM * len(problem.names))
        larger = replace(problem, settings=replace(problem.settings, pilot=size))
        return followed(piloted(larger), partial(_after_pilot, problem, passes))


@dataclass(frozen=True)
class RiskStructure(Structure[Fit]):
    """Cox's structure, at the point of its `next_scan`."""

    next_scan: RiskScan
    penalty: Penalty
    #: The pilot's rows, by which a step's moves are judged.
    pilot: Design
    #: (terms,) those that are the same in all of its rows.
    unseen: Bools
    #: As `separation` takes them, and what it last gave.
    gaps: Floats
    separated: Separation
    passes: int = 0
    #: The step that led here, and the share of it that was taken.
    last: CoxStep | None = None
    share: Floats | float = 1.0

    @property
    def scans_left(self) -> int:
        return self.next_scan.problem.settings.max_passes - self.passes

    def scan(self) -> RiskScan:
        return self.next_scan

    @np.errstate(all="ignore")  # a step that overflows is taken back
    def step(self, scan: RiskScan, summary: RiskSums) -> Verdict[Fit]:
        summary.tally.require_rows()
        problem, passes, times = scan.problem, self.passes + 1, summary.times
        counts = {text: each.sum(axis=1) for text, each in summary.levels.items()}
        if (fewer := problem.without_empty_levels(counts)) is not problem:
            again = partial(PartialLikelihood().begin, fewer, self.passes)
            return Verdict(None, lambda: self, again)
        newton = CoxStep(scan, summary, self.penalty)
        reason, further = self.judged(newton)
        bound, rounding = np.inf, 0.0
        if reason is None:
            # A sandwich's errors do not change with the weights' unit, as the model's do.
            unit = np.sqrt(newton.unit) if problem.needs_sandwich else 1.0
            # The Hessian is that from before the step, and from the guide.
            change = newton.curvature[1] + np.ptp(self._times(newton.step)) / 2
            rounding = newton.rounding() / unit
            bound = (newton.remainder() + change * newton.smoothing_pull()) / unit + rounding
            if not bound <= problem.settings.tolerance:
                reason = f"its error bound is {bound:.2g} standard errors"
            elif change > tuning.ERROR_MARGIN or scan.trend is None:
                reason = f"its standard errors are not yet within {tuning.ERROR_MARGIN / 2:.0%}"
        ending = CoxEnding(newton, self.separated, bound * (bound > _EXACT), reason, passes)
        if reason and 2 * rounding > problem.settings.tolerance and times.limit < times.most:
            cells = max(2 * times.limit, USUAL_NUMBERS // times.cells.values.shape[1])
            finer = replace(further.next_scan, shift=0, cells=cells)
            further = replace(further, next_scan=finer, last=None)
        elif rounding > problem.settings.tolerance:  # which no further scan would mend
            reason = f"the rounding of its times may cost {rounding:.2g} standard errors"
            fix = "Use fewer strata or distinct times, or raise tolerance= (--tolerance)"
            ending, reason = ending._replace(reason=reason, fix=fix), None
        elif summary.tally.used <= tuning.SMALL_TABLE and bound - rounding > _EXACT:
            reason = "a small table is fitted exactly"
        there = replace(further.next_scan, is_complete=not summary.tally.missing)
        further = replace(further, next_scan=there, passes=passes)
        return Verdict(reason, lambda: further, partial(finish, ending))

    def _times(self, vector: Floats) -> Floats:
        zeros = np.zeros(self.pilot.size)
        return linear_predictor(self.pilot, vector, zeros) if len(vector) else zeros

    def judged(self, newton: CoxStep) -> tuple[str | None, RiskStructure]:
        """Why this step cannot be the last, whatever its length; and the next point."""
        scan, last = newton.scan, self.last
        if not newton.weight:
            raise no_events(scan.problem.recipe.model.modelled()[0].text)
        if last is not None:
            before, now = (each.penalised_loss(last.penalty) for each in (last, newton))
            if not (now <= before + 1e-10 * abs(before) and np.isfinite(newton.step).all()):
                return "its last step was too long", self._moved(last, self.share / 2)
        found = separation(scan.problem, newton.sums, newton.weight, self.gaps)
        if (push := found.push - self.separated.push).any() or scan.guide is None:
            terms = scan.coefficients + push
            there = self._at(newton, terms, newton.level_at(terms), 0 * push)
            there = replace(there, guide=newton.sets.hazard)
            return "some terms may be separated", replace(
                self, next_scan=there, separated=found, last=None
            )
        if not np.isfinite(newton.step).all():  # the pilot's fit overflows on some other row
            there = replace(scan, coefficients=found.push, level=newton.level_at(found.push))
            return "its risks overflow", replace(self, next_scan=there)
        moves, now = (np.ptp(self._times(x)) for x in (newton.step, scan.coefficients - found.push))
        # A term that the pilot lacks is rare. Its step is then its events over those expected, less
        # 1, where the logarithm of that ratio is wanted.
        rare = np.maximum(self.unseen * np.abs(newton.step) * -newton.sums.least.sum(axis=0), 1.0)
        share = min(1.0, (_LONGEST_MOVE + now) / (moves + 1e-300)) * (1 + np.log(rare)) / rare
        return None, self._moved(newton, share)

    def _moved(self, newton: CoxStep, share: Floats | float) -> RiskStructure:
        terms = newton.scan.coefficients + share * newton.step
        there = self._at(newton, terms, newton.level_at(terms), share * newton.step)
        return replace(self, next_scan=there, penalty=newton.penalty, last=newton, share=share)

    def _at(self, newton: CoxStep, terms: Floats, level: float, step: Floats) -> RiskScan:
        return replace(
            newton.scan,
            coefficients=terms,
            level=level,
            guide=newton.after(step, level).hazard,
            trend=newton.sets.trend(),
            shift=newton.sums.times.shift,
        )


@np.errstate(all="ignore")
def _after_pilot(problem: Problem, passes: int, seen: Piloted) -> Chain[Fit]:
    """Fit the pilot by the same steps as the table, with its rows in the place of each scan."""
    rows, copies = seen.pilot.kept(seen.summary)
    block, is_whole = Block(problem.recipe, rows), bool((copies == 1).all())
    observed = block.observations(problem.settings.family)
    require_squarable(problem.recipe, rows, observed)
    design, events = observed.design, observed.response[0]
    centre, spreads, gaps = _columns(design)
    zeros, level = 0 * centre, float(np.median(observed.offset))
    cells = min(CELLS, USUAL_NUMBERS // (2 * design.width + 24))
    scan = RiskScan(problem, len(design.dense), zeros, centre, spreads, level, cells=cells)
    first = scan.add_block(scan.start(), block, copies).times
    if not is_whole and len(first.strata) > _MANY_STRATA:
        scan = replace(scan, lead=2.0 ** np.frexp(np.median(observed.response[1]))[1] / 2)
        first = scan.add_block(scan.start(), block, copies).times
    if not is_whole:  # the table has more times than the pilot
        first.within(first.limit // 2)
        scan = replace(scan, shift=first.shift, cells=_PILOT_CELLS)
    unseen, nothing = np.equal(*design.ranges()), Separation(zeros, [])
    point = RiskStructure(scan, problem.penalty, design, unseen, gaps, nothing)
    noise = 1.0 if is_whole or not events.any() else max(copies[events > 0].mean(), 1 + 1e-9)
    for _ in range(_PILOT_STEPS):
        scan = replace(point.next_scan, trend=None)
        newton = CoxStep(scan, scan.add_block(scan.start(), block, copies), point.penalty, noise)
        reason, point = point.judged(newton)
        enough = _EXACT * np.sqrt(newton.unit) if is_whole else np.sqrt(noise * newton.unit)
        if reason is None and newton.length < enough and newton.longest_move() < 0.5:
            break
    scan = replace(point.next_scan, shift=first.shift, cells=cells)
    scan = replace(scan, trend=scan.trend if copies.mean() < 2 else None)
    if not is_whole and reason is None and _float32_serves(newton):
        scan = replace(scan, precision=np.float32)
    return refine(replace(point, next_scan=scan, passes=passes + seen.passes, last=None))


def _columns(design: Design) -> tuple[Floats, Floats, Floats]:
    """Each column's centre and spread, as a `RiskScan` takes them, and its gaps."""
    centre, spreads = np.zeros(design.width), np.ones(design.width)
    gaps = np.full((2, design.width), np.inf)
    for j, column in enumerate(design.dense):
        centre[j] = np.quantile(column[:: max(1, len(column) // 200)], 0.5, method="lower")
        spreads[j] = typical(column - centre[j])
        for gap, distances in zip(
            gaps, (column - column.min(), column.max() - column), strict=True
        ):
            gap[j] = distances.min(where=distances > 0, initial=np.inf)
    return centre, spreads, gaps


def _float32_serves(newton: CoxStep) -> bool:
    if newton.precision is None or not newton.free.all() or newton.penalty:
        return False
    inflation = np.diag(newton.precision) * np.diag(newton.sums.grams[0])
    sizes = np.abs(np.log10([newton.unit, newton.longest_move() + 1]))
    return bool(inflation.max(initial=0.0) < tuning.MOST_INFLATION / 10 and sizes.max() < 10)
