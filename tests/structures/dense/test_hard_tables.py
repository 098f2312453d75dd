import numpy as np
import pandas as pd
import pytest

import dsub
from tests.support import FAMILIES, FORMULA, SMALL, assert_close, exact, simulate, write_parts

sizes = pytest.mark.parametrize("rows", [2_000, 40_000], ids=["whole", "subsampled"])


def not_estimated(fit):
    assert fit.bse.isna().equals(fit.params.isna())
    return list(fit.params.index[fit.params.isna()])


@sizes
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("extra", "aliased"),
    [
        ("I(2 * a - b + 7)", ["I(2 * a - b + 7)"]),
        ("I(g == 'q')", ["I(g == 'q')"]),
        ("constant", ["constant"]),
        ("I(constant * 1e19)", ["I(constant * 1e+19)"]),
        ("I(b + 1.7e9)", ["I(b + 1700000000.0)"]),
        ("zero", ["zero"]),
        ("copy", ["copy[T.q]", "copy[T.r]", "copy[T.s]"]),
        ("stamp", ["stamp"]),
    ],
)
def test_a_collinear_term_is_named_and_the_others_stay_right(rows, family, extra, aliased):
    frame = simulate(family, rows).assign(constant=0.3, zero=0, copy=lambda f: f.g)
    frame["stamp"] = 1.7e9 + 3600 * frame.b
    fit = dsub.fit(f"{FORMULA} + {extra}", frame, family=family, **SMALL).compute()
    reference = exact(FORMULA, frame, family)
    assert not_estimated(fit) == aliased
    assert all(any(f'"{term}"' in warning for warning in fit.warnings) for term in aliased)
    assert_close(fit, reference, terms=reference.params.index)
    assert fit.df_resid == reference.df_resid
    np.testing.assert_allclose(fit.predict(frame), reference.fittedvalues, atol=0.02, rtol=0.01)


@sizes
@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize(
    ("level", "diverging"),
    [
        ("s", ["C(g)[T.s]"]),
        ("q", ["C(g)[T.q]"]),
        ("p", ["Intercept", "C(g)[T.q]", "C(g)[T.r]", "C(g)[T.s]"]),
    ],
)
def test_a_level_without_events_is_named_and_the_others_stay_right(rows, family, level, diverging):
    frame = simulate(family, rows)
    frame.loc[frame.g == level, "y"] = 0
    fit = dsub.fit(FORMULA, frame, family=family, **SMALL).compute()
    assert not_estimated(fit) == diverging
    assert f"level '{level}' of \"C(g)\" has no events" in fit.warnings[0]
    assert "not estimable" in fit.summary()
    reference = exact(FORMULA, frame[frame.g != level], family)
    assert_close(fit, reference, terms=fit.params.dropna().index)
    assert fit.predict(frame)[frame.g == level].max() < 1e-12


@sizes
def test_separation_by_a_number_is_named(rows):
    frame = simulate(rows=rows)
    frame["dose"] = np.where((frame.y == 1) & (frame.b == 0), frame.c, 0)
    fit = dsub.fit("y ~ a + dose + C(g)", frame, family="binomial", **SMALL).compute()
    assert not_estimated(fit) == ["dose"]
    reference = exact("y ~ a + C(g)", frame[frame.dose == 0])
    assert_close(fit, reference, terms=reference.params.index)


@sizes
def test_complete_separation_gives_no_estimates(rows):
    frame = simulate(rows=rows).assign(y=lambda f: f.a > 0.3)
    with pytest.raises(dsub.DsubError, match=r'separation.*"a"'):
        dsub.fit("y ~ a + b", frame, family="binomial", **SMALL).compute()


@sizes
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_response_without_events_is_refused(rows, family):
    with pytest.raises(dsub.DsubError, match='"y" is 0 in every row'):
        dsub.fit(FORMULA, simulate(rows=rows).assign(y=0), family=family, **SMALL).compute()


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("level", ["p", "q"])
def test_two_events_that_the_pilot_misses_are_no_separation(tmp_path, family, level):
    frame = simulate(family, 100_000)
    frame.loc[frame.g == level, "y"] = 0
    frame.loc[frame.index[frame.g == level][-2:], "y"] = 1
    frame.to_parquet(tmp_path / "one.parquet")
    fit = dsub.fit(FORMULA, tmp_path, family=family, **SMALL).compute()
    assert_close(fit, exact(FORMULA, frame, family))


@pytest.mark.parametrize(
    ("column", "value", "options", "message"),
    [
        (
            "y",
            -1,
            {"family": "poisson"},
            r'column "y" holds -1 \(part-002.parquet, row 18\).*0 or more',
        ),
        ("y", 2, {"family": "binomial"}, r'"y" holds 2 \(part-002.parquet, row 18\).*0 to 1'),
        ("y", 0, {"family": "gamma"}, "above 0"),
        ("a", np.inf, {}, r'column "a" holds inf \(part-002.parquet, row 18\)'),
        ("y", -np.inf, {}, r'column "y" holds -inf'),
        ("c", 0, {}, r'term "log\(c\)" holds -inf \(part-002.parquet, row 18; c is 0'),
        ("c", -1, {}, r'term "log\(c\)" holds nan'),
        ("w", 0, {"exposure": "w"}, r'"w" holds 0 .*exposure must be above 0'),
        ("w", -2, {"weights": "w"}, r'"w" holds -2 .*cannot be negative'),
    ],
)
def test_a_bad_value_is_refused_with_its_place(tmp_path, column, value, options, message):
    frame = simulate(rows=3_000).assign(y=0.5)
    frame.loc[2_017, column] = value
    with pytest.raises(dsub.DsubError, match=message):
        dsub.fit(FORMULA, write_parts(frame, tmp_path, 3), **options).compute()


@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_the_scan_finds_what_the_pilot_did_not_see(tmp_path, value):
    frame = simulate(rows=70_000)
    frame.loc[69_000, "a"] = value
    frame.to_parquet(tmp_path / "one.parquet")
    job = dsub.fit(FORMULA, tmp_path, family="binomial")
    if np.isnan(value):
        assert job.compute().rows["dropped"] == 1
    else:
        with pytest.raises(dsub.DsubError, match="row 69,001"):
            job.compute()


@pytest.mark.parametrize("formula", ["y ~ a", FORMULA])
def test_a_table_without_usable_rows_is_refused(formula):
    frame = simulate(rows=100)
    with pytest.raises(dsub.DsubError, match="the table is empty"):
        dsub.fit(formula, frame[:0]).compute()
    with pytest.raises(dsub.DsubError, match="100 rows left out by the filter"):
        dsub.fit(formula, frame, where="b > 100").compute()
    with pytest.raises(dsub.DsubError, match=r"missing values \(a: 100\)"):
        dsub.fit(formula, frame.assign(a=np.nan)).compute()


def test_labels_need_a_family_that_takes_them():
    frame = simulate(rows=100)
    with pytest.raises(dsub.DsubError, match="holds labels"):
        dsub.fit("g ~ a", frame).compute()
    with pytest.raises(dsub.DsubError, match="needs two"):
        dsub.fit("g ~ a", frame, family="binomial").compute()


def test_fewer_rows_than_terms_leave_no_standard_errors():
    frame = pd.DataFrame({"y": [1.0, 3.0], "a": [0.0, 1.0], "b": [5.0, 2.0]})
    fit = dsub.fit("y ~ a + b", frame).compute()
    np.testing.assert_allclose(fit.params, [1, 2, np.nan])
    assert "no standard errors" in fit.summary()


@pytest.mark.parametrize(
    "options",
    [
        *[{"n": 0}, {"n": 2.5}, {"pilot": "many"}, {"seed": -1}, {"max_passes": 0}],
        *[{"tolerance": 0}, {"tolerance": np.nan}, {"cov": "hc9"}, {"method": "best"}],
        *[{"weights": np.ones(3)}, {"functions": {"f": 1}}, {"csv": {}}, {"data": 3}, {"data": []}],
        *[{"formula": None}, {"offset": "center(a)"}],
    ],
    ids=str,
)
def test_a_bad_argument_is_refused_before_any_work(options):
    with pytest.raises(dsub.DsubError, match=next(iter(options))):
        dsub.fit(**{"formula": "y ~ a", "data": simulate(rows=3), **options})
