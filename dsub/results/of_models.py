"""The methods of a `Fit` that only some models have, such as their effects or a baseline."""

from __future__ import annotations

import pandas as pd

from dsub.errors import DsubError
from dsub.results import inference, smooths
from dsub.results.random_effects import RandomEffects
from dsub.results.record import Instruments, Record
from dsub.results.survival.baseline import Baseline, TrendTest


class OfModels:
    _record: Record

    def fixed_effects(self) -> dict[str, pd.Series]:
        """For each absorbed factor, its effects by level, on the scale of the linear predictor.

        The first factor's effects hold the intercept. Each later factor's first level is 0, in each
        set of levels that rows join with the first factor's. Levels that were dropped are left out.
        Slopes are under a name such as "firm[trend]".

        Examples
        --------
        >>> import dsub, pandas as pd
        >>> table = pd.DataFrame({"shop": list("aabb"), "x": [0, 1, 0, 2], "y": [1, 3, 5, 9]})
        >>> dsub.fit("y ~ x | shop", table).compute().fixed_effects()["shop"].round(6).to_dict()
        {'a': 1.0, 'b': 5.0}
        """
        return self._record.absorbed.series(self._record.recipe) if self._record.absorbed else {}

    def variance_components(self) -> pd.DataFrame:
        """A row for each random effect, and a last one for the residuals.

        A column such as `corr_Intercept` has the correlations with that effect of the same group.

        Examples
        --------
        >>> shops = table.assign(shop=(shop := np.arange(20_000) % 200), y=table.y + x[shop])
        >>> mixed = dsub.fit("y ~ x + (1 | shop)", shops).compute()
        >>> mixed.variance_components().set_index("group").std_dev.round(1).to_dict()
        {'shop': 1.0, 'Residual': 1.0}
        """
        return self._random().components(self._record.recipe.model.formula, self._record.dispersion)

    def random_effects(self, errors: bool = False) -> dict[str, pd.DataFrame]:
        """For each group, its most likely effects: a row a level, and a column a term.

        `errors` adds a column such as `std_error_Intercept` for each: its standard deviation given
        the responses, with the terms and the variances at their estimates.

        Examples
        --------
        >>> shops = table.assign(shop=(shop := np.arange(20_000) % 200), y=table.y + x[shop])
        >>> effects = dsub.fit("y ~ x + (1 | shop)", shops).compute().random_effects(errors=True)
        >>> effects["shop"].loc[2].round(1).to_dict()
        {'Intercept': 0.7, 'std_error_Intercept': 0.1}
        """
        return self._random().frames(self._record.recipe.model.formula, errors)

    def _random(self) -> RandomEffects:
        if self._record.random is None:
            raise DsubError('the fit has no random effects. Write them as "y ~ x + (1 | shop)".')
        return self._record.random

    def instrument_tests(self) -> pd.DataFrame:
        """Each first stage's F, and the tests of overidentification and endogeneity.

        They are of the same kind as the fit's errors.

        Examples
        --------
        >>> market = table.assign(price=x + noise, sales=1 - 2 * (x + noise) + noise)
        >>> demand = dsub.fit("sales ~ 1 | price ~ x", market).compute()
        >>> demand.instrument_tests()[["test", "df"]].values.tolist()
        [['first-stage F', 1], ['overidentification', 0], ['endogeneity', 1]]
        """
        return pd.DataFrame(self._instruments().tests)

    def _instruments(self) -> Instruments:
        if self._record.instruments is None:
            raise _NoInstruments(
                'the fit has no instruments. Write them as "y ~ x | price ~ cost".'
            )
        return self._record.instruments

    def event_study(self, term: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The effect in each period of an `i(...)` or `sunab(...)`, with the reference at 0.

        `term` says which, if the formula has several. The overall effect of `sunab` is
        `contrast("ATT")`.

        Examples
        --------
        >>> years = table.assign(year=np.arange(20_000) % 3)
        >>> study = dsub.fit("y ~ i(year, x, ref=0)", years).compute().event_study()
        >>> study[["period", "estimate"]].round().values.tolist()
        [[0.0, 0.0], [1.0, 2.0], [2.0, 2.0]]
        """
        return inference.event_study(self._record, term, alpha)

    def smooths(self) -> pd.DataFrame:
        """For each smooth: its effective degrees of freedom, the test that it is 0, and its λ.

        Examples
        --------
        >>> bent = dsub.fit("y ~ s(x)", table.assign(y=table.y + np.sin(table.x))).compute()
        >>> bent.smooths().edf.between(4, 9).to_dict()
        {'s(x)': True}
        """
        return smooths.table(self._record)

    def baseline(self) -> pd.DataFrame:
        """Of Cox's model: the cumulative hazard and the survival by time, with every term at 0.

        With `strata(...)` each row has its `stratum` too.

        Examples
        --------
        >>> spells = pd.DataFrame({"days": [1, 2, 3, 4], "left": [1, 1, 0, 1]})
        >>> cox = dsub.fit("Surv(days, left) ~ 1", spells, family="cox").compute()
        >>> cox.baseline().cumulative_hazard.round(2).tolist()
        [0.25, 0.58, 0.58, 1.58]
        """
        return self._baseline().table()

    def proportionality_test(self) -> pd.DataFrame:
        """Of Cox's model: for each term and for all, the test that its effect is constant in time.

        It is that of R's `cox.zph`.

        Examples
        --------
        >>> spells = table.assign(days=np.exp(table.y), left=True)
        >>> cox = dsub.fit("Surv(days, left) ~ x", spells, family="cox").compute()
        >>> (cox.proportionality_test().p_value < 0.05).to_dict()
        {'x': True, 'GLOBAL': True}
        """
        tests = self._baseline().tests
        inference.covariance(self._record)  # a lasso has no tests
        return pd.DataFrame(tests, columns=TrendTest._fields).set_index("term")

    def _baseline(self) -> Baseline:
        if self._record.baseline is None:
            raise DsubError(
                f'only family "cox" has a free baseline, and not "{self._record.family.name}". '
                "For a parametric model's curve, use predict(data, times=[...])."
            )
        return self._record.baseline


class _NoInstruments(DsubError, AttributeError):
    """So that `hasattr`, and a notebook's completion, pass over `first_stage`."""
