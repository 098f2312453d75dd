"""NIST's certified linear regressions."""

import io
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dsub

DEGREES = {"Norris": 1, "Pontius": 2, "Filip": 10, **{f"Wampler{k}": 5 for k in range(1, 6)}}
NAMES = [*DEGREES, "NoInt1", "NoInt2", "Longley"]


def problem(real_data, name):
    text = (real_data / "nist" / f"{name}.dat").read_text()
    certified = np.array(re.findall(r"^ +B\d+ +(\S+) +(\S+)", text, re.MULTILINE), float)
    table = np.loadtxt(io.StringIO(text.rsplit("Data:", 1)[1]), skiprows=1)
    x = table[:, 1:2] ** np.arange(1, DEGREES[name] + 1) if name in DEGREES else table[:, 1:]
    frame = pd.DataFrame(x).add_prefix("x").assign(y=table[:, 0])
    return frame, "y ~ . - 1" if name.startswith("NoInt") else "y ~ .", certified


def digits(found, certified):
    gaps = np.abs(np.asarray(found) - certified) / np.where(certified, np.abs(certified), 1)
    return -np.log10(max(gaps.max(), 1e-15))


@pytest.mark.filterwarnings("ignore::UserWarning:statsmodels")
@pytest.mark.parametrize("name", NAMES)
def test_as_many_digits_as_statsmodels_less_one(real_data, name):
    frame, formula, certified = problem(real_data, name)
    x = frame.drop(columns="y")
    theirs = sm.OLS(frame.y, x if "- 1" in formula else sm.add_constant(x)).fit()
    ours = dsub.fit(formula, frame).compute()
    assert digits(ours.params, certified[:, 0]) >= max(
        digits(theirs.params, certified[:, 0]) - 1, 5
    )
    assert digits(ours.bse, certified[:, 1]) >= max(digits(theirs.bse, certified[:, 1]) - 1, 5)


def test_longley_repeated_to_a_million_rows_stays_right(real_data):
    frame, formula, certified = problem(real_data, "Longley")
    fit = dsub.fit(formula, frame.iloc[np.arange(1_000_000) % 16]).compute()
    assert fit.rows["subsample"] < 20_000
    assert digits(fit.params, certified[:, 0]) >= 10
    assert digits(fit.bse, certified[:, 1] * np.sqrt(9 / (1_000_000 - 7))) >= 10
