"""Sums by group and bin against pandas, and long batches against short ones."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsub
from dsub.results.predict import sums
from tests.support import simulate


@given(st.sampled_from([1, 3, 200]), st.sampled_from([0, 2**-9, 0.5]), st.booleans())
def test_bins_hold_the_sums_of_their_rows(groups, width, has_outlier):
    random = np.random.default_rng(groups)
    codes, x, amounts = random.integers(0, groups, 500), *random.normal(size=(2, 500))
    x[0] += 1e9 * has_outlier
    keys = [(k,) for k in range(groups)]
    bins = sums.Bins(width=width).with_rows(keys, codes, x, {"amount": amounts})
    rows = {"group": codes, "value": np.floor(x / width) * width if width else x, "amount": amounts}
    expected = pd.DataFrame(rows).groupby(["group", "value"], as_index=False).sum()
    pd.testing.assert_frame_equal(bins.frame(), expected)


@pytest.mark.parametrize("method", ["evaluate", "margins"])
def test_a_long_batch_gives_what_short_ones_do(method, monkeypatch):
    frame = simulate("poisson")
    fit = dsub.fit("y ~ a + g * log(c)", frame, family="poisson", exposure="w").compute()
    short = getattr(fit, method)(frame).compute()
    monkeypatch.setattr(sums, "_LONG_BATCH", 1)
    pd.testing.assert_frame_equal(getattr(fit, method)(frame).compute(), short, rtol=1e-9)
