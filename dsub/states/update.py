"""One model's fit on one group's rows, from what a state kept of it and the files that it lacks."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

from dsub.core.path import Validation
from dsub.core.pipeline import Plan, started
from dsub.core.problem import Problem, Settings
from dsub.engine.steps import Chain
from dsub.errors import listing
from dsub.formula.model import Model
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Tally
from dsub.formula.survey import Survey
from dsub.results.fit import Fit
from dsub.results.record import Record, Reuse
from dsub.states.files import Stamp


class KeptSums(Protocol):
    """A structure's sums, by bundle of files."""

    @property
    def files(self) -> Collection[Stamp]: ...

    @property
    def tally(self) -> Tally: ...

    def within(self, stamps: Sequence[Stamp]) -> Self:
        """Without the bundles that have a file which is gone or changed."""


class Saved(NamedTuple):
    state: Any
    #: The last fit, and all that must be the same for the state to serve the next.
    record: Record
    signature: Mapping[str, Any]


class Updated(NamedTuple):
    fit: Fit
    #: None if the fit leaves no state, as when it failed its checks.
    saved: Saved | None


class Afresh(NamedTuple):
    """The fit must read all its files."""

    #: Words that follow "since"; None if there was no state.
    reason: str | None
    #: Estimates to set out from, by term.
    start: Mapping[str, float] | None = None


@dataclass(frozen=True)
class Update(ABC):
    plan: Plan
    settings: Settings
    model: Model
    parts: int
    #: All the table's files, and the numbers of those that may hold rows of this fit.
    stamps: Sequence[Stamp]
    files: Sequence[int]
    signature: Mapping[str, Any]
    validation: Validation | None = None
    #: What the user should hear, beyond the fit's own warnings.
    warnings: tuple[str, ...] = ()

    @abstractmethod
    def fresh(self, problem: Problem) -> Chain[Updated | Afresh]:
        """The fit from all the files. It never asks for them again."""

    @abstractmethod
    def resumed(self, saved: Saved) -> Chain[Updated | Afresh]:
        """The fit from a state that is `within` the files, and from the files that it lacks."""

    def afresh(self, why: Afresh) -> Chain[Updated | Afresh]:
        update = replace(
            self,
            settings=replace(self.settings, start=why.start or self.settings.start),
            warnings=(f"all files were read, since {why.reason}",) if why.reason else (),
        )
        return started(self.plan._replace(begin=partial(_fresh, update)), self.model, self.parts)

    def lacking(self, state: KeptSums | None) -> list[int]:
        held = set(state.files if state else ())
        return [file for file in self.files if self.stamps[file] not in held]

    def ended(
        self, old: KeptSums | None, new: KeptSums | None, notes: Mapping[str, Any], fit: Fit
    ) -> Updated:
        """`notes` go into the new state's signature."""
        record, read, warnings = fit._record, len(self.lacking(old)), list(self.warnings)
        if old is not None and (kept := transforms(record.recipe)):
            warnings.append(
                f"{listing(kept)} kept the constants that were learnt when all files were last "
                "read. A fresh fit would learn them anew, and so have other coefficients."
            )
        saved = Saved(new, record, {**self.signature, **notes}) if new and fit.converged else None
        reuse = Reuse(old.tally.read if old else 0, len(self.files) - read, read)
        record = replace(record, reuse=reuse, warnings=(*record.warnings, *warnings))
        return Updated(Fit(record, fit._subsample), saved)


def _fresh(update: Update, survey: Survey, parts: int) -> Chain[Updated | Afresh]:
    return update.fresh(Problem.of(survey, update.settings, parts))


def transforms(recipe: Recipe) -> list[str]:
    """Those that have learnt constants from the table."""
    return [f'"{e.text}"' for e in recipe.model.modelled() if e.depth]
