"""What every family has: a row's loss, and its derivatives in the linear predictor.

That is enough for a fit with sandwich errors. `kinds.py` has what only some families can do.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dsub.arrays import Bools, Floats, Ints
from dsub.errors import DsubError
from dsub.families.links import IDENTITY, Link
from dsub.families.rowwise import trace, typical


class Derivatives(NamedTuple):
    """For a weight of 1. Where there is a likelihood, the loss is half the unit deviance.

    Each is (rows,). With K linear predictors the slope is (K, rows), the curvature (K, K, rows).
    """

    loss: Floats
    slope: Floats
    curvature: Floats


class RowTerms(NamedTuple):
    """Row by row, with the user's weights in them, the terms of every sum that a fit needs."""

    slope: Floats
    #: Weights of Gram matrices: "hessian", and the "scores" or "information" for the covariance.
    grams: dict[str, Floats]
    #: "loss", and the family's statistics.
    scalars: dict[str, Floats]

    def take(self, index: Ints) -> RowTerms:
        grams, scalars = (
            {name: values[..., index] for name, values in terms.items()}
            for terms in (self.grams, self.scalars)
        )
        return RowTerms(self.slope[..., index], grams, scalars)

    def only(self, rows: Bools) -> RowTerms:
        """With 0 for the other rows, even where they overflowed."""
        grams, scalars = (
            {name: np.where(rows, values, 0.0) for name, values in terms.items()}
            for terms in (self.grams, self.scalars)
        )
        return RowTerms(np.where(rows, self.slope, 0.0), grams, scalars)


class Fitted(NamedTuple):
    """What a family's dispersion and log-likelihood are made from."""

    #: The table's total of each of the family's `statistics`.
    totals: Mapping[str, float]
    deviance: float
    rows: int
    #: The rows less the terms, or less their effective number.
    degrees: float
    #: (sample rows,) the user's weights, and how many of the table's rows each row stands for.
    weights: Floats
    sampling_weights: Floats


class Family(ABC):
    """In every method `y` is the response and `eta` the linear predictor, both (rows,).

    A family never changes: what it learns from rows comes back as a new one.
    """

    #: From which `family_named` makes it again.
    name: str
    link: Link = IDENTITY
    #: The responses that it takes, in words that follow "needs".
    support = "finite numbers"
    #: The number of linear predictors.
    predictors = 1

    @abstractmethod
    def derivatives(self, y: Floats, eta: Floats) -> Derivatives: ...

    def mean(self, eta: Floats) -> Floats:
        """The prediction, on the response's scale."""
        return self.link.mean(eta)

    def start(self, y: Floats, offset: Floats, weights: Floats) -> Floats:
        """A rough `eta - offset` for each row, from which the solver sets out."""
        return y - offset

    def outside(self, y: Floats) -> Bools:
        """Which responses are not in the support."""
        return np.zeros(y.shape[-1], bool)

    def at_limit(self, y: Floats) -> Bools:
        """Which responses are fitted best by an infinite `eta`. Only they can be separated."""
        return np.zeros(y.shape[-1], bool)

    def reach(self, eta: Floats, derivatives: Derivatives) -> Floats | float:
        """How far `eta` moves before the curvature changes much: by default, a typical residual."""
        return typical(derivatives.slope) / typical(trace(derivatives.curvature))

    def priority(self, y: Floats, eta: Floats, derivatives: Derivatives) -> Floats:
        """How much a scan wants each row, leverage aside: where the expansion of the loss errs.

        Its sign is ignored.
        """
        return trace(derivatives.curvature)

    def for_model(
        self, terms: Sequence[str], response: str, labels: Sequence[Any] | None
    ) -> Family:
        """The family for these terms. `labels` are the response's, if it is not numeric."""
        if labels is not None:
            raise DsubError(
                f'the response "{response}" holds labels such as {labels[0]!r}, but family '
                f'"{self.name}" needs numbers.\nFor labels, use "binomial" or "multinomial".'
            )
        return self

    def parameter_names(self, terms: Sequence[str]) -> list[str]:
        """A name for each coefficient, with one linear predictor's after another's."""
        return list(terms)

    def __repr__(self) -> str:
        return f"<family {self.name}>"
