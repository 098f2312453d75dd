from functools import reduce
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsub.data.sources import open_table
from dsub.data.table import Batch
from dsub.formula.model import Model, Specification
from dsub.formula.survey import Survey
from dsub.sampling.draw import Draw, equal, rate

SCORES = np.array([1, 1, 2, 30, 0.5, 4, 1, 8, 0.2, 3, 1, 2.0])
SCHEMA = open_table(pd.DataFrame({"x": SCORES})).peek()
RECIPE = Survey(Model.resolve(Specification("~ x"), SCHEMA)).recipe()


def by_x(block):
    return block.rows.columns["x"].to_numpy()


def pooled(draw, values, cuts):
    edges = [0, *sorted(cuts), len(values)]
    batches = [Batch({"x": pa.array(values[a:b])}, b - a, 0, a, str) for a, b in pairwise(edges)]
    return reduce(draw.merge, [draw.add(draw.start(), batch) for batch in batches], draw.start())


@pytest.mark.parametrize(
    ("kind", "score"), [("poisson", by_x), ("replacement", by_x), ("fixed", equal)]
)
def test_rows_are_included_as_often_as_stated(kind, score):
    repeats, size = 400, 7
    seen, stated, weight = np.zeros((3, len(SCORES)))
    for seed in range(repeats):
        draw = Draw(RECIPE, size, seed, "test", score, kind)
        drawn = draw.finish(pooled(draw, SCORES, [5, 5]))
        seen[drawn.rows.index] += 1
        stated[drawn.rows.index] = drawn.probabilities
        weight[drawn.rows.index] += drawn.weights
    error = np.sqrt(stated * (1 - stated) / repeats)
    assert (np.abs(seen / repeats - stated) <= 3.5 * error + 1e-9).all()
    if kind == "replacement":
        shares = SCORES / SCORES.sum()
        assert stated == pytest.approx(1 - (1 - shares) ** size)
        error = np.sqrt((1 - shares) / (shares * size * repeats))
        assert (np.abs(weight / repeats - 1) < 3.5 * error).all()
    else:
        assert stated.sum() == pytest.approx(size)


def test_a_scored_draw_of_fixed_size_has_unbiased_weights():
    weights = np.zeros((400, len(SCORES)))
    for seed, row in enumerate(weights):
        draw = Draw(RECIPE, 6, seed, "test", by_x, "fixed")
        drawn = draw.finish(pooled(draw, SCORES, []))
        assert len(drawn.rows) == 6
        row[drawn.rows.index] = drawn.weights
    assert (np.abs(weights.mean(0) - 1) <= 3.5 * weights.std(0) / 400**0.5 + 1e-3).all()


@given(
    st.lists(st.integers(0, 400), max_size=6),
    st.sampled_from(["poisson", "fixed", "replacement"]),
    st.integers(10, 500),
    st.integers(0, 300),
)
def test_the_sample_depends_on_neither_the_partitions_nor_the_room(cuts, kind, size, spare):
    values = np.random.default_rng(0).lognormal(size=400)
    whole, cut = (Draw(RECIPE, n, 1, "test", by_x, kind) for n in (size, size + spare))
    first = whole.finish(pooled(whole, values, []))
    second = cut.finish(pooled(cut, values, cuts), size)
    assert first.rows.index.tolist() == second.rows.index.tolist()
    assert first.weights == pytest.approx(second.weights)
    assert by_x(first).tolist() == values[first.rows.index].tolist()
    if kind == "replacement":
        assert first.repeats.sum() == size


@given(st.lists(st.floats(1e-3, 1e3), min_size=2, max_size=30), st.floats(0.05, 0.95))
def test_capped_probabilities_add_up_to_the_size(scores, share):
    scores, size = np.array(scores), share * len(scores)
    assert np.minimum(1, scores * rate(scores, scores.sum(), size)).sum() == pytest.approx(size)
