"""A label's prediction from the formula's terms and the other columns, fitted to labelled rows.

It has two stages. A ridge model of all the features gives one number a row, the *helper*. It is
fitted five times, each without a fold of the rows, so that no row's helper knows its own label.
The label is then fitted on the terms, the helper and any proxies, with the sampling weights. So
each helper gets the weight that it earns, and a useless one does no harm.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from dsub.arrays import Floats, Ints
from dsub.assisted.features import Columns, Feature, features_of, numbers_in, times
from dsub.assisted.precision import trials_of
from dsub.core.minimise import Objective, minimise
from dsub.core.null_model import null_fit
from dsub.core.penalty import Penalty
from dsub.core.plain_fit import plain_fit
from dsub.core.sample import Sample
from dsub.families.base import Derivatives, Family
from dsub.families.binomial import Binary
from dsub.families.gaussian import LeastSquares
from dsub.families.glm import Glm, as_glm
from dsub.linalg.design import Design
from dsub.linalg.matrix import Matrix, inverse

FOLDS = 5
# A helper is fitted to at most so many rows, and with at most so many features.
_MOST_ROWS, _MOST_FEATURES = 20_000, 600
# Up to so many listed columns also enter the second stage as they are.
_MOST_PROXIES = 4
_RIDGE_STEPS = 8


@dataclass(frozen=True)
class Proxy:
    """A column as it stands, on the scale of the link and near the labelled rows' range."""

    name: str
    low: float
    high: float
    middle: float
    #: "log", "logit" or "".
    scale: str

    @classmethod
    def of(cls, name: str, columns: Columns, family: Family) -> Proxy | None:
        x = numbers_in(columns[name])
        if np.isnan(x).mean() > 0.5 or not np.nanmin(x) < np.nanmax(x):
            return None
        low, high = float(np.nanmin(x)), float(np.nanmax(x))
        scale = "log" * (family.link.name == "log" and low >= 0)
        scale += "logit" * (isinstance(family, Binary) and low >= 0 and high <= 1)
        margin = (high - low) / 2 * (not scale)
        return cls(name, low - margin, high + margin, float(np.nanmedian(x)), scale)

    def values(self, columns: Columns) -> Floats:
        x = np.clip(
            np.nan_to_num(numbers_in(columns[self.name]), nan=self.middle), self.low, self.high
        )
        if self.scale == "logit":
            return np.asarray(np.log((x + 0.005) / (1.005 - x)))
        return np.log(x + (self.middle or self.high) / 20) if self.scale else x


@dataclass(frozen=True)
class Helper:
    features: Sequence[Feature]
    proxies: Sequence[Proxy]
    #: (terms + features, folds) each fold's helper, and the range that it is held to.
    ridge: Floats
    ends: Floats
    #: (terms + proxies + 1,) the second stage's coefficients, with the helper's last.
    coefficients: Floats

    def eta(
        self, design: Design, offset: Floats, columns: Columns, folds: Ints | None = None
    ) -> Floats:
        """(folds, rows) the linear predictors; or given each row's fold, (1, rows) that fold's."""
        helpers, width = _helpers(self.features, self.ridge, design, columns), design.width
        if folds is not None:
            helpers = helpers[folds, np.arange(design.size)][None]
        rest = design.times(self.coefficients[:width]) + offset
        for proxy, coefficient in zip(self.proxies, self.coefficients[width:], strict=False):
            rest += coefficient * proxy.values(columns)
        return np.asarray(rest + self.coefficients[-1] * np.clip(helpers, *self.ends))

    def mean(self, family: Family, *arguments: Any) -> Floats:
        """(rows,) the prediction, from the arguments of `eta`, averaged over the folds."""
        return np.asarray(family.mean(self.eta(*arguments)).mean(axis=0))


def _helpers(
    features: Sequence[Feature], ridge: Floats, design: Design, columns: Columns
) -> Floats:
    """(folds, rows)."""
    of_terms = design.times(ridge[: design.width].T.ravel())
    return np.asarray(of_terms + times(features, columns, ridge[design.width :]))


def folds_of(rows: int) -> Ints:
    return np.random.default_rng(0).permutation(rows) % FOLDS


@dataclass(frozen=True)
class Training:
    """A helper, and what it makes of the rows that it was fitted to."""

    helper: Helper
    #: The labelled rows as the second stage took them; see `_finite`.
    sample: Sample
    #: (rows,) each: the linear predictor and the prediction that do not know the row's label, and
    #: its leverage.
    eta: Floats
    predictions: Floats
    leverages: Floats
    #: (rows,) the mean of all the folds' predictions, which is what a pass over the table gives it.
    pooled: Floats

    def misses(self, y: Floats, eta: Floats) -> Floats:
        """(rows,) what the predictions miss of the slopes that the responses `y` have at `eta`."""
        derivatives = self.sample.family.derivatives
        return derivatives(y, eta).slope - derivatives(self.predictions, eta).slope


def least_squares_of(sample: Sample, response: Floats) -> Sample:
    """The same rows with another response, for a helper that predicts that."""
    rows = replace(sample.observations, response=response, offset=np.zeros(len(response)))
    return Sample(rows, LeastSquares(), sample.sampling_weights)


def trained(sample: Sample, columns: Columns, listed: Sequence[str]) -> Training:
    """The `columns` may help. Those that the user has `listed` are proxies too, if they are few."""
    rows, family = sample.observations, sample.family
    # The predictions should be as good as they can be, whatever the fit's penalty.
    free = replace(sample, penalty=Penalty())
    terms, folds = rows.design.full_matrix(), folds_of(len(rows.response))
    room = min(_MOST_PROXIES, (len(terms) - terms.shape[1]) // 20)
    candidates = (Proxy.of(name, columns, family) for name in listed if len(listed) <= room)
    proxies = [proxy for proxy in candidates if proxy is not None]
    known = np.column_stack([terms, *(proxy.values(columns) for proxy in proxies)])

    features, ridge = _ridge_helpers(free, known, features_of(columns), columns, folds)
    # The helper leaves the proxies to the second stage, and needs none of their values.
    ridge = np.delete(ridge, np.s_[terms.shape[1] : known.shape[1]], axis=0)
    held_out = _helpers(features, ridge, rows.design, columns)[folds, np.arange(len(folds))]
    ends = np.array([held_out.min(), held_out.max()])
    second, coefficients, leverages = _finite(_with_columns(free, np.c_[known, held_out]))
    # A helper that points the wrong way has only learnt the other folds' noise.
    if not (np.ptp(held_out) and coefficients[-1] > 0):
        second, coefficients, leverages = _finite(_with_columns(free, known))
        features, ridge = [], np.zeros((terms.shape[1], FOLDS))
        coefficients = np.r_[coefficients, 0]
    helper = Helper(features, proxies, ridge, ends, coefficients)
    shrunk = replace(sample, observations=replace(second.observations, design=rows.design))
    eta = helper.eta(rows.design, rows.offset, columns, folds)[0]
    pooled = helper.mean(family, rows.design, rows.offset, columns)
    return Training(helper, shrunk, eta, family.mean(eta), leverages, pooled)


def _with_columns(sample: Sample, matrix: Floats) -> Sample:
    old = sample.observations.design
    design = Design(
        old.size, list(np.ascontiguousarray(matrix.T)), old.slots[:0], [], 0, old.intercept
    )
    return replace(sample, observations=replace(sample.observations, design=design))


def _finite(sample: Sample) -> tuple[Sample, Floats, Floats]:
    """The sample with responses that no term separates, its coefficients, and its leverages.

    A few labels are often separated. As in Firth, "Bias reduction of maximum likelihood estimates",
    each row gains half its leverage as events. They come with as much weight as would give them
    at the overall rate, since they may outnumber a sample's own events.
    """
    rows, family, adjusted = sample.observations, sample.family, sample
    y, (basis, matrix) = rows.response, sample.basis()
    leverages = np.full(len(y), min(basis.rank / len(y), 1.0))
    is_separable = family.at_limit(y).any()
    usual = family.mean(null_fit(sample)[0] + rows.offset) if is_separable else y
    events = usual / y[y > 0].min(initial=1.0)  # that a row expects
    events = np.minimum(usual, 1 - usual) if isinstance(family, Binary) else events
    for _ in range(3 if is_separable else 1):
        if is_separable:
            added = leverages / (2 * np.maximum(events, 1e-12) * trials_of(rows))
            response = (y + added * usual) / (1 + added)
            shrunk = replace(rows, response=response, weights=rows.weights * (1 + added))
            adjusted = replace(sample, observations=shrunk)
        fit = plain_fit(adjusted)
        eta = adjusted.eta(fit.coefficients)
        information = adjusted.weights * as_glm(fit.sample.family).fisher(eta)
        bread = inverse(matrix.gram(information), basis.free)
        if bread is not None:
            leverages = np.clip(information * matrix.quadratic(bread), 1e-12, 1.0)
    return adjusted, fit.coefficients, leverages


def _ridge_helpers(
    sample: Sample, known: Floats, features: list[Feature], columns: Columns, folds: Ints
) -> tuple[list[Feature], Floats]:
    """The features used, and (known + features, folds) what they add to the `known` columns."""
    some = np.flatnonzero(np.arange(len(folds)) % -(-len(folds) // _MOST_ROWS) == 0)
    base = replace(_with_columns(sample, known).take(some), sampling_weights=np.ones(len(some)))
    base, coefficients, _ = _finite(base)
    family, eta, y = as_glm(base.family), base.eta(coefficients), sample.observations.response[some]
    roots = np.sqrt(family.fisher(eta))
    residuals = -family.derivatives(y, eta).slope / roots
    blocks = [feature.values(columns[feature.name])[:, some].T for feature in features]
    # The columns that go with the residuals come first.
    merits = [np.max(np.abs(_correlations(block * roots[:, None], residuals))) for block in blocks]
    order = np.argsort(merits)[::-1]
    order = order[np.cumsum([features[k].width for k in order]) <= _MOST_FEATURES]
    ridge = np.zeros((known.shape[1] + sum(features[k].width for k in order), FOLDS))
    if not len(order) or not residuals.any():
        return [features[k] for k in order], ridge
    known, matrix = known[some], np.hstack([blocks[k] for k in order])
    centre = known.mean(axis=0) * (np.ptp(known, axis=0) > 0) * base.observations.design.intercept
    scales = np.abs(known - centre).max(axis=0) + 1e-300
    weighted = (known - centre) / scales * roots[:, None]
    axes, sizes, turn = np.linalg.svd(weighted, full_matrices=False)
    rank = sizes > 1e-9 * sizes[0]
    # From the known columns to orthonormal ones, and the features without their part in those.
    to_axes = (turn[rank].T / sizes[rank]) / scales[:, None]
    to_axes[0] -= centre @ to_axes
    parts = to_axes @ (axes[:, rank].T @ (matrix * roots[:, None]))
    both = np.c_[known @ to_axes * np.sqrt(np.sum(roots**2)), matrix - known @ parts]
    groups = np.repeat(np.arange(-1, len(order)), [rank.sum(), *(features[k].width for k in order)])
    for fold in range(FOLDS):
        rest = folds[some] != fold
        slopes = _ridge(family, Matrix(both[rest], None), y[rest], eta[rest], groups)[rank.sum() :]
        ridge[:, fold] = np.r_[-parts @ slopes, slopes]
    return [features[k] for k in order], ridge


def _correlations(block: Floats, residuals: Floats) -> Floats:
    centred = block - block.mean(axis=0)
    return np.asarray(residuals @ centred / (np.linalg.norm(centred, axis=0) + 1e-300))


@dataclass(frozen=True, kw_only=True)
class _FisherScoring(Objective):
    """A step takes the inverse of the expected Hessian, which the penalties need anyway."""

    bread: Floats

    def hessian(self, derivatives: Derivatives) -> Floats:
        return self.quadratic  # which no step asks for

    def newton_step(
        self, position: Floats, derivatives: Derivatives, directions: Any, hessian: Floats
    ) -> tuple[Floats, float]:
        step = -self.bread @ (gradient := self.gradient(position, derivatives))
        return step, float(-gradient @ step)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def _ridge(family: Glm, matrix: Matrix, y: Floats, eta: Floats, groups: Ints) -> Floats:
    """What a ridge GLM adds to `eta`. Each group of features has a penalty, which is least for −1.

    After each step the penalties follow MacKay, "Bayesian interpolation": a group's variance is its
    sum of squares over its effective number of terms. They are drawn towards their common value.
    """
    coefficients, is_known, ones = np.zeros(matrix.width), groups < 0, np.ones(len(y))
    is_binary, axes = isinstance(family, Binary), np.eye(matrix.width)
    dispersion = 1.0 if is_binary else float(np.mean(family.pearson(y, eta))) or 1.0
    penalties = np.where(is_known, 0.3, 10.0) * family.fisher(eta).mean()
    for _ in range(_RIDGE_STEPS):
        information, ridge = family.fisher(eta), np.diag(penalties)
        if not np.isfinite(hessian := matrix.gram(information) + ridge).all():
            break
        bread, pull = scipy.linalg.inv(hessian, check_finite=False), penalties * coefficients
        objective = _FisherScoring(matrix, family, y, eta, ones, pull, ridge, bread=bread)
        step = minimise(objective, axes, dispersion, steps=1)[0]
        coefficients, eta = coefficients + step, eta + matrix.times(step)
        effective = 1 - penalties * np.diag(bread)
        if not is_binary:
            degrees = max(len(y) - effective.sum(), 1.0)
            dispersion = max(family.pearson(y, eta).sum() / degrees, 1e-6 * dispersion)
        counts, squares = (
            np.bincount(groups[~is_known], x[~is_known]) for x in (effective, coefficients**2)
        )
        common = (squares.sum() + 1e-300) / (counts.sum() + 1e-300)
        variances = (squares + 0.5 * common) / (counts + 0.5)
        limits = information.mean() * np.array([1e-3, 1e6])
        penalties[~is_known] = np.clip(dispersion / variances[groups[~is_known]], *limits)
    return coefficients
