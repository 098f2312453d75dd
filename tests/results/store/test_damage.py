"""A stored file with any field deleted or changed is refused as it is loaded, or else works."""

import copy
import json

import numpy as np
import pandas as pd
import pytest

import dsub
import dsub.results.store.fits
from dsub.results import store
from dsub.selection import storage

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({"id": range(90), "x": RANDOM.normal(size=90), "g": list("abc") * 30})
TABLE["y"] = TABLE.x + RANDOM.normal(size=90)
ABSENT = object()


def edits(value):
    """Copies with one field, or a list's first item, deleted or replaced."""
    keys = (
        list(value) if isinstance(value, dict) else [0] * (isinstance(value, list) and bool(value))
    )
    for key in keys:
        for new in (ABSENT, None, "a", -1, float("inf"), [[1]], {}, *edits(value[key])):
            edited = copy.copy(value)
            if new is ABSENT:
                del edited[key]
            else:
                edited[key] = new
            yield edited


def fit():
    made = dsub.fit("y ~ scale(x) + bs(id, df=3) | g", TABLE).compute()
    return (
        made,
        store.fit,
        lambda record: (use := dsub.Fit(record)).summary() and use.predict(TABLE),
    )


def mixed():
    table = TABLE.assign(shop=TABLE.id % 7)

    def use(record):
        fit = dsub.Fit(record)
        return fit.summary(), fit.random_effects(errors=True), fit.predict(table)

    return dsub.fit("y ~ x + (x | shop)", table).compute(), store.fit, use


def cox():
    table = TABLE.assign(t=np.exp(TABLE.y), e=TABLE.id % 4 > 0)
    made = dsub.fit("Surv(t, e) ~ x + strata(g)", table, family="cox").compute()

    def use(record):
        fit = dsub.Fit(record)
        return fit.summary(), fit.baseline(), fit.predict(table, times=[0.01])

    return made, store.fit, use


def fits():
    table = TABLE.assign(g=np.where(TABLE.id, "a", "b"))
    made = dsub.fit_many("y ~ x", table, by="g").compute()
    return made, store.fits, lambda members: (use := dsub.Fits(members)).summary() and dict(use)


def selection():
    options = {"id": "id", "method": "active", "assist": ["g"]}
    pilot = dsub.select("y ~ x", TABLE.drop(columns="y"), n=45, **options).compute()
    pilot = pilot.label(TABLE[TABLE.id.isin(pilot.rows.id)])
    made = dsub.select("y ~ x", TABLE.drop(columns="y"), n=9, pilot=pilot, **options).compute()
    return made, storage, lambda record: dsub.Selection(record).summary()


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
@pytest.mark.parametrize("case", [fit, mixed, cox, fits, selection])
def test_no_edit_gives_another_error_than_a_refusal_at_loading(tmp_path, case):
    made, form, use = case()
    made.save(path := tmp_path / "saved.json")
    document, refused = json.loads(path.read_text()), 0
    use(form.restore(document, path, {}, None))
    for edited in edits(document):
        try:
            record = form.restore(edited, path, {}, None)
        except dsub.DsubError:
            refused += 1
            continue
        use(record)
    assert refused > 200


@pytest.mark.parametrize(
    ("place", "new", "cause"),
    [
        (["model", "states", "scale(`x`)"], {"spread": 1.0}, r"what scale\(x\) has learnt"),
        (["model", "states", "bs(`id`, df=3)", "knots"], [5.0], r"what bs\(id, df=3\) has learnt"),
        (["model", "columns", "x"], [], r"model.columns.x cannot be \[\]"),
        (["error_bound"], None, "lacks its error_bound"),
        (["rows", "read"], 0, "counts of rows disagree"),
    ],
)
def test_the_damaged_part_of_a_fit_is_named(tmp_path, place, new, cause):
    fit()[0].save(path := tmp_path / "fit.json")
    inside = document = json.loads(path.read_text())
    for key in place[:-1]:
        inside = inside[key]
    inside[place[-1]] = new
    path.write_text(json.dumps(document))
    with pytest.raises(dsub.DsubError, match=cause):
        dsub.load(path)


@pytest.mark.parametrize("field", ["centre", "matrix", "spread"])
def test_a_wave_of_another_shape_is_refused(tmp_path, field):
    selection()[0].save(path := tmp_path / "chosen.json")
    wave = (document := json.loads(path.read_text()))["waves"][-1]
    (wave[field]["ridge"] if field == "spread" else wave[field]).pop()
    path.write_text(json.dumps(document))
    with pytest.raises(dsub.DsubError, match="do not fit its terms"):
        dsub.load(path)
