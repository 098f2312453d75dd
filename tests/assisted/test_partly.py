"""`assist` beside the other features, against the fit that all the labels would give."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from sklearn.linear_model import Lasso, LogisticRegression, QuantileRegressor, Ridge

import dsub
from dsub.cli import main
from tests.support import exact, write_parts

FORMULA = "y ~ a + b"


def table(family="gaussian", rows=3_000):
    """Heavy rows follow another line, so that a fit which forgot its weights would be far off."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(rows, 4)), columns=["a", "b", "proxy", "noise"])
    frame["k"] = random.choice([1, 2, 12], rows, p=[0.5, 0.3, 0.2])
    frame["shop"] = np.arange(rows) % 3
    eta = frame.a * np.where(frame.k > 2, 1.2, 0.2) + frame.proxy + 0.3 * frame.pop("noise")
    frame["y"] = {
        "gaussian": eta,
        "binomial": (eta > 0.3).astype(float),
        "trials": random.binomial(20 * frame.k, 1 / (1 + np.exp(-eta))),
    }[family]
    return frame


def partly(frame, seed=0, labels=300):
    return frame.assign(
        y=frame.y.where(frame.index.isin(frame.sample(labels, random_state=seed).index))
    )


def assert_errors_are_as_stated(frame, truth, seeds=8, **options):
    """Over several samples of labels, the distances are those of their stated errors."""
    lazy = (dsub.fit(FORMULA, partly(frame, k), assist=["proxy"], **options) for k in range(seeds))
    fits = [each.compute(scheduler="sync") for each in lazy]
    ratios = np.array([(fit.params - truth) / fit.subsampling_error for fit in fits])
    assert 0.4 < np.sqrt(np.mean(ratios**2)) < 1.4
    assert np.abs(ratios.mean(axis=0)).max() < 3 / np.sqrt(seeds)
    return fits[0]


def coefficients(estimator, frame, **options):
    estimator.fit(frame[["a", "b"]], frame.y, **options)
    return np.r_[estimator.intercept_, estimator.coef_.ravel()]


@pytest.fixture
def summed(monkeypatch):
    """The uniform sample is not the whole table, whose sums must then be taken."""
    monkeypatch.setattr("dsub.assisted.table_sample.SAMPLE_ROWS", 1_000)


@pytest.mark.parametrize(
    ("family", "penalty", "estimator"),
    [
        ("gaussian", {"ridge": 3_000}, Ridge(3_000)),
        ("binomial", {"ridge": 500}, LogisticRegression(C=1 / 500, tol=1e-10)),
        ("gaussian", {"lasso": 600}, Lasso(600 / 3_000, tol=1e-10)),
    ],
)
def test_a_penalised_fit_is_the_whole_tables(family, penalty, estimator, summed):
    frame = table(family)
    truth = coefficients(estimator, frame)
    fit = assert_errors_are_as_stated(frame, truth, family=family, **penalty)
    assert ((fit.params == 0) == (truth == 0)).all()


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_row_with_a_frequency_is_one_draw_from_the_repeated_table(family, summed):
    frame = table(family)
    truth = exact(FORMULA, frame.loc[frame.index.repeat(frame.k)].reset_index(), family)
    fit = assert_errors_are_as_stated(frame, truth.params, family=family, freq_weights="k")
    assert fit.nobs == frame.k.sum()


def test_weights_count_in_the_rows_without_a_label_too(summed):
    frame = table().eval("w = k / 1000")
    truth = exact(FORMULA, frame, "gaussian", var_weights=frame.w).params
    assert_errors_are_as_stated(frame, truth, weights="w")


def test_counts_of_successes_are_predicted_as_shares_of_their_trials(summed):
    frame = table("trials").eval("n = 20 * k")
    truth = exact(FORMULA, frame.assign(y=frame.y / frame.n), var_weights=frame.n).params
    assert_errors_are_as_stated(frame, truth, family="binomial", trials="n")


def test_a_loss_that_is_no_glm_takes_frequency_weights_too():
    frame = table(rows=1_500)
    truth = coefficients(QuantileRegressor(alpha=0), frame, sample_weight=frame.k)
    assert_errors_are_as_stated(frame, truth, 5, family="quantile:0.5", freq_weights="k")


def assert_same(fit, alone):
    for name in ("params", "bse", "subsampling_error"):
        pd.testing.assert_series_equal(getattr(fit, name), getattr(alone, name), rtol=1e-5)


def test_each_of_several_models_is_as_it_is_alone_and_no_label_predicts_another():
    whole = table()
    frame = partly(whole).assign(z=lambda f: 2 * f.y + 5)
    fits = dsub.fit_many([FORMULA, "z ~ a"], frame, assist=True).compute()
    assert_same(fits[FORMULA], dsub.fit(FORMULA, frame.drop(columns="z"), assist=True).compute())
    assert_same(fits["z ~ a"], dsub.fit("z ~ a", frame.drop(columns="y"), assist=True).compute())
    fit = dsub.fit(FORMULA, frame, assist=["z", "proxy"]).compute()
    assert '"z" does not assist' in fit.warnings[0]
    distances = fit.params - exact(FORMULA, whole, "gaussian").params
    assert (distances.abs() < 3 * fit.subsampling_error).all()


@pytest.mark.parametrize("small_table", [500, 50_000])
def test_each_group_is_as_it_is_alone(small_table, summed, monkeypatch, tmp_path):
    """Large groups are read from the table, and small ones fitted in memory."""
    monkeypatch.setattr("dsub.core.tuning.SMALL_TABLE", small_table)
    monkeypatch.setattr("dsub.core.tuning.WHOLE_ROWS", small_table)
    frame = partly(table(rows=3_300), labels=600)
    frame["y"] = frame.y.where(frame.shop != 2)
    frame.assign(shop=frame.shop.map("0{}".format)).to_csv(tmp_path / "table.csv", index=False)
    fits = dsub.fit_many(FORMULA, tmp_path / "table.csv", by="shop", assist=["proxy"]).compute()
    assert len(fits) == 2
    assert "0 labelled rows" in str(fits.failed)
    for shop, fit in fits.items():
        alone = dsub.fit(FORMULA, frame[frame.shop == int(shop)], assist=["proxy"]).compute()
        assert_same(fit, alone)


def test_many_groups_are_assisted_from_the_command_and_a_job_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("dsub.structures.grouped.by_group._FEW_SMALL", 2)
    frame = partly(table(), labels=600)
    write_parts(frame, tmp_path / "data", 2)
    flags = ["--by", "shop", "--assist", "proxy", "--ridge", "50", "--freq-weights", "k", "--json"]
    printed = CliRunner().invoke(main, ["fit", "data", "--formula", FORMULA, *flags]).stdout
    (tmp_path / "job.toml").write_text(
        f'[fit]\ndata = "data"\nformula = "{FORMULA}"\nby = "shop"\nassist = ["proxy"]\n'
        'ridge = 50\nfreq_weights = "k"\nout = "fits.json"\n'
    )
    assert CliRunner().invoke(main, ["run", "job.toml"]).exit_code == 0
    options = {"assist": ["proxy"], "ridge": 50, "freq_weights": "k"}
    alone = dsub.fit(FORMULA, frame[frame.shop == 0], **options).compute()
    assert_same(dsub.load("fits.json")[0], alone)
    rows = json.loads(printed)["fits"][0]["fit"]["coefficients"]
    assert [row["estimate"] for row in rows] == pytest.approx(alone.params.tolist())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"cluster": "shop"}, "cluster=: a random sample of rows holds too few pairs"),
        (FORMULA, {"state": "sums.state"}, "state=: new labels change the prediction"),
        (FORMULA, {"method": "opt-a"}, 'method "opt-a": it draws rows of its own'),
        ("y ~ a | shop", {}, "absorbed factors: most levels would have no label"),
        ("cbind(y, k) ~ a", {"family": "binomial"}, "cbind: a row without its counts"),
    ],
)
def test_what_cannot_be_assisted_is_refused_in_planning_with_its_reason(formula, options, message):
    with pytest.raises(dsub.DsubError, match=f"assist= does not go with {message}"):
        dsub.fit(formula, table(rows=10), assist=True, **options)


def test_a_lasso_chooses_among_collinear_terms():
    frame = table()
    truth = coefficients(Lasso(300 / 3_000, tol=1e-10), frame)
    fit = dsub.fit("y ~ a + b + I(a / 2)", partly(frame), lasso=300, assist=["proxy"]).compute()
    assert fit.params["I(a / 2)"] == 0
    assert fit.params["a"] == pytest.approx(truth[1], abs=3 * fit.subsampling_error["a"] + 0.02)
