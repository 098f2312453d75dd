"""The D- and A-criteria, and the bound that the equivalence theorem puts on them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.linalg

from dsub.arrays import Floats
from dsub.linalg.matrix import cholesky

Criterion = Literal["D", "A"]


@dataclass(frozen=True)
class Merit:
    """A criterion Φ at one information matrix M of p terms: |M|^(1/p) for D, p / tr M⁻¹ for A.

    Both are concave and of degree 1, so a ratio of two values is an efficiency (Deldossi and
    Tommasi, "Big Data and model-based survey sampling", equation 5).
    """

    value: float
    #: (terms, terms) each. |f @ whitening|² is fᵀM⁻¹f, and |f @ gradient|² the sensitivity.
    whitening: Floats
    gradient: Floats

    @classmethod
    def of(cls, information: Floats, criterion: Criterion) -> Merit:
        """A singular matrix has the value 0."""
        terms = len(information)
        if (factor := cholesky(information)) is None:
            return cls(0.0, np.zeros_like(information), np.zeros_like(information))
        whitening = scipy.linalg.lapack.dtrtri(factor, lower=True)[0].T
        if criterion == "D":
            value = np.exp(2 * np.log(np.diag(factor)).mean())
            return cls(float(value), whitening, whitening / np.sqrt(terms))
        inverse = whitening @ whitening.T
        trace = float(np.trace(inverse))
        return cls(terms / trace, whitening, inverse / np.sqrt(trace))

    def sensitivity(self, points: Floats) -> Floats:
        """fᵀ∇log Φ(M) f for each point. It averages 1 over the design that has M."""
        return squares(points @ self.gradient)

    def ceiling(self, sensitivities: Floats, size: int = 1) -> float:
        """No design on these points, with weights of at most 1 / `size`, has a higher value.

        By concavity Φ(M*) ≤ ⟨∇Φ(M), M*⟩, which is largest on the most sensitive points. With a
        size of 1 this is the equivalence theorem of Kiefer and Wolfowitz.
        """
        return self.value * float(np.partition(sensitivities, -size)[-size:].mean())


def squares(points: Floats) -> Floats:
    """Each row's squared length."""
    return np.asarray(np.einsum("ij,ij->i", points, points))


def information_of(points: Floats, weights: Floats | None = None) -> Floats:
    """Σ weight · ffᵀ. Without weights, the mean."""
    if weights is None:
        return points.T @ points / len(points)
    held = weights > 0
    weighted = points[held] * np.sqrt(weights[held])[:, None]
    return weighted.T @ weighted
