import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats

from dsub.linalg import kernel
from dsub.linalg.design import Design, Stored
from dsub.linalg.kernel_types import OUTLYING_SCORE, Drawing, KernelLoss
from dsub.linalg.moments import Folds, Geometry, Sweeper, linear_predictor, weighted_sums


def uniforms(stream, index):
    kernel.uniforms(stream, index, numbers := np.empty(len(index)))
    return numbers


def random_design(random, rows, dense, blocks):
    width = 4 * blocks
    slots = random.integers(0, 5, (blocks, rows))
    slots = np.where(slots == 4, width, slots + 4 * np.arange(blocks)[:, None]).astype(np.int32)
    columns = [random.normal(1e6 * (j == 1), 1, rows) for j in range(dense)]
    values = [random.normal(size=rows) for _ in range(blocks)]
    matrix = np.zeros((rows, dense + width + 1))
    matrix[:, :dense] = np.reshape(columns, (dense, rows)).T
    for slot, value in zip(slots, values, strict=True):
        matrix[np.arange(rows), dense + slot] = value
    return Design(rows, columns, slots, values, width, False), matrix[:, :-1]


@given(
    rows=st.sampled_from([0, 1, 511, 1024, 2300]),
    dense=st.sampled_from([0, 1, 2, 3, 6, 7, 15]),
    blocks=st.integers(0, 3),
    precision=st.sampled_from([np.float32, np.float64]),
    identity=st.booleans(),
    seed=st.integers(0, 99),
)
def test_the_kernel_agrees_with_plain_numpy(rows, dense, blocks, precision, identity, seed):
    assume(dense or blocks)  # a model without terms is refused
    random = np.random.default_rng(seed)
    design, x = random_design(random, rows, dense, blocks)
    terms = x.shape[1]
    centre = 1e6 * (np.arange(dense) == 1)
    full = random.normal(size=(dense, dense)).astype(precision).astype(float)
    whitening = [full, np.triu(full), np.diag(np.diag(full))][seed % 3]
    root = np.eye(terms) if identity else random.normal(size=(terms, terms))
    geometry = Geometry(centre, whitening, root @ root.T, precision)
    priority, slope = random.exponential(0.002, rows), random.normal(size=rows)
    priority[::97] = np.inf
    slope[::97] = np.nan
    curvatures, index = random.random((2, rows)), 3 * np.arange(rows)

    sums, stream = geometry.zero_sums(2), np.uint64(2**64 - 5)
    drawing = Drawing(0.01, 0.5, stream, index, forced := np.arange(5, rows, 301))
    terms_given = [priority.copy(), slope, *curvatures]
    drawn, scores, *_ = Sweeper(geometry).sweep(
        Stored.of(design), KernelLoss(), terms_given, drawing, sums
    )
    priority[forced] = np.inf

    u = np.hstack([(x[:, :dense] - centre) @ whitening, x[:, dense:]])
    with np.errstate(invalid="ignore"):
        expected = priority * ((u @ root) ** 2).sum(axis=1) + 0.01
    summed = expected < OUTLYING_SCORE
    close = 1e-4 if precision is np.float32 else 1e-10
    chosen = ~summed | (uniforms(stream, index) < 0.5 * expected)
    np.testing.assert_array_equal(drawn, np.flatnonzero(chosen))
    np.testing.assert_allclose(scores[summed[drawn]], expected[chosen & summed], rtol=10 * close)
    np.testing.assert_allclose(geometry.gradient(sums), slope[summed] @ u[summed], atol=1e-8)
    for number, weights in enumerate(curvatures):
        gram = u[summed].T @ (weights[summed, None] * u[summed])
        np.testing.assert_allclose(
            sums.gram(number), gram, atol=close * np.abs(gram).max(initial=0)
        )

    coefficients = random.normal(size=terms)
    for product in (
        design.times(coefficients),
        linear_predictor(design, coefficients, np.zeros(rows)),
    ):
        np.testing.assert_allclose(product, x @ coefficients, atol=1e-8)


def test_row_keys_are_uniform_and_unrelated_to_their_neighbours():
    numbers = uniforms(np.uint64(12345), np.arange(200_000))
    assert stats.kstest(numbers, "uniform").pvalue > 0.001
    assert abs(np.corrcoef(numbers[1:], numbers[:-1])[0, 1]) < 0.01


def test_the_kernel_releases_the_gil():
    assert kernel.sweep.targetoptions["nogil"]
    assert kernel.product.targetoptions["nogil"]


def test_a_new_process_loads_the_kernel_from_the_cache():
    program = (
        "import numpy as np; from dsub.linalg.kernel import uniforms\n"
        "uniforms(np.uint64(1), np.arange(3), np.empty(3)); print(len(uniforms.stats.cache_hits))"
    )
    uniforms(np.uint64(1), np.arange(3))
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "1"


@pytest.mark.skipif(os.name != "posix", reason="it needs a path that cannot be a folder")
def test_the_kernel_runs_where_no_cache_can_be_written():
    environment = os.environ | {
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        "NUMBA_CACHE_DIR": "/dev/null/cache",
    }
    program = (
        "import numpy as np; from dsub.linalg.kernel import uniforms\n"
        "uniforms(np.uint64(1), np.arange(3), out := np.empty(3)); print(out[2])"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], text=True, env=environment)
    assert float(printed) == uniforms(np.uint64(1), np.arange(3))[2]


def test_only_a_process_that_compiles_says_so(tmp_path):
    program = (
        "import numpy as np; from dsub.linalg.kernel import uniforms\n"
        "uniforms(np.uint64(1), np.arange(3), np.empty(3))"
    )
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "capture_output": True}
    first, second = (subprocess.run([sys.executable, "-c", program], **options) for _ in range(2))
    assert first.stderr.count(b"dsub is compiling") == 1
    assert (second.returncode, second.stderr) == (0, b"")


@given(dense=st.integers(0, 4), blocks=st.integers(1, 3), rows=st.sampled_from([1, 2, 700]))
def test_ranges_and_weighted_sums_agree_with_plain_numpy(dense, blocks, rows):
    random = np.random.default_rng(rows)
    (design, x), weights = random_design(random, rows, dense, blocks), random.random(rows)
    np.testing.assert_array_equal(design.ranges(), (x.min(axis=0), x.max(axis=0)))
    centre = x[0, :dense]
    u = x - np.pad(centre, (0, 4 * blocks))
    total, gram = weighted_sums(design, centre, weights)
    np.testing.assert_allclose(total, weights @ u, atol=1e-9)
    np.testing.assert_allclose(gram, u.T * weights @ u, atol=1e-9)


def test_a_row_whose_square_overflows_is_not_left_out_of_weighted_sums():
    design, _ = random_design(np.random.default_rng(0), 10, 2, 0)
    design.dense[0][3] = 1e200
    assert not np.isfinite(weighted_sums(design, np.zeros(2), np.ones(10))[1]).any()


@pytest.mark.parametrize(("rows", "folds"), [(0, 3), (7, 10), (9_000, 3)])
def test_each_fold_gets_the_sums_of_its_own_rows_and_the_draw_is_the_same(rows, folds):
    random = np.random.default_rng(rows)
    design, x = random_design(random, rows, 4, 2)
    stored = Stored.of(design)
    stored.dense[3] = random.integers(0, 9, rows, np.int32)
    x[:, 3] = stored.dense[3]
    geometry = Geometry(np.zeros(4), np.eye(4), np.eye(x.shape[1]), np.float64)
    numbers = np.minimum(random.geometric(0.7, rows) - 1, folds - 1).astype(np.int8)
    drawing = Drawing(0.01, 0.5, np.uint64(3), np.arange(rows), forced := np.arange(5, rows, 301))
    _, slope, weights = terms = [np.zeros(rows), *random.random((2, rows))]
    sweep = partial(Sweeper(geometry).sweep, stored, KernelLoss(), terms, drawing)
    swept = sweep(sums := geometry.zero_sums(1, folds), folds=Folds(numbers, folds))
    np.testing.assert_array_equal(swept.drawn, sweep(geometry.zero_sums(1)).drawn)
    x[forced] = 0
    for fold, own in enumerate(sums.split(folds)):
        some = x * (numbers == fold)[:, None]
        np.testing.assert_allclose(geometry.gradient(own), slope @ some, atol=1e-4, rtol=1e-9)
        np.testing.assert_allclose(own.gram(0), some.T * weights @ some, atol=1e-4, rtol=1e-9)
