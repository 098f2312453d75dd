"""The derivatives of the two commonest losses, compiled.

The C library's exp and log1p take one number at a time, and so do NumPy's on most machines. They
would cost a scan as much as its matrix products. These series take a vector, and are as precise.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dsub.arrays import Floats, plain
from dsub.compiling import Array, compiled_in_order
from dsub.families.base import Derivatives
from dsub.families.links import LEAST_ETA

# log 2 in two parts, the first so short that its whole multiples are exact.
_LOG_2, _REST_OF_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(14))
_ATANH_SERIES = tuple(1 / (2 * k + 1) for k in range(16))


def derivatives(function: Any, y: Floats, eta: Floats, loss: Floats | None = None) -> Derivatives:
    """Run `logit` or `poisson`, which check no index."""
    if y.shape != eta.shape:
        raise TypeError("each row needs one response and one linear predictor")
    loss = np.empty(len(y)) if loss is None else loss
    result = Derivatives(loss, np.empty(len(y)), np.empty(len(y)))
    function(plain(y), plain(eta), *result)
    return result


@compiled_in_order
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Horner's rule for the even and the odd powers, which can run side by side."""
    even = odd = 0.0
    for k in range(len(coefficients) - 2, -1, -2):
        even, odd = even * (x * x) + coefficients[k], odd * (x * x) + coefficients[k + 1]
    return even + x * odd


@compiled_in_order
def _exp(x: float) -> float:
    """2ᵏ · exp(x − k log 2), with x held above `LEAST_ETA`."""
    x = LEAST_ETA if x < LEAST_ETA else 710.0 if x > 710.0 else x
    # A float this large has no fraction, so the sum's last bits are the nearest whole number.
    rounded = np.float64(x * (1 / math.log(2)) + 1.5 * 2**52)
    k = rounded - 1.5 * 2**52
    half_power = np.int64((rounded.view(np.int64) + 1022) << 52).view(np.float64)
    return 2 * _polynomial(_EXP_SERIES, x - k * _LOG_2 - k * _REST_OF_LOG_2) * half_power  # type: ignore[no-any-return]


@compiled_in_order
def logit(y: Array, eta: Array, loss: Array, slope: Array, curvature: Array) -> None:
    """All through the smaller of the two probabilities, which keeps its digits in both tails."""
    for i in range(len(eta)):
        slope[i] = _exp(-abs(eta[i]))
    for i in range(len(eta)):  # two short loops overlap more of their rows than one long one
        odds = slope[i]
        ratio, larger = odds / (2 + odds), 1 / (1 + odds)
        smaller, miss = odds * larger, (eta[i] > 0) - y[i]
        # log(1 + odds) = 2 atanh(ratio)
        loss[i] = 2 * ratio * _polynomial(_ATANH_SERIES, ratio * ratio) + miss * eta[i]
        slope[i] = miss - (smaller if eta[i] > 0 else -smaller)
        curvature[i] = larger * smaller


@compiled_in_order
def poisson(y: Array, eta: Array, loss: Array, slope: Array, curvature: Array) -> None:
    """Under the log link. `loss` comes in as log(y)."""
    for i in range(len(eta)):
        curvature[i] = _exp(eta[i])
    for i in range(len(eta)):
        slope[i] = curvature[i] - y[i]
        loss[i] = slope[i] + y[i] * (loss[i] - eta[i])
