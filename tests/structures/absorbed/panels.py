"""Simulated panels, and their fits with a dummy for each level."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.optimize
import statsmodels.api as sm

from tests.support import FAMILIES


def panel(family="gaussian", rows=1_500, workers=150, firms=12, seed=0, level=0.0, movers=0.3):
    random = np.random.default_rng(seed)
    worker, year = random.integers(0, workers, rows), random.integers(2001, 2006, rows)
    firm = np.where(random.random(rows) < movers, random.integers(0, firms, rows), worker % firms)
    ability, pay = random.normal(0, 0.6, workers)[worker], random.normal(0, 0.6, firms)[firm]
    x, z = random.normal(size=rows) + ability, random.normal(size=rows) + pay
    eta = level + 0.4 * x - 0.3 * z + ability + pay + 0.1 * (year - 2003)
    y = {
        "gaussian": lambda: eta + random.normal(size=rows) * (1 + np.abs(x)),
        "poisson": lambda: random.poisson(np.exp(eta)),
        "binomial": lambda: 1 * (random.logistic(size=rows) < eta),
    }[family]()
    columns = {"y": y, "x": x, "z": z, "worker": worker, "firm": firm, "year": year}
    others = {"shift": random.choice(list("abc"), rows), "w": random.uniform(0.5, 2, rows)}
    return pd.DataFrame(columns | others)


def codes_of(frame, factor):
    return frame.groupby(factor.split("^")).ngroup().to_numpy()


def informative(frame, factors, family):
    """Without singletons and levels whose responses are alike, by brute force."""
    while len(frame):
        bad = np.zeros(len(frame), bool)
        for factor in factors:
            y = frame.y.groupby(codes_of(frame, factor))
            bad |= y.transform("size") == 1
            bad |= (y.transform("max") == 0) & (family != "gaussian")
            bad |= (y.transform("min") == 1) & (family == "binomial")
        if not bad.any():
            break
        frame = frame[~bad]
    return frame


def dummies_of(frame, factors):
    return np.hstack([pd.get_dummies(codes_of(frame, f), dtype=float) for f in factors])


def separated(frame, terms, factors, family):
    """By a linear program, the rows that some change moves outwards while it moves no other."""
    matrix, y = np.hstack([frame[list(terms)], dummies_of(frame, factors)]), frame.y.to_numpy()
    side = -1.0 * (y == 0) + (y == 1) * (family == "binomial")
    outwards, count = (side[:, None] * matrix)[side != 0], np.count_nonzero(side)
    solved = scipy.optimize.linprog(
        np.r_[np.zeros(matrix.shape[1]), -np.ones(count)],
        A_ub=np.hstack([-outwards, np.eye(count)]),
        b_ub=np.zeros(count),
        A_eq=np.pad(matrix[side == 0], ((0, 0), (0, count))),
        b_eq=np.zeros(len(y) - count),
        bounds=[(None, None)] * matrix.shape[1] + [(0, 1)] * count,
    )
    found = np.zeros(len(y), bool)
    found[side != 0] = solved.x[matrix.shape[1] :] > 0.5
    return found


@dataclass
class Explicit:
    """statsmodels' fit with dummies, and errors with fixest's factors worked out from it."""

    frame: pd.DataFrame
    factors: list
    terms: int
    result: object

    @property
    def params(self):
        return self.result.params[: self.terms]

    def errors(self, cov="model", cluster=()):
        result, rows = self.result, len(self.frame)
        if cov == "model" and not cluster:
            is_scaled = isinstance(result.family, sm.families.Gaussian)
            return result.bse[: self.terms] * np.sqrt(
                1 if is_scaled else (rows - 1) / result.df_resid
            )
        scores = result.model.score_obs(result.params, scale=1.0)
        influence = scores @ np.linalg.inv(-result.model.hessian(result.params, scale=1.0))
        influence = pd.DataFrame(influence[:, : self.terms])
        if not cluster:
            return np.sqrt((influence**2).sum().to_numpy() * rows / result.df_resid)
        variances = sum(
            (-1) ** k * (influence.groupby(codes_of(self.frame, "^".join(ways))).sum() ** 2).sum()
            for k in range(len(cluster))
            for ways in combinations(cluster, k + 1)
        )
        nested = [
            factor
            for factor in self.factors
            if (self.frame.groupby(factor.split("^"))[list(cluster)].nunique() == 1).all().any()
        ]
        spared = np.linalg.matrix_rank(dummies_of(self.frame, nested)) - 1 if nested else 0
        fewest = self.frame[list(cluster)].nunique().min()
        factor = fewest / (fewest - 1) * (rows - 1) / (result.df_resid + spared)
        return np.sqrt(variances.to_numpy() * factor)


def explicit(frame, factors, family="gaussian", terms=("x", "z"), weights=None, offset=None):
    frame = informative(frame, factors, family)
    dummies = scipy.linalg.orth(dummies_of(frame, factors))
    model = sm.GLM(
        frame.y.to_numpy(float),
        np.hstack([frame[list(terms)].to_numpy(float), dummies]),
        FAMILIES[family],
        var_weights=frame[weights].to_numpy() if weights else None,
        offset=frame[offset].to_numpy() if offset else None,
    )
    return Explicit(frame, list(factors), len(terms), model.fit(tol=1e-11))


def assert_agrees(fit, reference, **errors):
    assert fit.converged, fit.warnings
    assert (fit.nobs, fit.df_resid) == (len(reference.frame), reference.result.df_resid)
    expected, known = reference.errors(**errors), fit.params.notna()
    distances = np.abs(fit.params[known] - reference.params) / expected
    assert distances.max() <= fit.error_bound + 1e-6 <= 0.1
    np.testing.assert_allclose(fit.bse[known], expected, rtol=0.01 if fit.error_bound else 1e-5)
    np.testing.assert_allclose(fit.deviance, reference.result.deviance, rtol=1e-5)
