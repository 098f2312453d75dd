import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import dsub
from tests.smooths.tables import CASES, table

MGCV = json.loads(Path(__file__).with_name("mgcv.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_a_smooth_fit_is_that_of_mgcv(name, request):
    (source, formula, options, _), theirs = CASES[name], MGCV[name]
    if source == "claims":
        request.getfixturevalue("real_data")
    fit = dsub.fit(formula, data := table(source), **options).compute()
    assert fit.converged, fit.warnings
    ours = fit.predict(data.iloc[theirs["rows"]], interval="confidence", scale="link").to_numpy()
    is_t = "family" not in options
    errors = (ours[:, 2] - ours[:, 0]) / (stats.t(fit.df_resid) if is_t else stats.norm).ppf(0.975)
    np.testing.assert_allclose((ours[:, 0] - theirs["link"]) / theirs["error"], 0, atol=0.1)
    np.testing.assert_allclose(errors, theirs["error"], rtol=0.02)
    np.testing.assert_allclose(fit.smooths().edf, theirs["edf"], rtol=0.02)
    np.testing.assert_allclose(fit.smooths().p_value, theirs["p_value"], rtol=0.3, atol=1e-3)
    assert fit.dispersion == pytest.approx(theirs["dispersion"], rel=0.01)
