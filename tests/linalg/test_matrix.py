import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from dsub.linalg import matrix
from dsub.linalg.elimination import Eliminated


@settings(max_examples=10)
@given(levels=st.integers(100, 150), dense=st.integers(1, 6), seed=st.integers(0, 99))
def test_a_factors_block_is_eliminated_and_the_answer_is_numpys(levels, dense, seed):
    random, rows = np.random.default_rng(seed), 2_000
    codes = np.r_[np.arange(levels), random.integers(0, levels, rows - levels)]
    x = np.c_[
        random.normal(size=(rows, dense)),
        np.eye(levels)[codes],
        np.eye(5)[codes % 7 * np.arange(rows) % 5, 1:],
    ]
    weights, b = random.uniform(0.1, 2, rows), random.normal(size=x.shape[1])
    gram = matrix.Matrix(x[:, :dense], scipy.sparse.csr_array(x[:, dense:])).gram(weights)
    assert gram == pytest.approx(x.T * weights @ x)
    assert Eliminated.of(gram).solve(b) == pytest.approx(np.linalg.solve(gram, b))
    assert Eliminated.of(gram).remainders() == pytest.approx(1 / np.diag(np.linalg.inv(gram)))
    assert matrix.inverse(gram, np.ones(len(b), bool)) == pytest.approx(np.linalg.inv(gram))


def test_an_intercept_beside_all_levels_is_left_to_damping():
    x = np.c_[np.ones(240), np.tile(np.eye(120), (2, 1))]
    gram, b = x.T @ x, x.T @ np.arange(240.0)
    assert Eliminated.of(gram) is None
    assert list(matrix.independent_columns(gram)) == [True] * 120 + [False]
    assert gram @ matrix.damped_solver(gram)(b) == pytest.approx(b, rel=1e-6)
