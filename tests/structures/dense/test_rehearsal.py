"""The default method on a large table, with the limits lowered so that a small one counts."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dsub
from dsub.core import tuning
from dsub.data import table
from dsub.data.files import manifest
from dsub.data.holding import Remembered
from dsub.data.table import Request
from dsub.structures.dense import plan, sizes
from tests.support import FORMULA, assert_close, exact, simulate, write_parts

ROWS = 240_000


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(tuning, "LARGE_TABLE", 100_000)
    monkeypatch.setattr(table, "GLIMPSE_ROWS", 8_000)


@pytest.fixture(scope="module")
def frame():
    return simulate(rows=ROWS)


@pytest.fixture(scope="module")
def folder(frame, tmp_path_factory):
    return write_parts(frame, tmp_path_factory.mktemp("large"), 8)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
def test_one_pass_from_a_tiny_pilot_is_the_full_data_fit(large, tmp_path, family):
    frame = simulate(family, ROWS)
    options = {"family": family, "weights": "w", "pilot": 500}
    fit = dsub.fit(FORMULA, write_parts(frame, tmp_path, 8), **options).compute()
    assert fit.passes == 1
    assert_close(fit, exact(FORMULA, frame, family, var_weights=frame.w), within=0.02)


def test_the_rehearsal_makes_the_bound_many_times_smaller(large, folder, monkeypatch):
    options = {"family": "binomial", "n": 3_000, "pilot": 3_000, "max_passes": 1}
    rehearsed = dsub.fit(FORMULA, folder, **options).compute()
    monkeypatch.setattr(tuning, "LARGE_TABLE", 10 * ROWS)
    assert rehearsed.error_bound < dsub.fit(FORMULA, folder, **options).compute().error_bound / 4


def test_the_rehearsal_gives_a_ridge_its_share(large, folder):
    options = {"family": "binomial", "ridge": 20_000}
    fit = dsub.fit(FORMULA, folder, **options).compute()
    assert fit.error_bound < 0.01
    assert_close(fit, dsub.fit(FORMULA, folder, n=ROWS, **options).compute(), within=0.01)


def test_the_forecast_is_near_the_bound_that_the_scan_reaches(large, tmp_path, monkeypatch):
    forecasts, bounds, foreseen = [], [], sizes.foreseen
    monkeypatch.setattr(sizes, "foreseen", lambda *a: forecasts.append(a[2]) or foreseen(*a))
    for seed in range(8):
        folder = write_parts(simulate(rows=ROWS, seed=seed), tmp_path / str(seed), 8)
        bounds.append(dsub.fit(FORMULA, folder, family="binomial").compute().error_bound)
    assert len(forecasts) == 8
    assert 0.4 < np.mean(forecasts) / np.mean(bounds) < 2.5


def test_a_poor_forecast_raises_the_size_unless_no_size_would_do(large, folder, monkeypatch):
    monkeypatch.setattr(tuning, "COST_OF_KEEPING", 2)
    kept = []
    for bound in (0.01, 0.1, 0.5):
        monkeypatch.setattr(plan, "forecast", lambda *_, bound=bound: bound)
        kept.append(dsub.fit(FORMULA, folder, family="binomial").compute().rows["subsample"])
    assert kept == pytest.approx([10_000, 40_000, 10_000], rel=0.02)


def test_sorted_rows_mislead_the_rehearsal_but_not_the_fit(large, frame, tmp_path):
    folder = write_parts(frame.sort_values(["y", "a"]), tmp_path, 8)
    assert_close(dsub.fit(FORMULA, folder, family="binomial").compute(), exact(FORMULA, frame))


def test_the_pilot_and_the_rehearsal_share_one_read(large, folder, monkeypatch):
    calls, glimpse = [], manifest.FilePart.glimpse
    monkeypatch.setattr(manifest.FilePart, "glimpse", lambda *a: calls.append(1) or glimpse(*a))
    monkeypatch.setattr(plan, "forecast", lambda *_: calls.append(100) or 0.01)
    dsub.fit(FORMULA, folder, family="binomial").compute()
    assert sum(calls) == 108


def test_remembered_rows_do_not_travel_between_workers(large, folder):
    files = manifest.open_files([str(folder)])
    part, request = Remembered(files.parts()[0]), Request(files.describer()(), ("a",))
    batches, _ = part.glimpse(request)
    sent = pickle.dumps(part)
    assert len(sent) < 5_000
    assert pickle.loads(sent).glimpse(request)[0][0].columns == batches[0].columns


def test_a_comparison_has_room_for_the_rehearsal(large, folder):
    options = {"methods": ["auto", "uniform"], "n": 2_000, "repeats": 2, "family": "binomial"}
    found = dsub.compare(FORMULA, folder, **options).compute()
    assert not found.warnings
    error = found.table.set_index("method")["mse"]
    assert error["auto"] < error["uniform"] / 1_000


@pytest.mark.parametrize("shared", [0.5, 30.0], ids=["only scaled", "whitened"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_many_columns_are_fitted_however_they_correlate(family, shared):
    random = np.random.default_rng(0)
    x = random.normal(size=(60_000, 15)) + shared * random.normal(size=(60_000, 1))
    y = x[:, 0] - x[:, 1] + random.logistic(size=len(x))
    y = y if family == "gaussian" else (y > 0) * 1.0
    x = 1e3 + x * np.logspace(-2, 3, 15)
    frame = pd.DataFrame(x).add_prefix("x")
    fit = dsub.fit("y ~ .", frame.assign(y=y), family=family).compute()
    model = sm.OLS if family == "gaussian" else sm.Logit
    reference = model(y, sm.add_constant(frame - 1e3)).fit()
    assert fit.rows["subsample"] < 15_000
    assert_close(fit, reference, within=1e-6 if family == "gaussian" else 0.1, terms=list(frame))
