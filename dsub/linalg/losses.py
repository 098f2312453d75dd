"""The derivatives of the commonest losses, compiled.

The C library's exp and log take one number at a time, and so do NumPy's on most machines. They
would cost a scan as much as its matrix products. These series take a vector, and are as precise.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dsub.compiling import Array, inner_in_order, outer
from dsub.linalg.intrinsics import row
from dsub.linalg.kernel_types import (
    GRAMS,
    LEAST_ETA,
    LOGIT,
    LOSS,
    PEARSON,
    POISSON,
    PRIORITY,
    SLOPE,
    SQUARES,
)

# log 2 in two parts, the first so short that its whole multiples are exact.
_LOG_2, _REST_OF_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(14))
_ATANH_SERIES = tuple(1 / (2 * k + 1) for k in range(16))
# A float this large has no fraction, so its last bits are a whole number.
_WHOLE = 1.5 * 2**52
_WHOLE_BITS, _ROOT_HALF_BITS = (np.float64(x).view(np.int64) for x in (_WHOLE, math.sqrt(0.5)))


@inner_in_order
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Horner's rule for the even and the odd powers, which can run side by side."""
    even = odd = 0.0
    for k in range(len(coefficients) - 2, -1, -2):
        even, odd = even * (x * x) + coefficients[k], odd * (x * x) + coefficients[k + 1]
    return even + x * odd


@inner_in_order
def exp(x: float) -> Any:
    """2ᵏ · exp(x − k log 2), with x held above `LEAST_ETA`."""
    x = LEAST_ETA if x < LEAST_ETA else 710.0 if x > 710.0 else x
    rounded = np.float64(x * (1 / math.log(2)) + _WHOLE)
    k = rounded - _WHOLE
    half_power = np.int64((rounded.view(np.int64) + 1022) << 52).view(np.float64)
    return 2 * _polynomial(_EXP_SERIES, x - k * _LOG_2 - k * _REST_OF_LOG_2) * half_power


@inner_in_order
def _log(x: float) -> Any:
    """k log 2 + log(m), where x = 2ᵏm and m is near 1. For an x of 0 it is finite."""
    bits = np.float64(x).view(np.int64)
    power = (bits - _ROOT_HALF_BITS) >> 52
    m, k = np.int64(bits - (power << 52)).view(np.float64), np.int64(power + _WHOLE_BITS)
    ratio = (m - 1) / (m + 1)
    rest = 2 * ratio * _polynomial(_ATANH_SERIES, ratio * ratio)
    return (k.view(np.float64) - _WHOLE) * math.log(2) + rest


@inner_in_order
def derive(kind: int, y: Any, eta: Any, size: int, loss: Any, slope: Any, curvature: Any) -> None:
    """For a weight of 1. Two short loops overlap more of their rows than one long one."""
    if kind != SQUARES:
        for i in range(size):
            curvature[i] = exp(-abs(eta[i]) if kind == LOGIT else eta[i])
    if kind == LOGIT:
        # All through the smaller of the two probabilities, which keeps its digits in both tails.
        for i in range(size):
            odds = curvature[i]
            ratio, larger = odds / (2 + odds), 1 / (1 + odds)
            smaller, miss = odds * larger, (eta[i] > 0) - y[i]
            # log(1 + odds) = 2 atanh(ratio)
            loss[i] = 2 * ratio * _polynomial(_ATANH_SERIES, ratio * ratio) + miss * eta[i]
            slope[i] = miss - (smaller if eta[i] > 0 else -smaller)
            curvature[i] = larger * smaller
    elif kind == POISSON:
        for i in range(size):
            slope[i] = miss = curvature[i] - y[i]
            loss[i] = miss + y[i] * (_log(y[i]) - eta[i])
    else:
        for i in range(size):
            slope[i] = miss = eta[i] - y[i]
            loss[i], curvature[i] = miss * miss / 2, 1.0


@outer
def differentiate(kind: int, y: Array, eta: Array, out: Array) -> None:
    """Into the three rows of `out`. It checks no index."""
    derive(kind, row(y, 0), row(eta, 0), len(eta), row(out, 0), row(out, 1), row(out, 2))


@inner_in_order
def weigh(loss: Any, y: Any, weights: Any, size: int, grams: int, terms: Array) -> None:
    """From those derivatives to all the terms, as `row_terms` and `Glm.rates` give them.

    A second Gram matrix is a sandwich's, and so is a third rate.
    """
    slope, curvature, priority = row(terms, SLOPE), row(terms, GRAMS), row(terms, PRIORITY)
    if len(terms) > GRAMS + grams:
        # With a canonical link the curvature is the variance V, here a quadratic in the mean. So
        # ℓ‴ = V V′ and ℓ⁗ = V (V′² + V V″).
        third, fourth = row(terms, GRAMS + grams), row(terms, GRAMS + grams + 1)
        rise = 0.0 if loss.kind == SQUARES else 1.0
        bend = -2.0 if loss.kind == LOGIT else 0.0
        for i in range(size):
            change, weighted = rise + bend * (slope[i] + y[i]), weights[i] * curvature[i]
            third[i] = weighted * change
            fourth[i] = weighted * (change * change + bend * curvature[i])
    if loss.has_pearson:
        pearson = row(terms, PEARSON)
        for i in range(size):
            pearson[i] = weights[i] * (slope[i] * slope[i]) / curvature[i]
    losses, gain, floor, misfit = row(terms, LOSS), loss.gain, loss.floor, loss.misfit
    for i in range(size):
        w, r, h = weights[i], slope[i], curvature[i]
        wanted = gain * w * (h + floor + misfit * (r * r))
        priority[i] = np.inf if r * r > loss.refuting * h else wanted
        losses[i], slope[i], curvature[i] = w * losses[i], w * r, w * h
    if grams > 1:
        scores = row(terms, GRAMS + 1)
        for i in range(size):
            scores[i] = slope[i] * slope[i]
    if len(terms) > GRAMS + grams + 2:
        rate = row(terms, GRAMS + grams + 2)
        for i in range(size):
            rate[i] = 2 * slope[i] * curvature[i]
