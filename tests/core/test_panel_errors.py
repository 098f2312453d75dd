"""HC1 to HC3 and Driscoll–Kraay errors, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import dsub
from dsub.core import scores
from dsub.core.covariance import without_leverage
from tests.exact import assert_exact, exact_fit
from tests.support import simulate

FRAME = simulate("gaussian", 25_000).assign(period=lambda frame: frame.index * 7 % 40)
BY_TIME = {"cov": "driscoll-kraay", "time": "period"}


@pytest.mark.parametrize("cov", ["hc1", "hc2", "hc3"])
@pytest.mark.parametrize("rows", [40, len(FRAME)])
def test_least_squares_has_the_errors_of_statsmodels(cov, rows):
    frame = FRAME[:rows].assign(a=FRAME.a.where(FRAME.index != 3, 300))
    fit = dsub.fit("y ~ a + b + C(g)", frame, cov=cov, weights="w").compute()
    theirs = smf.wls("y ~ a + b + C(g)", frame, weights=frame.w).fit(cov_type=cov, use_t=True)
    np.testing.assert_allclose(fit.conf_int().loc[theirs.params.index], theirs.conf_int(), 1e-4)


@pytest.mark.parametrize(("rows", "is_whole"), [(30, True), (25_000, True), (25_000, False)])
def test_a_poisson_fit_has_its_leverages(rows, is_whole, request):
    if is_whole:
        request.getfixturevalue("whole_tables")
    frame = simulate("poisson", rows)
    fit = dsub.fit("y ~ a + b", frame, family="poisson", cov="hc3").compute()
    assert_exact(fit, exact_fit("y ~ a + b", frame, "poisson", cov="hc3"), errors=1e-3)


def test_a_row_that_is_fitted_perfectly_adds_nothing():
    frame = FRAME[:50].assign(alone=np.arange(50) == 0)
    fit, rest = dsub.fit("y ~ a + alone", frame, cov="hc3"), dsub.fit("y ~ a", frame[1:], cov="hc3")
    np.testing.assert_allclose(fit.compute().bse[:2], rest.compute().bse)
    # Rounding leaves such a row a residual, and puts its leverage on either side of 1.
    assert not without_leverage(np.full(3, 1e-16), 1 + np.array([-1e-16, 0, 3e-16]), 0.5).any()


@pytest.mark.parametrize("time", ["period", "day"])
def test_periods_are_put_in_order_across_text_files(time, tmp_path):
    frame = FRAME[:3_000].assign(
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(FRAME.period, "D")
    )
    for part in range(3):
        frame[part::3].to_csv(tmp_path / f"{part}.csv", index=False)
    fit = dsub.fit("y ~ a + C(g)", tmp_path, cov="driscoll-kraay", time=time).compute()
    options = {"time": frame.period.to_numpy(), "maxlags": 2, "use_correction": "cluster"}
    theirs = smf.ols("y ~ a + C(g)", frame).fit(cov_type="hac-groupsum", cov_kwds=options)
    np.testing.assert_allclose(fit.bse[theirs.bse.index], theirs.bse)
    assert "40 periods with 2 lags" in fit.summary()


def test_many_groups_have_their_own_periods():
    frame = FRAME.assign(group=FRAME.index // 400)
    fits = dsub.fit_many("y ~ a", frame, by="group", **BY_TIME, lags=5).compute()
    alone = dsub.fit("y ~ a", frame[frame.group == 7], **BY_TIME, lags=5).compute()
    pd.testing.assert_frame_equal(fits[7].tidy(), alone.tidy(), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov": "driscoll-kraay"}, "needs time="),
        ({"lags": 2}, 'serve cov="driscoll-kraay"'),
        ({"time": "period"}, 'serve cov="driscoll-kraay"'),
        (BY_TIME | {"lags": 40}, "has 40 periods"),
        (BY_TIME | {"time": "g"}, "must hold numbers or dates"),
        (BY_TIME | {"time": "0 * period"}, "makes one period"),
        (BY_TIME | {"time": "a"}, "more periods than memory"),
    ],
)
def test_periods_that_cannot_serve_are_refused(options, message, monkeypatch):
    monkeypatch.setattr(scores, "CLUSTER_BYTES", 20_000)
    with pytest.raises(dsub.DsubError, match=message):
        dsub.fit("y ~ b", FRAME[:1_000], **options).compute()
