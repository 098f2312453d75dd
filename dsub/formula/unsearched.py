"""A batch's usable rows, without a search of the plain columns for NaN and infinity.

That search costs a tenth of a pass, and either value would show in the linear predictor.
"""

from __future__ import annotations

from collections.abc import Callable, Container
from contextlib import suppress
from typing import TypeVar

import numpy as np

from dsub.data.table import Batch
from dsub.errors import DsubError
from dsub.formula.model import Model
from dsub.formula.rows import Rows, Tally, usable

Result = TypeVar("Result")


def on_usable(
    batch: Batch,
    model: Model,
    trusted: Container[str],
    work: Callable[[Rows, Tally], Result],
    is_finite: Callable[[Result], object],
) -> Result:
    """`work(*usable(batch, model))`. It searches the `trusted` columns only if it has to.

    A NaN or an infinity in any of them must make `is_finite` false. The work is then done twice,
    so a caller trusts no column once a row has lacked a value.
    """
    if trusted:
        # The bad value may be in a row that the search will drop.
        with suppress(DsubError), np.errstate(all="ignore"):
            rows, tally = usable(batch, model, trusted)
            if not tally.dropped and is_finite(result := work(rows, tally)):
                return result
    return work(*usable(batch, model))
