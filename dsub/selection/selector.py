"""What every way of choosing rows has in common: a `Choice` goes in, and `Picked` comes out."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from dsub.arrays import Floats, Ints
from dsub.core.sample import Sample
from dsub.engine.steps import Chain
from dsub.formula.block import Block
from dsub.sampling.draw import Score
from dsub.selection.designs.criteria import Criterion
from dsub.selection.draws.waves import PilotChances, Wave
from dsub.selection.passes.overview import Overview
from dsub.selection.record import SelectionRecord


@dataclass(frozen=True)
class Guide:
    """The rows of a pilot that have labels, with the columns that may help to predict them."""

    places: Ints
    sample: Sample
    columns: Mapping[str, pa.Array]
    #: Those that the user listed.
    listed: Sequence[str]


@dataclass(frozen=True)
class Picked:
    #: (new rows,) in order: each one's place in the table.
    places: Ints
    #: (pilot's rows + new rows,) each; None for a design, which is not random.
    probabilities: Floats | None = None
    weights: Floats | None = None
    #: Likewise, for draws with replacement: how many times each came up.
    repeats: Ints | None = None
    #: What the method can prove about its choice, by name.
    certificate: dict[str, Any] = field(default_factory=dict)
    #: For an active draw, all its waves so far.
    waves: tuple[Wave, ...] = ()
    pilots: tuple[PilotChances, ...] = ()
    #: As in `SelectionRecord`.
    steering: Mapping[int, Sequence[str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Choice:
    """The choice to be made: of `n` rows, in a table of which there is an overview."""

    overview: Overview
    n: int
    seed: int
    #: A pilot's rows, which are not asked for again, and join the fit.
    pilot_rows: Block | None = None
    #: The inclusion probability of each, if they are a simple random sample. Otherwise 0.
    pilot_share: float = 0.0
    criterion: Criterion = "D"
    distance: str = "euclidean"
    replace: bool = False
    #: For an active draw: the pilot's whole record, and those of its rows that have labels.
    pilot: SelectionRecord | None = None
    guide: Guide | None = None

    @property
    def taken(self) -> Ints:
        """The places of the pilot's rows."""
        return np.empty(0, np.int64) if self.pilot_rows is None else self.pilot_rows.rows.index


@dataclass(frozen=True)
class Selector:
    """A way to choose rows without their responses."""

    pick: Callable[[Choice], Chain[Picked]]
    #: The most scans that it takes after the overview.
    scans: int
    #: Whether it chooses the best rows, and not a random sample.
    is_design: bool = False
    #: Its default criterion, if it has any.
    criterion: Criterion | None = None
    #: Whether it weighs rows by the family's information, which may need coefficients.
    is_local: bool = False
    #: Whether a pilot's labels and the table's other columns guide it.
    is_guided: bool = False
    #: For a random sample: what a row's chance is in proportion to, before any label guides it.
    score: Callable[[Overview], Score] | None = None
