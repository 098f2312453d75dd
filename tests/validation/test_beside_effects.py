"""Beside absorbed factors, against a search that fits every fold to all its rows."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm

import dsub
from dsub.core import tuning
from dsub.formula.expressions.evaluate import hashed
from dsub.sampling.keys import uniforms
from dsub.structures.absorbed import limits
from dsub.structures.dense.held_out import HeldOut

TERMS = ["rare", "skewed", "idle"]
MODEL = f"claims ~ {' + '.join(TERMS)} | shop"
OPTIONS = {"family": "poisson", "folds": 4, "cluster": "row"}


def simulated(rows):
    random = np.random.default_rng(rows)
    shop, rare = random.integers(0, 20, rows), (random.random(rows) < 40 / rows) * 1.0
    skewed, idle = random.exponential(size=rows), random.normal(size=rows)
    claims = random.poisson(np.exp(0.05 * shop + 0.3 * rare + 3 * skewed / rows**0.5 - 1))
    columns = {"rare": rare, "skewed": skewed, "idle": idle, "shop": shop, "claims": claims}
    return pd.DataFrame(columns).assign(row=np.arange(rows))


def under_a_ridge(x, y, offset, sizes):
    coefficients = np.zeros(x.shape[1])
    for _ in range(12):
        mean = np.exp(x @ coefficients + offset)
        hessian, gradient = x.T * mean @ x + np.diag(sizes), x.T @ (mean - y)
        coefficients -= np.linalg.solve(hessian, gradient + sizes * coefficients)
    return coefficients


def by_brute_force(frame, chosen, sizes):
    """For each ridge: the held-out deviance, and the coefficients of all the rows."""
    x, y, shops = frame[TERMS].to_numpy(), frame.claims.to_numpy(), np.eye(20)[frame.shop]
    both = under_a_ridge(np.c_[x, shops], y, 0.0, np.r_[[chosen] * 3, np.zeros(20)])
    weighted = shops.T * np.exp(eta := np.c_[x, shops] @ both)
    x = x - shops @ np.linalg.solve(weighted @ shops, weighted @ x)
    offset = eta - x @ both[:3]
    folds = (4 * uniforms(0, "folds", None, hashed(pa.array(frame.row)).to_numpy())).astype(int)

    def held_out(size, held):
        fit = under_a_ridge(x[~held], y[~held], offset[~held], np.full(3, size * np.mean(~held)))
        return sm.families.Poisson().deviance(y[held], np.exp(x[held] @ fit + offset[held]))

    deviances = [sum(held_out(size, folds == k) for k in range(4)) for size in sizes]
    return np.array(deviances), [under_a_ridge(x, y, offset, np.full(3, size)) for size in sizes]


@pytest.mark.parametrize(("rows", "within"), [(1_500, 0.003), (50_000, 0.05)])
def test_the_path_and_the_choice_are_those_of_real_fits_to_the_folds(rows, within):
    frame = simulated(rows)
    fit = dsub.fit(MODEL, frame, ridge="cv", **OPTIONS).compute()
    path = fit.path[~fit.path.rough]
    deviances, fits = by_brute_force(frame, path.penalty[path.chosen].item(), path.penalty)
    ours = rows * path.deviance.to_numpy()
    np.testing.assert_allclose(ours - ours.min(), deviances - deviances.min(), atol=within)
    errors = dsub.fit(MODEL, frame, family="poisson").compute().bse
    distance = (abs(fit.params - fits[deviances.argmin()]) / errors).max()
    assert distance <= fit.error_bound + 1e-6 < 0.1
    assert fit.warnings == []


@pytest.mark.parametrize("effects", ["| shop", "+ (1 | shop)"])
def test_a_penalty_that_is_all_but_as_good_is_within_the_bound(effects, monkeypatch):
    frame, model = simulated(25_000), MODEL.replace("| shop", effects)
    fit = dsub.fit(model, frame, family="poisson", folds=4, ridge="cv").compute()
    monkeypatch.setattr(tuning, "QUADRATIC_ERROR", 0.5)
    doubted = dsub.fit(model, frame, family="poisson", folds=4, ridge="cv").compute()
    rival = doubted.path.penalty[doubted.path.chosen.argmax() - 5]
    other = dsub.fit(model, frame, family="poisson", ridge=rival).compute()
    distance = (abs(other.params - fit.params) / fit.bse).max()
    assert fit.error_bound < distance < doubted.error_bound
    assert "all but as good" in doubted.warnings[-1]


def test_a_choice_that_the_last_step_leaves_in_doubt_takes_another_pass(monkeypatch):
    job = dsub.fit(MODEL, simulated(1_500), family="poisson", folds=4, ridge="cv")
    passes = job.compute().passes
    monkeypatch.setattr(limits, "LAGGING_SHARE", 1e3)
    doubted = job.compute()
    assert (doubted.passes > passes, doubted.error_bound < 0.1) == (True, True)


def test_a_path_that_ends_for_want_of_fits_while_it_falls_is_a_failure(monkeypatch):
    trial = HeldOut.trial
    monkeypatch.setattr(HeldOut, "trial", lambda held, x: trial(held, x) if x > 1e4 else None)
    fit = dsub.fit(MODEL, simulated(25_000), family="poisson", folds=4, ridge="cv").compute()
    assert (fit.converged, fit.error_bound) == (False, np.inf)
    assert "too few to try lighter penalties" in fit.warnings[0]


@pytest.mark.parametrize("effects", ["| shop", "+ (1 | shop)"])
def test_a_lasso_is_chosen_among_collinear_terms(effects):
    frame, options = simulated(1_500), {"family": "poisson", "folds": 4, "lasso": "cv"}
    twice = dsub.fit(
        f"claims ~ idle + skewed + I(skewed / 3) {effects}", frame, **options
    ).compute()
    once = dsub.fit(f"claims ~ idle + skewed {effects}", frame, **options).compute()
    np.testing.assert_allclose(twice.predict(frame), once.predict(frame), rtol=1e-3)
