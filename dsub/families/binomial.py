"""Events, and shares of trials."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from dsub.arrays import Bools, Floats, constant
from dsub.errors import DsubError, listing, plural
from dsub.families.base import Derivatives, Family
from dsub.families.glm import DispersedGlm, Glm, compiled_derivatives
from dsub.families.links import LOGIT, PROBABILITY_LINKS, ProbabilityLink
from dsub.linalg import kernel_types


class Binary(Glm):
    """The response is a share of events, or one of two labels."""

    links = PROBABILITY_LINKS
    link: ProbabilityLink
    support = (
        "values from 0 to 1, booleans or two labels "
        "(write C(y) for numeric labels, and give trials= for counts)"
    )

    def derivatives(self, y: Floats, eta: Floats) -> Derivatives:
        derivatives = (
            compiled_derivatives(kernel_types.LOGIT, y, eta)
            if self.link is LOGIT
            else self._by_hazards(y, eta)
        )
        # A perfect fit has the loss 0, also where the response is a share.
        if (between := (y != 0) & (y != 1)).any():
            derivatives.loss[between] += _negative_entropy(y[between])
        return derivatives

    def compiled(self, y: Floats) -> int:
        is_plain = self.link is LOGIT and (y.dtype.kind == "i" or not ((y != 0) & (y != 1)).any())
        return kernel_types.LOGIT if is_plain else kernel_types.GIVEN

    def _by_hazards(self, y: Floats, eta: Floats) -> Derivatives:
        # With F the probability, ℓ = −y log F − (1 − y) log(1 − F). The hazards r = F′ / F and
        # s = F′ / (1 − F) have the derivatives r (b − r) and s (b + s), where b = F″ / F′. So
        #     ℓ′ = (1 − y) s − y r,    ℓ″ = y r (r − b) + (1 − y) s (s + b).
        log_event, log_other, rising, falling, bend = self.link.hazards(eta)
        curvature = y * rising * (rising - bend) + (1 - y) * falling * (falling + bend)
        loss = -y * log_event - (1 - y) * log_other
        return Derivatives(loss, (1 - y) * falling - y * rising, np.maximum(curvature, 1e-200))

    def start(self, y: Floats, offset: Floats, weights: Floats) -> Floats:
        share = np.clip(np.average(y, weights=weights), 1e-6, 1 - 1e-6)
        return np.full(len(y), self.link.start(share, offset, weights))

    def outside(self, y: Floats) -> Bools:
        return (y < 0) | (y > 1)

    def higher_derivatives(
        self, y: Floats, eta: Floats, derivatives: Derivatives
    ) -> tuple[Floats, Floats]:
        if self.link is not LOGIT:
            return super().higher_derivatives(y, eta, derivatives)
        # ℓ″ = v = F (1 − F), and F′ = v. So ℓ‴ = v (1 − 2F), and ℓ⁗ = v (1 − 6v).
        variance, mean = derivatives.curvature, derivatives.slope + y
        return variance * (1 - 2 * mean), variance * (1 - 6 * variance)

    def information(self, eta: Floats) -> Floats | None:
        if self.link is LOGIT:
            return None
        hazards = self.link.hazards(eta)  # with F for y, ℓ″ is r s
        return np.maximum(hazards.rising * hazards.falling, 1e-200)

    def for_model(
        self, terms: Sequence[str], response: str, labels: Sequence[Any] | None
    ) -> Family:
        if labels is not None and len(labels) != 2:
            raise DsubError(
                f'the response "{response}" has {plural(len(labels), "label")} '
                f'({listing(labels)}), but family "{self.name}" needs two.\n'
                "Spell each label in one way, and leave out rows whose label is unknown. If all "
                f'others mean no event, write "I(y == {labels[-1]!r}) ~ ..."; or use family '
                '"multinomial".'
            )
        return self


class QuasiBinomial(Binary, DispersedGlm):
    title = "quasibinomial"


class Binomial(Binary):
    title = "binomial"

    def likelihood_terms(self, y: Floats, weights: Floats) -> dict[str, Floats]:
        saturated = constant(0.0, len(y))
        if (between := (y != 0) & (y != 1)).any():  # the weight is the number of trials
            from scipy.special import betaln

            share, trials, saturated = y[between], weights[between], np.zeros(len(y))
            ways = -np.log1p(trials) - betaln(share * trials + 1, (1 - share) * trials + 1)
            saturated[between] = ways + trials * _negative_entropy(share)
        return {"saturated": saturated}


def _negative_entropy(share: Floats) -> Floats:
    return share * np.log(share) + (1 - share) * np.log1p(-share)
