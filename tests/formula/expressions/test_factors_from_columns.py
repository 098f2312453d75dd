"""Bands, lumps, filled gaps, parts of dates, named columns and R's spellings."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import dsub
from dsub.cli import main
from dsub.formula.expressions.bands import Cut
from tests.support import assert_close, exact, simulate, write_parts


@pytest.fixture(scope="module")
def frame():
    frame = simulate("gaussian", 2_000)
    hours = np.random.default_rng(0).integers(0, 20_000, len(frame))
    when = pd.Timestamp("2024-01-01", tz="Asia/Tokyo") + pd.to_timedelta(hours, "h")
    return frame.assign(when=when, gap=frame.a.mask(frame.b == 3), label=frame.g.mask(frame.b == 4))


def same_numbers(fit, frame, **made):
    reference = exact("y ~ " + " + ".join(made), frame.assign(**made), "gaussian")
    assert fit.params.tolist() == pytest.approx(reference.params.tolist(), abs=1e-7)


@given(
    x=st.lists(st.integers(-3, 12), min_size=1),
    breaks=st.lists(st.integers(0, 9), min_size=2, unique=True).map(sorted),
    right=st.booleans(),
)
def test_the_bands_are_those_of_pandas_with_open_ends(x, breaks, right):
    theirs = pd.cut(x, [-np.inf, *breaks, np.inf], right=right)
    ours = Cut(breaks, right=right)(np.array(x, float))
    assert ours.indices.to_pylist() == theirs.codes.tolist()
    assert ours.to_pylist() == [str(band).replace(".0", "") for band in theirs]


def test_bands_stand_in_their_order_with_their_labels(frame):
    fit = dsub.fit("y ~ cut(b * 20, [-inf, 20, 100, inf], labels=['z', 'y', 'x'])", frame).compute()
    assert [name[-5:] for name in fit.params.index[1:]] == ["[T.y]", "[T.x]"]
    fit = dsub.fit("y ~ cut(b, c(0, 2, 5), include_lowest=TRUE)", frame).compute()
    assert fit.relativities().level.tolist() == ["[0, 2]", "(2, 5]", "(5, inf]"]


@pytest.mark.parametrize("form", ["frame", "parquet", "csv"])
@pytest.mark.parametrize(
    ("term", "make"),
    [
        ("qcut(c, 5)", lambda f: pd.qcut(f.c, 5)),
        ("qcut(b // 8, 10)", lambda f: pd.Categorical(f.b // 8)),
        ("lump(g, min_count=400)", lambda f: f.g.where(f.g.isin(["p", "q"]), "z")),
        ("fillna(gap, 0.5)", lambda f: f.gap.fillna(0.5)),
        ("fillna(label, 'none')", lambda f: f.label.fillna("none")),
        ("isna(gap)", lambda f: f.gap.isna()),
        ("round(a, 1)", lambda f: f.a.round(1)),
        ("round(a)", lambda f: f.a.round()),
        ("year(when)", lambda f: f.when.dt.year - 0.0),
        ("C(month(when))", lambda f: pd.Categorical(f.when.dt.month)),
        ("weekday(when)", lambda f: f.when.dt.weekday),
        ("hour(when)", lambda f: f.when.dt.hour),
        (
            "ifelse(a > 0, pmin(b, 3), pmax(c, 1))",
            lambda f: np.where(f.a > 0, f.b.clip(0, 3), f.c.clip(1)),
        ),
        ("factor(b)", lambda f: pd.Categorical(f.b)),
        ("relevel(factor(g), ref='r')", lambda f: pd.Categorical(f.g, list("rpqs"))),
    ],
)
def test_a_function_gives_the_column_that_pandas_does(frame, tmp_path, form, term, make):
    data = frame if form == "frame" else write_parts(frame, tmp_path / "parts", 3)
    if form == "csv":
        frame.to_csv(data := tmp_path / "table.csv", index=False)
    fit = dsub.fit(f"y ~ {term}", data).compute()
    same_numbers(fit, frame, made=make(frame))
    fit.save(tmp_path / "fit.json")
    assert dsub.load(tmp_path / "fit.json").predict(frame).mean() == pytest.approx(frame.y.mean())


def test_a_new_level_is_lumped_and_a_gap_elsewhere_still_drops_its_row(frame):
    fit = dsub.fit("y ~ lump(g, 100) + fillna(gap, 0) + gap:b", frame).compute()
    assert fit.nobs == frame.gap.count()
    new, rare = (fit.predict(frame[:5].assign(g=g, gap=1.0)) for g in ("new", "s"))
    assert new.tolist() == rare.tolist()


def test_a_named_column_stands_wherever_a_column_can(frame, tmp_path):
    columns = {"b": "b + 1", "band": "cut(b, [3, 6])", "size": "w * b", "deep": "scale(log(b))"}
    options = {"weights": "size", "where": "b > 1 and band != '(3, 6]'", "columns": columns}
    folder = write_parts(frame.sort_values("b"), tmp_path / "parts", 10)
    fit = dsub.fit("y ~ band + deep", folder, **options).compute()
    own = frame.assign(b=frame.b + 1).query("b > 1 and (b <= 3 or b > 6)")
    reference = exact("y ~ I(b > 6) + scale(np.log(b))", own, "gaussian", var_weights=own.w * own.b)
    assert list(fit.params.index) == ["Intercept", "band[T.(6, inf]]", "deep"]
    assert fit.params.tolist() == pytest.approx(reference.params.tolist())
    fit.save(tmp_path / "fit.json")
    found = dsub.load(tmp_path / "fit.json").evaluate(frame, by="band", where="b > 6").compute()
    assert found.rows.to_dict() == {"(6, inf]": (frame.b > 5).sum()}
    flags = ["--formula", "y ~ a | band", "--columns", "band=cut(b, [3])"]
    assert "band: 2 levels" in CliRunner().invoke(main, ["fit", str(folder), *flags]).stdout


def test_offset_and_cbind_are_roles():
    frame = simulate("poisson", 2_000).assign(misses=lambda f: f.b + 1)
    fit = dsub.fit("y ~ offset(log(w)) - 1 + a", frame, family="poisson", offset="b / 9").compute()
    assert_close(fit, exact("y ~ 0 + a", frame, "poisson", offset=np.log(frame.w) + frame.b / 9))
    fit = dsub.fit("cbind(y, misses) ~ a", frame, family="binomial").compute()
    reference = sm.GLM(frame[["y", "misses"]], sm.add_constant(frame.a), sm.families.Binomial())
    assert fit.bse.tolist() == pytest.approx(reference.fit().bse.tolist(), rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ min(a, b)", {}, r"write pmin\(a, b\)"),
        ("y ~ ns(a, 3)", {}, r"write cr\("),
        ("y ~ a:offset(b)", {}, "a term of its own"),
        ("y ~ cut(a, 4)", {}, "qcut"),
        ("y ~ cut(a, [2, 1])", {}, "must rise"),
        ("y ~ cut(a, [1, 2], labels=['x', 'y'])", {}, "give 1 labels"),
        ("y ~ month(a)", {}, "dates or times"),
        ("y ~ a", {"subset": "a > 0"}, "where="),
        ("y ~ a", {"var_weights": "w"}, "weights="),
        ("y ~ a", {"cov_type": "HC0"}, 'cov="robust"'),
        ("y ~ a", {"family": sm.families.Poisson()}, 'family="poisson", link="log"'),
        ("y ~ a", {"family": sm.families.Gamma()}, 'family="gamma", link="inverse"'),
        ("y ~ a", {"columns": ["a"]}, "must map names"),
    ],
)
def test_the_error_gives_dsubs_spelling(frame, formula, options, message):
    with pytest.raises(dsub.DsubError, match=message):
        dsub.fit(formula, frame, **options).compute()


def test_long_names_break_no_summary_or_plot(frame):
    from matplotlib.figure import Figure

    term = "C(" + "".join(f"where(b < {k}, 'under {k}', " for k in range(2, 9)) + "'rest'" + ")" * 8
    fit = dsub.fit(f"y ~ {term}", frame).compute()
    assert max(map(len, fit.summary().splitlines())) < 125
    names = [label.get_text() for label in fit.plot(ax=Figure().subplots()).get_yticklabels()]
    assert (max(map(len, names)), len(set(names))) == (40, 7)
