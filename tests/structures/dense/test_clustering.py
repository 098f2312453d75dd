"""Standard errors clustered in several ways, against sums over every pair of rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dsub
from dsub.core import scores
from tests.support import write_parts

random = np.random.default_rng(3)
PANEL = pd.DataFrame({"firm": random.integers(0, 60, 1500), "year": random.integers(0, 35, 1500)})
PANEL["state"] = random.choice([f"s{k}" for k in range(40)], 1500)
SHOCKS = random.normal(size=(2, 60))[:, PANEL.firm] + random.normal(size=(2, 35))[:, PANEL.year]
PANEL["x"] = SHOCKS[0] + random.normal(size=1500)
PANEL["y"] = PANEL.x + SHOCKS[1] + random.normal(size=1500)


def by_pairs(frame, ways):
    """Two rows may be dependent if they share a cluster in any way."""
    fit = sm.OLS(frame.y, sm.add_constant(frame.x)).fit()
    scores = fit.model.exog * fit.resid.to_numpy()[:, None] @ fit.normalized_cov_params.to_numpy()
    codes = [pd.factorize(frame[way])[0] for way in ways]
    related = np.any([code[:, None] == code for code in codes], axis=0)
    fewest = min(frame[way].nunique() for way in ways)
    factor = fewest / (fewest - 1) * (len(frame) - 1) / fit.df_resid
    return np.sqrt(np.diag(factor * scores.T @ related @ scores))


@pytest.mark.parametrize(
    ("cluster", "ways"),
    [
        ("firm + year", ["firm", "year"]),
        (["firm", "year"], ["firm", "year"]),
        (["state", "firm + year"], ["firm", "year", "state"]),
        ("firm + firm", ["firm"]),
        ("I(firm + year)", ["total"]),
        ("firm + 1 * year", ["total"]),
    ],
)
def test_a_sum_of_names_or_a_list_clusters_in_each_way(cluster, ways, tmp_path):
    fit = dsub.fit("y ~ x", write_parts(PANEL, tmp_path / "parts", 3), cluster=cluster).compute()
    fit.save(tmp_path / "fit.json")
    expected = by_pairs(PANEL.assign(total=PANEL.firm + PANEL.year), ways)
    np.testing.assert_allclose(dsub.load(tmp_path / "fit.json").bse, expected, rtol=1e-8)


def test_a_negative_variance_gives_no_error_but_a_warning():
    board = pd.DataFrame([(a, b) for a in range(4) for b in range(4)], columns=["a", "b"])
    fit = dsub.fit("y ~ 1", board.assign(y=(board.a + board.b) % 2), cluster="a + b").compute()
    assert np.isnan([*fit.bse, *fit.pvalues]).all()
    assert '"Intercept" a negative variance' in fit.warnings[-1]


def test_an_empty_list_of_clusters_is_refused():
    with pytest.raises(dsub.DsubError, match="must name a column"):
        dsub.fit("y ~ x", PANEL, cluster=[])


@pytest.mark.parametrize("family", ["gaussian", "multinomial"])
def test_clusters_beyond_the_budget_are_added_up_in_turns(family, monkeypatch, tmp_path):
    frame = PANEL.assign(g=PANEL.year % 4, y=np.digitize(PANEL.y, [-1, 1]))
    options = {"family": family, "cluster": "firm + state", "max_passes": 20}
    job = dsub.fit("y ~ x + C(g)", write_parts(frame, tmp_path / "parts", 3), **options)
    whole = job.compute()
    monkeypatch.setattr(scores, "CLUSTER_BYTES", 50_000)
    in_turns = job.compute()
    assert in_turns.passes > whole.passes == 2
    np.testing.assert_allclose(in_turns.bse, whole.bse, rtol=1e-9)


def test_a_multinomial_fit_with_a_factor_has_statsmodels_clustered_errors():
    frame = PANEL.assign(g=PANEL.year % 3, y=np.digitize(PANEL.y, [-1, 1]))
    fit = dsub.fit("y ~ x + C(g)", frame, family="multinomial", cluster="firm").compute()
    x = np.c_[np.ones(len(frame)), frame.x, frame.g == 1, frame.g == 2]
    theirs = sm.MNLogit(frame.y, x).fit(disp=0, cov_type="cluster", cov_kwds={"groups": frame.firm})
    np.testing.assert_allclose(fit.bse, theirs.bse.T.to_numpy().ravel(), rtol=5e-3)
