"""Each quick way to a product gives what the plain way does."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from dsub.core.sums import Sums
from dsub.families import family_named
from dsub.linalg import cores, uncompiled
from dsub.linalg.basis import Basis
from dsub.linalg.design import Design
from dsub.linalg.matrix import Inverse, Matrix
from dsub.linalg.thin import Thin


def with_factors(random, rows=3_000):
    blocks = (
        np.eye(levels)[np.arange(rows) * step % levels] for levels, step in ((151, 1), (7, 3))
    )
    sparse = np.hstack([block[:, 1:] for block in blocks])
    dense = np.c_[np.ones(rows), random.normal(size=(rows, 3))]
    return Matrix(dense, scipy.sparse.csr_array(sparse)), np.c_[dense, sparse]


def test_the_inverse_of_a_factors_hessian_is_thin():
    random = np.random.default_rng(0)
    (matrix, x), weights = with_factors(random), random.random(3_000)
    inverse = Inverse.of(matrix.gram(weights), np.ones(matrix.width, bool))
    expected, middle = np.linalg.inv(x.T * weights @ x), x.T @ x
    assert isinstance(inverse.quick, Thin)
    np.testing.assert_allclose(inverse.around(middle), expected @ middle @ expected, atol=1e-10)


def test_a_thin_matrix_multiplies_as_the_full_one():
    random = np.random.default_rng(0)
    full = np.c_[random.normal(size=(90, 4)), np.diag(random.random(90))[:, 1:]]
    full[85:] = random.normal(size=(5, 93))
    thin, other = Thin.of(full, 85), random.normal(size=(93, 6))
    assert thin.left.shape == (90, 9)
    np.testing.assert_allclose(thin @ other, full @ other, atol=1e-12)
    np.testing.assert_allclose(thin.T @ other[:90], full.T @ other[:90], atol=1e-12)


@given(first=st.integers(0, 6), extra=st.integers(0, 1), stray=st.booleans())
def test_sums_are_mapped_whatever_part_of_the_change_is_the_identity(first, extra, stray):
    random = np.random.default_rng(first)
    change, root = np.eye(6, 6 + extra), random.normal(size=(6, 6))
    change[:first, :first] = random.normal(size=(first, first))
    change[5, 0] += stray
    mapped = Sums(root[0], {"hessian": root @ root.T}, {}).mapped(change)
    np.testing.assert_allclose(
        mapped.grams["hessian"], change.T @ root @ root.T @ change, atol=1e-12
    )


def test_the_number_of_cores_changes_no_digit():
    random = np.random.default_rng(0)
    x, weights = random.normal(size=(9_000, 150)), random.normal(size=9_000)
    assert len(cores.pieces(9_000, 150**2 / 2)) > 1
    alone = Matrix(x, None).gram(weights), cores.product(x, x[:150], "F")
    with cores.with_cores(3):
        shared = Matrix(x, None).gram(weights), cores.product(x, x[:150], "F")
    for one, other, plain in zip(alone, shared, (x.T * weights @ x, x @ x[:150]), strict=True):
        np.testing.assert_array_equal(one, other)
        np.testing.assert_allclose(one, plain, atol=1e-9)


@pytest.mark.parametrize("apart", [1, 0.2, 0.002])
def test_a_basis_knows_its_gram_matrix_to_twelve_digits(apart):
    random = np.random.default_rng(0)
    x, weights = random.normal(size=(4, 5_000)), random.random(5_000)
    columns = [np.ones(5_000), *(x[0] + apart * x[1:])]
    _, matrix = Basis.of(
        Design(5_000, columns, np.empty((0, 5_000), np.int32), [], 0, True), weights
    )
    for each in (3 * weights, np.r_[weights[:-1], 9.0]):
        plain = matrix.dense.T * each @ matrix.dense
        np.testing.assert_allclose(matrix.gram(each), plain, atol=1e-12 * each.sum())


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_numpy_agrees_with_the_compiled_code(family):
    random = np.random.default_rng(0)
    eta = np.r_[0, -0.0, -400, 400, np.nan, random.normal(0, 10, 2_995)]
    y = random.integers(0, 2, 3_000) * (
        1.0 if family == "binomial" else 10 ** random.uniform(-3, 9, 3_000)
    )
    (matrix, _), weights = with_factors(random), random.normal(size=3_000)
    compiled = family_named(family).derivatives(y, eta), matrix.gram(weights)
    with uncompiled.preferred():
        plain = family_named(family).derivatives(y, eta), matrix.gram(weights)
    np.testing.assert_allclose(compiled[0], plain[0], rtol=1e-10)
    np.testing.assert_allclose(compiled[1], plain[1], atol=1e-11)
