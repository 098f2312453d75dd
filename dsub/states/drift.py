"""How far new rows have drifted from an earlier fit: their gradient there, in standard errors.

If the new rows are like the old, their gradient g at the earlier estimate has mean 0. Its variance
is the rows' own, S, and what the earlier estimate's covariance V passes on through the new rows'
Hessian H:

    Var(g) = S + HVH

The pass shares the refit's read of the new files. The state's sums would not serve: they leave
outlying rows out, and hold no squared scores.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dsub.arrays import Floats
from dsub.data.table import Batch, Request, Schema
from dsub.engine.passes import Pass
from dsub.engine.steps import Step
from dsub.families.kinds import VarianceModel
from dsub.families.terms import terms_of
from dsub.formula.applying import applied
from dsub.formula.recipe import Recipe
from dsub.formula.rows import usable
from dsub.linalg.matrix import Matrix
from dsub.results.predict.predictor import Predictor
from dsub.results.record import Drift, Record
from dsub.states.files import Stamp

# A centred term whose variance is a smaller share of the term's own is constant in the new rows.
_ROUNDING = 1e-11


class _Sums(NamedTuple):
    #: By the file's number: its rows, and then its gradient.
    files: Mapping[int, Floats]
    #: "hessian", the squared "scores", and the "information" that the family expects.
    grams: Mapping[str, Floats]


@dataclass(frozen=True)
class _Gradients(Pass[_Sums]):
    last: Record
    recipe: Recipe
    files: frozenset[int]

    @property
    def request(self) -> Request:
        return replace(self.recipe.model.request(), files=self.files)

    def start(self) -> _Sums:
        return _Sums({}, {})

    @np.errstate(all="ignore")
    def add(self, summary: _Sums, batch: Batch) -> _Sums:
        """Rows for which the earlier fit has no prediction, as in a new level, are left out."""
        if batch.file not in self.files:  # another pass asked for it
            return summary
        rows, family = usable(batch, self.recipe.model)[0], self.last.family
        if (linear := Predictor(self.last, "missing").linear(self.recipe, rows)) is None:
            return summary
        observed, width = linear.observed, len(linear.observed.design.dense)
        derivatives = family.derivatives(observed.response, linear.eta)
        terms, expected = (
            terms_of(family, observed, linear.eta, derivatives, robust).only(~linear.unfounded)
            for robust in (True, False)
        )
        matrix = Matrix.of(observed.design, np.zeros(width), np.eye(width))
        grams = {name: matrix.gram(x) for name, x in (expected.grams | terms.grams).items()}
        totals = np.r_[len(linear.rows), matrix.total(terms.slope)]
        return self.merge(summary, _Sums({batch.file: totals}, grams))

    def merge(self, first: _Sums, second: _Sums) -> _Sums:
        return _Sums(_added(first.files, second.files), _added(first.grams, second.grams))


def _added(first: Mapping[Any, Floats], second: Mapping[Any, Floats]) -> dict[Any, Floats]:
    return {**first, **{key: first.get(key, 0.0) + more for key, more in second.items()}}


def drift(last: Record, schema: Schema, new: Sequence[int], stamps: Sequence[Stamp]) -> Step[Drift]:
    """Of the `new` files from the `last` fit."""
    roles = last.recipe.model.specification.roles
    where = {"where": roles["where"]} if "where" in roles else {}
    recipe = applied(last.recipe, schema, where, with_response=True)
    return Step(_Gradients(last, recipe, frozenset(new)), partial(_judged, last, stamps))


@np.errstate(all="ignore")
def _judged(last: Record, stamps: Sequence[Stamp], sums: _Sums) -> Drift:
    if not sums.files:
        return Drift({}, {})
    by_file, places = np.array(list(sums.files.values())), last.places
    rows, gradients = by_file[:, 0], by_file[:, 1:]
    names, growth = [last.names[place] for place in places], rows.sum() / last.tally.used
    ways = _ways(names, sums.grams["hessian"])
    totals, variances = ways @ gradients.sum(axis=0), _variances(last, sums.grams, ways, growth)
    # At a penalised fit the old rows' gradient balances the penalty's, and is not 0.
    pull = growth * np.tile(last.lasso + last.ridge * np.abs(last.coefficients[places]), 2)
    # The loss falls against its gradient, so a score's sign is the way that the rows pull its term.
    scores = _scores(np.clip(totals, -pull, pull) - totals, variances)
    scores[np.tile(~last.estimable[places], 2)] = 0
    worst = int(np.abs(scores).argmax())
    each = -gradients @ ways[worst] / np.sqrt(variances[worst] * rows / rows.sum())
    files = {stamps[file].name: float(z) for file, z in zip(sums.files, each, strict=True)}
    return Drift(_by_term(names, scores), files)


def _ways(names: Sequence[str], hessian: Floats) -> Floats:
    """(2 × terms, terms) each term as it is, and then centred.

    The gradient of a term that lies far from 0 is mostly the intercept's, and would hide its slope.
    """
    centred = np.eye(len(names))
    if "Intercept" in names and hessian[first := names.index("Intercept"), first] > 0:
        centred[:, first] = -hessian[first] / hessian[first, first]
        centred[first, first] = 1
    return np.vstack([np.eye(len(names)), centred])


@np.errstate(all="ignore")
def _scores(totals: Floats, variances: Floats) -> Floats:
    plain = np.tile(np.split(variances, 2)[0], 2)
    scores = np.where(variances > _ROUNDING * plain, totals / np.sqrt(variances), 0.0)
    # A sum that overflowed comes from a value far beyond any that the fit has seen.
    return np.where(np.isfinite(totals + variances), scores, np.inf)


def _by_term(names: Sequence[str], scores: Floats) -> dict[str, float]:
    """The larger of each term's two."""
    pairs = zip(names, scores.reshape(2, -1).T.tolist(), strict=True)
    return {name: max(pair, key=abs) for name, pair in pairs}


def _variances(last: Record, grams: Mapping[str, Floats], ways: Floats, growth: float) -> Floats:
    """Of the gradient in each of these ways. `growth` is the ratio of new rows to old."""

    def along(square: Floats) -> Floats:
        return np.asarray(np.sum(ways @ square * ways, axis=1))

    # The family's variance is too small for overdispersed rows, and the rows' own for rare events.
    own = expected = along(grams["scores"])
    if isinstance(last.family, VarianceModel):
        expected = last.dispersion * along(grams.get("information", grams["hessian"]))
        # A small level cannot show its overdispersion, so it takes that of the intercept.
        own = np.maximum(own, expected * np.fmax(own[0] / expected[0], 1))
    if last.absorbed or last.random or last.lasso:  # V leaves the effects out, and a lasso has none
        return np.asarray(own * (1 + growth))
    covariance = np.nan_to_num(last.covariance[np.ix_(last.places, last.places)])
    passed = along(grams["hessian"] @ covariance @ grams["hessian"])
    return np.asarray(own + passed * (1 if last.robust else np.nan_to_num(own / expected)))


def drift_between(last: Record, new: Record) -> Drift:
    """Where all rows are new: the same to first order, from the two fits alone.

    The rows' gradient at the last fit is H times the fits' difference, whose covariance is the sum
    of theirs. The new covariance's inverse stands for H.
    """
    known = [{r.names[k]: k for k in np.flatnonzero(r.estimable)} for r in (last, new)]
    names = [name for name in known[1] if name in known[0]]
    before, after = ([places[name] for name in names] for places in known)
    old, now = (
        (record.covariance + record.subsampling_covariance)[np.ix_(places, places)]
        for record, places in ((last, before), (new, after))
    )
    scales = np.outer(*[np.sqrt(np.diag(now))] * 2)
    if last.lasso or new.lasso or not (names and np.isfinite(old + now).all() and scales.all()):
        return Drift({}, {}, "without a state it takes both fits' standard errors, which they lack")
    hessian = np.linalg.pinv(now / scales, hermitian=True) / scales
    ways = _ways(names, hessian) @ hessian
    totals = ways @ (new.coefficients[after] - last.coefficients[before])
    scores = _by_term(names, _scores(totals, np.sum(ways @ (old + now) * ways, axis=1)))
    # A level that has lost all its events has no estimate. Its score is about the root of the
    # events that were due, and the inverse of its last variance is about those that it had.
    for k in np.flatnonzero(~new.estimable & (new.coefficients != 0)):
        if (place := known[0].get(new.names[k])) is not None:
            variance = last.covariance[place, place] * (1 + last.tally.used / new.tally.used)
            scores[new.names[k]] = float(np.sign(new.coefficients[k]) / np.sqrt(variance))
    return Drift(scores, {})
