"""Two-way clustering can make a variance negative. Nothing is then tested with it."""

import numpy as np
import pandas as pd
import pytest

import dsub

RANDOM = np.random.default_rng(1)
BOARD = pd.DataFrame([(a, b) for a in range(8) for b in range(8)] * 4, columns=["a", "b"])
# The scores of x cancel within each row and column of the board, and those of z do not.
BOARD["x"] = np.repeat([1.0, -1.0, 1.0, -1.0], 64)
BOARD["z"] = np.repeat([1.0, 1.0, -1.0, -1.0], 64)
BOARD["y"] = BOARD.x * (-1) ** (BOARD.a + BOARD.b) + BOARD.z * BOARD.a / 4 + BOARD.b
BOARD["y"] += RANDOM.normal(size=256) / 10


def two_way_meat(scores):
    sums = [scores.groupby([BOARD[k] for k in ways]).sum() for ways in ("a", "b", "ab")]
    return sum(sign * (each**2).sum() for sign, each in zip((1, 1, -1), sums, strict=True))


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ x + z | b"])
def test_a_negative_variance_gives_no_error_test_or_interval(formula, tmp_path):
    fitted = dsub.fit(formula, BOARD, cluster="a + b").compute()
    residuals = fitted.residuals(BOARD)
    assert two_way_meat(residuals * BOARD.x) < 0 < two_way_meat(residuals * BOARD.z)
    fitted.save(tmp_path / "fit.json")
    for fit in (fitted, dsub.load(tmp_path / "fit.json")):
        assert np.isfinite([fit.params["x"], fit.bse["z"], fit.wald_test("z").pvalue]).all()
        assert np.isnan([fit.bse["x"], fit.pvalues["x"], *fit.cov_params()["x"]]).all()
        assert np.isnan([fit.wald_test(h).pvalue for h in ("x", "x + z = 0, z = 0")]).all()
        assert np.isnan(fit.wald_test_terms().p_value["x"])
        contrasts = fit.contrast(["x + z / 100", "z + x / 100"])
        assert contrasts.p_value.isna().tolist() == [True, False]
        assert any('"x" a negative variance' in warning for warning in fit.warnings)


def test_a_prediction_with_a_negative_variance_has_no_interval():
    fit = dsub.fit("y ~ x + z", BOARD, cluster="a + b").compute()
    bands = fit.predict(pd.DataFrame({"x": [100, 0], "z": [0, 1]}), interval="confidence")
    assert bands.lower.isna().tolist() == [True, False]
