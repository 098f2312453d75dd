"""`Fit` and `Fits`, the public results of `dsub.fit` and `dsub.fit_many`.

A fit holds a `Record`, and hands it to the modules that test, print, draw, predict and store.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dsub.arrays import Floats
from dsub.data.options import Csv
from dsub.data.sources import open_table
from dsub.data.times import for_python, in_usual_zone
from dsub.errors import DsubError, escaped, one_of
from dsub.families.kinds import reported
from dsub.formula.factors.categoricals import with_ordered_levels
from dsub.results import events, inference
from dsub.results.fits import FitsByKey
from dsub.results.members import Member, Members
from dsub.results.of_models import OfModels
from dsub.results.on_data import OnData, record_of
from dsub.results.record import PathPoint, Record, held
from dsub.results.report import plots, publishing, tables
from dsub.results.report.relativities import relativities
from dsub.results.report.summary import Summarised, Summary, summarise
from dsub.results.store.spreadsheet import is_table
from dsub.results.store.writing import write_whole
from dsub.sampling.reservoir import Subsample


class Fit(OfModels, OnData, Summarised):
    """A fitted regression. A term that the data cannot determine is NaN, and has a warning.

    Examples
    --------
    The examples of the methods go on from here.

    >>> import dsub, numpy as np, pandas as pd
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    >>> table = pd.DataFrame({"x": x, "y": 1 + 2 * x + noise, "shop": ["a", "b"] * 10_000})
    >>> fit = dsub.fit("y ~ x", table).compute()
    >>> fit.nobs, fit.converged
    (20000, True)
    >>> fit.bse.round(3).to_dict()
    {'Intercept': 0.007, 'x': 0.007}
    """

    def __init__(self, record: Record, subsample: Subsample | None = None) -> None:
        self._record = record
        self._subsample = subsample

    @property
    def params(self) -> pd.Series:
        """The estimates, by term."""
        return self._by_term(self._record.estimates)

    @property
    def bse(self) -> pd.Series:
        """Standard errors about the population value: the full-data fit's and the subsample's."""
        return self._by_term(self._record.standard_errors)

    @property
    def subsampling_error(self) -> pd.Series:
        """Each estimate's standard deviation about the full-data fit; 0 where the fit is exact."""
        return self._by_term(self._record.subsampling_errors)

    @property
    def error_bound(self) -> float:
        """With 99.9% confidence no estimate is further from the full-data fit, in its errors."""
        return self._record.error_bound

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided: from Student's t for least squares with model errors, else from the normal."""
        return self._by_term(self.tidy()["p_value"].to_numpy())

    @property
    def nobs(self) -> int:
        """The number of rows used; with `freq_weights`, the number that they stand for."""
        return self._record.tally.observations

    @property
    def rows(self) -> dict[str, int]:
        """How many rows were read, filtered out, dropped and used, and are in the subsample."""
        return self._record.rows

    @property
    def df_resid(self) -> float:
        """The rows less the terms: a whole number, unless smooths count by their freedom."""
        return self._record.df_resid

    @property
    def deviance(self) -> float:
        return self._record.deviance

    @property
    def dispersion(self) -> float:
        """Pearson's statistic over `df_resid` (statsmodels' `scale`), or the family's fixed 1."""
        return self._record.dispersion

    @property
    def llf(self) -> float:
        """The log-likelihood; NaN for a family that has none."""
        return self._record.log_likelihood

    @property
    def aic(self) -> float:
        return self._record.aic

    @property
    def bic(self) -> float:
        """From the likelihood, as `aic` is."""
        return self._record.bic

    @property
    def null_deviance(self) -> float:
        """Of the model with an intercept and the offset alone."""
        return self._record.explained.null_deviance

    @property
    def pseudo_rsquared(self) -> float:
        """McFadden's: 1 less the log-likelihood over the null model's."""
        return self._record.pseudo_rsquared

    @property
    def rsquared(self) -> float:
        """R² of least squares, any absorbed effects included; NaN for other families."""
        return self._record.explained.rsquared

    @property
    def rsquared_adj(self) -> float:
        return self._record.explained.rsquared_adj

    @property
    def rsquared_within(self) -> float:
        """The share that the terms explain of what absorbed effects alone leave; else NaN."""
        return self._record.absorbed.rsquared_within if self._record.absorbed else np.nan

    @property
    def family_parameters(self) -> dict[str, float]:
        """What else the family estimates, such as a negative binomial's `alpha`."""
        return reported(self._record.family)

    @property
    def path(self) -> pd.DataFrame:
        """The penalties that cross-validation tried, from the heaviest down; else no rows."""
        return pd.DataFrame(self._record.path, columns=PathPoint._fields)

    @property
    def passes(self) -> int:
        """How many times all of the model's columns were scanned."""
        return self._record.passes

    @property
    def converged(self) -> bool:
        """Whether the fit met its checks. If not, the first warning says why."""
        return self._record.converged

    @property
    def warnings(self) -> list[str]:
        return list(map(escaped, self._record.warnings))

    @property
    def subsample(self) -> pd.DataFrame:
        """The rows kept, by their place in the table, with the model's columns and the design."""
        subsample = held(self._record, self._subsample)
        model, levels = self._record.recipe.model, self._record.recipe.levels
        columns = {
            model.sources[name]: in_usual_zone(column) if model.kind(name) == "time" else column
            for name, column in subsample.rows.columns.items()
        }
        frame = with_ordered_levels(for_python(pa.table(columns)), model, levels).to_pandas()
        design = {
            "row": subsample.rows.index,
            "inclusion_probability": subsample.probabilities,
            "stratum": subsample.strata,
            "weight": subsample.weights,
        }
        for place, (name, values) in enumerate(design.items()):
            while name in frame:
                name = "dsub_" + name
            frame.insert(place, name, values)
        return frame

    @property
    def effective_sample_size(self) -> float:
        """Kish's (Σw)² / Σw² of the subsample's weights."""
        return self._record.effective_sample_size

    @property
    def largest_weight(self) -> float:
        """The most rows of the table that one row of the subsample stands for."""
        return self._record.largest_weight

    @property
    def first_stage(self) -> Fits:
        """With instruments: `Fits` of each endogenous term on them and the exogenous terms."""
        stages = self._instruments().first_stage.items()
        return Fits(Members([Member(name, (), record) for name, record in stages], (), False))

    def labels_needed(self, error: float | Mapping[str, float]) -> int:
        """For a fit to labels: about how many more would bring `subsampling_error` down to `error`.

        `error` holds for every term, or is a mapping for some of them.

        Examples
        --------
        >>> picked = dsub.select("y ~ x", table[["x"]], n=200, method="uniform").compute()
        >>> labelled = picked.fit(labelled=lambda rows: table.y[rows.index])
        >>> 500 < labelled.labels_needed(0.035) < 800
        True
        """
        if self._record.worth is None:
            raise DsubError("only a fit to a random sample of labels can take more of them.")
        wanted = pd.Series(error, None if isinstance(error, Mapping) else self._record.names, float)
        if not (len(wanted) and (wanted > 0).all() and wanted.index.isin(self._record.names).all()):
            raise DsubError(
                f"error must be a number above 0, or such numbers by term, not {error!r}."
            )
        return self._record.more_labels((wanted / self.subsampling_error).to_numpy())

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates about the population value.

        Examples
        --------
        >>> f"{fit.cov_params().loc['x', 'x']:.0e}"
        '5e-05'
        """
        record = self._record
        has_error = ~np.isnan(record.standard_errors)
        known = np.outer(has_error, has_error)
        covariance = np.where(known, record.covariance + record.subsampling_covariance, np.nan)
        return pd.DataFrame(covariance, record.names, record.names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals at level 1 - `alpha`, in the columns 0 and 1.

        Examples
        --------
        >>> fit.conf_int(alpha=0.01).loc["x"].round(2).tolist()
        [1.98, 2.02]
        """
        half = inference.critical_value(self._record, alpha) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row a term.

        Examples
        --------
        >>> fit.tidy()[["term", "estimate"]].round(1).values.tolist()
        [['Intercept', 1.0], ['x', 2.0]]
        """
        return inference.tidy(self._record, alpha)

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """exp(coefficient), with intervals: odds, rate, hazard or time ratios.

        Examples
        --------
        >>> counts = pd.DataFrame({"claims": [1, 3, 5, 7], "young": [0, 0, 1, 1]})
        >>> rates = dsub.fit("claims ~ young", counts, family="poisson").compute()
        >>> rates.ratios().ratio.round(2).to_dict()
        {'Intercept': 2.0, 'young': 3.0}
        """
        return inference.ratios(self._record, alpha)

    def relativities(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for every level of every factor, the reference included, with its ratio.

        Examples
        --------
        >>> counts = pd.DataFrame({"claims": [1, 3, 5, 7], "area": list("aabb")})
        >>> rates = dsub.fit("claims ~ area", counts, family="poisson").compute()
        >>> rates.relativities()[["level", "ratio"]].round(2).values.tolist()
        [['a', 1.0], ['b', 3.0]]
        """
        return relativities(self._record, alpha)

    def wald_test(self, hypothesis: Any) -> inference.WaldTest:
        """The joint test of a term ("C(carrier)"), of equations ("a = b, c = 0"), or of a list.

        A matrix R tests Rθ = 0, and a pair (R, q) tests Rθ = q.

        Examples
        --------
        >>> test = fit.wald_test("Intercept = 1, x = 2")
        >>> test.df, test.pvalue > 0.05
        (2, True)
        """
        return inference.wald_test(self._record, hypothesis)

    def wald_test_terms(self) -> pd.DataFrame:
        """For each term of the formula, the test that all its coefficients are 0.

        Examples
        --------
        >>> fit.wald_test_terms().p_value.to_dict()
        {'Intercept': 0.0, 'x': 0.0}
        """
        return inference.wald_test_terms(self._record)

    def contrast(self, hypothesis: Any, alpha: float = 0.05) -> pd.DataFrame:
        """The estimate, test and interval of each combination, written as for `wald_test`.

        A smooth function, such as "a / (1 - b)" or "exp(a) - 1", is taken by the delta method.

        Examples
        --------
        >>> fit.contrast("Intercept + 3 * x").estimate.round(1).tolist()
        [7.0]
        """
        return inference.contrast(self._record, hypothesis, alpha)

    def summary(self) -> Summary:
        """The fit as text, which a notebook shows as HTML.

        Examples
        --------
        >>> fit.summary().splitlines()[0]
        'Gaussian regression, identity link'
        """
        return summarise(self._record)

    def plot(
        self,
        kind: str | None = None,
        data: Any = None,
        variable: str | None = None,
        *,
        where: str | None = None,
        by: str | None = None,
        against: Fit | None = None,
        ax: Any = None,
        csv: Csv | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Any:
        """Draw with matplotlib, and return the axes.

        "coefficients", "weights" and "strata" need no data. "calibration", "lift" and "residuals"
        read `data` at once, and so do "actual" (against expected) and "effect", by a `variable`.
        "effect" takes `by`, and "lift" a fit to hold `against` this one. "tariff" draws every
        multiplier, or those of a `variable`, with their exposure if it is given `data`.
        "event_study" needs no data, and is the default if the formula has one.
        Without data, "smooth" draws the smooth of a `variable`, and "path" a cross-validation.
        "survival" draws Kaplan and Meier's curve of `data` beside the model's, by any `variable`.

        Examples
        --------
        >>> fit.plot("actual", table, "shop").get_xlabel()
        'shop'
        """
        kind = kind or ("event_study" if events.has_study(self._record) else "coefficients")
        one_of("plot", kind, (*plots.RECORD_KINDS, *plots.DATA_KINDS, "tariff", "survival"))
        if (by is not None and kind != "effect") or (against is not None and kind != "lift"):
            raise DsubError('only the plot "effect" takes by=, and only "lift" against=.')
        if kind == "tariff":
            from dsub.results.report.diagnostics import plot_tariff

            rates = self.tariff(data, where=where, csv=csv, storage_options=storage_options)
            return plot_tariff(
                self._record, rates if data is None else rates.compute(), variable, ax
            )
        if (kind in plots.RECORD_KINDS) != (data is None):
            needs = "needs data" if data is None else "takes no data"
            raise DsubError(
                f'the plot "{kind}" {needs}. Write fit.plot("lift", data) for one that does.'
            )
        if data is None:
            return plots.plot(self._record, self._subsample, kind, ax, variable)
        from dsub.results.report.diagnostics import plot

        table = open_table(data, csv, storage_options)
        if kind == "survival":
            from dsub.results.survival import curves

            return curves.plot(self._record, table, variable, where, ax)
        return plot(self._record, kind, table, variable, where, by, record_of(against), ax)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        table: pd.DataFrame | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the fit as JSON, whole or not at all. `dsub.load` reads it.

        A path that ends in .csv, .tsv, .xlsx or .parquet gets a `table` instead: by default
        `tidy()`, or another such as the tariff. A spreadsheet runs none of its text as a formula.

        Examples
        --------
        >>> fit.save("fit.json")
        >>> dsub.load("fit.json").params.equals(fit.params)
        True
        """
        from dsub.results.store.fit import save

        if table is None:
            return save(self._record, path, storage_options)
        if not (isinstance(table, pd.DataFrame) and is_table(path)):
            raise DsubError(
                "table must be a computed DataFrame, for a .csv, .tsv, .xlsx or .parquet."
            )
        return write_whole(path, tables.encoded(table, "file", path), storage_options)

    # The plug-in protocol of the package maketables.
    __maketables_coef_table__ = property(lambda self: publishing.coefficients(self._record))
    __maketables_depvar__ = property(lambda self: publishing.response(self._record))
    __maketables_fixef_string__ = property(lambda self: publishing.absorbed(self._record))
    __maketables_vcov_info__ = property(lambda self: publishing.errors(self._record))

    def __maketables_stat__(self, key: str) -> Any:
        value = getattr(self, publishing.STATISTICS.get(key, "none"), None)
        return None if value != value else value

    def _by_term(self, values: Floats) -> pd.Series:
        return pd.Series(values, self._record.names)


class Fits(FitsByKey[Fit]):
    """A read-only mapping to `Fit`, by a model's name, by a group, or by the pair of them.

    With several columns in `by`, a group is a tuple of their values.

    Examples
    --------
    The examples of the methods go on from here.

    >>> import dsub, numpy as np, pandas as pd
    >>> a, b, noise = np.random.default_rng(0).normal(size=(3, 20_000))
    >>> table = pd.DataFrame({"a": a, "b": b, "y": 1 + 2 * a + noise})
    >>> fits = dsub.fit_many(["y ~ a", "y ~ a + b"], table).compute()
    >>> list(fits), fits.failed
    (['y ~ a', 'y ~ a + b'], {})
    """

    _fit = Fit
