"""An exact fit with every feature, written out plainly: all dummies, all copies of each row."""

from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd
import statsmodels.api as sm

from tests.support import FAMILIES


class Exact(NamedTuple):
    params: pd.Series
    bse: pd.Series
    nobs: int
    deviance: float


def exact_fit(formula, frame, family="gaussian", *, ridge=0.0, lasso=0.0, **options):
    """With a bar, the errors have no small-sample factor but that of the clusters' number."""
    family = FAMILIES.get(family, family)
    if counts := options.get("freq_weights"):
        frame = frame.loc[frame.index.repeat(frame[counts])].reset_index(drop=True)
    terms, _, absorbed = formula.partition("|")
    y, x = formulaic.model_matrix(terms, frame, context={})
    names = list(x.columns[bool(absorbed) :])
    dummies = [pd.get_dummies(frame[f], drop_first=True) for f in absorbed.split() if f != "+"]
    design = np.column_stack([x, *dummies]).astype(float)
    is_term = np.r_[
        False, np.ones(x.shape[1] - 1, bool), np.zeros(design.shape[1] - x.shape[1], bool)
    ]
    given = {"var_weights": frame[options["weights"]]} if options.get("weights") else {}
    model = sm.GLM(y.to_numpy(float)[:, 0], design, family, **given)
    theta = model.fit(tol=1e-13, maxiter=300).params
    ridges = np.diag(ridge * is_term)
    for _ in range(12 * bool(ridge or lasso)):
        hessian = ridges - model.hessian(theta, scale=1)
        gradient = ridges @ theta - model.score(theta, scale=1)
        theta = _least(hessian, gradient, theta, lasso * is_term)

    mean = model.predict(theta)
    degrees = len(y) - design.shape[1]
    is_sandwich = options.get("cov") == "robust" or options.get("cluster")
    information = -model.hessian(theta, scale=1, observed=bool(is_sandwich))
    scores = pd.DataFrame(model.score_obs(theta, scale=1))
    if cluster := options.get("cluster"):
        scores = scores.groupby(frame[cluster].to_numpy()).sum()
        factor = 1 if absorbed else (len(y) - 1) / degrees
        scores *= np.sqrt(len(scores) / (len(scores) - 1) * factor)
    model.df_resid = degrees
    meat = scores.T @ scores if is_sandwich else model.estimate_scale(mean) * information
    bread = np.linalg.inv(information + ridges)
    errors = np.sqrt(np.diag(bread @ np.asarray(meat) @ bread))
    shown = slice(bool(absorbed), x.shape[1])
    deviance = family.deviance(model.endog, mean, model.var_weights)
    return Exact(pd.Series(theta[shown], names), pd.Series(errors[shown], names), len(y), deviance)


def _least(hessian, gradient, start, sizes):
    """The minimum of a quadratic plus a lasso, found by trying every pattern of signs."""
    penalised = np.flatnonzero(sizes)
    for pattern in np.ndindex(*[3] * len(penalised)):
        signs = np.zeros(len(start))
        signs[penalised] = np.array(pattern) - 1
        free, theta = (signs != 0) | (sizes == 0), np.zeros(len(start))
        right = hessian @ start - gradient - sizes * signs
        theta[free] = np.linalg.solve(hessian[np.ix_(free, free)], right[free])
        slopes = gradient + hessian @ (theta - start)
        if (theta * signs >= 0).all() and (np.abs(slopes) <= sizes)[~free].all():
            return theta
    raise AssertionError("a strictly convex problem has a minimum")


def assert_exact(fit, exact, *, errors=0.02):
    """Within its bound of the exact fit, with its errors; a lasso has its zeros, and no errors."""
    assert fit.converged, fit.warnings
    assert fit.nobs == exact.nobs
    assert list(fit.params.index) == list(exact.params.index)
    distances = (fit.params - exact.params).abs() / exact.bse
    assert distances.max(skipna=False) <= max(2 * fit.error_bound, 1e-4)
    if fit._record.lasso:
        assert (fit.params == 0).equals(exact.params == 0)
        assert fit.bse.isna().all()
    else:
        np.testing.assert_allclose(fit.bse, exact.bse, rtol=errors)
