"""Compile the usual kernels into numba's cache, so that an image's containers need not."""

import numpy as np
import pandas as pd

import dsub

random, rows = np.random.default_rng(0), 30_000
table = pd.DataFrame(
    {
        "x": random.normal(size=rows),
        "y": random.integers(0, 2, rows),
        "shop": random.integers(0, 40, rows).astype(str),
        "year": random.integers(0, 9, rows).astype(str),
    }
)
for family in ("gaussian", "binomial", "binomial:probit"):
    for formula in ("y ~ x", "y ~ x + shop"):
        # With n=, a table this short is scanned as a long one is.
        fit = dsub.fit(formula, table, family=family, n=5_000, cluster="shop").compute()
        fit.predict(table)
    dsub.fit("y ~ x | shop + year", table, family=family).compute()
