"""Sums by group and bin against pandas, and long batches against short ones."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsub
from dsub.results.predict import sums
from tests.support import simulate


@given(st.sampled_from([1, 3, 200]), st.sampled_from([0, 2**-9, 0.5]), st.booleans(), st.booleans())
def test_bins_hold_the_sums_of_their_rows(groups, width, has_outlier, is_long):
    random = np.random.default_rng(groups)
    codes, x, amounts = random.integers(0, groups, 500), *random.normal(size=(2, 500))
    x[0] += 1e9 * has_outlier
    keys = [(k,) for k in range(groups)]
    with mock.patch.object(sums, "_LONG_BATCH", 1 if is_long else 999):
        bins = sums.Bins(width=width).with_rows(keys, codes[:99], x[:99], {"amount": amounts[:99]})
        bins = bins.with_rows(keys[::-1], groups - 1 - codes[99:], x[99:], {"amount": amounts[99:]})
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


@pytest.mark.parametrize("at", [None, {"a": 1}])
def test_margins_drop_a_nan_and_refuse_an_infinity_in_a_plain_column(at):
    frame = simulate("gaussian", 500)
    fit = dsub.fit("y ~ a + b + g", frame).compute()
    gaps = frame.assign(a=frame.a.where(frame.index != 7))
    table = fit.margins(gaps, at=at).compute()
    pd.testing.assert_frame_equal(table, fit.margins(gaps.dropna(), at=at).compute())
    assert "dropped for missing values" in table.attrs["notes"][0]
    with pytest.raises(dsub.DsubError, match="row 8"):
        fit.margins(gaps.fillna(np.inf)).compute()


def test_an_evaluation_drops_a_nan_in_a_plain_column():
    frame = simulate("gaussian", 500)
    fit = dsub.fit("y ~ a + b + g", frame).compute()
    gaps = frame.assign(a=frame.a.where(frame.index != 7))
    expected = fit.evaluate(gaps.dropna()).compute()
    pd.testing.assert_frame_equal(fit.evaluate(gaps).compute(), expected)
