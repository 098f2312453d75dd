"""An exact fit with every feature, written out plainly: all dummies, all copies of each row."""

import re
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
    terms, *parts = formula.split("|")
    endogenous, instruments = parts.pop().split("~") if "~" in "".join(parts) else ("", "")
    absorbed = "".join(parts)
    y, x = formulaic.model_matrix(terms + f"+ {endogenous}" * bool(endogenous), frame, context={})
    names, dummies = list(x.columns[bool(absorbed) :]), []
    for factor, slope in re.findall(r"(\w+)(?:\[(\w+)\])?", absorbed):
        dummies += [pd.get_dummies(frame[factor], drop_first=True)]
        dummies += [pd.get_dummies(frame[factor]).mul(frame[slope], axis=0)] if slope else []
    design = np.column_stack([x, *dummies]).astype(float)
    design = observed = (
        design[:, np.abs(np.diag(np.linalg.qr(design, "r"))) > 1e-8] if "[" in absorbed else design
    )
    is_term = np.r_[
        False, np.ones(x.shape[1] - 1, bool), np.zeros(design.shape[1] - x.shape[1], bool)
    ]
    given = {"var_weights": frame[options["weights"]]} if options.get("weights") else {}
    if endogenous:  # the second stage has the fitted terms
        places = [list(x.columns).index(name.strip()) for name in endogenous.split("+")]
        z = np.c_[np.delete(design, places, 1), formulaic.model_matrix(f"0 + {instruments}", frame)]
        root = np.sqrt(np.asarray(given.get("var_weights", np.ones(len(z)))))[:, None]
        design = z @ np.linalg.lstsq(root * z, root * design)[0]
    model = sm.GLM(y.to_numpy(float)[:, 0], design, family, **given)
    theta = model.fit(tol=1e-13, maxiter=300).params
    if endogenous:  # and its residuals are those of the observed terms
        model = sm.GLM(model.endog + (design - observed) @ theta, design, family, **given)
        model.fit()
    ridges = np.diag(ridge * is_term)
    for _ in range(12 * bool(ridge or lasso)):
        hessian = ridges - model.hessian(theta, scale=1)
        gradient = ridges @ theta - model.score(theta, scale=1)
        theta = _least(hessian, gradient, theta, lasso * is_term)

    mean = model.predict(theta)
    degrees = len(y) - design.shape[1]
    is_sandwich = options.get("cov", "model") != "model" or options.get("cluster")
    information = -model.hessian(theta, scale=1, observed=bool(is_sandwich))
    scores = pd.DataFrame(model.score_obs(theta, scale=1))
    if power := {"hc2": 0.5, "hc3": 1}.get(options.get("cov")):
        weights = model.hessian_factor(theta, scale=1, observed=True)
        leverages = weights * np.sum(design @ np.linalg.inv(information + ridges) * design, axis=1)
        scores = scores.div((1 - leverages) ** power, axis=0)
    if cluster := options.get("cluster") or options.get("time"):
        scores = scores.groupby(frame[cluster].to_numpy()).sum()
        factor = 1 if absorbed else (len(y) - 1) / degrees
        scores *= np.sqrt(len(scores) / (len(scores) - 1) * factor)
    model.df_resid = degrees
    meat = scores.T @ scores if is_sandwich else model.estimate_scale(mean) * information
    for lag in range(1, options.get("lags", 0) + 1):
        crossed = scores[lag:].to_numpy().T @ scores[:-lag].to_numpy()
        meat += (1 - lag / (options["lags"] + 1)) * (crossed + crossed.T)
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
