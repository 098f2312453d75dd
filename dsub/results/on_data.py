"""The methods of a `Fit` that take a table: predictions, margins, evaluations and the tariff."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from dask.delayed import Delayed

from dsub.data.options import Csv
from dsub.data.sources import open_table
from dsub.errors import DsubError, one_of
from dsub.families.kinds import Censored
from dsub.results.record import Record


class OnData:
    _record: Record

    def predict(
        self,
        data: Any,
        *,
        keep: str | Sequence[str] | None = None,
        unseen: Literal["error", "missing"] = "error",
        interval: Literal["confidence", "prediction"] | None = None,
        alpha: float = 0.05,
        where: str | None = None,
        scale: Literal["response", "link"] = "response",
        at: Mapping[str, Any] | None = None,
        times: float | Sequence[float] | None = None,
        after: str | None = None,
        csv: Csv | None = None,
        storage_options: Mapping[str, Any] | None = None,
        spark: Any = None,
        snapshot: int | str | Mapping[str, str] | None = None,
    ) -> Any:
        """The fitted mean of each row, in order; NaN for a row that lacks a value.

        A frame in memory gives a pandas Series; files and lazy frames give a lazy Dask Series.
        With `keep` or `interval`, or for a multinomial fit, the result is a DataFrame.

        Parameters
        ----------
        data
            Anything that `dsub.fit` reads. It needs no response column.
        keep
            Columns to copy beside the predictions, such as an id or one of the fit's named columns.
        unseen
            What a level that the fit has not seen gives, or a term that is not finite, such as
            log(0): an error, or a missing value.
        interval
            Adds "lower" and "upper": "confidence" for the mean, or "prediction" for a new response
            (least squares only).
        alpha
            The interval's level is 1 - `alpha`.
        where
            Rows for which this is not true are left out of the result.
        scale
            "link" gives the linear predictor, with the offset.
        at
            For some columns, the value that every row takes. The table need not have them.
        times
            For a survival fit: a column of the chance of surviving each, such as "survival_90".
            Without them it gives Cox's relative hazard, or a parametric model's typical time.
        after
            A column or expression: the time that a row has already survived. `times` count from it.
        csv, storage_options, spark, snapshot
            As for `dsub.fit`. With `spark` the result is a lazy Spark DataFrame.

        Examples
        --------
        >>> new = pd.DataFrame({"x": [0, 1]})
        >>> fit.predict(new).round(1).tolist()
        [1.0, 3.0]
        >>> fit.predict(new, interval="prediction").round().values.tolist()
        [[1.0, -1.0, 3.0], [3.0, 1.0, 5.0]]
        """
        from dsub.results.predict.predictor import Predictor

        one_of("scale", scale, ("response", "link"))
        given = self._record, unseen, interval, alpha, where, scale, at
        if times is None and after is None:
            predictor = Predictor(*given)
        else:
            from dsub.results.survival.predicting import SurvivalPredictor, checked_times

            spans = () if times is None else checked_times(times)
            predictor = SurvivalPredictor(*given, times=spans, after=after)
        return predictor.predict(open_table(data, csv, storage_options, spark, snapshot), keep)

    def residuals(
        self,
        data: Any,
        kind: Literal["response", "pearson", "deviance", "martingale"] = "response",
        *,
        keep: str | Sequence[str] | None = None,
        unseen: Literal["error", "missing"] = "error",
        where: str | None = None,
        csv: Csv | None = None,
        storage_options: Mapping[str, Any] | None = None,
        spark: Any = None,
        snapshot: int | str | Mapping[str, str] | None = None,
    ) -> Any:
        """Each row's residual, as statsmodels defines it. The arguments are those of `predict`.

        A survival fit's are those of R's survival. For Cox's model "response" is "martingale".

        Examples
        --------
        >>> fit.residuals(pd.DataFrame({"x": [0, 1], "y": [2, 2]})).round(1).tolist()
        [1.0, -1.0]
        """
        from dsub.results.predict.predictor import Predictor

        one_of("kind", kind, ("response", "pearson", "deviance", "martingale"))
        scale, make = "residual" if kind == "response" else kind, Predictor
        if kind == "martingale" or isinstance(self._record.family, Censored):
            from dsub.results.survival.predicting import SurvivalPredictor

            make = SurvivalPredictor
        predictor = make(self._record, unseen, where=where, scale=scale)
        return predictor.predict(open_table(data, csv, storage_options, spark, snapshot), keep)

    def margins(
        self,
        data: Any,
        variables: str | Sequence[str] | None = None,
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        where: str | None = None,
        compare: Literal["difference", "ratio", "none"] | None = None,
        between: bool = False,
        csv: Csv | None = None,
        storage_options: Mapping[str, Any] | None = None,
        spark: Any = None,
        snapshot: int | str | Mapping[str, str] | None = None,
    ) -> Delayed:
        """Average marginal effects on the response's scale, lazily, as a DataFrame.

        A number gets its slope, and each level of a factor its contrast with the reference. A
        multinomial fit has an effect on each label's probability.

        Parameters
        ----------
        variables
            Columns, or factors such as "cut(age, [25, 40])"; by default all of the model's.
        by
            Columns or expressions, within whose groups the effects are averaged.
        at
            For some columns, a value or a list of them that every row takes in turn.
        where
            The rows to average over. The fit's own filter does not apply.
        compare
            Give each level's average prediction ("none"), or that less the reference's, or over it.
            A ratio's test and interval are on the log scale. A column of 0 and 1 is then a factor.
        between
            Give each group of `by` against the first: the difference of their effects, or the ratio
            of their ratios.

        Examples
        --------
        >>> curve = dsub.fit("y ~ x + I(x ** 2)", table).compute()
        >>> curve.margins(table, "x", at={"x": [-1, 1]}).compute().estimate.round(1).tolist()
        [2.0, 2.0]
        """
        from dsub.results.predict.margins import margins

        return margins(
            self._record,
            open_table(data, csv, storage_options, spark, snapshot),
            variables,
            by,
            at,
            where,
            compare,
            between,
        )

    def evaluate(
        self,
        data: Any,
        *,
        by: str | Sequence[str] | None = None,
        where: str | None = None,
        csv: Csv | None = None,
        storage_options: Mapping[str, Any] | None = None,
        spark: Any = None,
        snapshot: int | str | Mapping[str, str] | None = None,
    ) -> Delayed:
        """How well the fit predicts these rows, lazily, as a DataFrame of one row, or one a group.

        It has `rows`, the totals `actual` and `expected`, their `ratio`, `mean_deviance`, the Gini
        index `gini`, and `pseudo_rsquared`, the share of these rows' deviance that is explained. A
        binary response adds `log_loss`, `brier` and `auc`, and a quantile `loss` and `coverage`.
        A survival fit has its events as `actual`, and `concordance` in the place of `gini`. The
        fit's weights apply, but its filter does not.

        Examples
        --------
        >>> fit.evaluate(table, by="shop").compute().mean_deviance.round(1).to_dict()
        {'a': 1.0, 'b': 1.0}
        """
        from dsub.results.predict.evaluation import evaluate

        return evaluate(
            self._record, open_table(data, csv, storage_options, spark, snapshot), by, where
        )

    def lift(
        self,
        data: Any,
        *,
        against: OnData | None = None,
        bins: int = 10,
        where: str | None = None,
        csv: Csv | None = None,
        storage_options: Mapping[str, Any] | None = None,
        spark: Any = None,
        snapshot: int | str | Mapping[str, str] | None = None,
    ) -> Delayed:
        """Actual and expected in bins of equal exposure, from the lowest rate up, lazily.

        The DataFrame has `rows`, `exposure`, the totals `actual` and `expected`, their `ratio`, and
        each total's rate for a unit of exposure. Rows with the same rate stay in one bin.

        With another fit to hold `against` this one, it is their double lift: the bins are of this
        fit's prediction over the other's, and the other's totals are in `against`.

        Examples
        --------
        >>> fit.lift(table, bins=2).compute().actual_rate.round(1).tolist()
        [-0.6, 2.6]
        """
        from dsub.results.predict.binning import lift

        table = open_table(data, csv, storage_options, spark, snapshot)
        return lift(self._record, table, record_of(against), bins, where)

    def tariff(
        self,
        data: Any = None,
        *,
        alpha: float = 0.05,
        where: str | None = None,
        csv: Csv | None = None,
        storage_options: Mapping[str, Any] | None = None,
        spark: Any = None,
        snapshot: int | str | Mapping[str, str] | None = None,
    ) -> Any:
        """The rating table of a fit with a log link: the base rate, and every multiplier.

        A row's prediction is its exposure times the base rate times, for each factor, the
        multiplier of its level. One that is "per unit" is first raised to the row's number.

        Returns
        -------
        pandas.DataFrame or dask.delayed.Delayed
            With `data` it is lazy, and has each level's `exposure` in the rows that pass `where`.

        Examples
        --------
        >>> counts = pd.DataFrame({"claims": [1, 3, 5, 7], "area": list("aabb")})
        >>> rates = dsub.fit("claims ~ area", counts, family="poisson").compute()
        >>> rates.tariff()[["factor", "level", "multiplier"]].round(2).values.tolist()
        [['base rate', '', 2.0], ['area', 'a', 1.0], ['area', 'b', 3.0]]
        """
        from dsub.results.predict.tariff import tariff, with_exposure

        if data is not None:
            table = open_table(data, csv, storage_options, spark, snapshot)
            return with_exposure(self._record, table, alpha, where)
        if where is not None:
            raise DsubError("where= (--where) picks the rows for the exposure. Give the data too.")
        return tariff(self._record, alpha)


def record_of(against: Any) -> Record | None:
    if against is not None and not isinstance(against, OnData):
        raise DsubError(f"against must be another fit, not {type(against).__name__}.")
    return None if against is None else against._record
