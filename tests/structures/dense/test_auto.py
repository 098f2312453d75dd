import numpy as np
import pandas as pd
import pytest

import dsub
from tests.support import FAMILIES, FORMULA, SMALL, assert_close, exact, simulate, write_parts


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("cov", ["model", "robust"])
def test_a_subsampled_fit_is_the_full_data_fit(family, cov):
    frame = simulate(family)
    roles = {"weights": "w", "offset": "b / 20"}
    fit = dsub.fit(FORMULA, frame, family=family, cov=cov, **roles, **SMALL).compute()
    reference = exact(
        FORMULA,
        frame,
        family,
        "HC0" if cov == "robust" else "nonrobust",
        var_weights=frame.w,
        offset=frame.b / 20,
    )
    assert fit.rows["subsample"] < 4_000
    assert_close(fit, reference)
    assert fit.deviance == pytest.approx(reference.deviance, rel=1e-5)
    assert fit.dispersion == pytest.approx(reference.scale, rel=0.01)
    assert (fit.nobs, fit.df_resid) == (reference.nobs, reference.df_resid)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_table_no_larger_than_the_subsample_is_fitted_exactly(family):
    frame = simulate(family, 2_000)
    fit = dsub.fit(FORMULA, frame, family=family).compute()
    assert_close(fit, exact(FORMULA, frame, family), 1e-5, 1e-6)
    assert (fit.passes, fit.error_bound, fit.subsampling_error.max()) == (1, 0, 0)


def test_least_squares_is_exact_in_one_pass():
    frame = simulate("gaussian")
    fit = dsub.fit(FORMULA, frame, n=500, pilot=200).compute()
    assert_close(fit, exact(FORMULA, frame, "gaussian"), 1e-9, 1e-10)
    assert (fit.passes, fit.subsampling_error.max()) == (1, 0)


def test_exposure_enters_as_its_logarithm():
    frame = simulate("poisson")
    fit = dsub.fit(FORMULA, frame, family="poisson", exposure="w", **SMALL).compute()
    assert_close(fit, exact(FORMULA, frame, "poisson", exposure=frame.w))


def test_shares_with_weights_are_binomial_counts():
    frame = simulate(rows=20_000).assign(trials=lambda f: f.b + 1)
    frame["y"] = np.random.default_rng(0).binomial(frame.trials, 0.3) / frame.trials
    fit = dsub.fit(FORMULA, frame, family="binomial", weights="trials", **SMALL).compute()
    reference = exact(FORMULA, frame, var_weights=frame.trials)
    assert_close(fit, reference)
    assert fit.deviance == pytest.approx(reference.deviance, rel=1e-5)


@pytest.mark.parametrize(
    ("labels", "response", "event"),
    [
        ([0, 1], "y", 1),
        ([False, True], "y", True),
        (["no", "yes"], "y", "yes"),
        ([1, 2], "C(y)", 2),
    ],
)
def test_a_binary_response_may_be_numbers_booleans_or_labels(labels, response, event):
    frame = simulate(rows=1_000)
    relabelled = frame.assign(y=np.array(labels)[frame.y])
    fit = dsub.fit(f"{response} ~ a", relabelled, family="binomial").compute()
    assert_close(fit, exact("y ~ a", frame), 1e-6, 1e-6)
    assert f"{response} is {event!r}" in fit.summary()


def test_a_tighter_tolerance_takes_another_pass_and_is_met():
    frame = simulate()
    loose, tight = (
        dsub.fit(FORMULA, frame, family="binomial", tolerance=tolerance, **SMALL).compute()
        for tolerance in (1.0, 1e-3)
    )
    assert (loose.passes, tight.passes) == (1, 2)
    assert_close(tight, exact(FORMULA, frame), 1e-3, 1e-3)


def test_a_bound_that_is_not_met_is_reported():
    job = dsub.fit(FORMULA, simulate(), family="binomial", tolerance=1e-4, max_passes=1, **SMALL)
    fit = job.compute()
    assert not fit.converged
    assert fit.error_bound > 1e-4
    assert "did not reach the tolerance of 0.0001 in 1 pass" in fit.warnings[0]
    assert "failed its checks" in fit.summary()


@pytest.mark.parametrize("family", ["binomial", "gamma"])
def test_the_subsampling_error_covers_the_full_data_value(family):
    frame = simulate(family, 20_000)
    formula = "y ~ a + b + log(c)"
    truth = exact(formula, frame, family).params
    covered = []
    for seed in range(200):
        job = dsub.fit(formula, frame, family=family, seed=seed, n=1_500, pilot=1_500, max_passes=3)
        fit = job.compute(scheduler="sync")
        covered.append((fit.params - truth).abs() <= 1.96 * fit.subsampling_error)
    assert 0.92 <= np.mean(covered) <= 0.98


@pytest.mark.parametrize("key", ["y", "a", "g"])
@pytest.mark.parametrize("family", FAMILIES)
def test_sorted_rows_give_the_same_answer(tmp_path, family, key):
    frame = simulate(family, 150_000).sort_values(key)
    frame.to_parquet(tmp_path / "one.parquet")
    fit = dsub.fit(FORMULA, tmp_path, family=family, **SMALL).compute()
    assert_close(fit, exact(FORMULA, frame, family))


def test_a_filter_that_the_pilot_misses_costs_one_pass(tmp_path):
    frame = simulate(rows=120_000).assign(number=np.arange(120_000))
    frame.to_parquet(tmp_path / "one.parquet")
    fit = dsub.fit(FORMULA, tmp_path, family="binomial", where="number >= 105000").compute()
    assert_close(fit, exact(FORMULA, frame[105_000:]), 1e-6, 1e-6)
    assert fit.passes == 2


@pytest.mark.parametrize("level", ["p", "r"])
@pytest.mark.parametrize("rows", [1_000, 30_000])
def test_a_level_whose_rows_are_all_dropped_is_no_level(level, rows):
    frame = simulate(rows=rows)
    frame.loc[frame.g == level, "a"] = np.nan
    fit = dsub.fit(FORMULA, frame, family="binomial", **SMALL).compute()
    assert_close(fit, exact(FORMULA, frame.dropna()))


def test_rows_of_weight_zero_are_dropped_and_counted():
    frame = simulate("gamma")
    fit = dsub.fit(FORMULA, frame, family="gamma", weights="b", **SMALL).compute()
    kept = frame[frame.b > 0]
    assert_close(fit, exact(FORMULA, kept, "gamma", var_weights=kept.b))
    assert fit.rows["dropped"] == len(frame) - len(kept)


def test_the_subsample_holds_the_tables_rows_with_their_weights(tmp_path):
    frame = simulate()
    frame.loc[::7, "a"] = np.nan
    fit = dsub.fit(FORMULA, write_parts(frame, tmp_path, 5), family="binomial", **SMALL).compute()
    kept = fit.subsample
    columns = ["a", "b", "c", "y"]
    pd.testing.assert_frame_equal(
        kept[columns], frame.iloc[kept.row][columns].reset_index(drop=True)
    )
    np.testing.assert_allclose(kept.weight, 1 / kept.inclusion_probability)
    assert kept.weight.sum() == pytest.approx(fit.nobs, rel=0.06)
    assert fit.largest_weight == kept.weight.max()
    assert fit.effective_sample_size == pytest.approx(
        kept.weight.sum() ** 2 / (kept.weight**2).sum()
    )


def test_an_earlier_fit_is_a_better_start_than_a_pilot_unless_it_is_wrong():
    frame, options = simulate(), {"family": "binomial", "tolerance": 1.0, **SMALL}
    cold = dsub.fit(FORMULA, frame, **options).compute()
    warm = dsub.fit(FORMULA, frame, start=cold, seed=1, **options).compute()
    assert warm.error_bound < cold.error_bound / 100
    assert_close(warm, exact(FORMULA, frame), 1e-3)
    wrong = dsub.fit(FORMULA, frame.assign(y=1 - frame.y), **options).compute()
    ignored = dsub.fit(FORMULA, frame, start=wrong, **options).compute()
    pd.testing.assert_series_equal(ignored.params, cold.params)
