import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dsub
from tests.support import FAMILIES, FORMULA, exact, simulate


def select(*arguments, **options):
    return dsub.select(*arguments, **options).compute(scheduler="sync")


def fit(table, family, **options):
    job = dsub.fit(FORMULA, table, family=family, method="osumc", **options)
    return job.compute(scheduler="sync")


def matrix(table):
    return formulaic.model_matrix(FORMULA, table, context={}).rhs.to_numpy(float)


def test_probabilities_follow_the_papers_formulas():
    table = simulate("poisson", 8000)
    x, guess = matrix(table), exact(FORMULA, table, "poisson")
    weights, inverse = guess.fittedvalues.to_numpy(), np.linalg.inv(x.T @ x)
    local = {"method": "osumc", "family": "poisson", "coefficients": guess}
    cases = [
        ({"method": "leverage"}, np.sum(x @ inverse * x, axis=1), 0),
        ({"method": "osumc", "criterion": "D"}, np.sum(x @ inverse * x, axis=1) ** 0.5, 0),
        ({"method": "osumc"}, np.linalg.norm(x @ inverse, axis=1), 0),
        (
            local,
            np.sqrt(weights) * np.linalg.norm(x @ np.linalg.inv(x.T * weights @ x), axis=1),
            0.1,
        ),
    ]
    for options, scores, even in cases:
        found = select(
            FORMULA, table.drop(columns="y"), n=100, replace=True, **options
        ).probabilities
        shares = ((1 - even) * scores / scores.sum() + even / len(table))[found.index]
        assert found.to_numpy() == pytest.approx(
            1 - (1 - shares) ** 100, rel=0.01 if even else 1e-8
        )


def test_a_row_drawn_twice_is_asked_for_once_and_counts_twice():
    picked = select("~ a", simulate(rows=100), n=100, method="uniform", replace=True)
    assert len(picked.rows) == picked.rows.index.nunique() < 80
    assert picked.weights.sum() == pytest.approx(100)
    assert picked.weights.max() >= 2


@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize("first", ["uniform", "iboss"])
def test_the_weights_of_two_stages_stand_for_the_whole_table(first, replace):
    table, totals = simulate("gaussian", 300), []
    for seed in range(20):
        pilot = select("y ~ a", table, n=60, method=first, seed=seed)
        picked = select("~ a", table, n=90, method="osumc", pilot=pilot, replace=replace, seed=seed)
        assert not set(pilot.rows.index) & set(picked.rows.index)
        both = picked.label(pd.concat([pilot.rows, picked.rows])).fit().subsample
        totals.append([both.weight.sum(), both.weight @ both.a**2])
    errors = np.std(totals, axis=0) / np.sqrt(20)
    assert (np.abs(np.mean(totals, axis=0) - [300, table.a @ table.a]) < 3.5 * errors).all()


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
def test_osumc_is_the_weighted_fit_of_its_rows_and_reads_no_other_response(family):
    table = simulate(family, 8000)
    found = fit(table, family, n=600, pilot=300)
    rows = found.subsample.astype({"g": str})
    assert len(rows) == (900 if family in ("binomial", "poisson") else 600)
    weighted = sm.GLM(rows.y, matrix(rows), FAMILIES[family], var_weights=rows.weight).fit(
        tol=1e-12
    )
    assert found.params.to_numpy() == pytest.approx(weighted.params.to_numpy(), abs=1e-5)
    spoilt = np.where(table.index.isin(rows.row), table.y, np.resize([np.nan, -7], len(table)))
    pd.testing.assert_frame_equal(
        fit(table.assign(y=spoilt), family, n=600, pilot=300).tidy(), found.tidy()
    )


def test_osumc_on_all_rows_is_the_exact_fit():
    table = simulate("binomial", 700)
    found, expected = fit(table, "binomial"), exact(FORMULA, table)
    assert found.params.to_numpy() == pytest.approx(expected.params.to_numpy(), abs=1e-6)
    assert found.bse.to_numpy() == pytest.approx(expected.bse.to_numpy(), rel=1e-4)


def test_intervals_about_the_full_data_fit_cover_it():
    table = simulate("binomial", 10_000)
    full = exact(FORMULA, table).params
    fits = [fit(table, "binomial", n=500, pilot=250, seed=seed) for seed in range(60)]
    covered = [(found.params - full).abs() < 1.96 * found.subsampling_error for found in fits]
    assert 0.92 <= np.mean(covered) <= 0.98


def test_a_separated_pilot_that_lacks_a_level_still_guides_the_choice():
    table = simulate("binomial", 5000)
    pilot = table.query("g != 's'")[:60].assign(y=lambda rows: rows.a > 0)
    picked = select(FORMULA, table, n=300, method="osumc", family="binomial", pilot=pilot)
    assert picked.weights.max() < 12 * len(table) / 300
    assert (picked.rows.g == "s").mean() > (table.g == "s").mean()


def test_rows_already_labelled_guide_the_choice_among_the_others():
    table = simulate("binomial", 6000)
    partly = table.assign(y=table.y.where(table.index < 3000))
    options = {"n": 50, "family": "binomial", "where": "isna(y)"}
    picked = select("y ~ a", partly, pilot=partly, **options)
    told = select("y ~ a", partly, coefficients=exact("y ~ a", table[:3000]), **options)
    assert picked.rows.y.isna().all()
    assert len(set(picked.rows.index) & set(told.rows.index)) >= 47
