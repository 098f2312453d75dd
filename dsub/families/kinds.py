"""What only some families can do. Each is a subclass of `Family`, and a family may be several.

    Smooth          the curvature is continuous               GLMs, multinomial
    VarianceModel   it has model-based standard errors        GLMs, multinomial, Huber
    Dispersed       its variance has an estimated factor      Gaussian, gamma, Huber, ...
    Likelihood      twice the loss is a deviance              GLMs, multinomial
    Tuned           it learns a parameter from a sample       negative binomial, Huber, quantile
    Stepped         it can learn that from sums too           negative binomial
    Uncurved        the loss is piecewise linear              quantile
    Categorical     the response is one of several labels     multinomial
    Nonlinear       it has no linear predictor                `MEstimator`
    Censored        the response is `Surv(time, event)`       Cox, Weibull, ...
    Scaled          its scale is fitted with the terms        Weibull, log-normal, log-logistic

`Glm` is in glm.py, and its cases `Binary` and `LeastSquares` in binomial.py and gaussian.py. Ask
with `isinstance`, or call a function below, which has an answer for every family.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dsub.arrays import Bools, Floats
from dsub.errors import DsubError
from dsub.families.base import Derivatives, Family, Fitted
from dsub.families.links import LOG
from dsub.families.rowwise import squared_length, trace, typical
from dsub.linalg.design import Observations
from dsub.linalg.matrix import Matrix


class Smooth(Family):
    """The loss has no kink, so a short step changes no row's curvature by much."""


class VarianceModel(Family):
    """The slope's variance is the expected curvature, so the covariance needs no sandwich."""

    def information(self, eta: Floats) -> Floats | None:
        """The expected curvature; None where it is the curvature itself (a canonical link)."""
        return None

    def statistics(
        self, y: Floats, eta: Floats, derivatives: Derivatives, weights: Floats
    ) -> dict[str, Floats]:
        """Row by row, whatever the family needs the table's totals of.

        The total of "equation" is 0 at the right value of a parameter that `tuned` estimates.
        """
        return {}


class Dispersed(VarianceModel):
    """The slope's variance is a multiple of the expected curvature."""

    @abstractmethod
    def dispersion(self, fitted: Fitted) -> float: ...


class Likelihood(Smooth, VarianceModel):
    """The loss is half the deviance of a likelihood, or of a quasi-likelihood."""

    @abstractmethod
    def log_likelihood(self, fitted: Fitted) -> float:
        """NaN for a quasi-likelihood."""


class Tuned(Family):
    """The loss or its errors rest on a parameter, which is estimated in turn with the terms."""

    @abstractmethod
    def tuned(
        self, rows: Observations, eta: Floats, sampling_weights: Floats, missed: float
    ) -> Family:
        """The family with the parameter estimated from a sample.

        `missed` is what the sample misses of the table's total of "equation".
        """

    def extras(self) -> dict[str, float]:
        """The estimates that a fit reports and stores, by the names of their fields."""
        return {}

    def for_scan(self, y: Floats, eta: Floats, sampling_weights: Floats, share: float) -> Family:
        """The family for a scan, after which `eta` will move about `share` of a residual."""
        return self


class Stepped(Tuned):
    """Its "equation" is smooth, so that sums alone can tune it, by Newton's method."""

    @abstractmethod
    def equation_slope(self, y: Floats, eta: Floats) -> Floats:
        """The derivative in the parameter of each row's "equation"."""

    @abstractmethod
    def stepped(self, equation: float, slope: float) -> tuple[Family, float]:
        """After a Newton step on the totals of those two, and its length in standard errors."""


class Uncurved(Family):
    """The loss has no curvature for Newton's method. A density of the residuals stands for it."""

    @abstractmethod
    def minimum(
        self,
        matrix: Matrix,
        residual: Floats,
        weights: Floats,
        free: Bools,
        linear: Floats,
        quadratic: Floats,
    ) -> tuple[Floats, bool]:
        """What `Objective.solve` gives."""

    @abstractmethod
    def slope_variance(self) -> float:
        """The middle of the sandwich, for any row."""

    @abstractmethod
    def slope_off_kink(self, y: Floats, eta: Floats) -> Floats:
        """The slope, with that of one side for a row whose residual is 0."""

    @abstractmethod
    def chance_of_crossing(self, y: Floats, eta: Floats, moves: Floats) -> Floats:
        """The chance that a row like each one changes sides when `eta` makes these moves."""


class Categorical(Likelihood):
    """The response is a label, even if it is a number. `mean` gives each label's probability."""

    labels: tuple[Any, ...]
    #: The ridge that it always has, on the scale of the linear predictor.
    least_ridge: float

    @abstractmethod
    def ridge_between_predictors(self) -> Floats:
        """(predictors, predictors) how a ridge weighs the coefficients of one term."""


class Nonlinear(Family):
    """The loss is any function of the parameters and a row.

    To the pipeline each parameter is a linear predictor with only an intercept, and the "response"
    is (1 + terms, rows): y, and then x.
    """


class Censored(Likelihood):
    """The response's first row is 1 for an event, and 0 for a time that ended without one."""

    link = LOG

    def at_limit(self, y: Floats) -> Bools:
        return np.asarray(y[0] == 0)

    def for_model(
        self, terms: Sequence[str], response: str, labels: Sequence[Any] | None
    ) -> Family:
        if not events_of(labels or ()).any():
            raise no_events(response)
        return self


class Scaled(Censored):
    """The loss is a function of (y[1] − eta) / scale, and an event adds log scale to it."""

    scale: float

    @abstractmethod
    def rescaled(self, step: float) -> Scaled:
        """After this step in the log of the scale."""

    def in_scale(self, y: Floats, eta: Floats, own: Derivatives) -> tuple[Floats, Floats, Floats]:
        """The derivatives in that log: of the loss, of its slope in `eta`, and of the first."""
        residuals = y[1] - eta
        cross = own.curvature * residuals - own.slope
        return own.slope * residuals + y[0], cross, cross * residuals


def events_of(labels: Sequence[Any]) -> Floats:
    """1 for a label that is an event, 0 for one that is not, and NaN for any other.

    As in R, the labels are 0 and 1, false and true, or 1 and 2.
    """
    spelt = [str(label).lower().removesuffix(".0") for label in labels]
    is_shifted = "2" in spelt and "0" not in spelt
    codes = {"1": 0, "2": 1} if is_shifted else {"0": 0, "1": 1, "false": 0, "true": 1}
    return np.array([codes.get(label, np.nan) for label in spelt], float)


def with_censoring(labels: Sequence[Any]) -> list[Any]:
    """If all the rows were events, with the label of another table's censored rows."""
    if len(labels) != 1 or events_of(labels)[0] != 1:
        return list(labels)
    if isinstance(event := labels[0], str):
        others = {"1": "0", "2": "1", "true": "false", "True": "False", "TRUE": "FALSE"}
        return [others[event], event] if event in others else [event]
    return [type(event)(event - 1), event]


def no_events(response: str) -> DsubError:
    return DsubError(
        f'"{response}" marks no event in the rows used, so there is no hazard to estimate.\n'
        "Check the filter, and that the event is the last argument of Surv()."
    )


def extras(family: Family) -> dict[str, float]:
    """What was estimated beside the coefficients and the dispersion."""
    if isinstance(family, Scaled):
        return {"scale": family.scale}
    return family.extras() if isinstance(family, Tuned) else {}


def reported(family: Family) -> dict[str, float]:
    """Those, and the exponential model's scale, which is fixed."""
    return {"scale": 1.0} if family.name == "exponential" else dict(extras(family))


def with_extras(family: Family, values: Mapping[str, float]) -> Family:
    """The family with these in place of its `extras`."""
    return replace(family, **values)  # type: ignore[type-var]


def predicted_labels(family: Family) -> tuple[Any, ...]:
    """The labels whose probabilities `mean` gives, if it gives several numbers a row."""
    return family.labels if isinstance(family, Categorical) else ()


def expected_curvature(family: Family, eta: Floats) -> Floats | None:
    """None where the family has none, or where it is the curvature itself."""
    return family.information(eta) if isinstance(family, VarianceModel) else None


def dispersion_of(family: Family, fitted: Fitted) -> float:
    return float(family.dispersion(fitted)) if isinstance(family, Dispersed) else 1.0


def log_likelihood_of(family: Family, fitted: Fitted) -> float:
    return float(family.log_likelihood(fitted)) if isinstance(family, Likelihood) else np.nan


def has_unit_dispersion(family: Family) -> bool:
    return isinstance(family, VarianceModel) and not isinstance(family, Dispersed)


def rough_dispersion(family: Family, y: Floats, derivatives: Derivatives) -> float:
    """About the dispersion, whatever the outliers. The solver judges by it what is small."""
    if family.at_limit(y).any():
        return min(typical(y), 1.0)
    return typical(squared_length(derivatives.slope)) / typical(trace(derivatives.curvature))
