import numpy as np
import pandas as pd
import pytest

import dsub

MODEL = {"family": "binomial", "link": "probit", "trials": "tries"}


@pytest.fixture(scope="module")
def counts():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"a": random.random(4_000), "tries": random.integers(1, 9, 4_000)})
    return frame.assign(y=random.binomial(frame.tries, 0.2 + 0.5 * frame.a))


def test_a_comparison_has_the_fits_link_and_trials(counts):
    found = dsub.compare("y ~ a", counts, methods="elw", n=300, repeats=2, **MODEL).compute()
    expected = dsub.fit("y ~ a", counts, **MODEL).compute()
    np.testing.assert_allclose(found.reference.params, expected.params)


def test_a_size_for_counts_is_that_for_weighted_shares(counts):
    shares = {"family": "binomial:probit", "weights": "tries"}
    size = dsub.sample_size("y ~ a", counts, mse=0.01, **MODEL).compute()
    assert size.n == dsub.sample_size("I(y / tries) ~ a", counts, mse=0.01, **shares).compute().n
