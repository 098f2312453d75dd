"""Refitting from the new files alone."""

import json
import os
import shutil
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import dsub
from dsub.cli import main
from dsub.data.files.paths import File
from dsub.states import dense_state
from tests.support import FORMULA, assert_close, exact, simulate


class Days:
    """A folder that grows, and its fits."""

    def __init__(self, folder, family="binomial", rows=4_000, **options):
        self.folder, self.state, self.frames = folder / "data", folder / "model.state", {}
        self.family, self.rows, self.options = family, rows, {"n": 6_000} | options
        self.folder.mkdir()

    def add(self, *days, change=lambda frame: frame):
        for day in days:
            self.frames[day] = change(simulate(self.family, self.rows, seed=day))
            self.frames[day].to_parquet(self.folder / f"{day:03}.parquet")
        return self

    def remove(self, day):
        del self.frames[day]
        (self.folder / f"{day:03}.parquet").unlink()

    @property
    def frame(self):
        return pd.concat([self.frames[day] for day in sorted(self.frames)], ignore_index=True)

    def fit(self, formula=FORMULA, **options):
        options = {"family": self.family} | self.options | options
        return dsub.fit(formula, self.folder, state=self.state, **options).compute()

    def check(self, files_read, formula=FORMULA, **options):
        """The fit is within its bound of this table's exact one, and read so many files."""
        fit = self.fit(formula, **options)
        options = self.options | options | {"n": 10**6}
        whole = dsub.fit(formula, self.frame, **{"family": self.family} | options).compute()
        assert_close(fit, whole, within=max(fit.error_bound, 1e-6))
        # The sums have no term for a change in the family's own parameter.
        assert fit.llf == pytest.approx(whole.llf, abs=5 if fit.family_parameters else 1)
        assert fit._record.reuse.files_read == files_read, fit.warnings
        assert fit.rows["read"] == len(self.frame)
        assert fit.rows["reused"] == self.rows * (len(self.frames) - files_read)
        return fit


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("binomial", {}),
        ("gaussian", {"cov": "robust", "weights": "w"}),
        ("poisson", {"where": "b > 1", "ridge": 5}),
        ("gamma", {}),
    ],
)
def test_a_growing_and_rolling_table_is_fitted_from_its_new_files(tmp_path, family, options):
    days = Days(tmp_path, family, **options).add(*range(10))
    days.check(10)
    days.check(0)
    days.add(10, 11).check(2)
    for day in range(12, 15):
        days.add(day).remove(day - 12)
        fit = days.check(1)
    assert fit.warnings == []
    kept = fit.subsample
    assert kept.a.tolist() == days.frame.a[kept.row].tolist()
    assert kept.weight.sum() == pytest.approx(fit.nobs, rel=0.05)


def test_the_first_fit_agrees_with_statsmodels_and_a_small_table_stays_exact(tmp_path):
    days = Days(tmp_path, rows=1_000, n=None).add(0, 1)
    assert_close(days.fit(), exact(FORMULA, days.frame), within=1e-6)
    assert days.add(2).check(1).error_bound == 0


@pytest.mark.parametrize(
    ("formula", "family"), [("g ~ a + y", "multinomial"), ("y ~ a", "negative-binomial")]
)
def test_several_predictors_and_a_familys_own_parameter(tmp_path, formula, family):
    def spread(frame):
        return frame.assign(y=frame.y * (frame.b % 3))

    days = Days(tmp_path, "poisson", tolerance=0.3).add(*range(8), change=spread)
    days.check(8, formula, family=family)
    days.add(8, change=spread).check(1, formula, family=family)


def test_only_the_new_files_are_opened(tmp_path, monkeypatch):
    days = Days(tmp_path, rows=30_000).add(0, 1, 2)
    days.fit()
    opened, open_ = set(), File.open
    monkeypatch.setattr(File, "open", lambda f, *a, **k: opened.add(f.name) or open_(f, *a, **k))
    days.add(3).fit()
    assert opened == {"003.parquet"}


def test_a_changed_file_is_read_again(tmp_path):
    days = Days(tmp_path).add(*range(10))
    days.fit()
    days.add(4, change=lambda frame: frame.assign(a=frame.a.round(1))).check(1)


@pytest.mark.parametrize("level", ["a", "z"], ids=["reference", "last"])
def test_a_level_comes_and_goes_without_a_rescan(tmp_path, level):
    days = Days(tmp_path).add(*range(1, 11))
    days.fit()
    days.add(0, change=lambda frame: frame.assign(g=frame.g.mask(frame.b < 3, level))).check(1)
    assert len(days.add(11).check(1).params) == 8
    days.remove(0)
    assert len(days.check(0).params) == 7


def test_a_new_level_with_more_rows_than_are_kept_costs_a_second_scan_of_its_file(tmp_path):
    days = Days(tmp_path, rows=10_000, n=4_000).add(*range(6))
    days.fit("y ~ a + C(g)")
    days.add(6, change=lambda frame: frame.assign(g="z"))
    assert days.check(1, "y ~ a + C(g)").passes == 2


def test_a_strong_drift_rescans_and_says_why(tmp_path):
    days = Days(tmp_path).add(*range(6))
    days.fit()
    days.add(6, 7, 8, 9, change=lambda frame: frame.assign(a=-3 * frame.a))
    assert "the fit from the state failed a check" in days.check(10).warnings[0]
    days.add(10).check(1)


def test_each_kept_row_is_expanded_where_its_file_was(tmp_path):
    """Under a slow drift the bound must grow with the way from each day's estimate."""
    days, bounds = Days(tmp_path, tolerance=5).add(*range(6)), []
    days.fit()
    for day in range(6, 12):
        days.add(day, change=lambda frame: frame.assign(a=frame.a + frame.y * 0.15))
        bounds.append(days.check(1).error_bound)
    assert bounds[-1] > 3 * bounds[0]


def test_a_file_that_leaves_a_bundle_costs_that_bundles_other_files(tmp_path, monkeypatch):
    monkeypatch.setattr(dense_state, "MOST_BUNDLES", 4)
    days = Days(tmp_path).add(*range(12))
    days.fit()
    days.add(12).check(1)
    days.remove(0)
    days.check(2)
    with zipfile.ZipFile(days.state) as archive:
        assert len(np.load(archive.open("gradients.npy"))) <= 4


@pytest.mark.parametrize("change", [lambda f: f.head(0), lambda f: f.assign(b=0)])
def test_a_file_may_have_no_row_to_use(tmp_path, change):
    days = Days(tmp_path, rows=500, where="b > 1").add(0, change=change).add(1)
    days.fit()
    fit = days.add(2, change=change).fit()
    assert fit._record.reuse.files_read == 1
    fit = days.add(3).fit()
    assert fit._record.reuse.files_read == 1
    assert fit.deviance == pytest.approx(exact(FORMULA, days.frame.query("b > 1")).deviance)


def scaled(factor):
    return lambda x: np.log(x) * factor


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"formula": "y ~ f(c) + a"}, "another formula"),
        ({"family": "binomial:probit"}, "another family"),
        ({"where": "a > -1"}, "another where"),
        ({"functions": {"f": np.sqrt}}, "another function"),
        ({"functions": {"f": scaled(2)}}, "another function"),
    ],
)
def test_another_model_rescans(tmp_path, change, reason):
    days = Days(tmp_path, rows=500, functions={"f": scaled(1)}).add(0, 1)
    days.fit("y ~ f(c)")
    days.check(0, "y ~ f(c)", functions={"f": scaled(1)})
    assert reason in days.check(2, **{"formula": "y ~ f(c)"} | change).warnings[0]


def test_a_function_whose_library_has_changed_rescans(tmp_path, monkeypatch):
    days = Days(tmp_path, rows=500, functions={"f": lambda x: np.cbrt(x)}).add(0, 1)
    days.fit("y ~ f(c)")
    monkeypatch.setattr(np, "cbrt", np.sqrt)
    assert "other values" in days.check(2, "y ~ f(c)").warnings[0]


def test_a_filter_whose_data_have_changed_rescans(tmp_path):
    kept = np.arange(10) < 5
    functions = {"keep": lambda b: kept[b.astype(int)]}
    days = Days(tmp_path, rows=500, functions=functions, where="keep(b)").add(0, 1)
    days.fit()
    days.check(0)
    kept[7] = True
    assert "another function" in days.check(2).warnings[0]


def test_a_function_that_reads_a_file_gets_no_state(tmp_path):
    np.save(path := str(tmp_path / "factor.npy"), 2.0)
    days = Days(tmp_path, rows=500, functions={"f": lambda x: x * np.load(path)}).add(0, 1)
    days.fit("y ~ f(c)")
    assert 'function "f" is the same as before: it uses "load"' in days.fit("y ~ f(c)").warnings[0]
    assert not days.state.exists()


@pytest.mark.parametrize("term", ["bs(b, df=4)", "bs(day, df=4)"])
def test_a_value_beyond_a_splines_range_rescans(tmp_path, term):
    def on(day):
        return lambda frame: frame.assign(
            b=frame.b + day, day=pd.Timestamp("2026-01-01") + pd.to_timedelta(frame.b + day, "D")
        )

    days = Days(tmp_path, rows=500).add(0, change=on(0))
    days.fit(f"y ~ {term}")
    for day in (1, 2):
        fit = days.add(day, change=on(day)).check(day + 1, f"y ~ {term}")
        assert "outside the spline's range" in fit.warnings[0]
    assert days.add(3, change=on(1)).fit(f"y ~ {term}").rows["reused"] == 1_500


def spoiling(column, size, rows):
    def spoil(frame):
        frame[column] = frame[column].where(frame.index >= rows, size * (1.0 + frame.c))
        return frame

    return spoil


@pytest.mark.parametrize("column", ["a", "y"])
def test_a_file_with_huge_values_leaves_no_trace_when_it_goes(tmp_path, column):
    days = Days(tmp_path, "gaussian", rows=10_000).add(0, 1, 2)
    days.fit("y ~ a + c")
    days.add(3, change=spoiling(column, 1e10, 6)).fit("y ~ a + c")
    days.remove(3)
    assert " digits" in days.check(3, "y ~ a + c").warnings[0]
    days.add(4).check(1, "y ~ a + c")


SPOILS = st.builds(
    spoiling, st.sampled_from("aaw"), st.sampled_from([1e3, 1e7, 1e14]), st.sampled_from([6, 5_000])
)
#: A day's file is written, well or with huge values, or it is removed.
CHANGES = st.tuples(st.integers(2, 4), st.one_of(SPOILS, st.none(), st.just(lambda frame: frame)))


@pytest.mark.parametrize(
    ("family", "cov"), [("gaussian", "model"), ("gaussian", "robust"), ("binomial", "model")]
)
@settings(max_examples=5)
@given(st.lists(CHANGES, min_size=3, max_size=5))
def test_a_refit_is_a_fresh_fit_whatever_became_of_the_files(family, cov, changes):
    with tempfile.TemporaryDirectory() as folder:
        days = Days(Path(folder), family, rows=5_000, cov=cov, weights="w").add(0, 1, 2)
        days.fit("y ~ a + c")
        for day, change in changes:
            if change is not None:
                days.add(day, change=change)
            elif day in days.frames:
                days.remove(day)
            fit, options = days.fit("y ~ a + c"), days.options | {"family": family}
            # A few huge weights can defeat a subsample, and then a fresh fit must fail too.
            options["n"] = 10**6 if fit.converged else options["n"]
            fresh = dsub.fit("y ~ a + c", days.frame, **options).compute()
            assert fit.converged == fresh.converged
            if fit.converged:
                assert_close(fit, fresh, within=max(fit.error_bound, 1e-3))


def test_a_new_text_file_is_read_as_the_whole_table_would_be(tmp_path):
    frame = simulate(rows=500)
    frame.to_csv(tmp_path / "1.csv", index=False)
    arguments = {"formula": "y ~ b", "data": tmp_path, "state": tmp_path / "model.state"}
    dsub.fit(**arguments).compute()
    frame.to_csv(tmp_path / "2.csv", index=False)
    assert dsub.fit(**arguments).compute().rows["reused"] == 500
    frame.assign(b=frame.g).to_csv(tmp_path / "3.csv", index=False)
    with pytest.raises(dsub.DsubError, match=r"3.csv, line 2\), which is not a number"):
        dsub.fit(**arguments).compute()


def test_transforms_keep_their_constants_and_say_so(tmp_path):
    days = Days(tmp_path, rows=500).add(0, 1)
    days.fit("y ~ scale(a)")
    fit = days.add(2).fit("y ~ scale(a)")
    assert '"scale(a)" kept the constants' in fit.warnings[0]
    assert fit.deviance == pytest.approx(exact("y ~ a", days.frame).deviance)


@pytest.mark.parametrize(
    "damage",
    [lambda x: x[:-99], lambda x: x[:5_000] + b"?" + x[5_001:], bytes.upper, lambda _: b""],
)
def test_a_damaged_state_costs_a_rescan_and_a_warning(tmp_path, damage):
    days = Days(tmp_path, rows=500).add(0, 1)
    days.fit()
    days.state.write_bytes(damage(days.state.read_bytes()))
    assert "damaged" in days.check(2).warnings[0]
    days.check(0)


def test_another_file_in_the_place_of_the_state_is_not_lost(tmp_path):
    days = Days(tmp_path, rows=500).add(0, 1)
    days.state.write_text("my notes")
    warning = days.check(2).warnings[0]
    (copy,) = days.state.parent.glob("*.replaced")
    assert copy.read_text() == "my notes"
    assert copy.name in warning


def test_a_fit_that_fails_its_checks_or_is_cut_off_leaves_the_state(tmp_path, monkeypatch):
    days = Days(tmp_path).add(*range(6))
    days.fit()
    before = days.state.read_bytes()
    assert not days.add(6).fit(tolerance=1e-9, max_passes=1).converged
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: (_ for _ in ()).throw(OSError("the disk is full")))
        assert "the state was not kept" in days.fit().warnings[0]
    assert days.state.read_bytes() == before
    assert sorted(os.listdir(tmp_path)) == ["data", "model.state"]


def test_a_state_at_a_url_serves_a_fit_that_is_saved_and_loaded(tmp_path):
    days = Days(tmp_path, rows=500).add(0, 1)
    days.state = f"memory://{tmp_path.name}/model.state"
    days.fit()
    fit = days.add(2).check(1)
    fit.save(tmp_path / "fit.json")
    assert dsub.load(tmp_path / "fit.json").rows == fit.rows
    assert "1 file read; 2 reused, with 1,000 rows" in fit.summary()


@pytest.mark.parametrize(
    ("options", "reason"),
    [({"cluster": "b"}, "clustered"), ({"family": "quantile:0.5"}, "family"), ({}, "not files")],
)
def test_what_a_state_does_not_serve_is_fitted_in_full(tmp_path, options, reason):
    days = Days(tmp_path, "gaussian", rows=500).add(0)
    data = days.folder if options else days.frame
    fit = dsub.fit("y ~ a", data, state=days.state, **options).compute()
    assert reason in fit.warnings[-1]
    assert (fit.rows["reused"], days.state.exists()) == (0, False)


def test_a_state_does_not_replace_data(tmp_path):
    days = Days(tmp_path, rows=10).add(0)
    for path in (days.folder, days.folder / "000.parquet"):
        with pytest.raises(dsub.DsubError, match="would replace it"):
            dsub.fit("y ~ a", days.folder, state=path)


def test_a_state_serves_on_a_cluster_and_from_the_command(tmp_path, client):
    days = Days(tmp_path).add(*range(4))
    job = dsub.fit("y ~ a", days.folder, family="binomial", n=6_000, state=days.state)
    client.compute(job).result()
    flags = [
        "--formula",
        "y ~ a",
        "--family",
        "binomial",
        "--n",
        "6000",
        "--state",
        str(days.state),
    ]
    result = CliRunner().invoke(main, ["fit", str(days.add(4).folder), *flags, "--json"])
    assert json.loads(result.stdout)["files"] == {"reused": 4, "read": 1}


def test_a_stored_state_with_folds_serves(tmp_path):
    rows = "".join(f"{k},{2 * k + k % 3}\n" for k in range(12))
    (first := tmp_path / "1.csv").write_text("x,y\n" + rows)
    os.utime(first, (1e9, 1e9))
    (tmp_path / "2.csv").write_text("x,y\n12,24\n")
    state = shutil.copy(Path(__file__).parents[1] / "stored/model-v3.state", tmp_path)
    fit = dsub.fit("y ~ x", tmp_path, ridge="cv", folds=2, state=state).compute()
    fresh = dsub.fit("y ~ x", tmp_path, ridge=fit.path.penalty[fit.path.chosen].item()).compute()
    assert (fit.rows["reused"], fit.params["x"]) == (12, pytest.approx(fresh.params["x"]))


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_state_of_each_version_serves(tmp_path, version):
    """Its one file is made again here, with the time that it had."""
    (first := tmp_path / "1.csv").write_text("x,y\n0,1\n1,2\n2,6\n")
    os.utime(first, (1e9, 1e9))
    (tmp_path / "2.csv").write_text("x,y\n3,7\n")
    state = shutil.copy(Path(__file__).parents[1] / f"stored/model-v{version}.state", tmp_path)
    fit = dsub.fit("y ~ x", tmp_path, state=state).compute()
    assert (fit.rows["reused"], fit.params["x"]) == (3, pytest.approx(2.2))
