"""Several responses in one formula."""

import numpy as np
import pandas as pd
import pytest

import dsub
from dsub.structures.absorbed import dummies
from tests.structures.absorbed.panels import panel
from tests.support import write_parts

FRAME = panel(workers=400).eval("other = y * z + 100").eval("d = z + y**3 / 99")
GAPS = {
    "none": FRAME,
    "shared": FRAME.assign(x=FRAME.x.where(FRAME.index % 9 > 0)),
    "in one part": FRAME.assign(other=FRAME.other.where(FRAME.index > 40)),
    "everywhere": FRAME.assign(other=FRAME.other.where(FRAME.index % 9 > 0)),
}


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("x + shift | worker + firm", {"weights": "w"}),
        ("x | worker + firm[w] | d ~ z", {"cluster": "worker"}),
    ],
)
def test_each_response_has_its_own_fit_from_one_read(gaps, right, options, tmp_path, monkeypatch):
    write_parts(GAPS[gaps], tmp_path, 3)
    solves, rows, solve = [], [], dummies.Reduced.solve
    monkeypatch.setattr(dummies.Reduced, "solve", lambda *given: solves.append(1) or solve(*given))
    counting = {
        "where": "seen(year)",
        "functions": {"seen": lambda x: rows.append(len(x)) or x > 0},
    }
    fits = dsub.fit(f"y + other ~ {right}", tmp_path, **options, **counting).compute(
        scheduler="sync"
    )
    assert len(solves) == (1 if gaps in ("none", "shared") else 2)
    assert list(fits) == ["y", "other"]
    assert sum(rows) == (1 + fits["y"].passes) * len(FRAME)  # with a survey
    for name, fit in fits.items():
        alone = dsub.fit(f"{name} ~ {right}", tmp_path, **options).compute(scheduler="sync")
        pd.testing.assert_frame_equal(fit.tidy(), alone.tidy(), rtol=1e-7)
        assert (fit.rows, fit.passes) == (alone.rows, alone.passes)
        np.testing.assert_allclose([fit.rsquared, fit.llf], [alone.rsquared, alone.llf])
        np.testing.assert_allclose(
            fit.fixed_effects()["worker"], alone.fixed_effects()["worker"], atol=1e-5
        )


@pytest.mark.parametrize("bad", [np.inf, np.nan])
def test_a_bad_response_fails_alone(bad):
    fits = dsub.fit("c(y, other) ~ x | firm", FRAME.assign(other=bad)).compute()
    assert (list(fits), list(fits.failed)) == (["y"], ["other"])


def test_a_dot_stands_for_no_response():
    fits = dsub.fit_many({"a": "y + other ~ ."}, FRAME[["y", "other", "x"]]).compute()
    assert {key: list(fit.params.index) for key, fit in fits.items()} == {
        "a: y": ["Intercept", "x"],
        "a: other": ["Intercept", "x"],
    }
