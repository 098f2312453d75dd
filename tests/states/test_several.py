"""A state of several models, of groups, and of absorbed least squares."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dsub
from dsub.cli import main
from dsub.data.files.paths import File
from dsub.many import models
from dsub.states import absorbed
from tests.exact import assert_exact, exact_fit
from tests.states.test_state import Days
from tests.support import assert_close

MODELS = {"small": "y ~ a", "large": "y ~ a + log(c) + C(g)"}


@pytest.fixture
def opened(monkeypatch):
    """The names of the files that are opened, until it is cleared."""
    names, open_ = set(), File.open
    monkeypatch.setattr(File, "open", lambda f, *a, **k: names.add(f.name) or open_(f, *a, **k))
    return names


def many(days, models=MODELS, **options):
    options = {"family": days.family, "state": days.state} | options
    return dsub.fit_many(models, days.folder, **options).compute(scheduler="sync")


def test_several_models_read_only_the_new_day(tmp_path, opened):
    days = Days(tmp_path, rows=9_000).add(0, 1, 2)
    many(days)
    days.add(3).remove(0)
    opened.clear()
    fits = many(days)
    assert opened == {"003.parquet"}
    for name, formula in MODELS.items():
        assert_exact(fits[name], exact_fit(formula, days.frame, "binomial"))
        assert (fits[name].rows["reused"], fits[name].warnings) == (18_000, [])


def test_only_the_model_that_is_new_or_changed_reads_all_files(tmp_path):
    days = Days(tmp_path, rows=500).add(0, 1)
    many(days)
    fits = many(days.add(2), {"small": "y ~ a", "large": "y ~ a + b", "third": "y ~ c"})
    assert [fit.rows["reused"] for fit in fits.values()] == [1_000, 0, 0]
    assert "another formula" in fits["large"].warnings[0]
    assert "other models" in days.fit("y ~ a").warnings[0]


@pytest.mark.parametrize(("family", "rows"), [("binomial", 15_000), ("gaussian", 600)])
def test_groups_come_and_go_and_only_the_new_day_is_read(tmp_path, opened, family, rows):
    def shops(*names):
        return lambda frame: frame.assign(shop=np.array(names)[frame.b % len(names)])

    days = (
        Days(tmp_path, family, rows)
        .add(0, change=shops("old", "u"))
        .add(1, 2, change=shops("u", "v"))
    )
    many(days, "y ~ a + c", by="shop")
    days.add(3, change=shops("u", "new")).remove(0)
    opened.clear()
    fits = many(days, "y ~ a + c", by="shop")
    assert (opened, list(fits)) == ({"003.parquet"}, ["new", "u", "v"])
    for shop, own in days.frame.groupby("shop"):
        assert_exact(fits[shop], exact_fit("y ~ a + c", own, family))
        assert (fits[shop].rows["read"], fits[shop].warnings) == (len(own), [])
    opened.clear()
    assert many(days, "y ~ a + c", by="shop")["u"].rows["reused"] == fits["u"].nobs
    assert not opened


def test_a_group_that_drifts_reads_its_files_again_and_the_others_do_not(tmp_path):
    def drifted(frame):
        return frame.assign(a=frame.a.where(frame.b < 5, -3 * frame.a))

    days, options = Days(tmp_path, rows=10_000).add(0, 1, 2), {"by": "b < 5", "n": 4_000}
    many(days, "y ~ a", **options)
    fits = many(days.add(3, 4, 5, change=drifted), "y ~ a", **options)
    assert (fits[False].rows["reused"], fits[True].warnings) == (0, [])
    assert "failed a check" in fits[False].warnings[0]
    for key, own in days.frame.groupby(days.frame.b < 5):
        assert_exact(fits[key], exact_fit("y ~ a", own, "binomial"))


def test_groups_too_large_for_a_state_and_clusters_are_fitted_in_full(tmp_path, monkeypatch):
    days = Days(tmp_path, rows=500).add(0, 1)
    assert "does not serve clustered errors" in many(days, cluster="b").warnings[0]
    monkeypatch.setattr(models, "MOST_NUMBERS", 2_500)
    fits = many(days, "y ~ a", by="b % 2")
    assert (len(fits), days.state.exists()) == (2, False)
    assert "too many rows for a state" in fits.warnings[0]


def test_the_command_and_a_job_keep_a_state_of_groups_and_a_cluster_reads_it(tmp_path, client):
    days = Days(tmp_path, "gaussian", rows=300).add(0, 1)
    job = '[fit]\ndata = "data"\nformula = "y ~ a"\nby = "g"\n'
    job += 'state = "model.state"\nout = "fits.json"\n'
    (tmp_path / "job.toml").write_text(job)
    assert CliRunner().invoke(main, ["run", str(tmp_path / "job.toml")]).exit_code == 0
    flags = ["--formula", "y ~ a", "--by", "g", "--state", str(days.state), "--json"]
    printed = json.loads(CliRunner().invoke(main, ["fit", str(days.add(2).folder), *flags]).stdout)
    assert printed["fits"][0]["fit"]["files"] == {"reused": 2, "read": 1}
    fits = client.compute(dsub.fit_many("y ~ a", days.add(3).folder, by="g", state=days.state))
    assert sum(fit.rows["reused"] for fit in fits.result().values()) == 900


def with_effects(day):
    def change(frame):
        firm = np.random.default_rng(day).integers(0, 400 + 100 * day, len(frame))
        return frame.assign(firm=[f"f{k}" for k in firm], day=day, y=frame.y + np.sin(firm))

    return change


ABSORBED = "y ~ a + C(g) | firm + day"


@pytest.mark.parametrize("options", [{}, {"weights": "w", "ridge": 30.0}])
def test_absorbed_least_squares_reads_only_the_new_day(tmp_path, opened, options):
    days = Days(tmp_path, "gaussian", rows=800, n=None, **options)
    for day in range(6):
        days.add(day, change=with_effects(day))
        if day > 3:
            days.remove(day - 4)
        opened.clear()
        fit = days.fit(ABSORBED)
        assert opened == {f"{day:03}.parquet"}
        whole = dsub.fit(ABSORBED, days.frame, **options).compute()
        assert_close(fit, whole, within=1e-8, errors=1e-9)
        assert fit.rows == whole.rows | {"reused": len(days.frame) - 800}
        assert fit.rows["singletons"]
        pd.testing.assert_series_equal(fit.fixed_effects()["firm"], whole.fixed_effects()["firm"])


def test_absorbed_bundles_are_joined_and_a_level_that_comes_or_goes_rescans(tmp_path, monkeypatch):
    monkeypatch.setattr(absorbed, "MOST_NUMBERS", 0)
    monkeypatch.setattr(absorbed, "FEWEST_BUNDLES", 2)
    days = Days(tmp_path, "gaussian", rows=800, n=None)
    for day in range(4):
        days.add(day, change=with_effects(day))
    days.fit(ABSORBED)
    days.remove(0)
    assert days.fit(ABSORBED)._record.reuse.files_read == 1
    fit = days.add(4, change=lambda f: with_effects(4)(f).replace({"g": {"s": "t"}})).fit(ABSORBED)
    assert ("C(g)[T.t]" in fit.params, fit.rows["reused"]) == (True, 0)
    days.add(5, change=lambda f: with_effects(5)(f).head(0)).fit(ABSORBED)
    days.remove(4)
    assert_close(days.fit(ABSORBED), dsub.fit(ABSORBED, days.frame).compute(), within=1e-8)


STORED = {"dense": "y ~ x", "absorbed": "y ~ x | f + h"}


def first_file(folder):
    lines = [f"{'ab'[k % 2]},{k % 3},{k // 12},{k},{k * k % 7}\n" for k in range(24)]
    (folder / "1.csv").write_text("k,f,h,x,y\n" + "".join(lines))
    os.utime(folder / "1.csv", (1e9, 1e9))


def test_a_stored_state_of_groups_and_absorbed_factors_serves(tmp_path):
    """Its one file is made again here, with the time that it had."""
    first_file(tmp_path)
    (tmp_path / "2.csv").write_text("k,f,h,x,y\na,1,1,3,7\n")
    state = shutil.copy(Path(__file__).parents[1] / "stored/models-v2.state", tmp_path)
    fits = dsub.fit_many(STORED, tmp_path, by="k", state=state).compute()
    fresh = dsub.fit_many(STORED, tmp_path, by="k").compute()
    for key, fit in fits.items():
        assert fit.rows["reused"] == 12
        np.testing.assert_allclose(fit.params, fresh[key].params)
