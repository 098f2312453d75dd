"""How much of each row's chance of being chosen came from each wave of a selection.

If the share rₖ of wave k was labelled, a row's chance of having a label is Σₖ rₖ pₖ, where pₖ is
its chance of being drawn in wave k and in none before. A half-filled wave then costs the rows of
the other waves nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsub.arrays import Floats, Ints
from dsub.errors import plural
from dsub.selection.draws.waves import PilotChances
from dsub.selection.record import SelectionRecord


class WaveChances(NamedTuple):
    #: (rows,) the wave that drew each row.
    drawn_in: Ints
    #: (waves, rows) each wave's part of the row's chance. They add up to 1.
    portions: Floats


def chances_by_wave(record: SelectionRecord) -> WaveChances:
    rows = np.arange(len(record.places))
    pilots = pilots_of(record)
    drawn_in = np.searchsorted([pilot.size for pilot in pilots], rows, side="right")
    if record.probabilities is None or record.weights is None or not pilots:
        return WaveChances(drawn_in, np.eye(len(pilots) + 1)[:, drawn_in])
    so_far = np.array([pilot.probabilities / record.probabilities for pilot in pilots])
    if record.repeats is not None and not np.ptp(share := pilots[0].probabilities):
        # With replacement a weight is over the expected count, share + draws. A pilot's row
        # counts once, and once more for each time that it is drawn again.
        expected = record.repeats / record.weights
        so_far[0] = share * (1 + expected - share) / expected
    return WaveChances(drawn_in, np.diff(so_far, axis=0, prepend=0, append=1).clip(min=0))


def pilots_of(record: SelectionRecord) -> tuple[PilotChances, ...]:
    """Those that the selection keeps, or else the one that follows from its probabilities."""
    if record.pilots or not (size := record.pilot_size):
        return record.pilots
    is_pilot = np.arange(len(record.places)) < size
    if (chances := record.probabilities) is None:
        return (PilotChances(size, is_pilot.astype(float)),)
    is_uniform = (chances[:size] < 1).any() and not any(w.is_scored for w in record.waves[:-1])
    if is_uniform:
        return (PilotChances(size, np.full(len(chances), size / record.tally.used)),)
    # The pilot's rows stand only for themselves, or their chances were not stored.
    return (PilotChances(size, chances * is_pilot),)


def outweighed_pilot(record: SelectionRecord) -> list[str]:
    """The warning for a pilot that has most of the labels, but stands only for its own rows."""
    size, chances = record.pilot_size, record.probabilities
    if not size or chances is None or (chances[:size] < 1).any() or (chances == 1).all():
        return []
    has_label = np.any([labels.is_valid() for labels in record.labels.values()], axis=0)
    if has_label[size:].all() or (later := int(has_label[size:].sum())) >= has_label[:size].sum():
        return []
    return [
        f"the pilot's rows stand only for themselves, so {plural(later, 'later label')} must stand "
        "for the rest of the table. Until more are filled in, the pilot's fit may be more precise. "
        'Waves of method "active" have no such cost.'
    ]
