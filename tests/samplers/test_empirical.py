import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize

from dsub.samplers.empirical import calibrated_weights, fallback_weights

RANDOM = np.random.default_rng(0)
CHANCES = RANDOM.uniform(0.02, 0.3, 25)
COLUMNS = np.c_[np.ones(25), CHANCES, RANDOM.normal(size=25)]


def maximised(likelihood, constraint):
    found = minimize(
        lambda p: -likelihood(p),
        np.full(25, 1 / 25),
        bounds=[(1e-6, 1)] * 25,
        constraints={"type": "eq", "fun": constraint},
        method="SLSQP",
        options={"ftol": 1e-13, "maxiter": 500},
    )
    return found.x


def test_the_weights_maximise_the_empirical_likelihood():
    means = np.array([1, 0.12, 0.1])
    expected = maximised(lambda p: np.log(p).sum(), lambda p: p @ COLUMNS - means)
    assert calibrated_weights(CHANCES, COLUMNS, 200 * means) == pytest.approx(200 * expected, 1e-4)


def test_the_fallback_maximises_the_likelihood_with_the_mean_probability_unknown():
    def likelihood(p):
        return np.log(p).sum() + (200 - 25) * np.log(max(1 - p @ CHANCES, 1e-9))

    expected = maximised(likelihood, lambda p: p.sum() - 1)
    assert fallback_weights(CHANCES, 200) == pytest.approx(200 * expected, rel=1e-4)


@given(st.floats(0.0, 0.35), st.floats(-3, 3))
def test_there_are_weights_just_when_the_means_are_inside_the_hull(chance, mean):
    totals = 200 * np.array([1, chance, mean])
    # The largest that the smallest weight can be.
    slack = -linprog(
        np.r_[np.zeros(25), -1],
        A_ub=np.c_[-np.eye(25), np.ones(25)],
        b_ub=np.zeros(25),
        A_eq=np.c_[COLUMNS.T, np.zeros(3)],
        b_eq=totals,
        bounds=(None, None),
    ).fun
    weights = calibrated_weights(CHANCES, COLUMNS, totals)
    assert (weights is not None) == (slack > 0)
    if weights is not None:
        assert weights.min() > 0
        assert weights @ COLUMNS == pytest.approx(totals, abs=1e-6)


def test_a_repeated_constraint_is_harmless_unless_it_contradicts():
    totals, twice = 200 * np.array([1, 0.12, 0.1]), np.c_[COLUMNS, 2 * COLUMNS[:, 2]]
    once = calibrated_weights(CHANCES, COLUMNS, totals)
    assert calibrated_weights(CHANCES, twice, np.r_[totals, 40]) == pytest.approx(once)
    assert calibrated_weights(CHANCES, twice, np.r_[totals, 45]) is None
