"""A selection as versioned JSON. `docs/reference/formats.md` describes the fields."""

from __future__ import annotations

import base64
from dataclasses import asdict
from typing import Any

import numpy as np
import pyarrow as pa

from dsub._version import __version__
from dsub.assisted.features import Feature
from dsub.assisted.helper import FOLDS, Helper, Proxy
from dsub.families import family_named
from dsub.families.base import Family
from dsub.formula.expressions.functions import Functions
from dsub.formula.factors.levels import Levels
from dsub.formula.model import Specification
from dsub.formula.parsing.terms import expressions_in
from dsub.results.record import row_counts
from dsub.results.store.documents import reading, to_json
from dsub.results.store.shapes import (
    MODEL,
    OrNull,
    check,
    check_states,
    count,
    flag,
    level,
    number,
    seed,
    size,
    text,
)
from dsub.results.store.tally import restored_tally, tally_fields
from dsub.results.store.writing import Place
from dsub.selection.draws.waves import PilotChances, Wave
from dsub.selection.labels.matching import spelling
from dsub.selection.passes.layout import Fingerprint
from dsub.selection.record import SelectionRecord

FORMAT = "dsub-selection"
#: Version 2 adds the waves of an active draw, and `assist`; version 3 a wave's `leverage`. A
#: selection is saved as the first version that can hold it.
VERSION = 3

_HELPER = OrNull(
    {
        "features": [
            {
                "name": text,
                "knots": [number],
                "levels": [level],
                "median": OrNull(number),
                "has_gaps": flag,
            }
        ],
        "proxies": [{"name": text, "low": number, "high": number, "middle": number, "scale": text}],
    }
)
# Vectors and matrices are checked as they are made into arrays.
_SHAPE = {
    **dict.fromkeys(["formula", "family", "method", "table", "labels", "backdrop"], text),
    **dict.fromkeys(["response", "criterion", "id", "index"], OrNull(text)),
    "seed": seed,
    "rows": {"*": count},
    "missing_in": {"*": count},
    "fingerprint": {"*": text},
    "certificate": {"efficiency_bound?": number, "optimum_bound?": number, "points?": count},
    "warnings": [text],
    "model": MODEL,
    "assist?": lambda given: flag(given) or (isinstance(given, list) and all(map(text, given))),
    "waves?": [{"names": [text], "floor": size, "limit": size, "mean": _HELPER, "spread": _HELPER}],
    "pilots?": [{"size": count}],
    "steering?": [{"place": count, "terms": [text]}],
}


def report(record: SelectionRecord) -> dict[str, Any]:
    """What `--json` prints. A saved selection holds these fields too."""
    tally, ids = record.tally, [spelling(value) for value in record.names.to_pylist()]
    arrays = record.places, record.probabilities, record.weights, record.repeats
    lists = [None if array is None else array.tolist() for array in arrays]
    return {
        "formula": record.specification.formula,
        "response": record.response,
        "family": record.family.name,
        "method": record.method,
        "criterion": record.criterion,
        "seed": record.seed,
        "id": record.id,
        "rows": {
            **row_counts(tally),
            "pilot": record.pilot_size,
            "chosen": len(ids) - record.pilot_size,
        },
        "certificate": dict(record.certificate),
        "warnings": list(record.warnings),
        "ids": ids,
        **dict(zip(("places", "probabilities", "weights", "repeats"), lists, strict=True)),
    }


def encode(record: SelectionRecord) -> bytes:
    specification = record.specification
    has_leverage = any(wave.leverage is not None for wave in record.waves)
    document = {
        "format": FORMAT,
        "version": VERSION if has_leverage else 2 if record.waves or record.assist else 1,
        "dsub": __version__,
        **report(record),
        "model": {
            "roles": dict(specification.roles),
            "max_terms": specification.max_terms,
            "exact": specification.exact,
            "levels": dict(record.levels),
            "states": dict(record.states),
        },
        "assist": record.assist,
        "waves": [_described(wave) for wave in record.waves],
        "pilots": [{"size": n, "probabilities": chances.tolist()} for n, chances in record.pilots],
        "steering": [{"place": k, "terms": list(terms)} for k, terms in record.steering.items()],
        **tally_fields(record.tally, "missing_in"),
        "fingerprint": {
            name: f"{total:016x}" for name, total in record.fingerprint.columns.items()
        },
        "table": _packed(record.table),
        "labels": _packed(pa.table(dict(record.labels))),
        "index": None if record.index is None else _packed(pa.table({"index": record.index})),
        "backdrop": _packed(record.backdrop),
    }
    return to_json(document).encode()


def _described(wave: Wave) -> dict[str, Any]:
    def plain(fields: list[tuple[str, Any]]) -> dict[str, Any]:
        return {name: x.tolist() if isinstance(x, np.ndarray) else x for name, x in fields}

    return asdict(wave, dict_factory=plain) | {"limit": min(wave.limit, 1e300)}


def _wave(stored: dict[str, Any]) -> Wave:
    centre, matrix = (np.array(stored[name], float) for name in ("centre", "matrix"))
    guess, leverage = (
        None if given is None else np.array(given, float)
        for given in (stored["coefficients"], stored.get("leverage"))
    )
    mean, spread = (stored[name] and _helper(stored[name]) for name in ("mean", "spread"))
    floor, limit = float(stored["floor"]), float(stored["limit"])
    return Wave(stored["names"], centre, matrix, guess, mean, spread, floor, limit, leverage)


def _helper(stored: dict[str, Any]) -> Helper:
    arrays = (np.array(stored[name], float) for name in ("ridge", "ends", "coefficients"))
    features = [Feature(**fields) for fields in stored["features"]]
    return Helper(features, [Proxy(**fields) for fields in stored["proxies"]], *arrays)


def _packed(table: pa.Table) -> str:
    """An Arrow stream in Base64, since JSON would lose the types of dates, decimals and factors."""
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return base64.b64encode(sink.getvalue()).decode()


def _unpacked(text: str) -> pa.Table:
    table = pa.ipc.open_stream(base64.b64decode(text, validate=True)).read_all()
    table.validate(full=True)
    return table


def restore(
    document: Any, path: Place, functions: Functions, family: Family | None
) -> SelectionRecord:
    """The record in the `document` that was read from `path`."""
    with reading(
        document, path, FORMAT, VERSION, "Restore it, or select again with the same seed."
    ):
        check(document, _SHAPE)
        record = _record(document, functions, family)
        _check(record)
        return record


def _check(record: SelectionRecord) -> None:
    """What no field shows by itself."""
    if record.tally.used < 1 or any(pilot.size > len(record.table) for pilot in record.pilots):
        raise ValueError("its counts of rows disagree")
    if "optimum_bound" in record.certificate and {"whole_grid", "points"} - {*record.certificate}:
        raise ValueError("it lacks some of its certificate")
    if {*record.backdrop.column_names} - {*record.table.column_names}:
        raise ValueError("its table lacks a column of its model")
    if not all(record.levels.values()):
        raise ValueError("a factor has no levels")
    if record.index is not None and len(record.index) != len(record.table):
        raise ValueError("its index is not that of its rows")
    specification = record.specification
    expressions = expressions_in(specification.formula, specification.functions)
    check_states(expressions.values(), record.states)
    if not all(map(_is_whole, record.waves)):
        raise ValueError("a wave's numbers do not fit its terms")


def _is_whole(wave: Wave) -> bool:
    terms, helpers = len(wave.names), wave.helpers
    if not wave.is_scored:
        return not helpers
    shapes = [(wave.centre, (terms,)), (wave.matrix, (terms, *wave.matrix.shape[-1:]))]
    shapes += [] if wave.coefficients is None else [(wave.coefficients, (terms,))]
    shapes += [] if wave.leverage is None else [(wave.leverage, (terms, terms))]
    for helper in helpers:
        features = sum(feature.width for feature in helper.features)
        shapes += [
            (helper.ridge, (terms + features, FOLDS)),
            (helper.ends, (2,)),
            (helper.coefficients, (terms + len(helper.proxies) + 1,)),
        ]
    return all(array.shape == shape and not np.isnan(array).any() for array, shape in shapes)


def _record(
    document: dict[str, Any], functions: Functions, family: Family | None
) -> SelectionRecord:
    model, rows = document["model"], document["rows"]
    table, labels = _unpacked(document["table"]), _unpacked(document["labels"])

    def array(name: str, dtype: type, least: float) -> Any:
        if document[name] is None and name != "places":
            return None
        values: Any = np.array(document[name], dtype).reshape(len(table))
        if not ((values >= least) & np.isfinite(values)).all():
            raise ValueError(f"its {name} are out of range")
        return values

    if rows["pilot"] + rows["chosen"] != len(table) or len(labels) not in (0, len(table)):
        raise ValueError("its counts of rows disagree")
    if (document["weights"] is None) != (document["probabilities"] is None):
        raise ValueError("it has only one of weights and probabilities")
    if document["id"] not in (None, *table.column_names):
        raise ValueError("its id is none of its columns")
    specification = Specification(
        document["formula"],
        model["roles"],
        functions,
        model["max_terms"],
        exact=model.get("exact", False),
    )
    specification.surveys()
    hashes = {name: int(text, 16) for name, text in document["fingerprint"].items()}
    assist = document.get("assist", False)
    return SelectionRecord(
        specification=specification,
        response=document["response"],
        family=family_named(document["family"] if family is None else family),
        method=str(document["method"]),
        criterion=document["criterion"],
        seed=int(document["seed"]),
        id=document["id"],
        levels={text: Levels(listed) for text, listed in model["levels"].items()},
        states=dict(model["states"]),
        tally=restored_tally(document),
        fingerprint=Fingerprint(int(rows["read"]), hashes),
        table=table,
        pilot_size=int(rows["pilot"]),
        places=array("places", np.int64, 0),
        index=document["index"] and _unpacked(document["index"])["index"].combine_chunks(),
        probabilities=array("probabilities", float, 1e-300),
        weights=array("weights", float, 1e-300),
        repeats=array("repeats", np.int64, 1),
        backdrop=_unpacked(document["backdrop"]),
        certificate=dict(document["certificate"]),
        warnings=tuple(map(str, document["warnings"])),
        labels={name: labels[name].combine_chunks() for name in labels.column_names},
        assist=assist if isinstance(assist, bool) else tuple(map(str, assist)),
        pilots=tuple(
            PilotChances(
                int(each["size"]), np.array(each["probabilities"], float).reshape(len(table))
            )
            for each in document.get("pilots", ())
        ),
        waves=tuple(map(_wave, document.get("waves", ()))),
        steering={row["place"]: row["terms"] for row in document.get("steering", ())},
    )
