"""How often a smooth's band holds the true curve, and the bound the fit of all rows.

python -m benchmarks.accuracy.smooths [TABLES]
"""

import sys

import numpy as np
import pandas as pd

import dsub
from benchmarks.accuracy import scan_short_tables


def trial(seed: int, rows: int) -> tuple[float, bool, bool]:
    """The share of rows in the band; whether a smooth of no effect is found; and a broken bound."""
    random = np.random.default_rng(seed)
    x, z, idle = random.random((3, rows))
    eta = np.sin(5 * x) + z**2 - 1
    table = pd.DataFrame({"x": x, "z": z, "idle": idle, "y": random.logistic(size=rows) < eta})
    fit, exact = (
        dsub.fit("y ~ s(x) + s(z) + s(idle)", table, family="binomial", n=n).compute()
        for n in (None, rows)
    )
    _, low, high = fit.predict(table[:2_000], interval="confidence", scale="link").to_numpy().T
    is_beyond = ((fit.params - exact.params) / exact.bse).abs().max() > max(fit.error_bound, 1e-3)
    is_held = (low <= eta[:2_000]) & (eta[:2_000] <= high)
    return is_held.mean(), fit.smooths().p_value["s(idle)"] < 0.05, is_beyond


if __name__ == "__main__":
    scan_short_tables()
    count = int(sys.argv[1]) if sys.argv[1:] else 100
    print("| rows | in the 95% band | a smooth of no effect has p < 0.05 | beyond the bound |")
    print("| --- " * 4 + "|")
    for rows in (2_000, 60_000):
        held, found, beyond = np.mean([trial(seed, rows) for seed in range(count)], axis=0)
        print(f"| {rows:,} | {held:.1%} | {found:.0%} | {beyond:.0%} |")
