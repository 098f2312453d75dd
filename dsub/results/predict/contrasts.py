"""From average predictions to their differences and ratios, between levels and between groups.

Each array is (means, points, groups, 1 + terms): a value, and then its gradient in the
coefficients. A ratio is carried as its logarithm, so every comparison is a difference.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from dsub.arrays import Floats
from dsub.errors import DsubError
from dsub.formula.factors.levels import Key
from dsub.results.predict.counterfactuals import Effect

Means = dict[Effect, Floats]


def between_levels(means: Mapping[Effect, Floats], compare: str) -> Means:
    """Each level against the first of its variable."""
    references: dict[str, tuple[Effect, Floats]] = {}
    contrasts = {}
    for effect, values in means.items():
        values = _logarithm(effect, values) if compare == "ratio" else values
        reference, base = references.setdefault(effect.variable, (effect, values))
        if effect is not reference:
            name = f"{effect.contrast} {_sign(compare)} {reference.contrast}"
            contrasts[Effect(effect.variable, name, effect.values + reference.values)] = (
                values - base
            )
    return contrasts


def between_groups(
    means: Mapping[Effect, Floats], groups: Sequence[Key], compare: str | None
) -> tuple[Means, list[Key]]:
    """Each group against the first, and the names of those pairs."""
    if len(groups) < 2:
        raise DsubError("between= (--between) needs two groups, and these rows have one.")
    pairs: list[Key] = [
        tuple(f"{x} {_sign(compare)} {base}" for x, base in zip(group, groups[0], strict=True))
        for group in groups[1:]
    ]
    return {effect: x[:, :, 1:] - x[:, :, :1] for effect, x in means.items()}, pairs


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """The table of ratios, from that of their logarithms. The test stays on the log scale."""
    table[["estimate", "conf_low", "conf_high"]] = np.exp(
        table[["estimate", "conf_low", "conf_high"]]
    )
    for name in ("std_error", "subsampling_error"):
        table[name] *= table["estimate"]
    return table


def _sign(compare: str | None) -> str:
    return "/" if compare == "ratio" else "-"


def _logarithm(effect: Effect, values: Floats) -> Floats:
    if ((mean := values[..., :1]) <= 0).any():
        raise DsubError(
            f'the average prediction is {mean.min():g} where "{effect.variable}" is '
            f'{effect.contrast}, and a ratio needs it above 0. Use compare="difference".'
        )
    return np.concatenate([np.log(mean), values[..., 1:] / mean], axis=-1)
