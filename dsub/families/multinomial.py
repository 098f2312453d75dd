"""Softmax regression. The first label is the reference; each other has a linear predictor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsub.arrays import Floats
from dsub.errors import DsubError, plural
from dsub.families.base import Derivatives, Family, Fitted
from dsub.families.kinds import Categorical
from dsub.families.links import LOGIT
from dsub.linalg.kernel_types import LEAST_ETA

MAX_LABELS = 100


@dataclass(frozen=True, repr=False)
class Multinomial(Categorical):
    """The response is each row's place among the labels; `eta` is (labels - 1, rows)."""

    labels: tuple[Any, ...] = ()

    name = "multinomial"
    link = LOGIT
    # A row can be separated from one label and not from another, so no row is set aside. This
    # ridge moves no estimable term, and holds a separated one where it can be recognised.
    least_ridge = 1e-7

    @property
    def predictors(self) -> int:  # type: ignore[override]
        return len(self.labels) - 1

    def for_model(
        self, terms: Sequence[str], response: str, labels: Sequence[Any] | None
    ) -> Family:
        if labels is None or not 2 <= len(labels) <= MAX_LABELS:
            raise DsubError(
                f'the response "{response}" has {plural(len(labels or ()), "label")}, but family '
                f'"multinomial" needs from 2 to {MAX_LABELS}. Check the response and the filter.'
            )
        return Multinomial(tuple(labels))

    def parameter_names(self, terms: Sequence[str]) -> list[str]:
        return [f"{label}: {term}" for label in self.labels[1:] for term in terms]

    def _logs(self, eta: Floats) -> Floats:
        logs = np.vstack([np.zeros(eta.shape[-1]), eta])
        logs -= logs.max(axis=0)
        logs -= np.log(np.exp(logs).sum(axis=0))
        return logs

    def mean(self, eta: Floats) -> Floats:
        """(labels, rows) probabilities."""
        return np.exp(self._logs(eta))

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        # With pₖ = exp ηₖ / Σ exp ηⱼ and η₀ = 0, ℓ = −log p_y. Since ∂pₖ/∂ηⱼ = pₖ (1[k = j] − pⱼ),
        # the slopes are pₖ − 1[y = k], and the curvature is diag(p) − ppᵀ.
        logs = self._logs(eta)
        loss = -np.take_along_axis(logs, y.astype(np.intp)[None], axis=0)[0]
        shares = np.exp(np.maximum(logs[1:], LEAST_ETA))
        curvature = shares[:, None] * -shares
        for k, share in enumerate(shares):
            curvature[k, k] += share
        slope = shares - (y == np.arange(1, len(logs))[:, None])
        if eta.ndim == 1:
            return Derivatives(loss, slope[0], curvature[0, 0])
        return Derivatives(loss, slope, curvature)

    def start(self, y: Floats, offset: Floats, weights: Floats) -> Floats:
        totals = np.bincount(y.astype(np.intp), weights, len(self.labels)) + weights.min() / 2
        start = np.log(totals[1:] / totals[0])[:, None] - offset
        return np.asarray(start if self.predictors > 1 else start[0])

    def reach(self, eta: Floats, derivatives: Derivatives) -> float:
        return 1.0

    def ridge_between_predictors(self) -> Floats:
        """About the labels' mean, so that it does not matter which label is the reference."""
        return np.eye(self.predictors) - 1 / len(self.labels)

    def log_likelihood(self, fitted: Fitted) -> float:
        return -fitted.deviance / 2
