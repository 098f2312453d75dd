"""A state as a file: a zip archive of JSON, NumPy arrays and Arrow rows, with no pickle in it.

The state of several fits is an archive that holds one such archive for each.
`docs/reference/formats.md` describes the members.
"""

from __future__ import annotations

import io
import json
import re
import zipfile
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dsub._version import __version__
from dsub.arrays import Floats
from dsub.core.sums import Sums
from dsub.errors import DsubError
from dsub.families.gaussian import LeastSquares
from dsub.families.kinds import extras, with_extras
from dsub.formula.expressions.functions import Functions
from dsub.formula.factors.levels import Key
from dsub.formula.survey import Findings
from dsub.results.record import Record
from dsub.results.store.documents import reading
from dsub.results.store.fit import document, restore
from dsub.results.store.tally import restored_tally, tally_fields
from dsub.sampling.reservoir import Reservoir
from dsub.states.dense_state import Bundle, DenseState
from dsub.states.files import Stamp
from dsub.states.update import Saved
from dsub.structures.grouped.groups import GroupCounts

FORMAT = "dsub-state"
#: Version 3 adds the folds of a cross-validation. A state without them is written as version 2.
VERSION = 3
_OF_FOLDS = "loss", "observations"
#: The name of the model of `dsub.fit`.
ALONE = "\0"

#: By name, with no ending: arrays, Arrow tables, and the bytes of other states.
Members = dict[str, Any]


class StoredModel(NamedTuple):
    #: With `by`, the rows of each group in each file.
    census: Mapping[Stamp, GroupCounts]
    #: By group, what `encode` gave.
    fits: Mapping[Key, bytes]


def closed(models: Mapping[str, StoredModel], names: Sequence[str]) -> bytes:
    """The file for those of the models that are named."""
    if list(names) == [ALONE]:
        return models[ALONE].fits[()]
    fields: dict[str, Any] = {}
    members: Members = {}
    for name in filter(models.__contains__, names):
        census, fits = models[name]
        places = [str(len(members) + k) for k in range(len(fits))]
        members |= dict(zip(places, fits.values(), strict=True))
        files = [(s, tally_fields(c.tally), list(c.rows.items())) for s, c in census.items()]
        fields[name] = {"census": files, "fits": list(zip(fits, places, strict=True))}
    return _zipped({"models": fields}, members)


def opened(content: bytes, path: str, names: Sequence[str]) -> dict[str, StoredModel]:
    fields, members = _unzipped(content, only_bytes=True)
    with reading(fields, path, FORMAT, VERSION, ""):
        if ("models" not in fields) != (list(names) == [ALONE]):
            raise DsubError("the state was made with other models.")
        if "models" not in fields:
            return {ALONE: StoredModel({}, {(): content})}
        return {
            name: StoredModel(
                {
                    Stamp(*stamp): GroupCounts(
                        restored_tally(tally), Counter({tuple(k): n for k, n in rows})
                    )
                    for stamp, tally, rows in model["census"]
                },
                {tuple(key): members[place] for key, place in model["fits"]},
            )
            for name, model in fields["models"].items()
        }


def begins_as_a_state(content: bytes) -> bool:
    """A ZIP archive names its first member after a header of 30 bytes."""
    return content.startswith(b"PK") and content[30:40] == b"state.json"


def encode(saved: Saved) -> bytes:
    if isinstance(saved.state, DenseState):
        fields, members = _dense_members(saved.state)
    else:
        from dsub.states.absorbed_file import absorbed_members

        fields, members = absorbed_members(saved.state)
    return _zipped({"signature": saved.signature, "fit": document(saved.record), **fields}, members)


def decode(content: bytes, path: str, expected: Mapping[str, Any], functions: Functions) -> Saved:
    """One fit's state, if its signature has the `expected` entries."""
    fields, members = _unzipped(content)
    with reading(fields, path, FORMAT, VERSION, ""):
        signature = fields["signature"]
        if changed := [n for n in expected if _given(n, signature) != _given(n, expected)]:
            raise DsubError(f"the state was made with another {' and '.join(changed)}.")
        record = restore(fields["fit"], path, functions, None)
        if not record.is_by_level:
            return Saved(_dense_state(fields, members, record), record, signature)
        from dsub.states.absorbed_file import absorbed_state

        return Saved(absorbed_state(fields, members), record, signature)


def _given(name: str, signature: Mapping[str, Any]) -> Any:
    """Without the options of "csv" that are not set, since another release may have more."""
    value = signature.get(name)
    return re.sub(r", \w+=None", "", value or "") if name == "csv" else value


def _zipped(fields: Mapping[str, Any], members: Members) -> bytes:
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        head = {"format": FORMAT, "version": 2, "dsub": __version__}
        archive.writestr("state.json", json.dumps({**head, **fields}))
        for name, member in members.items():
            if isinstance(member, bytes):
                archive.writestr(f"{name}.state", member)
            elif isinstance(member, pa.Table):
                with pa.ipc.new_stream(rows := pa.BufferOutputStream(), member.schema) as writer:
                    writer.write_table(member.combine_chunks())
                archive.writestr(f"{name}.arrow", memoryview(rows.getvalue()).cast("B"))
            else:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                    np.save(file, np.asarray(member), allow_pickle=False)
    return content.getvalue()


def _unzipped(content: bytes, only_bytes: bool = False) -> tuple[Any, Members]:
    """The archive's checksums show any damage."""
    readers: dict[str, Any] = {"state": bytes}
    if not only_bytes:
        readers["npy"] = lambda member: np.load(io.BytesIO(member), allow_pickle=False)
        readers["arrow"] = lambda member: pa.ipc.open_stream(member).read_all()
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            named = [(name, *name.rsplit(".", 1)) for name in archive.namelist()]
            members = {
                stem: readers[end](archive.read(n)) for n, stem, end in named if end in readers
            }
            return json.loads(archive.read("state.json")), members
    except Exception as error:  # a damaged archive can raise anything
        raise DsubError(f"the state is damaged, or is no state ({error!r}).") from None


def _dense_members(state: DenseState) -> tuple[dict[str, Any], Members]:
    totals, reservoir = [bundle.totals for bundle in state.bundles], state.reservoir
    places = {stamp: place for place, stamp in enumerate(state.stamps)}
    fields = {
        "family_parameters": extras(state.family),
        "grams": list(totals[0].grams),
        "scalars": list(totals[0].scalars),
        "files": state.stamps,
        "bundles": [
            {
                "files": [(places[stamp], rows) for stamp, rows in bundle.files.items()],
                **tally_fields(bundle.tally),
                "levels": {text: list(n.items()) for text, n in bundle.levels.counts.items()},
                "declared": list(bundle.levels.declared),
            }
            for bundle in state.bundles
        ],
    }
    folds = [bundle.folds for bundle in state.bundles if bundle.folds]
    of_folds = {
        "fold_gradients": [[x.gradient for x in each] for each in folds],
        "fold_hessians": [[x.grams["hessian"] for x in each] for each in folds],
        "fold_scalars": [[[x.scalars[name] for name in _OF_FOLDS] for x in each] for each in folds],
    }
    return fields | ({"version": VERSION} if folds else {}), {
        **(of_folds if folds else {}),
        "rows": reservoir.table,
        "coefficients": state.coefficients,
        "centre": state.centre,
        "whitening": state.whitening,
        "gradients": [sums.gradient for sums in totals],
        "grams": [[sums.grams[name] for name in totals[0].grams] for sums in totals],
        "scalars": [[sums.scalars[name] for name in totals[0].scalars] for sums in totals],
        "null": [bundle.null for bundle in state.bundles],
        "null_intercept": () if state.null_intercept is None else state.null_intercept,
        "rounding_gradient": np.r_[state.rounding.scalars["loss"], state.rounding.gradient],
        "rounding_grams": [state.rounding.grams[name] for name in totals[0].grams],
        "entries": reservoir.entries,
        "limits": reservoir.limits,
    }


def _fold(gradient: Floats, hessian: Floats, scalars: Floats) -> Sums:
    return Sums(gradient, {"hessian": hessian}, dict(zip(_OF_FOLDS, scalars.tolist(), strict=True)))


def _dense_state(fields: dict[str, Any], members: Members, record: Record) -> DenseState:
    stamps = [Stamp(*stamp) for stamp in fields["files"]]
    sums = (members[name] for name in ("gradients", "grams", "scalars", "null"))
    bundles = [
        Bundle(
            {stamps[place]: rows for place, rows in bundle["files"]},
            Sums(
                gradient,
                dict(zip(fields["grams"], grams, strict=True)),
                dict(zip(fields["scalars"], scalars.tolist(), strict=True)),
            ),
            restored_tally(bundle),
            Findings(
                counts={text: Counter(dict(pairs)) for text, pairs in bundle["levels"].items()},
                declared=frozenset((a, b, tuple(levels)) for a, b, levels in bundle["declared"]),
            ),
            null,
        )
        for bundle, gradient, grams, scalars, null in zip(fields["bundles"], *sums, strict=True)
    ]
    if "fold_gradients" in members:
        by_bundle = zip(
            *(members[f"fold_{x}"] for x in ("gradients", "hessians", "scalars")), strict=True
        )
        bundles = [
            replace(x, folds=tuple(map(_fold, *own)))
            for x, own in zip(bundles, by_bundle, strict=True)
        ]
    table, entries = members["rows"], members["entries"]
    if len(table) != len(entries):
        raise ValueError("its rows are not those of its entries")
    family = record.family
    if parameters := fields["family_parameters"]:
        family = with_extras(family, parameters)
    reservoir = Reservoir(np.full(2, len(entries)), members["limits"], entries, table)
    intercept = members["null_intercept"]
    coordinates = members["coefficients"], members["centre"], members["whitening"]
    if fields["version"] == 1:  # which kept no bound, and may have added up scores in float32
        totals = reduce(Sums.merge, (bundle.totals for bundle in bundles))
        narrow = totals.rounding(
            np.float64 if isinstance(family, LeastSquares) else np.float32
        ).grams
        rounding = totals.rounding()
        grams = {n: narrow[n] if n == "scores" else x for n, x in rounding.grams.items()}
        rounding = replace(rounding, grams=grams)
    else:
        grams = dict(zip(fields["grams"], members["rounding_grams"], strict=True))
        loss, *gradient = members["rounding_gradient"].tolist()
        rounding = Sums(np.array(gradient), grams, {"loss": loss})
    null_intercept = intercept if len(intercept) else None
    return DenseState(
        record.recipe, family, *coordinates, bundles, reservoir, stamps, null_intercept, rounding
    )
