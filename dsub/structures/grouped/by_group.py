"""One model within each group: a census comes in, and each group's fit or error goes out.

A group is fitted in one of three ways:

- Small groups: one pass collects their rows, and each is fitted in memory.
- A few large groups: each runs the method as if its rows were the table, and they share the reads.
- Too many groups for those ways: the grouped structure of `newton.py` fits them together. Any
  group that it cannot serve then takes one of the first two ways.
"""

from __future__ import annotations

from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dsub.core import tuning
from dsub.core.pipeline import Plan, after_surveys, started
from dsub.core.problem import Problem, Settings
from dsub.data.shared_batch import shared
from dsub.data.table import Skipped
from dsub.engine.steps import Chain, Reads, Step, at_once, attempt, followed, side_by_side
from dsub.errors import DsubError, plural
from dsub.formula import doubts
from dsub.formula.factors.levels import Key
from dsub.formula.model import Model
from dsub.formula.survey import Survey
from dsub.results.fit import Fit
from dsub.structures.grouped import newton
from dsub.structures.grouped.groups import (
    Census,
    Collected,
    Collection,
    GroupCounts,
    Groups,
    InMemory,
    within,
)

#: The most numbers that a pass keeps, over all groups and models: 400 MB.
MOST_NUMBERS = 50_000_000
#: The passes that the groups may take in all, if they do not fit in memory at once.
MOST_PASSES = 40
# Beyond so many large groups, or so many small ones, it is quicker to fit them together.
_FEW_LARGE, _FEW_SMALL = 16, 50
# The fit of one large group holds about so many rows in memory.
_KEPT_ROWS = 3 * tuning.SMALL_TABLE
# Steps in memory read nothing, so there may be many.
_STEPS_IN_MEMORY = 15

Outcome = Fit | DsubError
Outcomes = dict[int, Outcome]


@dataclass(frozen=True)
class GroupFits:
    outcomes: dict[Key, Outcome]
    #: Of the rows that are in no group, and of groups that are spelt nearly alike.
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class ByGroup:
    plan: Plan
    #: Given only if Newton's method on sums gives the fit that is asked for.
    plain: Settings | None
    #: This model's share of `MOST_NUMBERS`.
    budget: float

    @property
    def reads(self) -> Reads:
        surveys = 1 + self.plan.specification.surveys()
        scans = max(MOST_PASSES, 2 * self._most_passes)
        return Reads(surveys=surveys, glimpses=1 + newton.GLIMPSED_STEPS, scans=scans)

    @property
    def _most_passes(self) -> int:
        """Of a group that is fitted by itself."""
        return sum(astuple(self.plan.all_reads))

    def begin(self, model: Model, parts: int) -> Chain[GroupFits]:
        # Rows that a filter skipped unread belong to no group that is known.
        model = replace(model, schema=replace(model.schema, skipped=Skipped()))
        return Step(Census(model), partial(self.after_census, model, parts))

    def after_census(self, model: Model, parts: int, counts: GroupCounts) -> Chain[GroupFits]:
        groups = Groups.of(model, counts)
        is_small = groups.sizes <= tuning.SMALL_TABLE
        has_many = (~is_small).sum() > _FEW_LARGE
        by_sums = np.where(is_small, self.numbers(groups)[is_small].sum() > self.budget, has_many)
        chain: Chain[Outcomes] = {}
        left = self.reads.scans
        if self.plain is not None and by_sums.any():
            scans = self.plain.max_passes
            chain = self._newton(groups, np.flatnonzero(by_sums).tolist(), parts, scans)
            left -= scans + 2 + bool(model.clusters) + newton.GLIMPSED_STEPS
        chain = followed(chain, partial(self._in_waves, groups, parts, left))
        return followed(chain, partial(group_fits, groups, counts))

    def numbers(self, groups: Groups) -> Any:
        """(groups,) how many numbers each needs in memory."""
        rows = np.where(groups.sizes <= tuning.SMALL_TABLE, groups.sizes, _KEPT_ROWS)
        return rows * (len(groups.model.request().columns) + 1)

    def _newton(self, groups: Groups, wanted: list[int], parts: int, scans: int) -> Chain[Outcomes]:
        if any(expression.depth for expression in groups.model.modelled()):
            return {}  # a transform has its own constants in each group
        begin = partial(_pooled, self.plain, groups, wanted, scans)
        chain = attempt(after_surveys, Survey(groups.model), begin, parts)
        return followed(side_by_side([chain], apart=True), _or_nothing)

    def _in_waves(self, groups: Groups, parts: int, left: int, done: Outcomes) -> Chain[Outcomes]:
        """The groups that are not `done`, as many at a time as memory holds, in `left` passes."""
        rest = np.array([k for k in range(len(groups)) if k not in done], int)
        if not len(rest):
            return done
        rest = rest[np.argsort(groups.sizes[rest], kind="stable")]
        wave = rest[: max(1, np.searchsorted(self.numbers(groups)[rest].cumsum(), self.budget))]
        is_small = groups.sizes[wave] <= tuning.SMALL_TABLE
        small, large = wave[is_small].tolist(), wave[~is_small].tolist()
        if (left := left - (self._most_passes if large else 1)) < 0:
            reason = DsubError(
                f"{plural(len(rest), 'group')} would take too many passes within the memory "
                "allowed. Fit some groups at a time with where= (--where)."
            )
            return done | dict.fromkeys(rest.tolist(), reason)
        first_step = attempt(started, self.plan, groups.model, parts)
        chains = [within(groups, number, first_step) for number in large]
        if small:
            collection = Collection(groups, groups.marked(small))
            chains.append(Step(collection, partial(self._in_memory, groups, small)))
        then = partial(self._after_wave, groups, parts, left, done, large, small)
        return followed(side_by_side(chains, apart=True), then)

    def _after_wave(
        self,
        groups: Groups,
        parts: int,
        left: int,
        done: Outcomes,
        large: list[int],
        small: list[int],
        results: list[Any],
    ) -> Chain[Outcomes]:
        done = done | dict(zip(large, results, strict=False))
        if small:
            done |= (
                results[-1] if isinstance(results[-1], dict) else dict.fromkeys(small, results[-1])
            )
        return self._in_waves(groups, parts, left, done)

    def _in_memory(self, groups: Groups, wanted: list[int], collected: Collected) -> Outcomes:
        batch, done = collected.batch(), {}
        if self.plain is not None and len(wanted) > _FEW_SMALL:
            fits = at_once(self._newton(groups, wanted, 1, _STEPS_IN_MEMORY), InMemory(batch))
            done = {k: Fit(replace(fit._record, passes=1)) for k, fit in fits.items()}  # type: ignore[union-attr]
        batch = shared(batch)

        def fitted(number: int) -> Any:
            rows = InMemory(groups.rows_of(number, batch))
            return at_once(started(self.plan, groups.model, 1), rows)

        return {**done, **{k: attempt(fitted, k) for k in wanted if k not in done}}


def _pooled(
    settings: Any, groups: Groups, wanted: list[int], scans: int, survey: Survey, parts: int
) -> Chain[dict[int, Fit]]:
    return newton.newton(Problem.of(survey, settings, parts), groups, wanted, scans)


def _or_nothing(results: list[Any]) -> Outcomes:
    """An error may be one group's alone. It comes again when that group is fitted by itself."""
    return {} if isinstance(results[0], DsubError) else dict(results[0])


def group_fits(groups: Groups, counts: GroupCounts, done: Outcomes) -> GroupFits:
    outcomes = {key: _judged(done[number]) for number, key in enumerate(groups.keys())}
    lost = [
        f"{plural(count, 'row')} without a value of {name} {'is' if count == 1 else 'are'} "
        "in no group."
        for name, count in counts.tally.missing_in.items()
    ]
    ways = zip(groups.model.groupings, groups.levels, strict=True)
    alike = [warning for way, levels in ways for warning in doubts.alike(way.text, levels)]
    return GroupFits(outcomes, (*lost, *alike))


def _judged(fit: Outcome) -> Outcome:
    """An error in place of a degenerate fit, whose warning would be missed among thousands."""
    if isinstance(fit, DsubError):
        return fit.with_traceback(None)
    record, subsample = fit._record, fit._subsample
    if record.df_resid <= 0:
        return DsubError(f"it has {plural(fit.nobs, 'row')}, and so no more rows than terms.")
    if subsample is not None and not record.recipe.model.roles.keys() & {"offset", "exposure"}:
        recipe, rows = record.recipe, subsample.rows
        response = recipe.observations(rows, record.family, recipe.codes(rows)).response
        if response.ndim == 1 and not np.ptp(response):
            return DsubError("its response is the same in every row.")
    return fit
