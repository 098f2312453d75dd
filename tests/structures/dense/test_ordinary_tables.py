"""Rare levels and far tails, which ordinary tables have."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import dsub
from tests.support import assert_close, exact, simulate


def with_rare_level(family, name, seed):
    table = simulate(family, 60_000, seed)
    table.loc[np.random.default_rng(seed).choice(len(table), 40, replace=False), "g"] = name
    return table


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
@pytest.mark.parametrize("formula", ["y ~ a + g", "y ~ a * g"])
def test_a_rare_reference_level_is_fitted_as_any_other(family, formula):
    tables = [with_rare_level(family, name, seed=1) for name in "az"]
    first, last = (dsub.fit(formula, t, family=family, n=8_000).compute() for t in tables)
    assert_close(first, exact(formula, tables[0], family), errors=0.05)
    assert first.passes == last.passes <= 2
    assert first.subsample.a.tolist() == last.subsample.a.tolist()


def exact_quantile(x, y, level):
    """The dual linear program, whose multipliers are the coefficients."""
    solved = scipy.optimize.linprog(
        -y, A_eq=x.T, b_eq=(1 - level) * x.sum(axis=0), bounds=(0, 1), method="highs-ipm"
    )
    return -solved.eqlin.marginals


@pytest.mark.parametrize("level", [0.001, 0.01, 0.99, 0.999])
@pytest.mark.parametrize("n", [5_000, 60_000], ids=["subsampled", "whole"])
def test_a_tail_quantile_converges_on_sorted_rows_with_a_rare_level(level, n):
    random = np.random.default_rng(2)
    table = pd.DataFrame({"a": random.normal(size=30_000), "rare": np.arange(30_000) < 41})
    table["y"] = np.exp(0.3 * table.a + random.normal(size=len(table)))
    table = table.sort_values("y")
    fit = dsub.fit("y ~ a + rare", table, family=f"quantile:{level}", n=n).compute()
    x = np.c_[np.ones(len(table)), table.a, table.rare]
    distances = np.abs(fit.params - exact_quantile(x, table.y.to_numpy(), level)) / fit.bse
    assert fit.converged
    assert distances.max() <= fit.error_bound + 1e-4 <= 0.1
    assert (fit.error_bound == 0) == (n > len(table))
