"""Whether the number of labels that `sample_size` gives, without responses, reaches its precision.

python -m benchmarks.designs.budgets [--seeds N] [CASE ...]
"""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd

import dsub
from benchmarks.designs.labelling import study
from benchmarks.reporting import markdown

SIMULATED, REAL = ("gaussian", "binomial", "poisson"), ("income", "bike", "protein", "diamonds")


def simulated(family: str) -> tuple[str, pd.DataFrame, pd.Series, dict]:
    """The formula, the table, its labels, and the guess, which is the truth."""
    random = np.random.default_rng(0)
    table = pd.DataFrame({"a": random.normal(size=30_000), "b": random.uniform(-2, 2, 30_000)})
    table["g"] = random.choice(["p", "q", "r"], 30_000, p=[0.6, 0.3, 0.1])
    eta = -1 + 0.7 * table.a - 0.4 * table.b
    labels = {
        "gaussian": eta + random.normal(0, 2, 30_000),
        "binomial": (eta + random.logistic(size=30_000) > 0).astype(int),
        "poisson": pd.Series(random.poisson(np.exp(eta))),
    }
    guess = {"coefficients": {"Intercept": -1, "a": 0.7, "b": -0.4}}
    return (
        "y ~ a + b + g",
        table,
        labels[family],
        {"dispersion": 4} if family == "gaussian" else guess,
    )


def trial(case: str, seeds: int) -> dict:
    """The goal is the mean squared error that about 1,000 labels give."""
    if case in SIMULATED:
        (formula, table, labels, guess), options = simulated(case), {"family": case}
    else:
        (formula, options, table, labels, *_), guess = study(case), None
    whole = dsub.fit(formula, table.assign(**{formula.split()[0]: labels}), **options).compute()

    def chosen(n, seed, **given):
        job = dsub.select(formula, table, n=n, method="active", seed=seed, **options, **given)
        return job.compute(scheduler="sync").label(lambda rows: labels[rows.index].to_numpy())

    goal, sizes, errors = float((chosen(1_000, 0).fit().subsampling_error ** 2).sum()), [], []
    for seed in range(seeds):
        given = guess or {"pilot": chosen(200, seed)}
        if not (guess and sizes):
            job = dsub.sample_size(formula, table, mse=goal, about="table", **options, **given)
            size = job.compute(scheduler="sync")
        given = {name: value for name, value in given.items() if name != "dispersion"}
        errors.append(
            ((chosen(size.n, seed, **given).fit().params - whole.params) ** 2).sum() / goal
        )
        sizes.append(size.n + (size.pilot or 0))
    return {
        "table": case,
        "from": "a guess" if guess else "a pilot of 200",
        "labels": round(np.median(sizes)),
        "error reached over error asked": f"{np.mean(errors):.2f} ± {pd.Series(errors).sem():.2f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=[*SIMULATED, *REAL])
    parser.add_argument("--seeds", type=int, default=300)
    given = parser.parse_args()
    print(markdown(pd.DataFrame([trial(case, given.seeds) for case in given.cases])))
