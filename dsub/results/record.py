"""All that a fit knows, as plain values.

A method makes a record. Summaries, plots, tests, predictions and storage each take one, and `Fit`
is the public face over them all.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dsub.arrays import Bools, Floats, Ints
from dsub.errors import DsubError
from dsub.families.base import Family
from dsub.families.binomial import Binary
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import Censored, extras
from dsub.formula.factors.levels import Level
from dsub.formula.recipe import Recipe
from dsub.formula.rows import UNINFORMATIVE, Tally
from dsub.results.effects import AbsorbedFactors, Effects
from dsub.results.random_effects import RandomEffects
from dsub.results.survival.baseline import Baseline
from dsub.sampling.reservoir import Subsample

#: The chance with which a fit's error bound holds.
CONFIDENCE = 0.999


class Goodness(NamedTuple):
    """NaN where a family or a method has no such number."""

    null_deviance: float = np.nan
    rsquared: float = np.nan
    rsquared_adj: float = np.nan


class CurveFreedom(NamedTuple):
    #: Its effective degrees of freedom, tr(F); those for its test, tr(2F − F²); and its λ.
    edf: float
    tested: float
    weights: list[float]


class Smoothness(NamedTuple):
    #: Of the whole model, and of each of `Recipe.curves`.
    edf: float
    curves: tuple[CurveFreedom, ...]


class PathPoint(NamedTuple):
    """One penalty of a cross-validation."""

    penalty: float
    #: Those that are not 0 in the fit of all rows.
    terms: int
    #: The mean over the held-out rows, and its standard error over the folds.
    deviance: float
    std_error: float
    chosen: bool
    #: Whether its fit lies so far from the scan's start that the deviance is only rough.
    rough: bool


class Drift(NamedTuple):
    """The new rows' gradient at the last fit, in standard errors. See `dsub.states.drift`."""

    terms: Mapping[str, float]
    #: That of the furthest term, in each new file by itself.
    files: Mapping[str, float]
    #: Why it could not be measured.
    fault: str = ""


class Reuse(NamedTuple):
    """What a state spared a fit."""

    rows: int = 0
    files: int = 0
    files_read: int = 0
    #: For a job's checks, and not saved: the account of the rows that the state held, whether or
    #: not they were read again, and the drift of the others if it was asked for.
    held: Tally | None = None
    drift: Drift | None = None


class InstrumentTest(NamedTuple):
    test: str
    #: The endogenous terms that it is about; none for all the instruments together.
    term: str
    statistic: float
    df: int
    p_value: float
    #: Finite for an F statistic, and infinite for a chi-squared one.
    df_denom: float


class Instruments(NamedTuple):
    """The part of a record that only two-stage least squares has."""

    #: By endogenous term.
    first_stage: Mapping[str, Record]
    tests: tuple[InstrumentTest, ...]


@dataclass(frozen=True)
class Record:
    """Arrays are in the order of `names`."""

    recipe: Recipe
    family: Family
    method: str
    #: "cluster", or a value of the option `cov`.
    cov: str
    ridge: float
    seed: int
    #: What predictions use: an aliased term holds 0, and a diverging one a value far out.
    coefficients: Floats
    estimable: Bools
    covariance: Floats
    subsampling_covariance: Floats
    #: (any, terms) changes to the coefficients that move no row of the table.
    undetermined: Floats
    rank: int
    deviance: float
    dispersion: float
    log_likelihood: float
    error_bound: float
    tally: Tally
    subsample_size: int
    effective_sample_size: float
    largest_weight: float
    passes: int
    converged: bool
    warnings: tuple[str, ...]
    absorbed: AbsorbedFactors | None = None
    #: Only where the fit was given a state.
    reuse: Reuse | None = None
    lasso: float = 0.0
    #: For a fit to labels: the rows of a simple random sample that is as precise, and the columns
    #: that assisted.
    worth: float | None = None
    assisted: tuple[str, ...] = ()
    goodness: Goodness = Goodness()  # noqa: RUF009
    #: Only where clustering in several ways gave a negative variance: what was added to
    #: `covariance` to set its negative eigenvalues to 0.
    negative_covariance: Floats | None = None
    #: For each way of clustering, the number of clusters. Older files lack it.
    clusters: Mapping[str, int] = field(default_factory=dict)
    #: Only for Driscoll–Kraay errors, whose clusters are the periods.
    lags: int | None = None
    instruments: Instruments | None = None
    #: Only with `sunab`: (terms,) each column's weighted sum, which gives the cohorts' shares.
    term_sums: Floats | None = None
    smoothness: Smoothness | None = None
    path: tuple[PathPoint, ...] = ()
    #: Only for Cox's model.
    baseline: Baseline | None = None
    random: RandomEffects | None = None

    @property
    def names(self) -> list[str]:
        return self.family.parameter_names(self.recipe.names)

    @property
    def places(self) -> Ints:
        """For each coefficient in the design's order, its place in `names`."""
        return self.recipe.parameter_places(self.family)

    @property
    def measured(self) -> int:
        """The rows whose response the fit has used. A fit to labels makes no pass."""
        return self.tally.observations if self.passes else self.subsample_size

    @property
    def freedom(self) -> float:
        """The degrees of freedom that the model takes, which smooths make a fraction."""
        return self.rank if self.smoothness is None else self.smoothness.edf

    @property
    def df_resid(self) -> float:
        return self.measured - self.freedom

    @property
    def df_errors(self) -> float:
        """What the standard errors rest on: the fewest clusters less 1, or else `df_resid`."""
        return min(self.clusters.values()) - 1 if self.clusters else self.df_resid

    @property
    def estimates(self) -> Floats:
        """Like the two kinds of error below, these are NaN for a term that is not estimable."""
        return np.where(self.estimable, self.coefficients, np.nan)

    @property
    def standard_errors(self) -> Floats:
        variances = np.diag(self.covariance) + np.diag(self.subsampling_covariance)
        return self._errors(self.unless_negative(variances, np.diag))

    def unless_negative(self, variances: Floats, of: Callable[[Floats], Floats]) -> Floats:
        """NaN for those that clustering made negative. `of` takes them from a covariance."""
        if self.negative_covariance is None:
            return variances
        return np.where(is_negative(variances, of(self.negative_covariance)), np.nan, variances)

    @property
    def subsampling_errors(self) -> Floats:
        return self._errors(np.diag(self.subsampling_covariance))

    def _errors(self, variances: Floats) -> Floats:
        return np.where(self.estimable, np.sqrt(np.abs(variances)), np.nan)

    @property
    def rows(self) -> dict[str, int]:
        reasons = {key: self.tally.uninformative[key] for key in UNINFORMATIVE if self.absorbed}
        reused = {} if self.reuse is None else {"reused": self.reuse.rows}
        return {**row_counts(self.tally), **reasons, "subsample": self.subsample_size, **reused}

    @property
    def robust(self) -> bool:
        return self.cov != "model"

    @property
    def aic(self) -> float:
        """As in statsmodels, the dispersion does not count as a parameter."""
        return 2 * (self.parameters - self.log_likelihood)

    @property
    def parameters(self) -> float:
        variances = self.random.parameters if self.random else 0
        return self.freedom + len(extras(self.family)) + variances

    @property
    def effects(self) -> Sequence[Effects]:
        """Absorbed or random, in the order of `Formula.effects`."""
        return own.effects if (own := self.absorbed or self.random) else ()

    @property
    def is_by_level(self) -> bool:
        """Whether it was made from sums by level of all the rows, and so has no subsample."""
        return bool(self.absorbed or self.instruments or self.random)

    def more_labels(self, share: Floats) -> int:
        """How many further labels like these cut the subsampling errors to such a share of them."""
        known, rows = self.subsample_size, self.tally.used
        needed = 1 / (1 / rows + float(np.nanmin(share)) ** 2 * (1 / known - 1 / rows))
        return max(int(np.ceil(needed - known - 1e-6)), 0)

    @property
    def bic(self) -> float:
        size = self.baseline.events if self.baseline else self.measured  # as in R
        return float(self.parameters * np.log(size) - 2 * self.log_likelihood)

    @property
    def explained(self) -> Goodness:
        """`goodness`, or with absorbed factors what follows from their R²."""
        if self.absorbed is None or np.isnan(share := self.absorbed.rsquared):
            return self.goodness
        adjusted = 1 - (1 - share) * (self.measured - 1) / max(self.df_resid, 1)
        return Goodness(self.deviance / (1 - share) if share < 1 else np.nan, share, adjusted)

    @property
    def pseudo_rsquared(self) -> float:
        """McFadden's. As in statsmodels, the null model has this fit's dispersion."""
        if not (self.dispersion > 0 and self.log_likelihood):
            return np.nan
        own, rows = self.log_likelihood, self.measured
        if isinstance(self.family, LeastSquares):  # its likelihood has the best variance
            ratio = self.deviance / (rows * self.dispersion)
            own += rows * (np.log(ratio) + 1 - ratio) / 2
        null = own - (self.explained.null_deviance - self.deviance) / (2 * self.dispersion)
        return float(1 - self.log_likelihood / null) if null else np.nan

    @property
    def event(self) -> Level | None:
        """What a binary response's event is; None for other families."""
        model = self.recipe.model
        if not isinstance(self.family, Binary | Censored) or model.formula.response is None:
            return None
        response = model.formula.response
        if labels := self.recipe.levels.get(response.text):
            return labels[-1]
        column = model.sources.get(response.column or "")
        return 1 if column and model.schema.kinds[column] == "number" else True


def row_counts(tally: Tally) -> dict[str, int]:
    return {name: getattr(tally, name) for name in ("read", "used", "dropped", "filtered")}


def held(record: Record, subsample: Subsample | None) -> Subsample:
    """The subsample of a fit, which has none if it was loaded from a file."""
    if record.is_by_level or record.baseline:
        raise DsubError(
            "a fit with absorbed factors, random effects or instruments uses all rows, and has no "
            "subsample. Nor has Cox's model."
        )
    if subsample is None:
        raise DsubError(
            "a saved fit does not hold its subsample. Fit again with the same seed.\n"
            "A fit among very many groups draws none."
        )
    return subsample


def is_negative(variances: Floats, added: Floats) -> Bools:
    """Whether these variances were negative before `negative_covariance` was added to them."""
    return (added > 0) & (variances <= added)
