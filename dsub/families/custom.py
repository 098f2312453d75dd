"""The user's own loss: of one linear predictor, or of any vector of parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from dsub.arrays import Floats
from dsub.errors import DsubError
from dsub.families.base import Derivatives, Family
from dsub.families.kinds import Nonlinear
from dsub.families.links import Link

MAX_PARAMETERS = 100


@dataclass(frozen=True, repr=False)
class Loss(Family):
    """A convex loss of the response and the linear predictor, for `family=`.

    Each function takes the arrays `(y, eta)` and returns one value a row. The derivatives are
    checked against numerical ones before they are used. Standard errors are sandwiches.

    Parameters
    ----------
    loss
        The loss.
    slope
        Its derivative in `eta`.
    curvature
        Its second derivative in `eta`.
    inverse_link
        From `eta` to the response's scale, for predictions; by default, `eta`.
    name
        What summaries and saved fits call it.

    Examples
    --------
    >>> import dsub, numpy as np, pandas as pd
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    >>> table = pd.DataFrame({"x": x, "y": 1 + 2 * x + noise})
    >>> log_cosh = dsub.Loss(
    ...     loss=lambda y, eta: np.logaddexp(eta - y, y - eta),
    ...     slope=lambda y, eta: np.tanh(eta - y),
    ...     curvature=lambda y, eta: 1 - np.tanh(eta - y) ** 2,
    ... )
    >>> dsub.fit("y ~ x", table, family=log_cosh).compute().params.round(1).to_dict()
    {'Intercept': 1.0, 'x': 2.0}
    """

    loss: Callable[[Floats, Floats], Any]
    slope: Callable[[Floats, Floats], Any]
    curvature: Callable[[Floats, Floats], Any]
    _: KW_ONLY
    inverse_link: Callable[[Floats], Any] | None = None
    name: str = "custom"

    link = Link("user's")

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        return Derivatives(
            *(_shaped(getattr(self, part)(y, eta), y.shape, part) for part in Derivatives._fields)
        )

    def mean(self, eta: Floats) -> Floats:
        return eta if self.inverse_link is None else np.asarray(self.inverse_link(eta), float)

    def start(self, y: Floats, offset: Floats, weights: Floats) -> Floats:
        """The best of a few constants. The derivatives are checked about it."""
        typical = np.median(y)
        constants = np.array([0.0, typical, np.log(abs(typical) or 1.0)])
        with np.errstate(all="ignore"):
            losses = [weights @ self.derivatives(y, offset + c).loss for c in constants]
        start = np.full(len(y), constants[np.argmin(np.nan_to_num(losses, nan=np.inf))])
        some, size = y[:500], min(np.std(y) or 1.0, 1.0)
        eta = (start + offset)[:500] + 0.3 * size * np.sin(np.arange(len(some)) + 1.0)
        for part, whole in (("slope", "loss"), ("curvature", "slope")):
            _verify(
                getattr(self.derivatives(some, eta), part),
                lambda step, whole=whole: getattr(self.derivatives(some, eta + step), whole),  # type: ignore[misc]
                size + 1e-3 * abs(start[0]),
                f'the {part} of "{self.name}" is not the derivative of its {whole}',
            )
        return start

    def for_model(
        self, terms: Sequence[str], response: str, labels: Sequence[Any] | None
    ) -> Family:
        """Two labels come as 0 and 1."""
        return super().for_model(terms, response, None if len(labels or ()) == 2 else labels)


@dataclass(frozen=True, repr=False)
class MEstimator(Nonlinear):
    """A smooth loss of any vector of parameters, for `family=`.

    Both functions take `(parameters, x, y)`, where `x` is the formula's (rows, terms) matrix. The
    gradient is checked against a numerical one, and differenced for the Hessian. Standard errors
    are sandwiches.

    Parameters
    ----------
    loss
        Returns (rows,).
    gradient
        Returns (rows, parameters).
    initial
        The parameters from which the solver sets out.
    names
        The parameters' names.
    name
        What summaries and saved fits call it.

    Examples
    --------
    >>> import dsub, numpy as np, pandas as pd
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    >>> table = pd.DataFrame({"x": x, "y": 1 + 2 * x + noise})
    >>> line = dsub.MEstimator(
    ...     loss=lambda theta, x, y: (x @ theta - y) ** 2 / 2,
    ...     gradient=lambda theta, x, y: x * (x @ theta - y)[:, None],
    ...     initial=[0, 0],
    ...     names=["height", "slope"],
    ... )
    >>> dsub.fit("y ~ x", table, family=line).compute().params.round(1).to_dict()
    {'height': 1.0, 'slope': 2.0}
    """

    loss: Callable[[Floats, Floats, Floats], Any]
    gradient: Callable[[Floats, Floats, Floats], Any]
    initial: Sequence[float]
    _: KW_ONLY
    names: Sequence[str] | None = None
    name: str = "m-estimator"

    link = Link("user's")

    def __post_init__(self) -> None:
        if not 1 <= len(self.initial) == len(self.parameter_names(())) <= MAX_PARAMETERS:
            raise DsubError(f"give from 1 to {MAX_PARAMETERS} initial values, and as many names.")

    @property
    def predictors(self) -> int:  # type: ignore[override]
        return len(self.initial)

    def parameter_names(self, terms: Sequence[str]) -> list[str]:
        numbered = [f"parameter {k}" for k in range(len(self.initial))]
        return numbered if self.names is None else list(self.names)

    def _loss(self, parameters: Floats, y: Floats) -> Floats:
        return _shaped(self.loss(parameters, y[1:].T, y[0]), y[0].shape, "loss")

    def _slope(self, parameters: Floats, y: Floats) -> Floats:
        shape = y.shape[1], self.predictors
        return _shaped(self.gradient(parameters, y[1:].T, y[0]), shape, "gradient").T

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        parameters = np.atleast_2d(eta)[:, 0] if eta.size else np.array(self.initial, float)
        steps = np.diag(1e-5 * np.maximum(np.abs(parameters), 1e-2))
        changes = [self._slope(parameters + h, y) - self._slope(parameters - h, y) for h in steps]
        curvature = np.array(changes) / (2 * np.diag(steps)[:, None, None])
        loss, slope = self._loss(parameters, y), self._slope(parameters, y)
        if eta.ndim == 1:
            return Derivatives(loss, slope[0], curvature[0, 0])
        return Derivatives(loss, slope, (curvature + curvature.transpose(1, 0, 2)) / 2)

    def start(self, y: Floats, offset: Floats, weights: Floats) -> Floats:
        parameters, some = np.array(self.initial, float), y[:, :500]
        for k, axis in enumerate(np.eye(self.predictors)):
            _verify(
                self._slope(parameters, some)[k],
                lambda step, axis=axis: self._loss(parameters + step * axis, some),  # type: ignore[misc]
                max(abs(parameters[k]), 1.0),
                f'the gradient in "{self.parameter_names(())[k]}" '
                "is not the derivative of the loss",
            )
        start = np.repeat(parameters[:, None], len(weights), axis=1)
        return start if self.predictors > 1 else start[0]

    def reach(self, eta: Floats, derivatives: Derivatives) -> Floats:
        return np.maximum(np.abs(eta), 1.0)


def _shaped(values: Any, shape: tuple[int, ...], what: str) -> Floats:
    array = np.array(values, float)
    if array.ndim == 0 and what == "curvature":
        return np.full(shape, array)
    if array.shape != shape:
        raise DsubError(f"your {what} must return the shape {shape}, not {array.shape}.")
    return array


@np.errstate(all="ignore")
def _verify(given: Floats, whole: Callable[[float], Floats], size: float, fault: str) -> None:
    """A few rows may disagree: they can lie at a kink."""
    steps = size * np.array([1e-3, 1e-5, 1e-7])
    numerical = np.array([(whole(step) - whole(-step)) / (2 * step) for step in steps])
    gaps = np.fmin.reduce(np.abs(numerical - given), axis=0)
    wrong = ~(gaps <= 1e-3 * np.abs(given) + 1e-6 * np.median(np.abs(given)))
    wrong &= np.isfinite(numerical[0]) | np.isfinite(given)
    if wrong.sum() > max(2, 0.02 * len(wrong)):
        row = int(np.argmax(wrong))
        raise DsubError(
            f"{fault}: it gives {given[row]:.6g} where the numerical one is "
            f"{numerical[1, row]:.6g}, "
            f"and is off in {wrong.sum()} of {len(wrong)} rows. Check its sign and its factors."
        )
