"""Tables, and fits by other libraries, that several test modules share."""

import formulaic
import numpy as np
import pandas as pd
import statsmodels.api as sm

FORMULA = "y ~ a + b + log(c) + C(g)"
FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}
#: Small enough that a table of some ten thousand rows is truly subsampled.
SMALL = {"n": 3_000, "pilot": 3_000}


def simulate(family="binomial", rows=30_000, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "a": random.normal(size=rows),
            "b": random.integers(0, 10, rows),
            "c": random.lognormal(size=rows),
            "g": random.choice(list("pqrs"), rows, p=[0.5, 0.3, 0.17, 0.03]),
            "w": random.uniform(0.5, 2, rows),
        }
    )
    eta = -0.6 + 0.5 * frame.a - 0.05 * frame.b + 0.2 * np.log(frame.c) + 0.4 * (frame.g == "q")
    eta = eta.to_numpy()
    frame["y"] = {
        "gaussian": lambda: eta + random.normal(size=rows) * (1 + frame.b / 10),
        "binomial": lambda: (random.random(rows) < 1 / (1 + np.exp(-eta))).astype(int),
        "poisson": lambda: random.poisson(np.exp(eta)),
        "gamma": lambda: random.gamma(2, np.exp(eta) / 2),
    }[family]()
    return frame


def exact(formula, frame, family="binomial", cov_type="nonrobust", **options):
    """statsmodels on formulaic's matrix."""
    y, x = formulaic.model_matrix(formula, frame, context={})
    model = sm.GLM(y.astype(float), x.astype(float), FAMILIES.get(family, family), **options)
    return model.fit(tol=1e-12, cov_type=cov_type)


def assert_close(fit, reference, within=0.1, errors=0.02, terms=None):
    """Estimates within so many of the reference's standard errors, and those within a share."""
    if terms is None:
        terms = list(reference.params.index)
        assert list(fit.params.index) == terms
    assert fit.converged, fit.warnings
    distances = (fit.params[terms] - reference.params[terms]) / reference.bse[terms]
    assert distances.abs().max(skipna=False) <= within
    assert (fit.bse[terms] / reference.bse[terms] - 1).abs().max(skipna=False) <= errors


def write_parts(frame, folder, parts, **options):
    folder.mkdir(exist_ok=True)
    for number, index in enumerate(np.array_split(np.arange(len(frame)), parts)):
        frame.iloc[index].to_parquet(folder / f"part-{number:03}.parquet", index=False, **options)
    return folder
