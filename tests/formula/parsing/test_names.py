"""Any column and any level can be named, and what is seldom meant is questioned."""

import keyword

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsub
from dsub.formula.parsing.terms import read_formula
from tests.support import exact, simulate

FRAME = simulate("gaussian", 300)[["y", "a", "c", "g"]]
ODD = ["class", "True", "g", "1", "0", ".", "np.pi", "µg", "m²", "a\\", "(", "it's", "x]", "a\nb"]


@pytest.mark.parametrize("name", ODD)
def test_a_quoted_name_works_everywhere(name):
    frame = FRAME[["y", "a", "c"]].rename(columns={"c": name})
    formula = f"y ~ . - `{name}` + log(`{name}`) + a:`{name}`"
    fit = dsub.fit(formula, frame, where=f"`{name}` < 3").compute()
    assert list(fit.params.index) == ["Intercept", "a", f"log(`{name}`)", f"a:{name}"]
    reference = exact("y ~ a + log(c) + a:c", FRAME[FRAME.c < 3], "gaussian")
    np.testing.assert_allclose(fit.params, reference.params)


def test_a_bare_name_keeps_its_micro_sign():
    fit = dsub.fit("y ~ log(µg)", FRAME.rename(columns={"c": "µg"}), where="µg > 0").compute()
    np.testing.assert_allclose(fit.params, exact("y ~ log(c)", FRAME, "gaussian").params)


@settings(max_examples=150)
@given(st.text("a1 ()[]{}'\"`\\%~+.é\n", max_size=6) | st.sampled_from(keyword.kwlist), st.data())
def test_any_text_names_a_column_and_a_level(name, data):
    level = data.draw(st.text("a1 ()[]{}'\"`\\%~&|\n", max_size=6))
    column = f"Q({name!r})" if "`" in name else f"`{name}`"
    formula = read_formula(f"y ~ C({column}, Treatment({level!r}))", ["y", name], {}, 99)
    (factor,) = formula.terms[1]
    assert (factor.column, factor.coding.reference) == (name, level)


def test_terms_keep_the_names_that_saved_fits_hold():
    formula = read_formula('y ~ I(`x`+x) + C( `a b`,Treatment("it\'s") ) + {x*2}', [], {}, 99)
    texts = [term[0].text for term in formula.terms[1:]]
    assert texts == ["I(`x` + `x`)", 'C(`a b`, Treatment("it\'s"))', "x * 2"]


def test_an_interval_can_be_the_reference():
    frame = FRAME.assign(band=pd.cut(FRAME.c, [0, 1, 2, 99]))
    fit = dsub.fit("y ~ C(band, Treatment('(1, 2]'))", frame).compute()
    assert fit.params["Intercept"] == pytest.approx(FRAME.y[FRAME.c.between(1, 2)].mean())


@pytest.mark.parametrize(
    ("terms", "fix"),
    [
        ("a + a^2", "I(a ** 2)"),
        ("a**3", "I(a ** 2)"),
        ("a * a", "I(a ** 2)"),
        ("log(c) + log(c)^2", "I(log(c) ** 2)"),
        ("(a + c)^2", None),
        ("a + I(a**2) + a:c", None),
    ],
)
def test_a_power_outside_a_call_is_questioned(terms, fix):
    warnings = dsub.fit(f"y ~ {terms}", FRAME).compute().warnings
    assert [fix in text for text in warnings] == ([True] if fix else [])


@pytest.mark.parametrize("twin", ["new york", "New York ", "New\u00a0York", "New  York", "Newark"])
def test_levels_that_differ_by_case_or_spaces_are_questioned(twin):
    frame = FRAME.replace({"g": {"p": "New York", "q": twin}})
    fit = dsub.fit("y ~ g", frame).compute()
    assert len(fit.params) == 4
    assert [repr(twin) in text for text in fit.warnings] == ([] if twin == "Newark" else [True])
