"""The quadratic that stands for many rows' loss near one point, and a bound on its rounding."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsub.arrays import Floats
from dsub.families.base import RowTerms
from dsub.linalg.matrix import Matrix, added

#: The share by which a long sum may be off, by the precision in which its blocks were added up.
ROUNDING: dict[Any, float] = {np.float32: 2e-6, np.float64: 1e-13}


@dataclass(frozen=True)
class Sums:
    """The totals of `RowTerms` over some rows, in working coordinates."""

    #: (terms,)
    gradient: Floats
    #: (terms, terms) each: "hessian", and the "scores" or "information" for the covariance.
    grams: Mapping[str, Floats]
    #: "loss", and the family's statistics.
    scalars: Mapping[str, float]

    @classmethod
    def of(cls, matrix: Matrix, terms: RowTerms, weights: Floats) -> Sums:
        """A sample's estimate of the table's sums, from its sampling weights."""
        return cls(
            matrix.total(weights * terms.slope),
            {name: matrix.gram(weights * values) for name, values in terms.grams.items()},
            {name: float(weights @ values) for name, values in terms.scalars.items()},
        )

    def merge(self, other: Sums) -> Sums:
        grams, scalars = added(self.grams, other.grams), added(self.scalars, other.scalars)
        return Sums(self.gradient + other.gradient, grams, scalars)

    def less(self, other: Sums) -> Sums:
        return Sums(
            self.gradient - other.gradient,
            {name: self.grams[name] - gram for name, gram in other.grams.items()},
            {name: self.scalars[name] - total for name, total in other.scalars.items()},
        )

    def mapped(self, change: Floats) -> Sums:
        """In the coordinates whose rows are the present ones times `change`."""
        # With many levels, the change is the identity but for its first rows and columns.
        is_changed = change != np.eye(*change.shape)
        first = np.flatnonzero(is_changed.any(axis=0)).max(initial=0) + 1
        is_corner = len(change) == change.shape[1] and not is_changed[first:].any()

        def mapped(gram: Floats) -> Floats:
            if not is_corner:
                return change.T @ gram @ change
            gram, corner = gram.copy(), change[:first, :first]
            gram[:first] = corner.T @ gram[:first]
            gram[:, :first] = gram[:, :first] @ corner
            return gram

        grams = {name: mapped(gram) for name, gram in self.grams.items()}
        return Sums(self.gradient @ change, grams, self.scalars)

    def shifted(self, step: Floats) -> Sums:
        """The same quadratic, expanded about the point that this step leads to."""
        pull = self.grams["hessian"] @ step
        loss = self.scalars["loss"] + float(step @ (self.gradient + pull / 2))
        return Sums(self.gradient + pull, self.grams, {**self.scalars, "loss": loss})

    def rounding(self, precision: Any = np.float64) -> Sums:
        """Sums that bound these sums' rounding error, also once both are mapped or shifted.

        With E its Gram matrix in place of G, rounding has changed no uᵀGu by more than about uᵀEu.
        """
        share = ROUNDING[precision]
        grams = {name: np.diag(share * np.abs(np.diag(x))) for name, x in self.grams.items()}
        loss = ROUNDING[np.float64] * abs(self.scalars.get("loss", 0.0))
        return Sums(np.zeros_like(self.gradient), grams, {"loss": loss})
