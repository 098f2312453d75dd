"""Standard errors of every kind: a bread and a meat go in, and the terms' covariance comes out.

The *influence* takes a gradient to the change in the terms: it is the inverse of the Hessian. The
*meat* is the variance of the gradient. It comes as a Gram matrix from a scan, or as roots from the
pass in `scores.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats, Ints
from dsub.core.sums import ROUNDING
from dsub.errors import DsubError, listing
from dsub.families.base import RowTerms
from dsub.families.kinds import Censored
from dsub.formula import doubts
from dsub.formula.rows import Rows
from dsub.linalg.design import Observations
from dsub.linalg.matrix import Matrix, is_indefinite
from dsub.linalg.roots import sandwich
from dsub.results.record import Record, is_negative

#: A variance has lost its digits if rounding may be this share of it.
LOST_DIGITS = 0.005
# Clustered errors from fewer clusters than this are known to be too small, and get a warning.
FEW_CLUSTERS = 30


def from_grams(
    grams: Mapping[str, Floats],
    precision: Floats,
    to_terms: Callable[[Floats], Floats],
    dispersion: float,
    is_penalised: bool,
    rounding: Floats | None = None,
) -> tuple[Floats, bool]:
    """The terms' covariance, and whether it has lost its digits. It is then an upper bound.

    `precision` is the inverse of the information plus any ridge, in working coordinates. Where one
    level's scores are far smaller than another's, its robust variance is the small difference of
    large sums. `rounding` bounds the error that those sums came with, as in `Sums.rounding`.
    """
    influence = to_terms(precision)
    if "scores" in grams:
        covariance = influence @ grams["scores"] @ influence.T
    elif is_penalised:  # a penalty adds to the Hessian, but not to the gradient's variance
        meat = grams["information" if "information" in grams else "hessian"]
        covariance = dispersion * influence @ meat @ influence.T
    else:
        covariance = dispersion * to_terms(influence.T)
    covariance = (covariance + covariance.T) / 2
    if "scores" in grams:
        errors = ROUNDING[np.float64] * influence**2 @ np.abs(np.diag(grams["scores"]))
        if rounding is not None:
            errors += np.einsum("ij,ij->i", influence @ rounding, influence)
        if (errors > LOST_DIGITS * np.abs(np.diag(covariance))).any():
            return covariance + np.diag(errors), True
    return covariance, False


class RowScores(NamedTuple):
    """What a structure makes of some rows. With K predictors, (rows,) stands for (K, rows)."""

    rows: Rows
    matrix: Matrix
    #: (rows,) the loss's slope, with the row's weights in it.
    slopes: Floats
    #: (rows,) what the row is multiplied by in a robust sandwich: see `score_factors`.
    factors: Floats
    #: The weights of the Hessian, if it is wanted too.
    curvatures: Floats | None = None
    #: For each absorbed factor, (rows,) the level's place among those of all factors.
    places: Sequence[Ints] = ()
    #: (rows,) the group, if each group is to have a meat of its own.
    groups: Ints | None = None

    @classmethod
    def written_out(cls, rows: Rows, scores: Matrix, repeats: Floats | None) -> RowScores:
        """For scores that are no multiple of the row's terms."""
        ones = np.ones(len(rows))
        return cls(rows, scores, ones, ones if repeats is None else repeats**-0.5)


def score_factors(terms: RowTerms, observed: Observations) -> Floats:
    """What each row is multiplied by, so that the rows' Gram matrix is that of the "scores"."""
    if terms.slope.ndim == 1:  # a quantile's scores are not its squared slopes
        return np.sqrt(terms.grams["scores"])
    return terms.slope if observed.repeats is None else terms.slope / np.sqrt(observed.repeats)


def without_leverage(factors: Floats, leverages: Floats, power: float) -> Floats:
    """HC2's and HC3's factors. A row with a leverage of 1 has no residual, and adds nothing."""
    left = 1 - leverages
    return np.where(left > 1e-10, factors / np.maximum(left, 1e-10) ** power, 0.0)


def bartlett_rows(totals: Floats, lags: int) -> Floats:
    """Rows whose Gram matrix is Driscoll and Kraay's meat, from (periods, terms) scores in order.

    Two periods that are j apart share lags + 1 − j windows of lags + 1, which is Bartlett's weight.
    """
    running, ends = np.cumsum(np.pad(totals, ((1, 0), (0, 0))), 0), np.arange(len(totals) + lags)
    windows = running[np.minimum(ends + 1, len(totals))] - running[np.maximum(ends - lags, 0)]
    return np.asarray(windows / np.sqrt(lags + 1))


def usual_lags(periods: int) -> int:
    """fixest's default."""
    return int(periods**0.25)


@dataclass(frozen=True)
class Meat:
    #: The root of the scores' sums for each combination of ways of clustering, or under () of the
    #: rows' own scores.
    roots: Mapping[tuple[int, ...], Floats]
    #: The total of the scores.
    gradient: Floats
    #: The number of clusters in each way.
    clusters: Mapping[int, int] = field(default_factory=dict)

    def plus(self, ways: tuple[int, ...], count: int, total: Floats, root: Floats) -> Meat:
        """With `count` more cells of one combination of ways, which have this total and root."""
        roots = {**self.roots, ways: np.vstack([self.roots.get(ways, root[:0]), root])}
        counted = {ways[0]: self.clusters.get(ways[0], 0) + count} if len(ways) == 1 else {}
        return Meat(roots, self.gradient + total * (ways == (0,)), {**self.clusters, **counted})

    def of_terms(self, span: slice) -> Meat:
        """One equation's part, where the scores of several stand side by side."""
        roots = {ways: root[:, span] for ways, root in self.roots.items()}
        return Meat(roots, self.gradient[span], self.clusters)

    def mapped(self, change: Floats) -> Meat:
        """That of the scores times `change`."""
        roots = {ways: root @ change for ways, root in self.roots.items()}
        return Meat(roots, self.gradient @ change, self.clusters)

    def variance(self, influence: Floats) -> Floats:
        """The sandwich, with no factor for a small sample."""
        signs = {ways: (-1) ** (len(ways) + 1) if ways else 1 for ways in self.roots}
        return np.asarray(sum(signs[k] * sandwich(influence, x) for k, x in self.roots.items()))

    def largest_variances(self, influence: Floats) -> Floats:
        """(terms,) each one's largest variance in any one way. Unlike their total, it is ≥ 0."""
        squares = [np.sum((influence @ root.T) ** 2, axis=1) for root in self.roots.values()]
        return np.asarray(np.max(squares, axis=0))


def with_sandwich(
    record: Record,
    influence: Floats,
    meat: Meat,
    labels: Sequence[pa.Array] = (),
    factor: float | None = None,
) -> Record:
    """The record with robust or clustered errors. `labels` are the names of each way's clusters.

    `factor` is for a small sample. By default it is that of statsmodels and Stata: 1, for HC1
    rows / (rows − terms), or with clusters (rows − 1) / (rows − terms). With G clusters or periods
    it is multiplied by G / (G − 1), where G is that of the way with the fewest, as in fixest.
    A survival model's clusters have no factor, as in R's survival.
    """
    total = meat.variance(influence)
    if not meat.clusters:
        usual = record.tally.observations / max(record.df_resid, 1) if record.cov == "hc1" else 1.0
        cov = "robust" if record.cov == "model" else record.cov
        return replace(record, cov=cov, covariance=(factor or usual) * total)

    names = [way.text for way in record.recipe.model.clusters]
    fewest, name = min((count, names[way]) for way, count in meat.clusters.items())
    by_time = record.cov == "driscoll-kraay"
    unit, fix = ("period", "Give another time=") if by_time else ("cluster", "Cluster by another")
    if fewest < 2:
        raise DsubError(f'"{name}" makes one {unit}, which gives no variance. {fix}.')
    if by_time and record.lags is None:
        record = replace(record, lags=usual_lags(fewest))
    if (record.lags or 0) >= fewest:
        raise DsubError(f'"{name}" has {fewest} periods, so lags= must be below that. Lower it.')
    factor = 1 - 1 / fewest if isinstance(record.family, Censored) else factor
    factor = factor or (record.tally.observations - 1) / max(record.df_resid, 1)
    warnings = [*record.warnings]
    if fewest < FEW_CLUSTERS:
        warnings.append(
            f'"{name}" makes only {fewest} {unit}s, so the standard errors may be too small.'
        )
    record = replace(
        record,
        cov=record.cov if by_time else "cluster",
        covariance=fewest / (fewest - 1) * factor * total,
        clusters={names[way]: count for way, count in sorted(meat.clusters.items())},
    )
    if len(names) > 1:
        record = _without_negative_variances(record, warnings)
    warnings += [text for pair in zip(names, labels, strict=False) for text in doubts.alike(*pair)]
    return replace(record, warnings=tuple(dict.fromkeys(warnings)))


def distance_in_errors(step: Floats, record: Record, influence: Floats, meat: Meat) -> float:
    """How far a step moves the terms, in the sandwich's errors. `record` has its earlier errors.

    An error of 0, as of a level whose responses are all alike, is met only up to rounding.
    """
    rounding = 1e-6 * record.standard_errors + 1e-13 * np.abs(record.coefficients) + 1e-300
    errors = np.sqrt(meat.largest_variances(influence)) + rounding
    return float(np.nanmax(np.abs(step) / errors, initial=0.0))


def _without_negative_variances(record: Record, warnings: list[str]) -> Record:
    """With the covariance's negative eigenvalues set to 0. It adds to the `warnings` if any was."""
    covariance, block = record.covariance, np.ix_(record.estimable, record.estimable)
    if not is_indefinite(covariance[block]):
        return record
    sizes, directions = np.linalg.eigh(covariance[block])
    added = np.zeros_like(covariance)
    added[block] = directions * np.maximum(-sizes, 0) @ directions.T
    negative = is_negative(np.diag(covariance + added), np.diag(added))
    terms = listing(f'"{record.names[term]}"' for term in np.flatnonzero(negative).tolist())
    warnings.append(
        f"clustering in several ways gave {terms or 'some combination of the terms'} a negative "
        "variance, which leaves no standard error and no test. Too few clusters, or a factor that "
        "is also a cluster, do that. Cluster in fewer ways."
    )
    return replace(record, covariance=covariance + added, negative_covariance=added)
