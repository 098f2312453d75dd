from collections import Counter

import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from dsub.formula.factors.levels import Levels, count_levels


@given(
    kind=st.sampled_from([np.int8, np.uint8, np.int32, np.int64, np.uint64]),
    at_top=st.booleans(),
    width=st.sampled_from([1, 4, 255]),
)
def test_integers_are_counted_and_matched_by_their_values(kind, at_top, width):
    low = np.iinfo(kind).max - width if at_top else np.iinfo(kind).min
    values = [low + width, low, low + width // 2 * 2] * 20_000
    array, levels = pa.array(np.array(values, kind)), Levels([low + width, low + 2])
    assert count_levels(array) == Counter(values)
    assert 0 not in count_levels(array).values()
    expected = [levels.index(value) if value in levels else -1 for value in values[:3]]
    assert levels.codes(array).tolist() == expected * 20_000
