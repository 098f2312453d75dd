"""The survival likelihoods as the textbooks write them, slowly, for numerical derivatives."""

import numpy as np
from scipy import stats

LAWS = {"weibull": stats.gumbel_l, "lognormal": stats.norm, "loglogistic": stats.logistic}


def cox_loss(eta, frame, stop="t", start=None, strata=None, weights=None, efron=True):
    ones = np.ones(len(frame))
    stop, events, w = frame[stop].to_numpy(), frame.e.to_numpy() > 0, frame.get(weights, ones)
    start, strata, w = map(np.asarray, (frame.get(start, -ones), frame.get(strata, ones), w))
    risks, loss = w * np.exp(eta), -(w * eta)[events].sum()
    for stratum, time in set(zip(strata[events], stop[events], strict=True)):
        at_risk = (strata == stratum) & (start < time) & (stop >= time)
        tied = at_risk & events & (stop == time)
        gone = efron * np.arange(tied.sum()) / tied.sum() * risks[tied].sum()
        loss += w[tied].mean() * np.log(risks[at_risk].sum() - gone).sum()
    return loss


def accelerated_loss(eta, frame, family, scale):
    z, law = (np.log(frame.t) - eta) / scale, LAWS[family]
    return -np.where(frame.e, law.logpdf(z) - np.log(scale * frame.t), law.logsf(z)).sum()


def gradient(loss, point, step=1e-5):
    steps = step * np.eye(len(point))
    return np.array([loss(point + each) - loss(point - each) for each in steps]) / (2 * step)


def hessian(loss, point):
    return gradient(lambda at: gradient(loss, at, 1e-3), point, 1e-3)


def concordance(risks, frame, stop="t", start=None, strata=None, weights=None):
    ones = np.ones(len(frame))
    stop, events, w = frame[stop].to_numpy(), frame.e.to_numpy() > 0, frame.get(weights, ones)
    start, strata, w = map(np.asarray, (frame.get(start, -ones), frame.get(strata, ones), w))
    concordant = pairs = 0.0
    for i in np.flatnonzero(events):
        outlast = (stop > stop[i]) | ((stop == stop[i]) & ~events)
        others = outlast & (start < stop[i]) & (strata == strata[i])
        pairs += w[i] * w[others].sum()
        concordant += w[i] * w[others] @ (1 + np.sign(risks[i] - risks[others])) / 2
    return concordant / pairs
