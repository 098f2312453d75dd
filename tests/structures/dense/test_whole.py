import subprocess
import sys

import numpy as np
import pytest

import dsub
from tests.support import assert_close, exact, simulate, write_parts

pytestmark = pytest.mark.usefixtures("whole_tables")
FORMULA = "y ~ a + b + C(g)"


@pytest.fixture
def read_as_large_tables():
    """Unlike the other files in this folder, these are held as small ones are."""


@pytest.mark.parametrize("cov", ["model", "robust"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_small_table_is_fitted_exactly(family, cov, tmp_path):
    frame = simulate(family, rows=40_000).sort_values("g", ignore_index=True)
    frame.loc[::1_000, "a"] = np.nan
    write_parts(frame, tmp_path, 3)
    fit = dsub.fit(FORMULA, tmp_path, family=family, cov=cov).compute()
    reference = exact(FORMULA, frame, family, "HC0" if cov == "robust" else "nonrobust")
    assert_close(fit, reference, within=1e-6, errors=1e-7)
    assert (fit.passes, fit.error_bound) == (1, 0)
    assert list(fit.subsample["row"]) == list(frame.dropna().index)
    assert fit.deviance == pytest.approx(reference.deviance, rel=1e-10)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("scale", [1e-3, 0.75, 30])
def test_a_table_is_fitted_exactly_however_unlike_the_others_each_fifth_row_is(family, scale):
    frame = simulate(family, rows=40_000)
    frame["noise"] = np.random.default_rng(1).normal(size=len(frame))
    frame.loc[::5, "noise"] *= scale
    fit = dsub.fit(f"{FORMULA} + noise", frame, family=family).compute()
    assert_close(fit, exact(f"{FORMULA} + noise", frame, family), within=1e-6, errors=1e-7)


def test_a_small_table_waits_for_no_compiler(tmp_path):
    simulate(rows=100_000).to_parquet(tmp_path / "table.parquet")
    program = (
        "import sys, dsub\n"
        f"fit = dsub.fit({FORMULA!r}, sys.argv[1], family='binomial').compute()\n"
        "fit.summary(); print(fit.nobs, 'numba' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program, tmp_path], text=True)
    assert printed.split() == ["100000", "False"]


def test_a_table_whose_short_parts_add_up_to_many_rows_is_scanned(tmp_path, monkeypatch):
    monkeypatch.setattr("dsub.data.files.manifest.HELD_PARTS_TIMES", 1)
    write_parts(simulate(rows=140_000), tmp_path, 4)
    fit = dsub.fit(FORMULA, tmp_path, family="binomial").compute()
    assert fit.nobs == 140_000
    assert len(fit.subsample) < 30_000


def test_a_size_that_the_user_gives_is_kept():
    fit = dsub.fit(FORMULA, simulate(), family="binomial", n=3_000).compute()
    assert len(fit.subsample) == pytest.approx(3_000, abs=100)
