import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import dsub
from tests.support import FORMULA, SMALL, exact, simulate

STORED = Path(__file__).parents[1] / "stored"
RICH = "y ~ bs(a, df=4) + poly(b, 2) + scale(c) + I(2 * b) + C(g)"


@pytest.fixture(scope="module")
def fit():
    frame = simulate("poisson")
    return dsub.fit(RICH, frame, family="poisson", exposure="w", where="b < 9", **SMALL).compute()


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_tests_and_intervals_are_those_of_statsmodels(family):
    frame, formula = simulate(family, 40), "y ~ a + b"
    ours = dsub.fit(formula, frame, family=family).compute()
    theirs = smf.ols(formula, frame).fit() if family == "gaussian" else exact(formula, frame)
    pd.testing.assert_series_equal(ours.pvalues, theirs.pvalues)
    pd.testing.assert_frame_equal(ours.conf_int(0.1), theirs.conf_int(0.1))
    pd.testing.assert_frame_equal(ours.cov_params(), theirs.cov_params())
    tidy = ours.tidy().set_index("term")
    np.testing.assert_allclose(tidy.statistic, theirs.tvalues, rtol=1e-6)
    np.testing.assert_allclose(tidy[["conf_low", "conf_high"]], theirs.conf_int(), rtol=1e-6)


def test_the_summary_says_how_close_the_fit_is(fit):
    sentence = next(
        line for line in fit.summary().splitlines() if line.startswith("Every estimate")
    )
    assert fit.error_bound <= float(sentence.split()[4]) <= max(1.1 * fit.error_bound, 1e-4)
    assert "exact full-data fit" in dsub.fit(FORMULA, simulate(rows=200)).compute().summary()


def test_html_escapes_the_users_names():
    frame = simulate(rows=200).replace({"q": "<script>"}).rename(columns={"a": "<b>"})
    page = dsub.fit("y ~ `<b>` + g", frame).compute()._repr_html_()
    assert "g[T.p]" in page
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


def test_predictions_keep_the_index_and_need_no_response():
    frame = simulate("poisson", 2_000)
    fit = dsub.fit(FORMULA, frame, family="poisson", exposure="w", weights="b + 1").compute()
    expected = exact(FORMULA, frame, "poisson", exposure=frame.w, var_weights=frame.b + 1).mu
    new = frame.drop(columns="y").set_axis(frame.index[::-1])
    new.iloc[3, 0] = expected[3] = np.nan
    pd.testing.assert_series_equal(
        fit.predict(new), pd.Series(expected, new.index, name="prediction")
    )
    with pytest.raises(dsub.DsubError, match='level "new"'):
        fit.predict(new.assign(g="new"))
    with pytest.raises(dsub.DsubError, match='no column "w"'):
        fit.predict(new.drop(columns="w"))


def test_levels_match_between_text_files_and_frames(tmp_path):
    frame = simulate(rows=500)
    frame.to_csv(tmp_path / "table.csv", index=False)
    fits = [dsub.fit("y ~ C(b)", data).compute() for data in (tmp_path, frame.astype({"b": float}))]
    assert [fit.params.index[1] for fit in fits] == ["C(b)[T.1]", "C(b)[T.1.0]"]
    np.testing.assert_allclose(fits[0].predict(frame), fits[1].predict(tmp_path).compute())


def test_a_saved_fit_is_the_same_fit(fit, tmp_path):
    fit.save(tmp_path / "new" / "fit.json")
    loaded = dsub.load(tmp_path / "new" / "fit.json")
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["fit.json"]
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.tidy(), fit.tidy())
    new = simulate(rows=50, seed=9)
    pd.testing.assert_series_equal(loaded.predict(new), fit.predict(new))


def test_a_saved_fit_asks_for_its_functions(tmp_path):
    functions, frame = {"cube": lambda x: x**3}, simulate(rows=100)
    fit = dsub.fit("y ~ cube(a)", frame, functions=functions).compute()
    fit.save(tmp_path / "fit.json")
    with pytest.raises(dsub.DsubError, match="functions="):
        dsub.load(tmp_path / "fit.json")
    loaded = dsub.load(tmp_path / "fit.json", functions=functions)
    pd.testing.assert_series_equal(loaded.predict(frame), fit.predict(frame))


def test_a_fit_stored_in_format_1_opens_and_predicts():
    frame = simulate("poisson", 300)
    reference = exact(RICH.replace(" + I(2 * b)", ""), frame, "poisson", exposure=frame.w)
    loaded = dsub.load(STORED / "fit-v1.json")
    np.testing.assert_allclose(loaded.params.dropna(), reference.params, atol=1e-8)
    np.testing.assert_allclose(loaded.bse.dropna(), reference.bse, rtol=1e-6)
    np.testing.assert_allclose(loaded.predict(frame), reference.mu, rtol=1e-6)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "[1]", "not a dsub-fit file"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "version 99.*Upgrade"),
        (lambda text: json.dumps(json.loads(text) | {"covariance": [1]}), "damaged"),
        (lambda text: json.dumps(json.loads(text) | {"model": 3}), "damaged"),
        (lambda text: text.replace('"s"]', '"t"]'), "damaged"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, damage, message):
    (tmp_path / "fit.json").write_text(damage((STORED / "fit-v1.json").read_text()))
    with pytest.raises(dsub.DsubError, match=message):
        dsub.load(tmp_path / "fit.json")
