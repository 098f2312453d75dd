"""A Poisson table, and its fits by dsub and by statsmodels."""

import numpy as np
import pandas as pd

import dsub
from tests.support import exact

ROWS = 12_000
FORMULA = "y ~ C(g) + a + b"


def make_table():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"a": random.normal(size=ROWS), "b": random.uniform(10, 20, ROWS)})
    table["g"] = random.choice(list("pqr"), ROWS)
    mean = np.exp(0.5 * table.a + 0.05 * table.b + 0.3 * (table.g == "q"))
    return table.assign(y=random.poisson(mean), z=mean + random.normal(size=ROWS))


TABLE = make_table()


def fitted(method, table=TABLE, formula=FORMULA, **options):
    options = {"family": "poisson", "n": 600, "pilot": 300} | options
    return dsub.fit(formula, table, method=method, **options).compute(scheduler="sync")


def poisson(table, weights=None):
    return exact(FORMULA, table.astype({"g": object}), "poisson", var_weights=weights)
