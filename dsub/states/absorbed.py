"""Absorbed least squares with a state. Its pass depends on no estimate, so its sums just add up."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

from dsub.core.problem import Problem
from dsub.core.refine import after_scan
from dsub.engine.sharing import Together
from dsub.engine.steps import Chain, Step, followed
from dsub.formula.rows import Tally
from dsub.results.record import Record
from dsub.states.files import Bundled, ByBundle, Stamp, join_smallest
from dsub.states.update import Afresh, Saved, Update, Updated
from dsub.structures.absorbed.absorbing import after_count, structure_of
from dsub.structures.absorbed.level_table import LevelSums

#: Each bundle may have sums for every level. A pass makes at most the first number of bundles. The
#: state then joins them while they hold over so many numbers, but keeps the second number.
MOST_NEW_BUNDLES, FEWEST_BUNDLES, MOST_NUMBERS = 16, 4, 16_000_000

LevelBundle = tuple[dict[Stamp, int], LevelSums]


@dataclass(frozen=True)
class AbsorbedState:
    bundles: Sequence[LevelBundle]

    @property
    def files(self) -> list[Stamp]:
        return [stamp for files, _ in self.bundles for stamp in files]

    @property
    def tally(self) -> Tally:
        return reduce(Tally.merge, (sums.tally for _, sums in self.bundles), Tally())

    def within(self, stamps: Sequence[Stamp]) -> AbsorbedState:
        known = {stamp for stamp in stamps if stamp.version}
        return AbsorbedState([bundle for bundle in self.bundles if bundle[0].keys() <= known])


@dataclass(frozen=True)
class AbsorbedUpdate(Update):
    def fresh(self, problem: Problem) -> Chain[Updated | Afresh]:
        return after_count(problem, partial(self._scan, problem, None, None))

    def resumed(self, saved: Saved) -> Chain[Updated | Afresh]:
        if not saved.state.bundles:
            return Afresh("the state holds none of them as they are now.")
        recipe = replace(saved.record.recipe, model=self.model)
        problem = Problem(recipe, self.settings, {}, self.parts)
        return self._scan(problem, saved.state, saved.record)

    def _scan(
        self, problem: Problem, old: AbsorbedState | None, last: Record | None
    ) -> Chain[Updated | Afresh]:
        files, scan = self.lacking(old), structure_of(problem).level_scan()
        by_bundle = ByBundle.of(scan, files, math.ceil(len(files) / MOST_NEW_BUNDLES))
        then = partial(self._after_scan, problem, old, last, by_bundle)
        return Step(by_bundle, then) if files else then(by_bundle.start())

    def _after_scan(
        self,
        problem: Problem,
        old: AbsorbedState | None,
        last: Record | None,
        by_bundle: ByBundle,
        summary: Bundled,
    ) -> Chain[Updated | Afresh]:
        scan = by_bundle.scan
        bundles = [*(old.bundles if old else ()), *by_bundle.each(summary, self.stamps)]
        while len(bundles) > FEWEST_BUNDLES and sum(map(_numbers, bundles)) > MOST_NUMBERS:
            counts = [len(files) for files, _ in bundles]
            join_smallest(bundles, counts, lambda a, b: (a[0] | b[0], scan.merge(a[1], b[1])))
        sums = reduce(scan.merge, (sums for _, sums in bundles))
        fit = after_scan(structure_of(problem), Together([scan]), [sums])
        if last is not None and isinstance(fit, Step):
            return Afresh("these effects cannot be taken out in one pass.")
        if (
            last is not None
            and not isinstance(fit, Step)
            and (last.estimable > fit._record.estimable).any()
        ):
            return Afresh("a term can no longer be estimated, as when a level has left.")
        state = None if sums.pairs is None else AbsorbedState(bundles)
        return followed(fit, partial(self.ended, old, state, {}))


def _numbers(bundle: LevelBundle) -> int:
    sums = bundle[1]
    pairs = (len(piece) for pieces in (sums.pairs or {}).values() for piece in pieces)
    return sum(keyed.values.size for keyed in sums.levels) + sum(pairs)
