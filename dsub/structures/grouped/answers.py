"""From a group's last sums and step to its fit, if they meet the checks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from dsub.arrays import Floats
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
    from dsub.core.scores import ScorePass, ScoreSums

# A bound below this is rounding error, and the fit is exact.
_EXACT = 1e-7
#: The last step may change no curvature by more than this share, so that the standard errors,
#: which come from before it, are within half of that.
LAST_MOVE = 0.04
# Scores from d standard errors away change the errors of G clusters by a share of about d / √G. So
# those from before a group's last step serve if that share is below this.
_STALE_SCORES = 0.01
_ONE = np.ones(1)


class Ended(NamedTuple):
    record: Record
    #: For clusters: the working coefficients, the map from a gradient in the centred terms to the
    #: change in the group's terms, and the change that the ridge's gradient adds to that.
    working: Floats
    influence: Floats | None = None
    pull: Floats | float = 0.0


class Answers:
    def __init__(
        self, scan: GroupScan, sums: GroupSums, steps: Steps, passes: int, warnings: tuple[str, ...]
    ) -> None:
        self._scan, self._sums, self._steps = scan, sums, steps
        self._problem, self._passes, self._warnings = scan.problem, passes, warnings
        #: From working coefficients to the terms, in the formula's order.
        self._order = np.argsort(self._problem.places)
        self._to_terms = scan.basis.to_terms(np.eye(len(scan.basis.free)))[self._order]
        self._problems: dict[bytes, tuple[Problem | None, Floats]] = {}
        self._totals: dict[Any, list[float]] = {
            name: x.tolist() for name, x in sums.totals.items() if name[0] != "levels"
        }
        seen = [sums.totals["levels", text] > 0 for text in self._problem.recipe.levels]
        #: (groups, any) which terms and levels each group has.
        self._patterns = np.hstack([steps.present, *seen])

    def of(self, number: int) -> Ended | Literal["moving", "unusual"]:
        """An "unusual" group needs a warning or an error of its own."""
        settings, steps, sums = self._problem.settings, self._steps, self._sums
        totals = {name: column[number] for name, column in self._totals.items()}
        family, tally = settings.family, _tally(totals, sums.notes)
        (problem, to_terms), rows = self._own_problem(number), tally.observations
        deviance = 2 * totals["loss"] - float(steps.gains[number])
        is_perfect = deviance <= 1e-12 * totals["loss"] + 1e-20 * tally.used
        if is_perfect or problem is None or tally.used <= max(len(to_terms), tally.dropped):
            return "unusual"
        fitted = Fitted(totals, deviance, rows, rows - len(to_terms), _ONE, _ONE)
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
            return "moving"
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
        if not problem.recipe.model.clusters:
            return Ended(record, working)
        influence = to_terms @ steps.inverses[number]
        pull = influence @ (settings.ridge * terms[1:] @ to_terms[1:])
        return Ended(record, working, influence @ self._scan.whitening, pull)

    def _own_problem(self, number: int) -> tuple[Problem | None, Floats]:
        """With the group's own levels, and the map from working coefficients to its terms.

        The problem is None unless the group's terms are those of the pooled terms that it has.
        """
        if (key := self._patterns[number].tobytes()) not in self._problems:
            pooled, totals, problem = self._problem.recipe, self._sums.totals, None
            kept = np.flatnonzero(self._steps.present[number][self._order])
            seen = {text: totals["levels", text][number] > 0 for text in pooled.levels}
            levels = {text: Levels(compress(pooled.levels[text], seen[text])) for text in seen}
            recipe = replace(pooled, levels=levels)
            # Other contrasts and a response's labels change their meaning with the levels.
            is_plain = all(
                is_seen.all() or _has_indicators(pooled, text) for text, is_seen in seen.items()
            )
            with suppress(DsubError):
                if is_plain and recipe.names == [pooled.names[k] for k in kept]:
                    problem = replace(self._problem, recipe=recipe)
            self._problems[key] = problem, self._to_terms[kept]
        return self._problems[key]


def _tally(totals: Mapping[Any, float], notes: frozenset[str]) -> Tally:
    read, used, lost, missing, repeated = (
        int(totals.get(name, 0)) for name in ("read", "used", "filtered", "missing", "repeated")
    )
    gaps = Counter({name[1]: int(n) for name, n in totals.items() if name[0] == "missing" and n})
    return Tally(read, lost, missing, read - lost - missing - used, gaps, notes, repeated=repeated)


def _has_indicators(recipe: Recipe, text: str) -> bool:
    if (factor := recipe.model.factors.get(text)) is None:
        return False
    coding = factor.coding
    return coding is None or (coding.contrasts == "treatment" and not coding.levels)


def score_pass(scan: GroupScan) -> ScorePass:
    """It adds up the scores by group and cluster."""
    from dsub.core.scores import ScorePass  # which is slow to load

    terms, rows = len(scan.basis.free), scan.request.most_rows
    model, lags = scan.problem.recipe.model, scan.problem.settings.lags
    return ScorePass(model, scan.scores, terms, terms, most_rows=rows, lags=lags)


def with_clusters(
    scan: GroupScan, ended: Mapping[int, Ended], passes: int, most_passes: int
) -> Chain[dict[int, Fit]]:
    """The fits after one more pass, for the scores at their answers."""
    from dsub.core.scores import all_scores

    coefficients = np.zeros_like(scan.coefficients)
    coefficients[list(ended)] = [each.working for each in ended.values()]
    scan = replace(scan, coefficients=coefficients, wanted=scan.groups.marked(list(ended)))
    return all_scores(score_pass(scan), partial(_after_scores, ended), passes, most_passes)


def _after_scores(
    ended: Mapping[int, Ended], meats: Mapping[int, Meat], sums: ScoreSums, passes: int
) -> dict[int, Fit]:
    return clustered(ended, meats, are_stale=False)


def clustered(
    ended: Mapping[int, Ended], meats: Mapping[int, Meat], are_stale: bool
) -> dict[int, Fit]:
    """A group is left out if it has one cluster, or is far from its answer in these errors.

    Scores `are_stale` if they came with the last scan, and not from a pass of their own.
    """
    fits = {}
    for number, (record, _, influence, pull) in ended.items():
        assert influence is not None
        meat, record = meats[number], replace(record, passes=record.passes + (not are_stale))
        distance = distance_in_errors(influence @ meat.gradient + pull, record, influence, meat)
        allowed = _STALE_SCORES * min(meat.clusters.values()) ** 0.5 if are_stale else np.inf
        if distance <= min(allowed, tuning.LONGEST_LAST_STEP):
            with suppress(DsubError):
                fits[number] = Fit(with_sandwich(record, influence, meat))
    return fits
