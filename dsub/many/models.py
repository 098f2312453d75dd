"""Several models side by side: their plans come in, and one chain that gives `Fits` goes out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from dsub.core.pipeline import Plan, started
from dsub.core.problem import Problem, Settings
from dsub.data.table import Schema
from dsub.engine.sharing import read_alike
from dsub.engine.steps import Chain, Reads, attempt, followed, side_by_side
from dsub.errors import DsubError
from dsub.families.gaussian import LeastSquares
from dsub.formula.factors.levels import Key
from dsub.formula.model import Model
from dsub.formula.parsing.bar import parts_of
from dsub.formula.recipe import PREDICTING
from dsub.formula.survey import Survey
from dsub.many.shared_sums import least_squares
from dsub.results.fit import Fit, Fits
from dsub.results.members import Member, Members
from dsub.structures.grouped.by_group import MOST_NUMBERS, ByGroup, GroupFits


@dataclass(frozen=True)
class ManyModels:
    plans: Mapping[str, Plan]
    #: The settings of those that are plain GLMs by the default method.
    plain: Mapping[str, Settings]
    by: tuple[str, ...]
    #: Whether the one model was given as a bare formula, so that a group alone is a key.
    is_bare: bool
    #: The settings and the method of those that have absorbed factors or instruments.
    absorbing: Mapping[str, tuple[Settings, Any]]
    #: About the whole set.
    warnings: tuple[str, ...] = ()

    @property
    def reads(self) -> Reads:
        """Each model's passes may have to wait for those of the others."""
        plans = self.plans.items()
        most = Reads.most(self.grouped(n).reads if self.by else p.all_reads for n, p in plans)
        late = most.previews + most.surveys + most.glimpses
        # Least squares may try shared sums first.
        return most + Reads(scans=0 if self.by else late + 2)

    def grouped(self, name: str) -> ByGroup:
        return ByGroup(self.plans[name], self.plain.get(name), MOST_NUMBERS / len(self.plans))

    def begin(self, schema: Schema, parts: int) -> Chain[Fits]:
        requests = [resolved(name, plan, schema).request() for name, plan in self.plans.items()]
        schema = read_alike(schema, requests)
        models = {name: resolved(name, plan, schema) for name, plan in self.plans.items()}
        sets, chains = self._sharing_sums(), []
        for names in sets:
            started_chains: list[Any]
            if self.by:
                started_chains = [self.grouped(name).begin(models[name], parts) for name in names]
            else:
                started_chains = [
                    attempt(started, self._plan(name, len(names) > 1), models[name], parts)
                    for name in names
                ]
            chain = side_by_side(started_chains, apart=True)
            if len(names) > 1 and names[0] in self.absorbing:
                from dsub.many.shared_effects import eliminated  # which is slow to load

                chain = followed(chain, partial(eliminated, self.absorbing[names[0]][1]))
            elif len(names) > 1:
                chain = followed(chain, least_squares)
            chains.append(chain)
        return followed(side_by_side(chains), partial(self._gathered, sets))

    def _plan(self, name: str, shares_sums: bool) -> Plan:
        plan, settings = self.plans[name], self._settings(name)
        return (
            plan._replace(begin=partial(_problem, settings)) if shares_sums and settings else plan
        )

    def _settings(self, name: str) -> Settings | None:
        return self.absorbing[name][0] if name in self.absorbing else self.plain.get(name)

    def _sharing_sums(self) -> list[list[str]]:
        """The names in sets. The models of a set are least squares on the same rows."""
        sets: list[tuple[Any, list[str]]] = []
        for name, plan in self.plans.items():
            settings, given = self._settings(name), plan.specification
            absorbed = "".join((parts_of(given.formula).absorbed or "").split())
            has_more = self.by or given.has_clusters or "freq_weights" in given.roles
            has_more = has_more or given.has_smooths
            is_plain = settings and not (settings.robust or settings.penalty or has_more)
            if name in self.absorbing:  # whose errors have a pass of their own
                is_plain = bool(absorbed) and not (self.by or given.roles.keys() & {*PREDICTING})
            shares = is_plain and settings and isinstance(settings.family, LeastSquares)
            kind = (
                (settings, absorbed, given.roles, given.functions, given.columns)
                if shares
                else name
            )
            if (names := next((members for other, members in sets if other == kind), None)) is None:
                sets.append((kind, names := []))
            names.append(name)
        return [names for _, names in sets]

    def _gathered(self, sets: list[list[str]], results: list[Any]) -> Fits:
        outcomes = {
            name: fits if isinstance(fits, DsubError) else fits[k]
            for names, fits in zip(sets, results, strict=True)
            for k, name in enumerate(names)
        }
        return self.gathered(outcomes, self.warnings)

    def gathered(self, outcomes: Mapping[str, Any], remarks: Sequence[str] = ()) -> Fits:
        """From each model's `Fit`, `GroupFits` or error. `remarks` are about the whole set."""
        members: list[Member] = []
        warnings = dict.fromkeys(remarks)
        for name in self.plans:
            if isinstance(outcome := outcomes[name], GroupFits):
                members += [_member(name, key, fit) for key, fit in outcome.outcomes.items()]
                warnings |= dict.fromkeys(outcome.warnings)
            elif self.by:  # the groups themselves could not be found
                raise DsubError(f'model "{name}": {outcome}')
            else:
                members.append(_member(name, (), outcome))
        fits = Fits(Members(members, self.by, self.is_bare, tuple(warnings)))
        if not fits:
            key, reason = next(iter(fits.failed.items()))
            raise DsubError(f"nothing could be fitted. For {key!r}, {reason}")
        return fits


def _member(name: str, group: Key, outcome: Fit | DsubError) -> Member:
    if isinstance(outcome, DsubError):
        return Member(name, group, None, str(outcome))
    if not outcome.converged:
        return Member(name, group, None, outcome.warnings[0])
    return Member(name, group, outcome._record, subsample=outcome._subsample)


def resolved(name: str, plan: Plan, schema: Schema) -> Model:
    try:
        return Model.resolve(plan.specification, schema)
    except DsubError as error:
        raise DsubError(f'model "{name}": {error}') from None


def _problem(settings: Settings, survey: Survey, parts: int) -> Problem:
    return Problem.of(survey, settings, parts)
