from itertools import combinations, product

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from dsub.selection.designs.criteria import Merit, information_of
from dsub.selection.designs.exact import efficient_rounding, exchange
from dsub.selection.designs.grid import optimum
from dsub.selection.designs.weights import best_weights

CRITERIA = ["D", "A"]


def value(points, criterion):
    information = points.T @ points / len(points)
    if np.linalg.matrix_rank(information) < len(information):
        return 0.0
    if criterion == "D":
        return np.linalg.det(information) ** (1 / len(information))
    return len(information) / np.trace(np.linalg.inv(information))


def optimum_on(axis, axes, features, criterion):
    def evaluate(places):
        return features(axis[places])

    known = information_of(evaluate(np.random.default_rng(0).integers(0, len(axis), (900, axes))))
    return optimum(evaluate, [len(axis)] * axes, criterion, known)


@pytest.mark.parametrize(("criterion", "middle"), [("D", 1 / 3), ("A", 1 / 2)])
def test_the_optimum_for_a_parabola_is_the_classical_one(criterion, middle):
    best = optimum_on(np.linspace(-1, 1, 21), 1, lambda x: x ** np.arange(3), criterion)
    shares = dict(zip(best.points[:, 1].round(9), best.weights, strict=True))
    assert shares == pytest.approx({-1: (1 - middle) / 2, 0: middle, 1: (1 - middle) / 2}, abs=0.01)
    assert best.listed
    assert best.bound > 0.999


def test_the_logistic_optimum_is_where_the_linear_predictor_is_1_5434():
    def features(x):
        return np.c_[np.ones(len(x)), x] / (2 * np.cosh(x / 2))

    best = optimum_on(np.linspace(-6, 6, 601), 1, features, "D")
    assert best.weights @ np.abs(best.points[:, 1] / best.points[:, 0]) == pytest.approx(
        1.5434, 0.01
    )


@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_search_finds_the_orthogonal_design_among_a_billion_corners(criterion):
    best = optimum_on(np.array([-1.0, 1.0]), 30, lambda x: np.c_[np.ones(len(x)), x], criterion)
    assert not best.listed
    assert best.value == pytest.approx(1, abs=1e-3)
    places, counts = best.rounded(200)
    assert counts.sum() == len(places) == 200
    assert value(np.c_[counts, 2 * places - 1], criterion) > 0.97


@pytest.mark.parametrize("criterion", CRITERIA)
def test_capped_weights_match_a_general_solver(criterion):
    points = np.random.default_rng(1).normal(size=(25, 3))
    weights, merit = best_weights(points, criterion, np.zeros((3, 3)), size=8, gap=1e-7)
    general = scipy.optimize.minimize(
        lambda w: -value(points * np.sqrt(25 * np.abs(w))[:, None], criterion),
        np.full(25, 1 / 25),
        bounds=[(0, 1 / 8)] * 25,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-10,
    )
    assert weights.sum() == pytest.approx(1)
    assert weights.max() <= 1 / 8 + 1e-9
    assert merit.value == pytest.approx(-general.fun, rel=1e-5)


@given(st.integers(0, 10**6), st.sampled_from(CRITERIA))
def test_no_subset_beats_the_ceiling_of_any_design(seed, criterion):
    random = np.random.default_rng(seed)
    points = random.standard_t(2, (8, 2))
    merit = Merit.of(information_of(points, random.dirichlet(np.ones(8))), criterion)
    best = max(value(points[list(rows)], criterion) for rows in combinations(range(8), 3))
    assert best <= merit.ceiling(merit.sensitivity(points), 3) * (1 + 1e-9)


@given(st.integers(0, 10**6), st.sampled_from(CRITERIA), st.integers(3, 6))
def test_no_single_exchange_improves_the_result(seed, criterion, size):
    points = np.random.default_rng(seed).normal(size=(12, 3))
    points[:6] = points[0]  # so that some starts are singular
    chosen = exchange(points, np.full(12, 1 / 12), size, criterion, 1e-8 * np.eye(3))
    assert len(set(chosen)) == size
    swaps = product(range(size), set(range(12)) - set(chosen))
    rival = max(value(points[[*np.delete(chosen, out), new]], criterion) for out, new in swaps)
    assert rival <= value(points[chosen], criterion) * (1 + 1e-4)


@given(st.lists(st.floats(0.01, 1), min_size=3, max_size=3), st.integers(3, 14))
def test_efficient_rounding_has_the_best_worst_ratio(weights, size):
    weights = np.array(weights) / sum(weights)
    counts = efficient_rounding(weights, size)
    every = [np.array(c) for c in product(range(1, size), repeat=3) if sum(c) == size]
    assert counts.sum() == size
    assert min(counts / weights) == pytest.approx(max(min(c / weights) for c in every))
