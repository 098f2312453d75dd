"""How often `max_drift = 5` stops a night that is like the others, and what a bad night shows.

    python -m benchmarks.accuracy.drift [--nights 10000]

For each case a model is fitted to some days, anew after every 50 nights. Each night is a fresh day
from the same law, and goes through the pass that a refit runs.
"""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd
import pyarrow as pa

import dsub
from benchmarks.reporting import markdown
from dsub.data.sources import open_table
from dsub.engine.steps import at_once
from dsub.states.drift import drift
from dsub.states.files import Stamp

ROWS, LIMIT, NIGHTS_A_FIT = 2_000, 5, 50
FORMULA = "y ~ x + income + shop"
#: The response's law, the family, the formula, and the days in the last fit.
CASES = {
    "logistic": ("coin", "binomial", FORMULA, 25),
    "logistic, after one day": ("coin", "binomial", FORMULA, 1),
    "logistic, 1% events": ("rare", "binomial", FORMULA, 25),
    "Poisson, overdispersed": ("counts", "poisson", FORMULA, 25),
    "least squares, skewed and uneven errors": ("amounts", "gaussian", FORMULA, 25),
    "least squares, absorbed": ("amounts", "gaussian", "y ~ x + income | shop", 25),
}


def days(random: np.random.Generator, law: str, count: int = 1) -> pa.Table:
    """Twelve shops, of which the smallest has about three rows a day."""
    size, shares = count * ROWS, 0.6 ** np.arange(12)
    x, income = random.normal(size=size), random.lognormal(3, 0.7, size)
    shop = random.choice(12, size, p=shares / shares.sum())
    eta = 0.5 * x - 0.01 * income + 0.05 * shop
    y = {
        "coin": lambda: random.logistic(size=size) < eta - 1,
        "rare": lambda: random.logistic(size=size) < eta - 4.6,
        "counts": lambda: random.poisson(np.exp(eta) * random.gamma(0.5, 2, size)),
        "amounts": lambda: 3 + eta + (random.exponential(size=size) - 1) * np.exp(x / 2),
    }[law]()
    names = pa.array([f"s{k:02}" for k in range(12)])
    return pa.table({"y": y.astype(float), "x": x, "income": income, "shop": names.take(shop)})


def largest(last: dsub.Fit, night: pa.Table) -> float:
    table = open_table(night)
    step = drift(last._record, table.peek(), [0], [Stamp("night", 0, "")])
    return max(map(abs, at_once(step, table.parts()[0]).terms.values()))


def studied(law: str, family: str, formula: str, held: int, nights: int) -> dict[str, str]:
    random, found = np.random.default_rng(0), []
    while len(found) < nights:
        last = dsub.fit(formula, days(random, law, held), family=family).compute()
        found += [largest(last, days(random, law)) for _ in range(NIGHTS_A_FIT)]
    night = days(random, law)
    return {
        "nights stopped": f"{np.sum(np.array(found) > LIMIT)} of {len(found):,}",
        "largest drift": f"{max(found):.1f}",
        "with every response 0": f"{largest(last, night.set_column(0, 'y', [np.zeros(ROWS)])):.1f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--nights", type=int, default=10_000)
    nights = parser.parse_args().nights
    print(markdown(pd.DataFrame({"": k, **studied(*case, nights)} for k, case in CASES.items())))
