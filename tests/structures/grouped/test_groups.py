"""A model within each group, by each of the three ways."""

import numpy as np
import pandas as pd
import pytest

import dsub
from dsub.core import tuning
from dsub.data import table
from dsub.many import models
from dsub.structures.grouped import by_group, groups
from tests.support import FORMULA, assert_close, exact, simulate, write_parts


def shops(family, sizes, seed=0):
    frame = simulate(family, sum(sizes), seed)
    shop = np.repeat(np.arange(len(sizes)), sizes)
    return frame.assign(shop=np.random.default_rng(seed).permutation(shop))


def assert_all_close(fits, frame, formula, family, within, errors=0.02, **options):
    for shop, fit in fits.items():
        own = frame[frame.shop == shop]
        weights = {"var_weights": own.w} if options.get("weights") else {}
        cov = "HC0" if options.get("cov") == "robust" else "nonrobust"
        reference = exact(formula, own, family, cov, **weights)
        assert_close(fit, reference, max(within, fit.error_bound), errors)
        assert fit.deviance == pytest.approx(reference.deviance, abs=0.2)
        assert fit.nobs == reference.nobs


@pytest.mark.parametrize("order", ["mixed", "sorted"])
def test_small_groups_are_exact_and_large_ones_checked(tmp_path, order, monkeypatch):
    monkeypatch.setattr(table, "GLIMPSE_ROWS", 2_000)
    frame = shops("binomial", [45_000, 30_000, 3_000, 500])
    frame = frame.sort_values("shop", ignore_index=True) if order == "sorted" else frame
    folder = write_parts(frame, tmp_path, 12)
    fits = dsub.fit_many(FORMULA, folder, family="binomial", by="shop").compute()
    assert [fit.error_bound > 0 for fit in fits.values()] == [True, True, False, False]
    assert_all_close(fits, frame, FORMULA, "binomial", 1e-5)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {"weights": "w"}),
        ("gaussian", {"cov": "robust"}),
        ("binomial", {}),
        ("poisson", {"cov": "robust", "weights": "w"}),
        ("gamma", {}),
    ],
)
def test_many_small_groups_are_exact_by_sums(family, options, monkeypatch):
    monkeypatch.setattr(by_group, "_FEW_SMALL", 2)
    frame = shops(family, [900, 1_500, 700, 800, 1_000])
    frame.loc[(frame.shop == 1) & (frame.g == "r"), "g"] = "q"
    frame.loc[(frame.shop == 2) & (frame.g == "p"), "g"] = "q"  # the reference level
    fits = dsub.fit_many(FORMULA, frame, family=family, by="shop", **options).compute()
    assert [fit._subsample is None for fit in fits.values()] == [True, True, False, True, True]
    assert {fit.error_bound for fit in fits.values()} == {0}
    assert_all_close(fits, frame, FORMULA, family, 1e-4, errors=1e-4, **options)
    alone = dsub.fit(FORMULA, frame[frame.shop == 1], family=family, **options).compute()
    assert fits[1].aic == pytest.approx(alone.aic)
    assert fits[1].predict(frame[frame.g != "r"]).tolist() == pytest.approx(
        alone.predict(frame[frame.g != "r"]).tolist(), rel=1e-5
    )


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
def test_many_large_groups_are_within_their_bounds_by_sums(tmp_path, family, monkeypatch):
    monkeypatch.setattr(by_group, "_FEW_LARGE", 2)
    monkeypatch.setattr(tuning, "SMALL_TABLE", 5_000)
    monkeypatch.setattr(table, "GLIMPSE_ROWS", 1_000)
    frame = shops(family, [12_000, 20_000, 9_000, 300])
    frame["a"] *= np.where(frame.shop == 1, -3, 1)  # far from the pooled fit
    fits = dsub.fit_many(FORMULA, write_parts(frame, tmp_path, 8), family=family, by="shop")
    fits = fits.compute()
    assert [fit._subsample is None for fit in fits.values()] == [True, True, True, False]
    assert max(fit.error_bound for fit in fits.values()) <= 0.1
    assert_all_close(fits, frame, FORMULA, family, 1e-5)


@pytest.mark.parametrize("few", [2, 50], ids=["by sums", "each alone"])
def test_each_group_has_its_own_account_and_its_own_failure(few, monkeypatch):
    monkeypatch.setattr(by_group, "_FEW_SMALL", few)
    frame = shops("gaussian", [400, 400, 400, 400, 1])
    frame.loc[frame.shop == 1, "y"] = 3.0
    frame.loc[frame.shop == 2, "b"] = 4
    frame.loc[::9, "a"], frame.loc[::11, "w"] = np.nan, 0.0
    frame.loc[frame.shop == 4, ["a", "w", "c"]] = 1.0
    frame["shop"] = frame.shop.astype("Int64").mask((frame.index < 7) & (frame.shop < 4))
    options = {"where": "c < 3", "weights": "w"}
    fits = dsub.fit_many("y ~ a + b", frame, by="shop", **options).compute()
    assert list(fits) == [0, 2, 3]
    assert fits.failed == {
        1: "its response is the same in every row.",
        4: "it has 1 row, and so no more rows than terms.",
    }
    assert "collinear" in fits[2].warnings[0]
    assert f"{(frame.c[:7] < 3).sum()} rows without a value of shop" in fits.warnings[0]
    alone = dsub.fit("y ~ a + b", frame[frame.shop == 3], **options).compute()
    assert fits[3]._record.tally == alone._record.tally


def test_a_bad_value_fails_its_own_group_and_is_located(monkeypatch):
    monkeypatch.setattr(by_group, "_FEW_SMALL", 1)
    frame = shops("poisson", [300, 300, 300])
    frame.loc[frame.index[frame.shop == 1][5], "y"] = -1
    fits = dsub.fit_many("y ~ a", frame, family="poisson", by="shop").compute()
    assert list(fits) == [0, 2]
    assert f"row {frame.index[frame.shop == 1][5] + 1} of the table" in fits.failed[1]


def test_groups_that_memory_does_not_hold_come_in_waves(monkeypatch):
    frame, options = shops("gaussian", [500] * 8), {"family": "quantile:0.5", "by": "shop"}
    at_once = dsub.fit_many("y ~ a", frame, **options).compute()
    held, collected = [], groups.Collected.batch
    monkeypatch.setattr(groups.Collected, "batch", lambda c: held.append(c) or collected(c))
    monkeypatch.setattr(models, "MOST_NUMBERS", 4_500)
    pd.testing.assert_frame_equal(
        dsub.fit_many("y ~ a", frame, **options).compute().tidy(), at_once.tidy()
    )
    assert [sum(map(len, each.tables)) for each in held] == [1_000] * 4
    monkeypatch.setattr(by_group.ByGroup, "reads", dsub.engine.steps.Reads(surveys=1, scans=3))
    assert "too many passes" in dsub.fit_many("y ~ a", frame, **options).compute().failed[7]


def test_keys_are_values_in_their_order_from_any_storage(tmp_path):
    frame = shops("gaussian", [300] * 11).assign(late=lambda f: f.a > 0)
    frame.to_csv(tmp_path / "table.csv", index=False)
    frame.to_parquet(tmp_path / "hive", partition_cols="shop")
    both = {"one": "y ~ b", "two": "y ~ center(b)"}
    for data in (frame, tmp_path / "table.csv", tmp_path / "hive"):
        fits = dsub.fit_many(both, data, by=["shop", "late"], where="shop > 8").compute()
        assert list(fits)[:4] == [("one", (s, late)) for s in (9, 10) for late in (False, True)]
        own = frame[(frame.shop == 10) & frame.late]
        assert fits["two", (10, True)].params["Intercept"] == pytest.approx(own.y.mean())
        assert fits["two", (10, True)].rows["read"] == len(own)
    assert list(fits.tidy())[:4] == ["model", "shop", "late", "term"]


def test_too_many_groups_are_refused():
    with pytest.raises(dsub.DsubError, match="over 10,000 groups"):
        dsub.fit_many("y ~ b", simulate(rows=11_000), by="a").compute()


def test_a_lone_nan_in_a_plain_column_costs_its_group_one_row(monkeypatch):
    monkeypatch.setattr(models, "MOST_NUMBERS", 100)
    monkeypatch.setattr(by_group.ByGroup, "_in_memory", None)  # so no group is fitted by itself
    frame = shops("poisson", [400] * 5)
    frame.loc[7, "a"] = np.nan
    fits = dsub.fit_many("y ~ a + b", frame, family="poisson", by="shop").compute()
    assert_all_close(fits, frame.dropna(), "y ~ a + b", "poisson", 1e-5)
    assert len(fits) == 5
