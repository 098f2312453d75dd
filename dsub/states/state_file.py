"""A state as a file: a zip archive of JSON, NumPy arrays and Arrow rows, with no pickle in it.

`docs/reference/formats.md` describes the members.
"""

from __future__ import annotations

import io
import json
import re
import zipfile
from collections import Counter
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dsub._version import __version__
from dsub.core.sums import Sums
from dsub.errors import DsubError
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import extras
from dsub.formula.expressions.functions import Functions
from dsub.formula.rows import Tally
from dsub.formula.survey import Findings
from dsub.results.record import Record
from dsub.results.store import fit as storage
from dsub.sampling.reservoir import Reservoir
from dsub.states.state import Bundle, Stamp, State

FORMAT = "dsub-state"
VERSION = 2


class Saved(NamedTuple):
    state: State
    #: The last fit, and all that must be the same for the state to serve the next.
    record: Record
    signature: dict[str, Any]


def encode(saved: Saved) -> bytes:
    state, reservoir = saved.state, saved.state.reservoir
    totals = [bundle.totals for bundle in state.bundles]
    places = {stamp: place for place, stamp in enumerate(state.stamps)}
    document = {
        "format": FORMAT,
        "version": VERSION,
        "dsub": __version__,
        "signature": saved.signature,
        "fit": storage.document(saved.record),
        "family_parameters": extras(state.family),
        "grams": list(totals[0].grams),
        "scalars": list(totals[0].scalars),
        "files": state.stamps,
        "bundles": [_described(bundle, places) for bundle in state.bundles],
    }
    arrays = {
        "coefficients": state.coefficients,
        "centre": state.centre,
        "whitening": state.whitening,
        "gradients": [own.gradient for own in totals],
        "grams": [[own.grams[name] for name in totals[0].grams] for own in totals],
        "scalars": [[own.scalars[name] for name in totals[0].scalars] for own in totals],
        "null": [bundle.null for bundle in state.bundles],
        "null_intercept": () if state.null_intercept is None else state.null_intercept,
        "rounding_gradient": np.r_[state.rounding.scalars["loss"], state.rounding.gradient],
        "rounding_grams": [state.rounding.grams[name] for name in totals[0].grams],
        "entries": reservoir.entries,
        "limits": reservoir.limits,
    }
    assert reservoir.table is not None
    with pa.ipc.new_stream(rows := pa.BufferOutputStream(), reservoir.table.schema) as writer:
        writer.write_table(reservoir.table.combine_chunks())
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("state.json", json.dumps(document))
        archive.writestr("rows.arrow", memoryview(rows.getvalue()).cast("B"))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, np.asarray(array), allow_pickle=False)
    return content.getvalue()


def _described(bundle: Bundle, places: dict[Stamp, int]) -> dict[str, Any]:
    tally, levels = bundle.tally, bundle.levels
    return {
        "files": [(places[stamp], rows) for stamp, rows in bundle.files.items()],
        "rows": [tally.read, tally.filtered, tally.missing, tally.weightless],
        "repeated": tally.repeated,
        "missing_in": dict(tally.missing_in),
        "notes": sorted(tally.notes),
        "levels": {text: list(counts.items()) for text, counts in levels.counts.items()},
        "declared": list(levels.declared),
    }


def begins_as_a_state(content: bytes) -> bool:
    """A ZIP archive names its first member after a header of 30 bytes."""
    return content.startswith(b"PK") and content[30:40] == b"state.json"


def decode(content: bytes, path: str, expected: dict[str, Any], functions: Functions) -> Saved:
    """The state, if its signature has the `expected` entries. Checksums show any damage."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        document = json.loads(members["state.json"])
    except Exception as error:  # a damaged archive can raise anything
        raise DsubError(f"the state is damaged, or is no state ({error!r}).") from None
    with storage.reading(document, path, FORMAT, VERSION, ""):
        signature = document["signature"]
        if changed := [n for n in expected if _given(n, signature) != _given(n, expected)]:
            raise DsubError(f"the state was made with another {' and '.join(changed)}.")
        record = storage.restore(document["fit"], path, functions, None)
        return Saved(_state(document, members, record), record, signature)


def _given(name: str, signature: dict[str, Any]) -> Any:
    """Without the options of "csv" that are not set, since another release may have more."""
    value = signature.get(name)
    return re.sub(r", \w+=None", "", value or "") if name == "csv" else value


def _state(document: dict[str, Any], members: dict[str, bytes], record: Record) -> State:
    def array(name: str) -> Any:
        return np.load(io.BytesIO(members[f"{name}.npy"]), allow_pickle=False)

    stamps = [Stamp(*stamp) for stamp in document["files"]]
    sums = map(array, ("gradients", "grams", "scalars", "null"))
    bundles = [
        Bundle(
            {stamps[place]: rows for place, rows in own["files"]},
            Sums(
                gradient,
                dict(zip(document["grams"], grams, strict=True)),
                dict(zip(document["scalars"], scalars.tolist(), strict=True)),
            ),
            Tally(
                *own["rows"],
                Counter(own["missing_in"]),
                frozenset(own["notes"]),
                repeated=own["repeated"],
            ),  # type: ignore[call-arg,misc]
            Findings(
                counts={text: Counter(dict(pairs)) for text, pairs in own["levels"].items()},
                declared=frozenset((a, b, tuple(levels)) for a, b, levels in own["declared"]),
            ),
            null,
        )
        for own, gradient, grams, scalars, null in zip(document["bundles"], *sums, strict=True)
    ]
    table, entries = pa.ipc.open_stream(members["rows.arrow"]).read_all(), array("entries")
    if len(table) != len(entries):
        raise ValueError("its rows are not those of its entries")
    family = record.family
    if extras := document["family_parameters"]:
        family = replace(family, **extras)  # type: ignore[type-var]
    reservoir = Reservoir(np.full(2, len(entries)), array("limits"), entries, table)
    intercept = array("null_intercept")
    coordinates = array("coefficients"), array("centre"), array("whitening")
    if document["version"] == 1:  # which kept no bound, and may have added up scores in float32
        totals = reduce(Sums.merge, (bundle.totals for bundle in bundles))
        narrow = totals.rounding(
            np.float64 if isinstance(family, LeastSquares) else np.float32
        ).grams
        rounding = totals.rounding()
        grams = {n: narrow[n] if n == "scores" else x for n, x in rounding.grams.items()}
        rounding = replace(rounding, grams=grams)
    else:
        grams = dict(zip(document["grams"], array("rounding_grams"), strict=True))
        loss, *gradient = array("rounding_gradient").tolist()
        rounding = Sums(np.array(gradient), grams, {"loss": loss})
    null_intercept = intercept if len(intercept) else None
    return State(
        record.recipe, family, *coordinates, bundles, reservoir, stamps, null_intercept, rounding
    )
