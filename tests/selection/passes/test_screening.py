import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dsub
from dsub.formula.block import Block
from dsub.selection.designs import choosers
from dsub.selection.labels.weighted import rows_of
from dsub.selection.passes import layout, screening

FORMULA = "~ a + b + when + g + g:a"
GUESS = {"Intercept": 0.2, "a": -0.3, "b": 0.5}


@pytest.fixture(scope="module")
def table():
    random, rows = np.random.default_rng(0), 30_000
    return pd.DataFrame(
        {
            "a": random.lognormal(size=rows),
            "b": random.normal(size=rows),
            "when": 1.7e9 + random.uniform(0, 1e5, rows),
            "g": random.choice(list("uvw"), rows, p=[0.9, 0.09, 0.01]),
        }
    )


@pytest.fixture
def screens(monkeypatch):
    """The screens that a selection makes, on a table too small to have any otherwise."""
    made, of = [], screening.Screen.of

    def noted(points, sample, share):
        made.append((points, sample, of(points, sample, share)))
        return made[-1][2]

    monkeypatch.setattr(screening, "_SLACK", 0.5)
    monkeypatch.setattr(screening.Screen, "of", noted)
    return made


@pytest.mark.parametrize(
    "options", [{}, {"criterion": "A"}, {"family": "binomial", "coefficients": GUESS}]
)
def test_a_screen_passes_the_longest_points_and_costs_the_design_nothing(
    table, options, screens, monkeypatch
):
    screened = dsub.select(FORMULA, table, n=200, **options).compute()
    assert screens
    for points, sample, screen in screens:
        is_long = points.squares(sample) >= screen.threshold
        np.testing.assert_array_equal(screen.passes(sample), is_long)
        assert 0 < is_long.mean() < 0.1
    monkeypatch.setattr(screening, "_MOST_SHARE", 0)
    plain = dsub.select(FORMULA, table, n=200, **options).compute()
    assert screened.efficiency_bound == pytest.approx(plain.efficiency_bound, abs=0.005)


def test_rows_that_a_screen_holds_back_count_in_the_ceiling(table, screens, monkeypatch):
    """Here fewer rows pass than the design has, and their mean alone would be no ceiling."""
    monkeypatch.setattr(screening, "_SLACK", 0)
    monkeypatch.setattr(screening, "_LEAST_SHARE", 0.002)
    screened = dsub.select("~ b + when", table, n=500).compute()
    monkeypatch.setattr(screening, "_MOST_SHARE", 0)
    plain = dsub.select("~ b + when", table, n=500).compute()

    def value(chosen):
        return np.linalg.det(chosen.rows[["b", "when"]].cov()) ** (1 / 3)

    assert screened.efficiency_bound <= value(screened) / value(plain) < 0.99


def test_nearly_collinear_terms_are_not_screened(table, screens):
    noise = np.random.default_rng(1).normal(size=len(table))
    chosen = dsub.select("~ b + c", table.assign(c=table.b + 2e-5 * noise), n=200).compute()
    assert screens
    assert all(screen is None for _, _, screen in screens)
    assert chosen.efficiency_bound > 0.99


@pytest.mark.parametrize("formula", ["~ a + b", "~ a + b - 1"])
@pytest.mark.parametrize(
    "options", [{}, {"criterion": "A"}, {"family": "binomial", "coefficients": {"b": 0.5}}]
)
def test_no_row_beside_the_reserve_is_more_sensitive_than_its_bound(
    table, formula, options, screens, monkeypatch
):
    calls, bound = [], choosers.most_sensitive
    monkeypatch.setattr(choosers, "most_sensitive", lambda *x: calls.append(x) or bound(*x))
    monkeypatch.setattr(screening, "_LEAST_SHARE", 0.2)
    dsub.select(formula, table, n=100, **options).compute()
    points, before, floor, now = calls[0]
    recipe = points.local.recipe
    every = points.of(Block(recipe, rows_of(recipe, pa.table(table), np.arange(len(table)))))
    others = every[before.sensitivity(every) <= floor]
    assert now.sensitivity(others).max() <= bound(*calls[0]) * (1 + 1e-9)


def test_a_reserve_spares_a_scan_and_costs_the_design_nothing(screens, monkeypatch):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(60_000, 4)), columns=list("abcd"))
    monkeypatch.setattr(screening, "_LEAST_SHARE", 0.1)
    chosen = dsub.select("~ .", table, n=150).compute()
    assert len(screens) == 1
    monkeypatch.setattr(choosers, "_RESERVE", 0)
    plain = dsub.select("~ .", table, n=150).compute()
    assert len(screens) > 2
    assert chosen.efficiency_bound == pytest.approx(plain.efficiency_bound, abs=0.002)


def test_long_batches_have_the_fingerprint_of_short_ones(table, monkeypatch):
    chosen = dsub.select("~ a + when", table, n=10, method="uniform").compute()
    monkeypatch.setattr(layout, "_COMPILED_ROWS", 1)
    chosen.check(table).compute()
    with pytest.raises(dsub.DsubError, match="the table has changed"):
        chosen.check(table.assign(a=table.a.to_numpy()[::-1])).compute()
