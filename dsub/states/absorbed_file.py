"""The state of absorbed least squares, as the fields and members of a state's file."""

from __future__ import annotations

from typing import Any

import numpy as np

from dsub.formula.factors.keyed import Keyed
from dsub.formula.factors.numbering import Keys, Numbering
from dsub.results.store.tally import restored_tally, tally_fields
from dsub.states.absorbed import AbsorbedState
from dsub.states.files import Stamp
from dsub.structures.absorbed.level_table import LevelSums
from dsub.structures.absorbed.pairs import Pairs, summed

_OF_PAIRS = "starts", "columns", "values"


def absorbed_members(state: AbsorbedState) -> tuple[dict[str, Any], dict[str, Any]]:
    bundles, members = [], dict[str, Any]()
    for number, (files, sums) in enumerate(state.bundles):
        arrays: dict[str, Any] = {"centre": sums.centre, "gram": sums.gram}
        for k, keyed in enumerate(sums.levels):
            words, checks = keyed.numbering.keys()
            arrays |= {f"{k}/sums": keyed.values, f"{k}/words": words, f"{k}/checks": checks}
            arrays |= {f"{k}/labels": keyed.labels()} if len(keyed) else {}
        for (kind, a, b), pieces in (sums.pairs or {}).items() if sums.tally.used else ():
            pairs = summed(pieces, (len(sums.levels[a]), len(sums.levels[b])))
            arrays |= {f"{kind}/{a}/{b}/{name}": getattr(pairs, name) for name in _OF_PAIRS}
        members |= {f"{number}/{name}": array for name, array in arrays.items()}
        fields = {"files": list(files.items()), "factors": len(sums.levels)}
        others = {
            "pairs": list(sums.pairs or ()),
            "scalars": sums.scalars,
            "warnings": sums.warnings,
        }
        bundles.append(fields | others | tally_fields(sums.tally))
    return {"bundles": bundles}, members


def absorbed_state(fields: dict[str, Any], members: dict[str, Any]) -> AbsorbedState:
    bundles = []
    for number, bundle in enumerate(fields["bundles"]):
        prefix, tally = f"{number}/", restored_tally(bundle)
        arrays = {n.removeprefix(prefix): x for n, x in members.items() if n.startswith(prefix)}
        levels = [
            Keyed(
                arrays[f"{k}/sums"],
                Numbering(Keys(arrays[f"{k}/words"], arrays[f"{k}/checks"])),
                [arrays[f"{k}/labels"]] if tally.used else [],
            )
            for k in range(bundle["factors"])
        ]
        pairs: dict[tuple[str, int, int], list[Pairs]] = {}
        for kind, a, b in bundle["pairs"]:
            pairs[kind, a, b], sizes = [], (len(levels[a]), len(levels[b]))
            if tally.used:  # the larger factor's levels are the table's rows, as `summed` has them
                starts, columns, values = (arrays[f"{kind}/{a}/{b}/{name}"] for name in _OF_PAIRS)
                codes = np.arange(max(sizes), dtype=np.int32)
                flipped = sizes[1] > sizes[0]
                pairs[kind, a, b] = [
                    Pairs(starts, columns, values, codes, codes[: min(sizes)], flipped)
                ]
        sums = LevelSums(levels, pairs, arrays["centre"], arrays["gram"], tally, bundle["scalars"])
        sums.warnings = tuple(bundle["warnings"])
        bundles.append(({Stamp(*stamp): rows for stamp, rows in bundle["files"]}, sums))
    return AbsorbedState(bundles)
