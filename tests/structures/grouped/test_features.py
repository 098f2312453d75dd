"""Groups that are fitted together, with every penalty, weight and error, against exact fits."""

import numpy as np
import pytest

import dsub
from dsub.structures.grouped import answers, by_group, groups, sums
from tests.exact import assert_exact, exact_fit
from tests.support import simulate, write_parts

FORMULA = "y ~ a + log(c) + C(h)"


@pytest.mark.parametrize("family", ["gaussian", "binomial", "gamma"])
@pytest.mark.parametrize(
    "options",
    [
        {"ridge": 100.0},
        {"lasso": 15.0},
        {"ridge": 50.0, "lasso": 15.0, "freq_weights": "count"},
        {"freq_weights": "count", "cov": "robust"},
        {"cluster": "shop"},
        {"cluster": "shop", "ridge": 100.0, "freq_weights": "count"},
    ],
    ids=str,
)
def test_no_feature_sends_a_group_to_be_fitted_alone(family, options, monkeypatch, tmp_path):
    monkeypatch.setattr(by_group, "_FEW_LARGE", 0)
    monkeypatch.setattr(by_group.tuning, "SMALL_TABLE", 500)
    monkeypatch.setattr(by_group, "within", None)
    frame, random = simulate(family, 6_000), np.random.default_rng(1)
    frame = frame.assign(k=frame.index % 3, h=frame.b % 3, count=1 + frame.b // 4)
    frame["shop"] = random.integers(0, 60, len(frame))
    frame = frame[(frame.k > 0) | (frame.h < 2)]  # one group lacks a level
    folder = write_parts(frame, tmp_path / "parts", 2)
    fits = dsub.fit_many(FORMULA, folder, by="k", family=family, **options).compute()
    for k, rows in frame.groupby("k"):
        exact = exact_fit(FORMULA, rows, family, **options)
        assert_exact(fits[k], exact)
        assert fits[k].deviance == pytest.approx(exact.deviance, rel=1e-5)


def test_many_small_groups_have_the_two_way_errors_that_each_has_alone():
    frame = simulate("gaussian", 12_000).assign(
        k=lambda f: f.index % 60, day=lambda f: f.index // 300
    )
    fits = dsub.fit_many("y ~ a", frame, by="k", cluster="b + day").compute()
    for k in (0, 31, 59):
        alone = dsub.fit("y ~ a", frame[frame.k == k], cluster="b + day").compute()
        np.testing.assert_allclose(fits[k].bse, alone.bse, rtol=1e-6)
        assert fits[k].warnings == alone.warnings


@pytest.mark.parametrize(("share", "passes"), [(answers._STALE_SCORES, 0), (0.0, 1)])
def test_clusters_take_no_pass_of_their_own_after_a_short_last_step(share, passes, monkeypatch):
    monkeypatch.setattr(by_group, "_FEW_LARGE", 0)
    monkeypatch.setattr(by_group.tuning, "SMALL_TABLE", 500)
    monkeypatch.setattr(answers, "_STALE_SCORES", share)
    monkeypatch.setattr(sums, "_PIECE_NUMBERS", 0)
    frame = simulate("binomial", 12_000).assign(
        k=lambda f: f.index % 3, shop=lambda f: f.index // 99
    )
    plain, fits = (
        dsub.fit_many("y ~ a", frame, by="k", family="binomial", cluster=way).compute()
        for way in (None, "shop")
    )
    for k, rows in frame.groupby("k"):
        exact = exact_fit("y ~ a", rows, "binomial", cluster="shop")
        np.testing.assert_allclose(fits[k].bse, exact.bse, rtol=0.01)
        assert fits[k].passes == plain[k].passes + passes


def test_small_groups_are_exact_from_a_thin_glimpse_of_their_rows(monkeypatch):
    monkeypatch.setattr(groups, "GLIMPSE_ROWS", 100)
    frame = simulate("poisson", 12_000).assign(k=lambda f: f.index % 60)
    fits = dsub.fit_many("y ~ a", frame, by="k", family="poisson").compute()
    for k in (0, 31):
        assert fits[k]._subsample is None, "it was fitted with the others"
        exact = exact_fit("y ~ a", frame[frame.k == k], "poisson")
        np.testing.assert_allclose(fits[k].params, exact.params, atol=1e-7)
