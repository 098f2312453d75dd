"""Fits from labels that are incomplete, or written untidily."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import dsub

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({"id": np.arange(3000), "x": RANDOM.normal(size=3000)})
TABLE["fuel"] = RANDOM.choice(["diesel", "petrol"], 3000)
TABLE["y"] = TABLE.x + (TABLE.fuel == "petrol") + RANDOM.normal(size=3000)
HIDDEN = TABLE.drop(columns="y")


def answers(rows):
    return TABLE.y[rows.id].to_numpy()


@pytest.mark.parametrize("rare", ["biogas", "wood"])
def test_an_assisted_fit_leaves_out_only_the_term_of_a_level_without_labels(rare):
    hidden = HIDDEN.assign(fuel=HIDDEN.fuel.mask(HIDDEN.id == 5, rare))
    picked = dsub.select("y ~ x", hidden, n=150, method="uniform", id="id").compute()
    assert 5 not in set(picked.rows.id)
    partly = hidden.assign(y=TABLE.y.where(TABLE.id.isin(picked.rows.id)))
    exact = smf.ols("y ~ x + fuel", TABLE).fit().params
    for lazy in (
        picked.fit("y ~ x + fuel", answers, data=hidden, assist=True),
        dsub.fit("y ~ x + fuel", partly, assist=True),
    ):
        fit = lazy.compute()
        assert list(fit.params.index[fit.params.isna()]) == [f"fuel[T.{rare}]"]
        assert ((fit.params - exact) / fit.bse).abs().max() < 3
        assert any(rare in warning for warning in fit.warnings)
