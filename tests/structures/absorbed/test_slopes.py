"""Varying slopes, against a fit that has a column for each."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import dsub
from dsub.structures.absorbed import limits
from tests.structures.absorbed.panels import Explicit, assert_agrees, dummies_of, informative, panel
from tests.support import FAMILIES, write_parts

#: The text after the bar, its intercepts, and its slopes.
MODELS = [
    ("worker[year]", ["worker"], [("worker", "year")]),
    ("worker[year] + year", ["worker", "year"], [("worker", "year")]),
    ("worker + firm[z, w]", ["worker", "firm"], [("firm", "z"), ("firm", "w")]),
    ("worker[z] + firm[z] + shift", ["worker", "firm", "shift"], [("worker", "z"), ("firm", "z")]),
    ("firm + worker[[z]]", ["firm"], [("worker", "z")]),
    ("firm^shift[z]", ["firm^shift"], [("firm^shift", "z")]),
]


def explicit(frame, factors, slopes, family="gaussian", weights=None):
    frame = informative(frame, factors, family)
    centred = frame.assign(year=frame.year - 2003)
    columns = [dummies_of(frame, [factor]) * centred[[name]].to_numpy() for factor, name in slopes]
    design = np.c_[frame.x, scipy.linalg.orth(np.hstack([dummies_of(frame, factors), *columns]))]
    model = sm.GLM(
        frame.y.to_numpy(float), design, FAMILIES[family], var_weights=frame.get(weights)
    )
    return Explicit(frame, factors, 1, model.fit(tol=1e-11))


def fitted(absorbed, data, **options):
    return dsub.fit(f"y ~ x | {absorbed}", data, **options).compute(scheduler="sync")


@settings(max_examples=25)
@given(st.sampled_from(MODELS), st.integers(0, 999), st.sampled_from([None, "w"]))
def test_short_levels_and_singletons_count_rightly(model, seed, weights):
    absorbed, *effects = model
    frame = panel(rows=200, workers=50, firms=5, seed=seed)
    fit, reference = (
        fitted(absorbed, frame, weights=weights),
        explicit(frame, *effects, weights=weights),
    )
    assert_agrees(fit, reference)
    np.testing.assert_allclose(fit.predict(reference.frame), reference.result.mu, atol=1e-6)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_generalised_linear_model_takes_slopes(family, tmp_path):
    frame = panel(family, rows=3_000, workers=15)
    write_parts(frame, tmp_path, 3)
    fit = fitted("worker[year] + firm[z]", tmp_path, family=family, cov="robust")
    slopes = [("worker", "year"), ("firm", "z")]
    assert_agrees(fit, explicit(frame, ["worker", "firm"], slopes, family), cov="robust")


def test_rows_that_a_slope_separates_are_dropped():
    frame = panel("poisson", workers=15)
    is_early = (frame.worker == 0) & (frame.year < 2005)
    fit = fitted("worker[year]", frame.assign(y=frame.y * ~is_early), family="poisson")
    assert fit.rows["separated"] == is_early.sum()
    assert_agrees(fit, explicit(frame[~is_early], ["worker"], [("worker", "year")], "poisson"))


@pytest.mark.parametrize(
    ("limit", "size"), [("PAIR_BYTES", 0), ("EXACT_RANK_LEVELS", 0), ("SLOWEST", 1e-9)]
)
def test_the_ways_for_large_tables_give_the_same_fit(limit, size, monkeypatch):
    frame = panel(rows=1_500, workers=200, firms=70, movers=0.8)
    frame = informative(frame, ["worker", "firm"], "gaussian")
    monkeypatch.setattr(limits, limit, size)
    fit = fitted("worker[year] + firm", frame, max_passes=50)
    assert_agrees(fit, explicit(frame, ["worker", "firm"], [("worker", "year")]))


def test_the_effects_are_each_levels_own_line(tmp_path):
    frame = panel(workers=5).query("worker > 0 or year == 2002")
    fitted("worker[year]", frame).save(tmp_path / "fit.json")
    effects = (fit := dsub.load(tmp_path / "fit.json")).fixed_effects()
    rows = frame[frame.worker == 3]
    line = np.polyfit(rows.year, rows.y - fit.params.x * rows.x, 1)
    np.testing.assert_allclose([effects["worker[year]"][3], effects["worker"][3]], line)
    # The first worker has one year, and so no slope.
    with pytest.warns(UserWarning, match="too few rows for its slope"):
        predicted = fit.predict(
            pd.DataFrame({"x": 0, "worker": [0, 0, 3], "year": [2002, 2003, 2003]})
        )
    assert predicted.isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("absorbed", "message"),
    [
        ("firm[shift]", "needs numbers"),
        ("firm[[shift]]", "needs numbers"),
        ("firm[scale(z)]", "no number"),
    ],
)
def test_a_slope_needs_a_number(absorbed, message):
    with pytest.raises(dsub.DsubError, match=message):
        fitted(absorbed, panel())


def test_a_tariff_and_a_set_value_have_the_slopes():
    frame = panel("poisson", workers=5)
    fit = fitted("worker[z]", frame, family="poisson")
    rates = fit.tariff(frame).compute().set_index(["factor", "level"]).multiplier
    expected = rates["worker", 3] * rates["worker:z", "3:per unit"] ** 2
    assert fit.predict(pd.DataFrame({"x": [0], "worker": 3}), at={"z": 2})[0] == pytest.approx(
        expected
    )
    with pytest.warns(UserWarning, match="has no margins"):
        dsub.fit("y ~ x:z | worker[z]", frame).compute().margins(frame, "z").compute()


def test_negative_whole_numbers_are_not_stored_as_bytes():
    frame = panel(workers=20).eval("since = year - 2004")
    reference = explicit(frame, ["firm"], [("worker", "since")])
    assert_agrees(fitted("firm + worker[[since]]", frame), reference)
