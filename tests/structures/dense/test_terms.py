"""The compiled losses against the plain path, which any other family takes."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsub
from dsub.structures.dense import scan, terms


def table(random, family, integers, gaps):
    rows = 6_000
    frame = pd.DataFrame(
        {
            "x": random.normal(size=rows),
            "age": random.integers(18, 90, rows).astype(integers),
            "shop": random.choice([f"shop {k}" for k in range(32)], rows),
            "kind": random.integers(0, 3, rows),
            "size": random.uniform(0.5, 2, rows),
        }
    )
    eta = 0.5 * frame.x + (frame.age - 50.0) / 100 + 0.2 * frame.kind
    if "binomial" in family:
        frame["y"] = (random.logistic(size=rows) < eta).astype(integers)
    elif "poisson" in family:
        frame["y"] = random.poisson(np.exp(eta)).astype(integers)
    else:
        frame["y"] = eta + random.normal(size=rows)
    frame.loc[4_000, "x"] = 9.0  # it is outlying
    if gaps:  # as NaN, which pandas would make a null
        x = np.where(np.arange(rows) % 1_500 == 1_499, np.nan, frame.x)
        return pa.table({**frame, "x": pa.array(x, from_pandas=False)})
    return frame


@settings(max_examples=25)
@given(
    family=st.sampled_from(["gaussian", "binomial", "poisson", "quasipoisson", "quasibinomial"]),
    formula=st.sampled_from(["x + age", "x + age + shop + C(kind)", "age + shop * x"]),
    integers=st.sampled_from([np.int8, np.int16, np.int32, np.int64, float]),
    options=st.fixed_dictionaries(
        {},
        optional={"weights": st.just("size"), "offset": st.just("size"), "cov": st.just("robust")},
    ),
    gaps=st.booleans(),
    seed=st.integers(0, 99),
)
def test_a_compiled_loss_gives_the_sums_of_the_plain_path(
    family, formula, integers, options, gaps, seed
):
    data = table(np.random.default_rng(seed), family, integers, gaps)
    job = dsub.fit(f"y ~ {formula}", data, family=family, n=1_500, pilot=2_000, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scan, "by_given_terms", None)
        compiled = job.compute()
        patch.setattr(scan, "by_given_terms", terms.by_given_terms)
        patch.setattr(scan, "by_compiled_loss", lambda *_: None)
        plain = job.compute()
    assert list(compiled.subsample["row"]) == list(plain.subsample["row"])
    assert (compiled.nobs, compiled.passes) == (plain.nobs, plain.passes)
    assert compiled.nobs == 6_000 - 4 * gaps
    np.testing.assert_allclose((compiled.params - plain.params) / plain.bse, 0, atol=1e-5)
    np.testing.assert_allclose(compiled.bse, plain.bse, rtol=1e-5)  # both add up in float32
    for name in ("deviance", "null_deviance", "llf", "dispersion"):
        np.testing.assert_allclose(getattr(compiled, name), getattr(plain, name), rtol=1e-8)
