"""A table of results is right, or says what it leaves out."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import dsub
from dsub.errors import DsubWarning
from dsub.results.predict import counterfactuals, margins, sums

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({"firm": np.arange(600) // 6, "year": np.arange(600) % 6})
TABLE = TABLE.assign(x=RANDOM.normal(size=600), age=RANDOM.integers(18, 80, 600))
TABLE = TABLE.assign(brand=RANDOM.choice(list("aabbccd"), 600), post=(TABLE.year > 2) * 1.0)
TABLE["y"] = TABLE.x + TABLE.year + RANDOM.normal(size=600)


def fit(formula, table=TABLE, **options):
    return dsub.fit(formula, table, **options).compute()


def cautioned(make, text):
    with pytest.warns(DsubWarning, match=text) as caught:
        table = make()
    assert [str(warning.message) for warning in caught] == table.attrs["notes"]
    return table


@pytest.mark.parametrize(
    ("formula", "variable"),
    [
        ("y ~ x:C(year) | year", "year"),
        ("y ~ x + x:year | brand^year", "year"),
        ("y ~ x + x:year | I(year - 3)", "year"),
        ("y ~ x:cut(year, [2]) | year", "cut(year, [2])"),
    ],
)
def test_an_absorbed_column_has_no_margins(formula, variable):
    table = cautioned(fit(formula).margins(TABLE).compute, "since it is absorbed")
    assert table.estimate.isna().tolist() == (table.variable == variable).tolist()


def test_a_slope_within_absorbed_bands_is_its_coefficient():
    model = fit("y ~ age | I(age // 10)")
    assert model.margins(TABLE).compute().estimate[0] == pytest.approx(model.params["age"])


@pytest.mark.parametrize(
    "rest", ["post | firm + year", "C(year) + post", "age + I(age / 3 + 1) + post + I(3 * post)"]
)
def test_only_margins_that_rest_on_an_aliased_term_are_missing(rest):
    model = fit(f"y ~ x + {rest}")
    assert model.margins(TABLE, "x").compute().estimate[0] == pytest.approx(model.params["x"])


def test_a_margin_that_rests_on_an_aliased_term_says_so():
    job = fit("y ~ x + years | year", TABLE.assign(years=TABLE.year)).margins(
        TABLE.assign(years=TABLE.year)
    )
    assert cautioned(job.compute, "not estimated").estimate.isna().tolist() == [False, True]


@pytest.mark.parametrize("formula", ["y ~ brand * C(post)", "y ~ brand * x", "y ~ brand | year"])
def test_relativities_name_what_they_leave_out(formula):
    assert "brand" in set(cautioned(fit(formula).relativities, "leave out the").factor)


def test_results_on_a_table_say_that_the_fits_filter_does_not_apply():
    model = fit("y ~ x + I(x ** 2)", where="x > 0")
    slope = cautioned(model.margins(TABLE).compute, "x > 0").estimate[0]
    assert slope == pytest.approx(model.params @ [0, 1, 2 * TABLE.x.mean()])
    cautioned(model.margins(TABLE, where="age > 40").compute, "x > 0")
    assert cautioned(model.evaluate(TABLE).compute, "x > 0").rows[0] == 600
    with warnings.catch_warnings(action="error"):
        assert not model.margins(TABLE, where="x>0 & age > 40").compute().attrs["notes"]
        assert not fit("y ~ brand + x").relativities().attrs


def test_the_slope_of_a_column_of_two_values_says_that_it_is_no_contrast():
    cautioned(fit("y ~ post + x").margins(TABLE).compute, '"post" is only 0 and 1')


def test_groups_of_margins_and_evaluations_that_are_spelt_alike_get_a_warning():
    model, table = fit("y ~ x"), TABLE.replace({"brand": {"d": "A"}})
    for method in (model.margins, model.evaluate):
        assert len(cautioned(method(table, by="brand").compute, "differ only by case")) == 4


@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("lump(brand, min_count=100)", "brand"),
        ("C(lump(brand, min_count=100), Treatment('b'))", "brand"),
        ("C(band, Treatment('(40, inf]'))", "band"),
        ("C(make)", "make"),
        ("C(age // 20)", "age // 20"),
        ("cut(age, [40])", "age"),
    ],
)
def test_a_factor_is_known_by_the_column_inside_it(term, name):
    named = {"band": "cut(age, [40])", "make": "lump(brand, min_count=100)"}
    model = fit(f"y ~ x * {term}", columns=named)
    short, full = (model.margins(TABLE, each).compute() for each in (name, term))
    pd.testing.assert_frame_equal(short, full)
    assert model.wald_test(name) == model.wald_test(term)
    assert model.wald_test(f"{name}:x") == model.wald_test(f"x:{term}")


def test_a_named_factor_inside_c_takes_values_and_equations_by_its_name():
    model = fit("y ~ x * C(band)", columns={"band": "cut(age, [40])"})
    slope = model.margins(TABLE, "x", at={"band": "(40, inf]"}).compute().estimate[0]
    assert slope == pytest.approx(model.params.iloc[1] + model.params.iloc[3])
    assert slope == pytest.approx(model.contrast("x + x:band[T.(40, inf]]").estimate.iloc[0])


@pytest.mark.parametrize("terms", ["cut(age, [40]) + log(age)", "C(age):x + C(age, Sum):x"])
def test_a_column_of_two_terms_is_the_name_of_neither(terms):
    with pytest.raises(dsub.DsubError, match=r"no coefficient|may mean"):
        fit(f"y ~ {terms}").wald_test("age:x" if ":" in terms else "age")


def test_limits_of_margins_and_groups_are_checked_before_any_sum_is_made(monkeypatch):
    model = fit("y ~ x + brand")
    monkeypatch.setattr(margins, "MOST_SUMS", 4_000)
    assert len(model.margins(TABLE, by="year").compute()) == 4 * 6
    monkeypatch.setattr(counterfactuals.Averaging, "of", None)
    monkeypatch.setattr(sums, "totals_by", None)
    with pytest.raises(dsub.DsubError, match=r"100 groups or more.* limit of 4,000 sums"):
        model.margins(TABLE, by="firm").compute()
    with pytest.raises(dsub.DsubError, match="at 51 points"):
        model.margins(TABLE, at={"x": range(51)})
    monkeypatch.setattr(sums, "MOST_GROUPS", 99)
    with pytest.raises(dsub.DsubError, match="over 99 groups"):
        model.evaluate(TABLE, by="firm").compute()
    with pytest.raises(dsub.DsubError, match="over 99 groups"):
        model.plot("actual", TABLE.astype({"firm": str}), "firm")


def test_the_limits_hold_for_groups_that_lie_in_different_parts(monkeypatch):
    model, parts = fit("y ~ x + brand"), dd.from_pandas(TABLE.astype({"firm": str}), npartitions=2)
    monkeypatch.setattr(margins, "MOST_SUMS", 4_000)
    with pytest.raises(dsub.DsubError, match="limit of 4,000 sums"):
        model.margins(parts, by="firm").compute()
    monkeypatch.setattr(sums, "MOST_GROUPS", 99)
    with pytest.raises(dsub.DsubError, match="over 99 groups"):
        model.plot("actual", parts, "firm")
