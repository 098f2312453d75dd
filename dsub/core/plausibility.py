"""Numbers that arithmetic cannot hold, and models that are legal but seldom meant."""

from __future__ import annotations

import numpy as np

from dsub.errors import DsubError
from dsub.formula.recipe import Recipe
from dsub.formula.rows import Rows, Tally
from dsub.linalg.design import Observations

# Between these sizes a number's square, and a sum of such squares, is a float.
_SMALLEST, _LARGEST = 1e-150, 1e150


def require_squarable(recipe: Recipe, rows: Rows, observed: Observations) -> None:
    """A scan keeps every row whose numbers overflow, so it is enough to look at samples."""
    model, design = recipe.model, observed.design
    terms = [f'term "{recipe.names[place]}"' for place in recipe.places]
    columns = dict(zip(terms, design.dense, strict=False))
    for slots, values in zip(design.slots, design.values, strict=True):
        sizes = np.where(slots < design.sparse_width, np.abs(values), 0.0)
        if sizes.any():
            columns[terms[len(design.dense) + slots[sizes.argmax()]]] = sizes
    if model.formula.response is not None and observed.response.ndim == 1:
        columns[f'the response "{model.formula.response.text}"'] = observed.response
    for role, values in (("offset", observed.offset), ("weights", observed.weights)):
        if role in model.roles:
            columns[f'the {role} "{model.roles[role].text}"'] = values
    for name, values in columns.items() if len(rows) else ():
        row = int(np.argmax(np.abs(values)))
        place = rows.locate(int(rows.index[row]))
        if abs(values[row]) > _LARGEST:
            raise DsubError(
                f"{name} holds {values[row]:g} ({place}), which is too large to square.\n"
                "If it stands for a missing value, leave such rows out with where= (--where). "
                "If not, change its unit."
            )
        if 0 < abs(values[row]) < _SMALLEST:
            raise DsubError(
                f"{name} holds at most {values[row]:g} ({place}), which is too small to square. "
                "Change its unit."
            )


def seldom_meant(recipe: Recipe, rows: Rows | None, tally: Tally) -> list[str]:
    roles, warnings = recipe.model.roles, recipe.warnings()
    response = recipe.model.formula.response
    if rows and "trials" in roles and response and response.text not in recipe.levels:
        successes = recipe.model.scope(rows.columns, len(rows), recipe.states).numbers(response)[0]
        if (successes % 1).any() and successes.max() <= 1:
            warnings.append(
                f'"{response.text}" looks like a share, but with trials= it '
                "is read as a count of successes. For shares, give the trials as weights=."
            )
    if "offset" in roles and "exposure" in roles:
        warnings += [
            f'"{name}" is in both exposure= and offset=, so it counts twice. An exposure is '
            "already added to the linear predictor as its logarithm."
            for name in roles["exposure"].columns
            if name in roles["offset"].columns
        ]
    if tally.dropped > tally.used:
        warnings.append(
            f"the model drops most of its rows: {tally.dropped:,} of "
            f"{tally.dropped + tally.used:,}. The estimates describe only the rest. "
            "Look for a column that is mostly empty."
        )
    return warnings
