"""What a fit knows of its random effects: their variances, and their values by level."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dsub.arrays import Floats
from dsub.formula.parsing.terms import Formula
from dsub.formula.products import Codes
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Rows
from dsub.results.effects import Effects

COLUMNS = ["group", "term", "variance", "std_dev"]


@dataclass(frozen=True)
class RandomEffects:
    #: In the order of `Formula.effects`.
    effects: Sequence[Effects]
    #: In the order of `Formula.random`, each (effects, effects).
    covariances: Sequence[Floats]

    @property
    def parameters(self) -> int:
        return sum(len(x) * (len(x) + 1) // 2 for x in self.covariances)

    def at(
        self, recipe: Recipe, rows: Rows, codes: Codes | None = None
    ) -> tuple[Floats, dict[str, int]]:
        """(rows,) their part of the predictor, and by group the rows whose level is unseen.

        Such a level has the population's value, 0.
        """
        scope = recipe.model.scope(rows.columns, len(rows), recipe.states)
        total, unseen = np.zeros(len(rows)), {}
        for each, effects in zip(recipe.model.formula.effects, self.effects, strict=True):
            is_seen = (places := effects.codes(scope, each.factor)) >= 0
            variable = recipe.slope(rows, each, codes) if each.variable else 1.0
            total += effects.values[places] * is_seen * variable
            unseen[each.group] = int(np.sum(~is_seen))
        return total, unseen

    def components(self, formula: Formula, dispersion: float) -> pd.DataFrame:
        rows = []
        for term, covariance in zip(formula.random, self.covariances, strict=True):
            spreads = np.sqrt(np.diag(covariance))
            with np.errstate(invalid="ignore"):
                correlations = (covariance / spreads / spreads[:, None]).clip(-1, 1)
            for k, effect in enumerate(term):
                row = zip(
                    COLUMNS, (effect.group, effect.term, spreads[k] ** 2, spreads[k]), strict=True
                )
                earlier = {f"corr_{x.term}": correlations[k, j] for j, x in enumerate(term[:k])}
                rows.append(dict(row) | earlier)
        rows.append(dict(zip(COLUMNS, ("Residual", "", dispersion, dispersion**0.5), strict=True)))
        return pd.DataFrame(rows)

    def frames(self, formula: Formula, with_errors: bool) -> dict[str, pd.DataFrame]:
        fitted = dict(zip(formula.effects, self.effects, strict=True))
        frames: dict[str, pd.DataFrame] = {}
        for effect in (effect for term in formula.random for effect in term):
            series = fitted[effect].series(effect)
            frame = frames.setdefault(effect.group, pd.DataFrame(index=series.index))
            frame[effect.term] = series.to_numpy()
            if with_errors:
                frame[f"std_error_{effect.term}"] = fitted[effect].errors
        return frames

    def levels(self, formula: Formula) -> dict[str, int]:
        return {
            x.group: len(own.values) for x, own in zip(formula.effects, self.effects, strict=True)
        }

    def warnings(self, recipe: Recipe) -> Iterator[str]:
        for term, covariance in zip(recipe.model.formula.random, self.covariances, strict=True):
            spreads, group = np.sqrt(np.diag(covariance)), term[0].group
            for effect in (x for x, spread in zip(term, spreads, strict=True) if not spread):
                yield (
                    f'the variance of "{effect.term}" by "{group}" is 0: its levels differ no more '
                    "than chance would have them. The fit is that without this effect."
                )
            if len(kept := np.flatnonzero(spreads)) > 1:
                correlations = covariance[np.ix_(kept, kept)] / np.outer(
                    spreads[kept], spreads[kept]
                )
                if np.linalg.eigvalsh(correlations)[0] < 1e-13:
                    yield (
                        f'the effects by "{group}" are perfectly correlated: one combination of '
                        'them has a variance of 0. Write "||" to take them as independent.'
                    )

    def report(self, formula: Formula, dispersion: float) -> dict[str, Any]:
        """The fields that they add to a fit's JSON."""
        components = self.components(formula, dispersion).to_dict("records")
        return {"variance_components": components, "random_levels": self.levels(formula)}

    def stored(self) -> dict[str, Any]:
        covariances = [covariance.tolist() for covariance in self.covariances]
        return {"effects": [x.encoded() for x in self.effects], "random_covariances": covariances}

    @classmethod
    def restored(cls, document: dict[str, Any], formula: Formula) -> RandomEffects:
        effects = [
            Effects.decoded(text, len(effect.factor), 0)
            for text, effect in zip(document["effects"], formula.effects, strict=True)
        ]
        covariances = [
            np.array(rows, float).reshape(len(term), len(term))
            for rows, term in zip(document["random_covariances"], formula.random, strict=True)
        ]
        if any((np.diag(x) < 0).any() for x in covariances) or any(
            x.errors is None for x in effects
        ):
            raise ValueError("its random effects lack their variances")
        return cls(effects, covariances)
