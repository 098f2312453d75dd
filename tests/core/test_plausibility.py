"""No number without grounds, and a warning for what is legal but seldom meant."""

import numpy as np
import pandas as pd
import pytest

import dsub
from tests.support import SMALL, simulate

TABLE = simulate("poisson", 8_000)


@pytest.mark.parametrize("method", ["auto", "mvrs-o"])
@pytest.mark.parametrize("column", ["a", "y"])
def test_a_value_too_large_to_square_is_named(column, method):
    table = TABLE.astype({"y": float})
    table.loc[4_321, column] = 1e200
    with pytest.raises(dsub.DsubError, match=rf'"{column}" holds 1e\+200 .*4,32.* too large'):
        dsub.fit("y ~ a", table, method=method, n=1_000, pilot=1_000).compute()


def test_a_column_too_small_to_square_is_named():
    with pytest.raises(dsub.DsubError, match=r'"a" holds at most .* too small to square'):
        dsub.fit("y ~ a", TABLE.assign(a=TABLE.a * 1e-170)).compute()


def test_a_variance_that_leaves_the_floats_is_an_error():
    with pytest.raises(dsub.DsubError, match='variance of "a" is too large or too small'):
        dsub.fit("y ~ a", TABLE.assign(a=TABLE.a * 1e140, y=TABLE.y * 1e-140)).compute()


@pytest.mark.parametrize("rows", [50, 8_000])
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_complete_separation_by_a_number_is_named(rows, link):
    table = TABLE[:rows].assign(y=TABLE.a > 0.3)
    with pytest.raises(dsub.DsubError, match='separation: a threshold on "a" predicts "y"'):
        dsub.fit("y ~ b + a", table, family="binomial", link=link, **SMALL).compute()


@pytest.mark.parametrize(
    ("formula", "options", "warning"),
    [
        ("I(b / 10) ~ a", {"family": "binomial", "trials": "b + 1"}, "looks like a share"),
        ("y ~ a", {"family": "poisson", "exposure": "w", "offset": "log(w)"}, "counts twice"),
        ("y ~ a + sparse", {}, "drops most of its rows: 7,200 of 8,000"),
        ("y ~ a", {"method": "uniform", "n": 500, "tolerance": 0.01}, "ignores tolerance="),
        ("y ~ a", {"method": "mvrs-o", "n": 500, "max_passes": 2}, "ignores max_passes="),
    ],
)
def test_what_is_seldom_meant_gets_a_warning(formula, options, warning):
    table = TABLE.assign(sparse=TABLE.c.where(TABLE.index < 800))
    assert [warning in text for text in dsub.fit(formula, table, **options).compute().warnings] == [
        True
    ]


def test_a_selection_warns_of_an_option_that_it_ignores():
    chosen = dsub.select("~ a", TABLE, n=20, method="uniform", criterion="A").compute()
    assert chosen.warnings == ['method "uniform" ignores criterion= (--criterion).']


def test_a_prediction_that_rests_on_an_aliased_term_is_missing(tmp_path):
    table = TABLE.assign(twice=2 * TABLE.a)
    dsub.fit("y ~ a + twice", table).compute().save(tmp_path / "fit.json")
    new = pd.DataFrame({"a": [1.0, 1.0], "twice": [2.0, 3.0]})
    with pytest.warns(UserWarning, match='not estimable \\("twice"\\)'):
        predicted = dsub.load(tmp_path / "fit.json").predict(new)
    np.testing.assert_allclose(predicted, [np.polyfit(table.a, table.y, 1).sum(), np.nan])


def test_an_empty_cell_of_an_interaction_has_no_prediction():
    table = TABLE.assign(h=np.where(TABLE.b > 4, "high", "low"))
    table = table[(table.g != "q") | (table.h != "low")]
    new = pd.DataFrame({"g": ["q", "q"], "h": ["high", "low"]})
    with pytest.warns(UserWarning, match="not estimable"):
        predicted = dsub.fit("y ~ g * h", table).compute().predict(new)
    np.testing.assert_allclose(predicted, [table.y[table.g == "q"].mean(), np.nan])
