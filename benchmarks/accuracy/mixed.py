"""How often the intervals of a model with random effects hold the truth, and its bound holds.

python -m benchmarks.accuracy.mixed [TABLES]
"""

import sys

import numpy as np
import pandas as pd

import dsub
from benchmarks.reporting import markdown

#: The family, and the rows of each of 300 levels.
MODELS = [("gaussian", 10), ("poisson", 10), ("binomial", 30), ("binomial", 5)]


def trial(seed: int, family: str, each: int) -> tuple[float, float, bool]:
    """The shares of the terms and of the effects in their intervals; and a broken bound."""
    random, level = np.random.default_rng(seed), np.arange(300 * each) // each
    effects, between = 0.7 * random.normal(size=300), random.normal(size=300)
    week, x = random.integers(40, size=len(level)), random.normal(size=len(level))
    eta = 0.5 * x - 0.3 * between[level] + effects[level] + 0.3 * random.normal(size=40)[week]
    y = {
        "gaussian": eta + random.normal(size=len(x)),
        "poisson": random.poisson(np.exp(eta)),
        "binomial": (random.logistic(size=len(x)) < eta) * 1,
    }[family]
    table = pd.DataFrame({"y": y, "x": x, "z": between[level], "level": level, "week": week})
    fit, exact = (
        dsub.fit(
            "y ~ x + z + (1 | level) + (1 | week)", table, family=family, tolerance=t
        ).compute()
        for t in (0.1, 0.001)
    )
    assert fit.converged
    own = fit.random_effects(errors=True)["level"]
    terms = np.abs(fit.params - [0, 0.5, -0.3]) < 1.96 * fit.bse
    levels = np.abs(own.Intercept - effects) < 1.96 * own.std_error_Intercept
    is_beyond = ((fit.params - exact.params) / exact.bse).abs().max() > fit.error_bound
    return terms.mean(), levels.mean(), is_beyond


if __name__ == "__main__":
    count, lines = int(sys.argv[1]) if sys.argv[1:] else 200, []
    for family, each in MODELS:
        terms, levels, beyond = np.array([trial(k, family, each) for k in range(count)]).T
        lines.append(
            [family, each, f"{terms.mean():.1%}", f"{levels.mean():.1%}", int(beyond.sum())]
        )
    titles = ["family", "rows a level", "terms", "effects", "fits beyond their bound"]
    print(markdown(pd.DataFrame(lines, columns=titles)))
