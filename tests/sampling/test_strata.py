import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsub.samplers.recapture import Capture
from dsub.sampling.strata import Cells, Strata


def counted(values, scores, scale=1.0):
    grid = Cells(lambda _: values, scale)
    totals = grid.zero()
    return grid, totals, grid.add(totals, None, scores)


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=50))
def test_cells_rise_with_the_variable(values):
    _, totals, cells = counted(np.sort(values), np.ones(len(values)))
    assert (np.diff(cells) >= 0).all()
    assert totals[:, 0].sum() == len(values)


def test_a_value_lies_between_the_edges_of_its_cell():
    values = np.random.default_rng(0).lognormal(sigma=2, size=2000).clip(max=1000)
    grid, totals, cells = counted(values, values)
    places = np.searchsorted(grid.positive_edges(), values, side="right") - 1
    assert (places == cells - len(totals) // 2).all()


def test_strata_are_near_the_exact_quantiles_of_sorted_rows():
    values = np.sort(np.random.default_rng(0).standard_t(3, size=60_000))
    _, totals, cells = counted(values, np.ones(len(values)))
    strata = Strata.join(totals, 30, 3000, 2, cells)
    assert strata.rows == pytest.approx(np.full(30, 2000), rel=0.03)
    assert strata.rows.tolist() == np.bincount(strata.of(cells)).tolist()


def test_tied_rows_share_a_stratum():
    values = np.r_[np.zeros(8000), np.random.default_rng(0).normal(size=2000)]
    _, totals, cells = counted(values, np.ones(len(values)))
    strata = Strata.join(totals, 30, 600, 2, cells)
    assert len(set(strata.of(cells)[:8000])) == 1
    assert len(strata.rows) >= 6


@given(st.integers(0, 99), st.integers(1, 300), st.integers(1, 400), st.integers(0, 3))
def test_allocation_is_proportional_and_leaves_no_stratum_out(seed, wanted, size, decimals):
    random = np.random.default_rng(seed)
    values, scores = random.normal(size=500).round(decimals), random.lognormal(size=500)
    _, totals, cells = counted(values, scores)
    met = cells[: 1 + 5 * seed]
    strata = Strata.join(totals, wanted, size, 1, met)
    assert strata.sizes.sum() == size
    assert strata.sizes.min() >= 1
    assert strata.masses == pytest.approx(np.bincount(strata.of(cells), scores))
    assert np.abs(strata.sizes - size * strata.masses / scores.sum()).max() <= 1
    assert len(set(strata.of(met))) == len(strata.sizes)


@given(st.floats(0.001, 0.3), st.floats(0.01, 0.6))
def test_the_two_captures_take_the_share_asked_and_know_their_total(first, second):
    scores = np.random.default_rng(0).lognormal(size=3000)
    grid, totals, _ = counted(scores, scores, scale=scores.mean() / 16)
    upper = totals[len(totals) // 2 :]
    plan = Capture.solve(first, second, upper, grid.positive_edges(), scores, np.inf)
    assert plan.total == pytest.approx(plan.probabilities(scores).sum())
    assert plan.total / 3000 == pytest.approx(1 - (1 - first) * (1 - second), rel=0.01)
