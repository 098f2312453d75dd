"""From a group's last sums and step to its fit, if they meet the checks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.core import tuning
from dsub.core.conclude import Answer, Deviances, conclude
from dsub.core.covariance import Meat, distance_in_errors, from_grams, with_sandwich
from dsub.core.problem import Problem
from dsub.engine.steps import Chain
from dsub.errors import DsubError
from dsub.families.base import Fitted
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import Dispersed, dispersion_of, log_likelihood_of
from dsub.formula.factors.levels import Levels
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Tally
from dsub.results.fit import Fit
from dsub.results.record import Record
from dsub.structures.grouped.steps import Steps
from dsub.structures.grouped.sums import GroupScan, GroupSums

if TYPE_CHECKING:
    from dsub.core.scores import ScoreSums

# A bound below this is rounding error, and the fit is exact.
_EXACT = 1e-7
#: The last step may change no curvature by more than this share, so that the standard errors,
#: which come from before it, are within half of that.
LAST_MOVE = 0.04


class Ended(NamedTuple):
    record: Record
    #: For the pass that clusters need: the working coefficients, the map from a working gradient
    #: to the change in the group's terms, and the ridge's gradient.
    working: Floats
    influence: Floats
    pull: Floats


class Answers:
    def __init__(
        self, scan: GroupScan, sums: GroupSums, steps: Steps, passes: int, warnings: tuple[str, ...]
    ) -> None:
        self._scan, self._sums, self._steps = scan, sums, steps
        self._problem, self._passes, self._warnings = scan.problem, passes, warnings
        #: From working coefficients to the terms, in the formula's order.
        self._order = np.argsort(self._problem.places)
        self._to_terms = scan.basis.to_terms(np.eye(len(scan.basis.free)))[self._order]
        self._problems: dict[bytes, Problem | None] = {}

    def is_unusual(self, number: int) -> bool:
        """Whether the group needs a warning or an error of its own."""
        tally, loss = self._tally(number), self._sums.totals["loss"][number]
        is_perfect = 2 * loss - self._steps.gains[number] <= 1e-12 * loss + 1e-20 * tally.used
        has_few = tally.used <= max(self._steps.present[number].sum(), tally.dropped)
        return bool(is_perfect or has_few) or self._own_problem(number) is None

    def of(self, number: int) -> Ended | None:
        """None if the group needs another step."""
        settings, steps, sums = self._problem.settings, self._steps, self._sums
        family, tally, problem = settings.family, self._tally(number), self._own_problem(number)
        totals = {n: float(x[number]) for n, x in sums.totals.items() if isinstance(n, str)}
        to_terms, rows = self._to_terms[self._kept(number)], tally.observations
        deviance = 2 * totals["loss"] - float(steps.gains[number])
        fitted = Fitted(totals, deviance, rows, rows - len(to_terms), np.ones(1), np.ones(1))
        dispersion, precision = dispersion_of(family, fitted), steps.precisions[number]
        grams = {name: gram[number] for name, gram in sums.grams.items()}
        covariance, has_lost_digits = from_grams(
            grams, precision, to_terms.__matmul__, dispersion, bool(settings.penalty)
        )
        # A quiet level has robust errors far below the model's, and the step is longer in them.
        ratios = np.einsum("ij,ij->i", to_terms @ precision, to_terms) / np.diag(covariance)
        length = steps.lengths[number] * np.sqrt(ratios.max())
        bound, is_small = length * steps.moves[number], tally.used <= tuning.SMALL_TABLE
        # A sandwich or a dispersion comes from the residuals before the step.
        is_linear = isinstance(family, LeastSquares)
        is_stale = settings.robust or (isinstance(family, Dispersed) and not is_linear)
        allowed = _EXACT**0.5 if is_small else LAST_MOVE * np.sqrt(rows) / 10
        null_gain = totals["null slope"] ** 2 / totals["null curvature"]
        null = 2 * totals["null loss"] - null_gain
        null_share = tuning.MOST_CANCELLED if is_linear else 1e-4 ** (1 + is_small)
        if (
            has_lost_digits
            or not null_gain <= null_share * null
            or not bound <= (_EXACT if is_small else settings.tolerance)
            or (is_stale and length > allowed)
            or 2 * totals["loss"] > tuning.MOST_CANCELLED * deviance
        ):
            return None
        assert problem is not None
        start = self._scan.coefficients[number] * steps.present[number]
        terms = to_terms @ (working := start + steps.steps[number])
        if settings.lasso:  # whose zeros have gained rounding error
            sizes = np.abs(to_terms) @ (np.abs(start) + np.abs(working))
            terms[1:][(np.abs(terms) <= 1e-9 * sizes)[1:]] = 0.0
        answer = Answer(
            family,
            terms,
            np.ones(len(terms), bool),
            covariance,
            settings.robust,
            len(terms),
            Deviances(deviance, dispersion, log_likelihood_of(family, fitted), null),
            bound if bound > _EXACT else 0.0,
        )
        record = conclude(problem, answer, tally, self._passes, warnings=self._warnings)._record
        pull = settings.ridge * terms[1:] @ to_terms[1:]
        return Ended(record, working, to_terms @ steps.inverses[number], pull)

    def _kept(self, number: int) -> Ints:
        return np.flatnonzero(self._steps.present[number][self._order])

    def _tally(self, number: int) -> Tally:
        totals = self._sums.totals
        read, used, lost, missing, repeated = (
            int(totals[name][number]) if name in totals else 0
            for name in ("read", "used", "filtered", "missing", "repeated")
        )
        gaps = {n[1]: int(x[number]) for n, x in totals.items() if n[0] == "missing"}
        weightless = read - lost - missing - used
        return Tally(
            read, lost, missing, weightless, +Counter(gaps), self._sums.notes, repeated=repeated
        )

    def _own_problem(self, number: int) -> Problem | None:
        """With the group's own levels; None unless its terms are the pooled terms that it has."""
        pooled, totals = self._problem.recipe, self._sums.totals
        seen = {text: totals["levels", text][number] > 0 for text in pooled.levels}
        key = np.concatenate([self._steps.present[number], *seen.values()]).tobytes()
        if key not in self._problems:
            self._problems[key] = None
            levels = {text: Levels(compress(pooled.levels[text], seen[text])) for text in seen}
            recipe = replace(pooled, levels=levels)
            # Other contrasts and a response's labels change their meaning with the levels.
            is_plain = all(
                is_seen.all() or _has_indicators(pooled, text) for text, is_seen in seen.items()
            )
            with suppress(DsubError):
                if is_plain and recipe.names == [pooled.names[k] for k in self._kept(number)]:
                    self._problems[key] = replace(self._problem, recipe=recipe)
        return self._problems[key]


def _has_indicators(recipe: Recipe, text: str) -> bool:
    if (factor := recipe.model.factors.get(text)) is None:
        return False
    coding = factor.coding
    return coding is None or (coding.contrasts == "treatment" and not coding.levels)


def with_clusters(
    scan: GroupScan, ended: Mapping[int, Ended], passes: int, most_passes: int
) -> Chain[dict[int, Fit]]:
    """One pass adds up the scores by group and cluster."""
    from dsub.core.scores import ScorePass, all_scores  # which is slow to load

    coefficients = np.zeros_like(scan.coefficients)
    coefficients[list(ended)] = [each.working for each in ended.values()]
    scan = replace(scan, coefficients=coefficients, wanted=scan.groups.marked(list(ended)))
    shape = len(scan.basis.centre), len(scan.basis.free)
    scores = ScorePass(scan.problem.recipe.model, scan.scores, *shape)
    return all_scores(scores, partial(_clustered, ended), passes, most_passes)


def _clustered(
    ended: Mapping[int, Ended], meats: Mapping[int, Meat], sums: ScoreSums, passes: int
) -> dict[int, Fit]:
    """A group is left out if it has one cluster, or is far from its answer in these errors."""
    fits = {}
    for number, (record, _, influence, pull) in ended.items():
        meat, record = meats[number], replace(record, passes=record.passes + 1)
        step = influence @ (meat.gradient + pull)
        if distance_in_errors(step, record, influence, meat) <= tuning.LONGEST_LAST_STEP:
            with suppress(DsubError):
                fits[number] = Fit(with_sandwich(record, influence, meat))
    return fits
