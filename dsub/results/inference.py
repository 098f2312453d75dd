"""Wald tests and intervals: a `Record` goes in, and tables of estimates come out.

All count the subsample's error together with the full-data fit's.
"""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dsub.arrays import Floats
from dsub.errors import DsubError
from dsub.families.gaussian import degrees_of_t
from dsub.linalg.matrix import is_indefinite
from dsub.results import events
from dsub.results.hypotheses import Hypothesis, formula_terms, read_hypothesis
from dsub.results.record import Record

# A correlation matrix whose eigenvalues differ by more is singular but for rounding.
_SINGULAR = 1e-13


@dataclass(frozen=True)
class WaldTest:
    """`statistic` is chi-squared on `df` degrees of freedom, or F if `df_denom` is finite."""

    statistic: float
    pvalue: float
    df: int
    df_denom: float

    def __repr__(self) -> str:
        name = f"chi2({self.df})" if np.isinf(self.df_denom) else f"F({self.df}, {self.df_denom})"
        return f"<Wald test: {name} = {self.statistic:.4g}, p = {self.pvalue:.3g}>"


def degrees(record: Record) -> float:
    """Of the statistics' t distribution. They are fixest's, but for statsmodels' own kinds."""
    if record.absorbed:
        return record.absorbed.degrees
    if record.random:  # as in lme4, since each term would have degrees of its own
        return np.inf
    if record.cov in ("robust", "cluster") and not record.recipe.model.formula.instruments:
        return np.inf
    return degrees_of_t(record.family, record.df_errors)


def critical_value(record: Record, alpha: float) -> float:
    """How many standard errors an interval at level 1 - `alpha` reaches to each side."""
    return float(_critical_values(degrees(record), alpha))


def _critical_values(degrees: Floats | float, alpha: float) -> Any:
    from scipy.special import stdtrit

    if not isinstance(alpha, numbers.Real) or not 0 < alpha < 1:
        raise DsubError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    distinct, places = np.unique(degrees, return_inverse=True)
    return -stdtrit(distinct, alpha / 2)[places].reshape(np.shape(degrees))


def covariance(record: Record) -> Floats:
    """With 0 for a term that has no estimate."""
    if record.lasso:
        raise DsubError(
            "a lasso has no standard errors, and so no tests or intervals. Fit without lasso=, "
            "on other rows than those that chose the terms."
        )
    known = np.outer(record.estimable, record.estimable)
    return np.where(known, record.covariance + record.subsampling_covariance, 0.0)


def errors_of(record: Record, matrix: Floats) -> Floats:
    """(rows,) the standard error of each row's combination of the coefficients."""

    def variances(square: Floats) -> Floats:
        return np.asarray(np.sum(matrix @ square * matrix, axis=1))

    return np.sqrt(np.abs(record.unless_negative(variances(covariance(record)), variances)))


def wald_table(
    degrees: Floats | float,
    estimates: Floats,
    errors: Floats,
    alpha: float,
    null: Floats | float = 0.0,
) -> pd.DataFrame:
    """Each estimate's interval, and its two-sided test against `null`."""
    from scipy.special import stdtr

    half = _critical_values(degrees, alpha) * errors
    # A perfect fit has errors of 0.
    with np.errstate(all="ignore"):
        statistics = (estimates - null) / errors
    return pd.DataFrame(
        {
            "estimate": estimates,
            "std_error": errors,
            "statistic": statistics,
            "p_value": 2 * stdtr(degrees, -np.abs(statistics)),
            "conf_low": estimates - half,
            "conf_high": estimates + half,
        }
    )


def tidy(record: Record, alpha: float = 0.05) -> pd.DataFrame:
    table = wald_table(degrees(record), record.estimates, record.standard_errors, alpha)
    table.insert(0, "term", record.names)
    return table.assign(subsampling_error=record.subsampling_errors)


def _of_averages(record: Record, matrix: Floats, alpha: float) -> pd.DataFrame:
    """As `tidy`. A row of NaN has no estimate, and one of zeros is a reference."""
    noise = np.sum(matrix @ record.subsampling_covariance * matrix, axis=1)
    errors = np.full(len(matrix), np.nan) if record.lasso else errors_of(record, matrix)
    table = wald_table(degrees(record), matrix @ record.coefficients, errors, alpha)
    return table.assign(subsampling_error=np.sqrt(np.abs(noise)))


def event_study(record: Record, term: str | None, alpha: float) -> pd.DataFrame:
    study = events.study(record, term)
    table = _of_averages(record, study.matrix, alpha)
    table.insert(0, "period", study.periods)
    return table


def reported(record: Record) -> pd.DataFrame:
    """`tidy`, with the averages of `sunab` in the place of its cells."""
    if not (averages := events.averages(record)):
        return tidy(record)
    table = _of_averages(record, np.array(list(averages.values())), 0.05)
    table.insert(0, "term", list(averages))
    return pd.concat([table, tidy(record)[~events.is_cell(record)]], ignore_index=True)


def contrast(record: Record, given: Any, alpha: float) -> pd.DataFrame:
    labels, matrix, values, shifts = read_hypothesis(record, given)
    estimates, errors = matrix @ record.coefficients + shifts, errors_of(record, matrix)
    table = wald_table(degrees(record), estimates, errors, alpha, values + shifts)
    return table.set_axis(pd.Index(labels, name="contrast"))


def wald_test(record: Record, given: Any) -> WaldTest:
    hypothesis = _independent(read_hypothesis(record, given))
    test = _test(record, hypothesis)
    if np.isnan(test.statistic) and not _has_negative_variance(record, hypothesis.matrix):
        raise DsubError(
            "the hypothesis cannot be tested, since the covariance of its estimates is singular "
            "or unknown, as with too few clusters or rows. Test fewer constraints at once."
        )
    return test


def wald_test_terms(record: Record) -> pd.DataFrame:
    rows, identity = {}, np.eye(len(record.names))
    for name, places in formula_terms(record).items():
        matrix = identity[places[record.estimable[places]]]
        test = _test(record, Hypothesis([], matrix, np.zeros(len(matrix))))
        rows[name] = {"statistic": test.statistic, "df": test.df, "p_value": test.pvalue}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("term")


def ratios(record: Record, alpha: float) -> pd.DataFrame:
    if not record.family.link.gives_ratios:
        raise DsubError(
            f"under the {record.family.link.name} link, exp(coefficient) is no ratio.\n"
            "Fit with the logit link for odds ratios, or the log link for rate ratios."
        )
    terms = tidy(record, alpha).set_index("term").rename(columns={"estimate": "ratio"})
    with np.errstate(over="ignore"):
        return np.exp(terms[["ratio", "conf_low", "conf_high"]]).assign(p_value=terms.p_value)


def _independent(hypothesis: Hypothesis) -> Hypothesis:
    """Without the constraints that follow from the others."""
    import scipy.linalg

    _, matrix, values, _ = hypothesis
    lengths = np.linalg.norm(matrix, axis=1)
    matrix, values = matrix / lengths[:, None], values / lengths
    triangle, order = scipy.linalg.qr(matrix.T, mode="r", pivoting=True)
    kept = order[: np.sum(np.abs(np.diag(triangle)) > 1e-13)]
    solution = np.linalg.lstsq(matrix[kept], values[kept])[0]
    if np.abs(matrix @ solution - values).max() > 1e-8 * np.abs(values).max():
        raise DsubError("the constraints of the hypothesis contradict each other. Drop one.")
    return Hypothesis([], matrix[kept], values[kept])


def _has_negative_variance(record: Record, matrix: Floats) -> bool:
    """Whether clustering gave one to any combination of these constraints."""
    if record.negative_covariance is None:
        return False
    return is_indefinite(matrix @ (covariance(record) - record.negative_covariance) @ matrix.T)


def _test(record: Record, hypothesis: Hypothesis) -> WaldTest:
    _, matrix, values, _ = hypothesis
    return joint_test(
        matrix @ record.coefficients - values, spread_of(record, matrix), degrees(record)
    )


def spread_of(record: Record, matrix: Floats) -> Floats:
    """The covariance of these combinations; NaN if clustering made any variance of it negative."""
    spread = matrix @ covariance(record) @ matrix.T
    return np.nan * spread if _has_negative_variance(record, matrix) else spread


def joint_test(gaps: Floats, spread: Floats, denominator: float) -> WaldTest:
    """Wald's test that the gaps are 0, from their covariance; NaN if that has no inverse."""
    from scipy.special import chdtrc, fdtrc

    count, statistic = len(gaps), np.nan
    if count and (np.diag(spread) > 0).all():
        errors = np.sqrt(np.diag(spread))
        sizes, axes = np.linalg.eigh(spread / np.outer(errors, errors))
        if sizes[0] > _SINGULAR * sizes[-1]:
            statistic = float(np.sum((gaps / errors @ axes) ** 2 / sizes))
    if np.isinf(denominator):
        return WaldTest(statistic, float(chdtrc(count, statistic)), count, denominator)
    statistic /= max(count, 1)
    return WaldTest(statistic, float(fdtrc(count, denominator, statistic)), count, denominator)
