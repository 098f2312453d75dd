import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsub
from dsub.data.frames.in_memory import FramePart, pandas_schema
from dsub.formula.expressions.sketches import Distribution, Moments
from dsub.formula.model import Model, Specification
from dsub.formula.rows import usable
from dsub.formula.survey import Survey
from tests.support import assert_close, exact, simulate

FRAME = simulate(rows=400).sort_values("g", ignore_index=True)
FRAME["my col"] = FRAME.a**2
FRAME["h"] = np.resize(["u", "v", "w"], len(FRAME))
FRAME["flag"] = FRAME.b > 4


def our_matrix(formula, frame=FRAME):
    """Learnt from, and applied to, partitions that each hold different levels."""
    survey = Survey(Model.resolve(Specification(formula), pandas_schema(frame)))
    parts = [FramePart(frame.iloc[start : start + 150]) for start in range(0, 600, 150)]
    while survey.needed:
        findings = survey.start()
        for part in parts:
            findings = survey.merge(findings, survey.run(part))
        survey = survey.after(findings)
    recipe, blocks = survey.recipe(), []
    for batch in (batch for part in parts for batch in part.read(recipe.model.request())):
        rows, _ = usable(batch, recipe.model)
        design = recipe.design(rows, recipe.codes(rows))
        blocks.append(np.hstack([design.dense_matrix(), design.sparse_matrix().toarray()]))
    return pd.DataFrame(np.vstack(blocks)[:, np.argsort(recipe.places)], columns=recipe.names)


def assert_as_formulaic(formula):
    theirs = formulaic.model_matrix(formula, FRAME, context={})
    ours = our_matrix(formula)
    assert list(ours.columns) == list(theirs.columns)
    np.testing.assert_allclose(ours, theirs.astype(float), atol=1e-9)


FACTORS = [
    *["a", "b", "g", "C(h)", "C(b)", "flag", "C(flag)", "log(c)", "np.sqrt(c)", "`my col`"],
    *["I(a * b - 1)", "I(a > 0)", "{a ** 2}", "C(b // 3)", "log(`my col`)", "Q('my col')"],
    *["center(a)", "scale(c)", "standardize(c)", "poly(a, 3)", "poly(b, 2, raw=True)"],
    *["poly(scale(c), 2)", "scale(center(a) ** 2)", "bs(a, df=5)", "bs(b, knots=[3, 6], degree=2)"],
    *["bs(c, df=4, include_intercept=True)", "cr(a, df=4)", "cr(b, df=3, constraints='center')"],
    *["cc(a, df=4)", "C(g, Treatment('q'))", "C(g, contr.treatment(base='s'))", "C(g, Sum)"],
    *["C(h, contr.helmert)", "C(h, contr.poly)", "C(h, levels=['w', 'u', 'v'])"],
]


@pytest.mark.parametrize("factor", FACTORS)
def test_each_kind_of_factor_gives_formulaics_columns(factor):
    assert_as_formulaic(f"~ {factor}")
    assert_as_formulaic(f"~ 0 + {factor}:w")
    x = formulaic.model_matrix(f"~ {factor}", FRAME, context={}).to_numpy(float)
    fitted = x @ np.linalg.lstsq(x, FRAME.w)[0]
    np.testing.assert_allclose(dsub.fit(f"w ~ {factor}", FRAME).compute().predict(FRAME), fitted)


@given(
    factors=st.lists(st.sampled_from(FACTORS), min_size=1, max_size=4),
    joins=st.lists(st.sampled_from(["+", ":", "*", "/"]), min_size=3, max_size=3),
    start=st.sampled_from(["", "0 + "]),
)
def test_a_random_formula_gives_formulaics_matrix(factors, joins, start):
    rest = "".join(f" {join} {factor}" for join, factor in zip(joins, factors[1:], strict=False))
    assert_as_formulaic(f"~ {start}{factors[0]}{rest}")


def test_a_dot_takes_every_other_column():
    frame = simulate(rows=500)
    assert_close(
        dsub.fit("y ~ . - w", frame, family="binomial").compute(), exact("y ~ . - w", frame)
    )
    fit = dsub.fit("I(a > b) ~ .", frame[["a", "b", "c"]], family="binomial").compute()
    assert list(fit.params.index) == ["Intercept", "c"]


def test_only_an_ordered_category_keeps_its_order():
    frame = FRAME.assign(
        free=pd.Categorical(FRAME.h, ["w", "unused", "v", "u"]),
        ranked=pd.Categorical(FRAME.h, ["w", "unused", "v", "u"], ordered=True),
    )
    assert list(our_matrix("~ free", frame)) == ["Intercept", "free[T.v]", "free[T.w]"]
    assert list(our_matrix("~ ranked", frame)) == ["Intercept", "ranked[T.v]", "ranked[T.u]"]


def test_moments_merge_without_losing_a_timestamps_digits():
    x = 1.7e9 + np.random.default_rng(0).exponential(size=9000)
    merged = Moments.of(3, x[:10]).merge(Moments.of(3, x[10:]))
    for power in range(1, 5):
        sketched = merged.weights @ (merged.points - 1.7e9) ** power
        assert sketched == pytest.approx(np.sum((x - 1.7e9) ** power), rel=1e-5)


def test_quantiles_of_many_distinct_values_are_within_a_few_ranks():
    x = np.random.default_rng(0).lognormal(size=400_000)
    x[:100_000] = 1.0
    merged = Distribution.of(x[:250_000]).merge(Distribution.of(x[250_000:]))
    found = merged.quantiles(np.array([0.1, 0.5, 0.8]))
    assert merged.pooled
    assert found[1] == 1.0
    assert abs(np.searchsorted(np.sort(x), found[::2]) - [40_000, 320_000]).max() < 10
    assert (merged.values[0], merged.values[-1]) == (x.min(), x.max())
