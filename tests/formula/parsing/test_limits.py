import subprocess
import sys
import warnings

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import dsub
from dsub.formula.parsing.terms import read_formula
from tests.formula.test_recipe import FRAME, our_matrix
from tests.support import assert_close, exact, simulate

TOKENS = [
    *["a", "b", "g", "C(h)", "log(c)", "`my col`", "I(a - b)", "poly(a, 2)", "0", "1", "2", "."],
    *["+", "-", "*", ":", "/", "**", "^", "%in%", "(", ")", "~", "|", ",", "[", "]", "{", "}"],
    *["`", "'", '"a"', "C(", "I(", "C()", "1.5", "=", "\\", "\0", "é", "\n", "#", "%", "``", "()"],
]
WORDS, SIGNS = st.sampled_from(TOKENS[:12]), st.sampled_from(TOKENS[12:20])
SOUND = st.recursive(
    WORDS,
    lambda part: st.tuples(part, SIGNS, part).map("({0[0]} {0[1]} {0[2]})".format),
    max_leaves=5,
)
STRAY = st.lists(WORDS | st.sampled_from(TOKENS), max_size=5).map(" ".join)


@settings(max_examples=60)
@given(SOUND | STRAY | st.tuples(SOUND, STRAY).map(" ".join))
@example("(a + b + g)**5")
@example("(a - a) / b")
@example("a ** (b - b)")
def test_any_text_gives_formulaics_matrix_or_a_refusal(text):
    frame = FRAME[["a", "b", "c", "g", "h", "my col"]]
    try:
        ours = our_matrix(f"~ {text}", frame)
    except dsub.DsubError:
        return
    with warnings.catch_warnings(action="ignore"):
        theirs = formulaic.model_matrix(f"~ {text}", frame, context={})
    assert list(ours.columns) == list(theirs.columns)
    np.testing.assert_allclose(ours, theirs.astype(float), atol=1e-9)


@pytest.mark.parametrize(("columns", "power", "terms"), [(3, 20, 8), (10, 5, 638), (2, 10**8, 4)])
def test_a_high_power_of_few_columns_is_within_the_limit(columns, power, terms):
    names = [f"x{k}" for k in range(columns)]
    assert len(read_formula(f"~ ({'+'.join(names)})**{power}", names, {}, 2_000).terms) == terms


CAPPED = """
import resource, numpy as np, pandas as pd, dsub
resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9, 2 * 10**9))
names = [f"x{k}" for k in range(26)]
wide = pd.DataFrame(np.ones((9, 27)), columns=["y", *names])
long = pd.DataFrame({"id": np.arange(1_000_000), "y": 1.0})
long = long.assign(a=long.id % 1_999, b=long.id % 1_997)
for terms, table in [
    (f"({'+'.join(names)})**20", wide), ("*".join(names), wide), ("C(id)", long),
    ("C(a):C(b)", long[:9_000]),
]:
    try:
        dsub.fit(f"y ~ {terms}", table).compute(scheduler="sync")
    except dsub.DsubError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_runaway_models_are_refused_under_a_cap_of_2_gb():
    said = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True)
    assert said.stdout.count("than the limit of 2,000 terms") == 4, said.stderr


@pytest.mark.parametrize("size", ["n", "pilot"])
def test_a_subsample_has_a_limit_to_its_memory(size, monkeypatch):
    frame = simulate(rows=3_000)
    fit = dsub.fit("y ~ a", frame, family="binomial", **{size: 10**12})
    assert_close(fit.compute(), exact("y ~ a", frame))
    monkeypatch.setattr("dsub.core.memory.MAX_BYTES", 10**6)
    with pytest.raises(dsub.DsubError, match=rf"Lower {size}= \(--{size}\) to at most 2,155"):
        fit.compute()
    assert dsub.fit("y ~ a", frame, family="binomial", **{size: 2_155}).compute().converged


@pytest.mark.parametrize(
    ("name", "terms"),
    [("Intercept", "Intercept"), ("g[T.q]", "g + `g[T.q]`"), ("log(c)", "log(c) + `log(c)`")],
)
def test_two_terms_never_share_a_name(name, terms):
    frame = simulate(rows=300).rename(columns={"a": name})
    with pytest.raises(dsub.DsubError, match=r"[Rr]ename"):
        dsub.fit(f"y ~ {terms}", frame).compute()
    fit = dsub.fit(f"y ~ g + log(c) + I(`{name}`)", frame).compute()
    expected = exact("y ~ g + log(c) + a", simulate(rows=300), "gaussian")
    np.testing.assert_allclose(fit.params, expected.params)


@pytest.mark.parametrize(("start", "dtype"), [(2**62, "int64"), (2**64 - 300, "uint64")])
def test_ids_of_64_bits_keep_every_digit(start, dtype):
    ids = [start + k for k in range(300)]
    frame = simulate(rows=300).assign(id=pd.array(ids, dtype))
    for where, rows in {
        "id % 10 == 3": 30,
        f"id > {start + 99}": 200,
        f"id - {start} < 7": 7,
        f"id in [{start + 1}, {start + 2}, {start + 3}, -1]": 3,
        "id > -1": 300,
    }.items():
        assert dsub.fit("y ~ 1", frame, where=where).compute().nobs == rows
    assert list(our_matrix("~ C(id % 2)", frame)["C(id % 2)[T.1]"]) == [k % 2 for k in ids]
    with pytest.raises(dsub.DsubError, match="more digits"):
        our_matrix("~ C(id % 2)", frame.astype({"id": float}))


@pytest.mark.parametrize(
    "factor",
    [
        *(f"C(h, levels={bad})" for bad in ([], [[1]], "'uvw'", ["u", "u", "v", "w"])),
        *(f"bs(a, df=4, {bad})" for bad in ("lower_bound=[[1]]", "include_intercept=-1")),
    ],
)
def test_a_senseless_option_is_refused(factor):
    with pytest.raises(dsub.DsubError, match="cannot use"):
        our_matrix(f"~ {factor}")


def test_a_callers_function_that_fails_is_named():
    with pytest.raises(dsub.DsubError, match="f raised KeyError"):
        dsub.fit("y ~ f(a)", FRAME, functions={"f": lambda _: {}["k"]}).compute()
