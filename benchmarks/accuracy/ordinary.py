"""How often the default method fails its checks on ordinary random models.

python -m benchmarks.accuracy.ordinary [--models 1000] [--first 0]

Each model has its own table: skewed and correlated numbers, factors with rare levels at any place
in their order, interactions, any contrasts, any family, and rows that may be sorted. The reference
is the fit that keeps every row, which is exact.
"""

from __future__ import annotations

import argparse
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

import dsub
from benchmarks.accuracy import scan_short_tables
from dsub.families import FAMILIES

FORMULAS = [
    "y ~ x + {g}",
    "y ~ x + z + {g} + h",
    "y ~ x * {g} + z",
    "y ~ x + {g} * b",
    "y ~ x * z + {g} + x:h",
    "y ~ 0 + {g} + poly(x, 2) + log(z)",
]
CODINGS = ["g", "g", "C(g, Treatment('c'))", "C(g, Sum)"]
LEVELS = {"quantile": [0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999], "expectile": [0.1, 0.5, 0.9]}


@dataclass(frozen=True)
class Model:
    formula: str
    family: str
    cov: str
    table: pd.DataFrame

    def fit(self, **options) -> dsub.Fit:
        return dsub.fit(
            self.formula, self.table, family=self.family, cov=self.cov, **options
        ).compute()


def factor(random: np.random.Generator, rows: int, levels: int) -> np.ndarray:
    """Codes of unequal levels, of which one or two have from 30 to 300 rows."""
    rare = random.choice(levels, random.integers(1, 3), replace=False)
    rare[0] *= random.random() < 0.5  # half of the time the first level is a rare one
    common = np.setdiff1d(np.arange(levels), rare)
    codes = random.choice(common, rows, p=random.dirichlet(np.full(len(common), 2.0)))
    for level in rare:
        codes[random.choice(rows, int(30 * 10 ** random.random()), replace=False)] = level
    return codes


def response(random: np.random.Generator, family: str, eta: np.ndarray) -> np.ndarray:
    rows, mean = len(eta), np.exp(eta)
    if "binomial" in family and "negative" not in family:
        return (random.random(rows) < expit(eta)).astype(int)
    draws = {
        "poisson": lambda: random.poisson(mean),
        "quasipoisson": lambda: random.poisson(mean * random.gamma(4, 1 / 4, rows)),
        "negative-binomial": lambda: random.poisson(mean * random.gamma(2, 1 / 2, rows)),
        "gamma": lambda: random.gamma(2, mean / 2),
        "inverse-gaussian": lambda: random.wald(mean, 4),
        "tweedie": lambda: random.gamma(2 * random.poisson(np.sqrt(mean)), np.sqrt(mean) / 2),
        "multinomial": lambda: np.argmax(
            np.outer(eta, [0, 1, -0.5]) + random.gumbel(size=(rows, 3)), axis=1
        ),
        "quantile": lambda: np.exp(eta / 2 + random.normal(size=rows)),
    }
    return draws.get(family, lambda: eta + random.standard_t(6, rows))()


def draw_model(number: int) -> Model:
    random = np.random.default_rng(number)
    family = list(FAMILIES)[number % len(FAMILIES)]
    rows = int(30_000 * 10 ** random.uniform(0, 0.8))
    g, h = factor(random, rows, random.integers(4, 9)), factor(random, rows, 5)
    x = random.normal(size=rows)
    z = np.exp(0.3 * x + random.normal(scale=0.6, size=rows))
    eta = random.uniform(-1.5, 0.5) + random.normal(scale=0.4) * x + 0.2 * np.log(z)
    eta += random.normal(scale=0.3, size=9)[g] + random.normal(scale=0.2, size=5)[h]
    letters = np.array(list("abcdefghi"))
    table = pd.DataFrame({"x": x, "z": z, "g": letters[g], "h": letters[h]})
    table["b"], table["y"] = random.random(rows) < 0.4, response(random, family, eta)
    if key := random.choice(["", "", "", "g", "x", "y"]):
        table = table.sort_values(key, ignore_index=True)
    formula = random.choice(FORMULAS).format(g=random.choice(CODINGS))
    if family in LEVELS:
        family += f":{random.choice(LEVELS[family])}"
    return Model(str(formula), family, str(random.choice(["model", "model", "robust"])), table)


def trial(number: int) -> dict:
    model = draw_model(number)
    fit, exact = model.fit(seed=number), model.fit(n=len(model.table))
    distance = ((fit.params - exact.params) / exact.bse).abs().max()
    if model.family.startswith("quantile") and fit.deviance <= exact.deviance * (1 + 1e-13):
        distance = 0.0  # a quantile's loss can have many minima, and this is one of them
    if not fit.converged:
        print(f"model {number}, {model.family}, {model.formula}: {fit.warnings[0]}", flush=True)
    return {
        "family": model.family.partition(":")[0],
        "failed": not fit.converged,
        "beyond": fit.converged and distance > max(fit.error_bound, 1e-4),
        "distance": distance if fit.converged else np.nan,
        "passes": fit.passes,
    }


def study(first: int, models: int) -> None:
    trials = pd.DataFrame(map(trial, range(first, first + models)))
    print("| family | models | failed checks | beyond the bound | worst estimate | mean passes |")
    print("| --- " * 6 + "|")
    for name, own in [*trials.groupby("family", sort=False), ("all", trials)]:
        print(
            f"| {name} | {len(own):,} | {own.failed.sum()} | {own.beyond.sum()} "
            f"| {own.distance.max():.3f} | {own.passes.mean():.2f} |"
        )


if __name__ == "__main__":
    scan_short_tables()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    study(arguments.first, arguments.models)
