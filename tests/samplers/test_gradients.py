import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsub.linalg.basis import Basis
from dsub.linalg.design import Design
from dsub.samplers.slopes import Metric


@given(st.integers(1, 9), st.sampled_from([0, 4]), st.integers(1, 13))
def test_lengths_are_those_of_the_dense_design_in_any_metric(dense, sparse, rank):
    random, rows = np.random.default_rng(0), 700
    columns = [np.ones(rows), *random.normal(5, 1, (dense - 1, rows)).cumsum(axis=0)]
    slots = random.integers(0, 5, (int(sparse > 0), rows), np.int32)
    design = Design(rows, columns, slots, [np.ones(rows)] * len(slots), sparse, True)
    basis, matrix = Basis.of(design, np.ones(rows))
    mapping, factors = random.normal(size=(design.width, rank)), random.random(rows)
    expected = factors * (matrix.times(mapping) ** 2).sum(axis=1)
    found = Metric(basis, mapping @ mapping.T).squares(design, factors)
    assert found == pytest.approx(expected, rel=1e-8, abs=1e-10)
