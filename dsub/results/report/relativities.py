"""A `Record` goes in, and a table comes out with a row for every level of every factor."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dsub.errors import DsubError, listing
from dsub.families.kinds import Categorical, Nonlinear
from dsub.formula.parsing.terms import Formula
from dsub.results import inference
from dsub.results.record import Record
from dsub.results.report.cautions import cautioned


def relativities(record: Record, alpha: float = 0.05) -> pd.DataFrame:
    """Main effects only. The interval is the ratio's, or under other links the estimate's."""
    recipe, factors, levels = record.recipe, list[str](), list[object]()
    if isinstance(record.family, Categorical | Nonlinear):
        raise DsubError(
            f'family "{record.family.name}" has no one linear predictor, so a level has no one '
            "relativity. Use tidy()."
        )
    rows = [np.empty((0, len(record.names)))]
    for text, coding, first in recipe.main_effects():
        factors += [text] * len(coding)
        levels += recipe.levels[text]
        rows.append(np.pad(coding, [(0, 0), (first, len(record.names) - first - coding.shape[1])]))
    matrix = np.vstack(rows)
    is_known = ~(matrix[:, ~record.estimable] != 0).any(axis=1)
    estimates = np.where(is_known, matrix @ record.coefficients, np.nan)
    errors = np.full(len(matrix), np.nan)
    if not record.lasso:
        errors = inference.errors_of(record, matrix)
    half = inference.critical_value(record, alpha) * errors
    ratios, low, high = np.full(len(matrix), np.nan), estimates - half, estimates + half
    if record.family.link.gives_ratios:
        with np.errstate(over="ignore"):
            ratios, low, high = np.exp([estimates, low, high])
    numbers = {"estimate": estimates, "ratio": ratios, "conf_low": low, "conf_high": high}
    table = pd.DataFrame({"factor": factors, "level": pd.Series(levels, dtype=object), **numbers})
    return cautioned(table, _left_out(recipe.model.formula))


def _left_out(formula: Formula) -> Iterator[str]:
    if crossed := [":".join(f.text for f in term) for term in formula.terms if len(term) > 1]:
        yield (
            f"the relativities leave out the interaction {listing(map(repr, crossed))}. Those of "
            "its factors hold only where the others in it are at their reference or at 0, so "
            "their product is not the model's prediction. tariff() has every cell."
        )
    if random := [repr(term[0].group) for term in formula.random]:
        yield f"the relativities leave out the random {listing(random)}. tariff() has them."
    elif absorbed := [repr(effect.name) for effect in formula.effects]:
        yield (
            f"the relativities leave out the absorbed {listing(absorbed)}. "
            "fixed_effects() has their effects."
        )
