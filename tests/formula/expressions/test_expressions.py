import numpy as np
import pandas as pd
import pytest

import dsub
from tests.support import assert_close, exact, simulate

FRAME = simulate(rows=600)


@pytest.mark.parametrize("place", ["formula", "response", "where", "offset", "weights"])
@pytest.mark.parametrize(
    "code",
    [
        "I(open('{}', 'w'))",
        "I(__import__('pathlib').Path('{}').touch())",
        "np.save('{}', a)",
        "I(a.tofile('{}'))",
        "Q(open('{}', 'w').name)",
        "I([open('{}', 'w') for _ in 'a'])",
        "poly(a, open('{}', 'w').fileno())",
        "C(g, Treatment(open('{}', 'w')))",
        "I((lambda: open('{}', 'w'))())",
    ],
)
def test_text_never_runs_as_code(tmp_path, place, code):
    code = code.format(tmp_path / "made")
    arguments = {"formula": "y ~ a", place: code}
    if place in ("formula", "response"):
        arguments = {"formula": f"y ~ . + {code}" if place == "formula" else f"{code} ~ ."}
    with pytest.raises(dsub.DsubError):
        dsub.fit(data=FRAME, **arguments).compute()
    assert not list(tmp_path.iterdir())


def test_a_caller_may_pass_functions():
    fit = dsub.fit("y ~ cube(a)", FRAME, functions={"cube": lambda x: x**3}).compute()
    reference = exact("y ~ I(a**3)", FRAME, "gaussian")
    np.testing.assert_allclose(fit.params, reference.params)


@pytest.mark.parametrize(
    ("where", "query"),
    [
        ("b >= 3 and g != 'q'", None),
        ("b >= 3 & a < 1 | c > 2", None),
        ("g in ['p', 's'] or not (2 < b <= 6)", None),
        ("b not in [1, 2] and b % 2 == 0", None),
        ("gappy != 3", "gappy != 3 and gappy == gappy"),
        ("gappy > 3 or a > 0", None),
        ("isna(gappy)", "gappy != gappy"),
        ("day >= '2024-02-01' and day < '2024-09-15 12:00'", None),
        ("flag", None),
        ("flag == False", None),
    ],
)
def test_a_filter_keeps_the_rows_that_pandas_keeps(where, query):
    frame = FRAME.assign(
        gappy=FRAME.b.where(FRAME.c < 2),
        day=pd.date_range("2024-01-01", periods=len(FRAME)),
        flag=FRAME.b > 2,
    )
    kept = frame.query(query or where)
    fit = dsub.fit("y ~ a", frame, family="binomial", where=where).compute()
    assert fit.rows == fit.rows | {"read": 600, "used": len(kept), "filtered": 600 - len(kept)}
    assert_close(fit, exact("y ~ a", kept), 1e-6, 1e-6)


def test_a_missing_value_inside_an_expression_drops_the_row():
    frame = FRAME.assign(delay=FRAME.a.where(FRAME.b > 1), g=FRAME.g.where(FRAME.c < 4))
    frame.loc[::50, "w"] = np.nan
    formula = "I(delay > 0.5) ~ w + g"
    fit = dsub.fit(formula, frame, family="binomial").compute()
    assert fit.rows["dropped"] == len(frame) - len(frame.dropna()) > 100
    assert_close(fit, exact(formula, frame.dropna()), 1e-6, 1e-6)
    assert f"delay: {frame.delay.isna().sum()}" in fit.summary()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ aa + b", 'no column "aa". Did you mean "a"'),
        ("y ~ logg(c)", 'Did you mean "log"'),
        ("y ~ log(g)", r"needs numbers.*C\(\.\.\.\)"),
        ("y ~ I(a ^ 2)", r"write a power as \*\*"),
        ("y ~ a +", "cannot read the formula"),
        ("y ~ (a", "cannot read the formula"),
        ("y ~ a | b | c", "cannot read the formula"),
        ("", "no terms|no response"),
        ("~ a", "no response"),
        ("y:a ~ b", "several responses"),
        ("y ~ 0", "no terms"),
        ("y ~ 2:a", r"I\(\.\.\.\)"),
        ("y ~ log(c, a)", "takes 1 argument"),
        ("y ~ poly(y, 3)", "2 distinct value"),
        ("y ~ bs(a, df=10**9)", "plain value"),
        ("y ~ log(bs(a, df=4))", "must stand alone"),
        ("y ~ C(g, Treatment('z'))", "no level 'z'"),
        ("y ~ C(g, levels=['p', 'q'])", "does not know"),
        ("y ~ I(g > 1)", "compares text with number"),
        ("y ~ (a+b+c+d+e+f+g+h+i+j+k+l)**20", "limit of 2,000 terms"),
        ("y ~ C(a):C(b)", r"terms \([\d,]+ from \"C\(a\):C\(b\)\"\)"),
        ("y ~ I(" + "-" * 150 + "a)", "nested more than 100"),
        ("y ~ " + "(" * 3000 + "a" + ")" * 3000 + " + " + "a" * 100_000, "limit is 100,000"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_formula_gets_its_cause(formula, message):
    with pytest.raises(dsub.DsubError, match=message):
        dsub.fit(formula, FRAME).compute()


def test_an_id_column_is_refused_as_a_factor_until_the_limit_is_raised():
    frame = FRAME.assign(id=np.arange(600) // 4)
    with pytest.raises(dsub.DsubError, match=r'"C\(id\)" has at least 150 levels'):
        dsub.fit("a ~ C(id)", frame, max_terms=100).compute()
    assert len(dsub.fit("a ~ C(id)", frame, max_terms=150).compute().params) == 150


def test_a_formula_may_spell_out_a_thousand_terms():
    frame = pd.DataFrame(np.zeros((2, 1500))).add_prefix("x").assign(y=0.0)
    with pytest.raises(dsub.DsubError, match="1,501 terms"):
        dsub.fit("y ~ " + " + ".join(frame.columns[:-1]), frame, max_terms=1000)


@pytest.mark.parametrize("name", ["a b", "Sepal.Length", "größe", "价格", "it's", 'say "x"', "a+1"])
def test_any_column_name_can_be_quoted(name):
    frame = FRAME.rename(columns={"c": name})
    fit = dsub.fit(f"y ~ `{name}` + log(`{name}`)", frame, weights=name).compute()
    reference = exact("y ~ c + log(c)", FRAME, "gaussian", var_weights=FRAME.c)
    np.testing.assert_allclose(fit.params, reference.params)
