"""A uniform pilot's fit, and the scores and the stratifying variable that follow from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsub.arrays import Floats
from dsub.core.gradients import Gradients
from dsub.core.plain_fit import plain_fit
from dsub.core.sample import Sample
from dsub.formula.block import Block
from dsub.linalg.basis import Basis
from dsub.linalg.matrix import inverse
from dsub.samplers.slopes import Metric, Slopes
from dsub.sampling.reservoir import Subsample

# As a share of the mean score: no row may be impossible to draw.
_LEAST_SCORE = 1e-6
# As a share of the total: an outlier must not take all the draws with replacement.
_LARGEST_SCORE = 0.05


@dataclass(frozen=True)
class Influence:
    """What a pilot says of each row's influence H⁻¹g on the estimate."""

    subsample: Subsample
    block: Block
    #: The table's rows.
    rows: int
    slopes: Slopes
    gradients: Gradients
    #: (terms, terms) the inverse of the mean Hessian, in working coordinates.
    bread: Floats

    @classmethod
    def of(cls, block: Block, sample: Sample, subsample: Subsample, rows: int) -> Influence | None:
        """None if the sample has no finite estimate."""
        fit = plain_fit(sample)
        sample = fit.sample
        basis, matrix = sample.basis()
        gradients = Gradients.of(sample, fit.coefficients, matrix)
        penalty = sample.ridge_at(basis, fit.coefficients)[1] / rows if sample.penalty else 0.0
        bread = inverse(
            gradients.hessian(np.full(len(block), 1 / len(block))) + penalty, basis.free
        )
        if not fit.converged or fit.rank < basis.rank or bread is None:
            return None
        slopes = Slopes(sample.family, fit.coefficients, basis)
        return cls(subsample, block, rows, slopes, gradients, bread)

    @property
    def basis(self) -> Basis:
        return self.slopes.basis

    def mapping(self, criterion: str, target: Floats | None = None) -> Floats:
        """(k, terms) from a working gradient g to QH⁻¹g for "A", or to g by terms for "L"."""
        if criterion == "L":
            return np.asarray(np.linalg.inv(self.basis.to_terms(np.eye(len(self.bread)))).T, float)
        influence = self.basis.to_terms(self.bread)
        return influence if target is None else target @ influence

    def metric(self, criterion: str, target: Floats | None = None) -> Metric:
        if criterion == "A" and target is None:
            return self._influence_metric
        mapping = self.mapping(criterion, target)
        return Metric(self.basis, mapping.T @ mapping)

    @cached_property
    def _influence_metric(self) -> Metric:
        """One object, so that methods which share a scan work out these lengths once."""
        mapping = self.mapping("A")
        return Metric(self.basis, mapping.T @ mapping)

    def leading(self, target: Floats | None = None) -> Leading:
        """S = uᵀH⁻¹g, with u the influence's leading axis (Wang, Wang and Hu, equation 12)."""
        mapping, size = self.mapping("A", target), len(self.block)
        spread = mapping @ self.gradients.gram(np.full(size, 1 / size)) @ mapping.T
        variances, axes = np.linalg.eigh(spread)
        axis = axes[:, -1] * np.sign(axes[np.argmax(np.abs(axes[:, -1])), -1])
        return Leading(self.slopes, axis @ mapping, float(np.sqrt(abs(variances[-1]))) or 1.0)

    def scaled(self, score: Callable[[Block], Floats], floor: float) -> NormalisedScore:
        mean, floor = float(score(self.block).mean()), max(floor, _LEAST_SCORE)
        ceiling = _LARGEST_SCORE * max(self.rows, 1000)
        return NormalisedScore(score, (1 - floor) / mean if mean else 0.0, floor, ceiling)

    def least_mass(self, score: Callable[[Block], Floats], size: int) -> float:
        """Surely less than the table's total score; 0 if a draw of `size` may need most rows."""
        if self.rows < 50 * size:
            return 0.0
        scores = np.sort(score(self.block))
        return float(self.rows * np.minimum(scores, scores[3 * len(scores) // 4]).mean())


@dataclass(frozen=True)
class Leading:
    """The stratifying variable."""

    slopes: Slopes
    direction: Floats
    #: Its standard deviation in the pilot.
    scale: float

    @np.errstate(over="ignore", invalid="ignore")
    def __call__(self, block: Block) -> Floats:
        return block.once("leading", self, lambda: self.slopes.along(block, self.direction))


@dataclass(frozen=True)
class Length:
    """The score of optimal sampling: the length of a row's gradient in a metric."""

    slopes: Slopes
    metric: Metric

    def __call__(self, block: Block) -> Floats:
        return np.sqrt(self.slopes.squares(block, self.metric))


@dataclass(frozen=True)
class NormalisedScore:
    """A score that averages 1 in the pilot, of which the share `floor` is the same for all rows."""

    score: Callable[[Block], Floats]
    gain: float
    floor: float
    ceiling: float

    # An outlier's score may overflow, and then it gets the ceiling.
    @np.errstate(over="ignore", invalid="ignore")
    def __call__(self, block: Block) -> Floats:
        def make() -> Floats:
            scores = self.score(block) * self.gain
            scores += self.floor
            return np.fmin(scores, self.ceiling, out=scores)

        return block.once("scores", self, make)
