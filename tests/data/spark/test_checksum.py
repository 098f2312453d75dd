from functools import reduce
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsub
from dsub.data.spark.checksum import Checksum

SIZE = 40
TABLE = pa.table(
    {
        "x": [np.nan, np.inf, None, *np.linspace(-1, 1, SIZE - 3)],
        "z": np.linspace(-1, 1, SIZE),
        "label": pa.array([None, *"abc" * 13]).dictionary_encode(),
        "day": pa.array(range(SIZE), pa.date32()),
        "flag": np.arange(SIZE) % 2 == 0,
    }
)


def summed(table, cuts=(), by_place=False):
    edges = sorted({0, *cuts, len(table)})
    pieces = (Checksum.of(table[a:b], 0, a, by_place) for a, b in pairwise(edges))
    return reduce(Checksum.merge, pieces)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.permutations(range(SIZE)), st.sets(st.integers(1, SIZE - 1), max_size=4))
def test_neither_order_nor_batches_nor_rounding_is_a_change(order, cuts):
    rounded = TABLE.set_column(1, "z", pa.array(TABLE["z"].to_numpy() * (1 + 1e-14)))
    assert summed(TABLE).confirmed_by(summed(rounded.take(order), cuts)).rows == SIZE
    assert summed(TABLE, (), True).confirmed_by(summed(rounded, cuts, True)).rows == SIZE


@pytest.mark.parametrize("name", ["z", "label", "day", "flag"])
def test_one_changed_value_is_noticed(name):
    column = TABLE[name].take([*range(SIZE - 1), SIZE - 2])
    changed = TABLE.set_column(TABLE.column_names.index(name), name, column)
    with pytest.raises(dsub.DsubError, match=f'the values of "{name}" differ'):
        summed(TABLE).confirmed_by(summed(changed))


def test_a_change_beside_values_that_are_not_finite_is_noticed():
    before, after = (pa.table({"x": [np.nan, np.inf, None, last]}) for last in (1.0, 2.0))
    with pytest.raises(dsub.DsubError, match='"x" differ'):
        summed(before).confirmed_by(summed(after))


def test_lost_rows_are_noticed_and_where_places_count_so_is_the_order():
    with pytest.raises(dsub.DsubError, match="it had 40 rows, and then 39"):
        summed(TABLE).confirmed_by(summed(TABLE[1:]))
    swapped = TABLE.take([1, 0, *range(2, SIZE)])
    with pytest.raises(dsub.DsubError, match="another order"):
        summed(TABLE, (), True).confirmed_by(summed(swapped, (), True))


def test_spark_must_be_a_session():
    with pytest.raises(dsub.DsubError, match="spark must be a SparkSession, not str"):
        dsub.fit("z ~ x", TABLE, spark="local[2]")
