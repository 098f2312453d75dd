"""Several models from the same reads."""

import numpy as np
import pandas as pd
import pytest

import dsub
from dsub.data import holding, table
from dsub.data.files import manifest
from dsub.many import shared_sums
from tests.support import FORMULA, assert_close, exact, simulate, write_parts

NESTED = ["y ~ a", "y ~ a + b", FORMULA]


@pytest.fixture
def short_glimpses(monkeypatch):
    monkeypatch.setattr(holding, "HELD_BYTES", 0)
    monkeypatch.setattr(table, "GLIMPSE_ROWS", 1_000)


@pytest.fixture
def scanned(monkeypatch):
    """A list that gets the bytes of every batch that a scan or a survey decodes."""
    sizes, read = [], manifest.FilePart.read

    def counted(part, request):
        for batch in read(part, request):
            sizes.append(sum(column.nbytes for column in batch.columns.values()))
            yield batch

    monkeypatch.setattr(manifest.FilePart, "read", counted)
    return sizes


def test_families_responses_and_filters_share_one_read(tmp_path, scanned):
    frame = simulate(rows=60_000).assign(count=simulate("poisson", 60_000).y)
    folder = write_parts(frame, tmp_path, 4)
    models = {
        "all": FORMULA,
        "young": {"formula": "y ~ a + log(c)", "where": "b < 5"},
        "count": {"formula": "count ~ a + log(c)", "family": "poisson", "cov": "robust"},
    }
    fits = dsub.fit_many(models, folder, family="binomial").compute()
    assert_close(fits["all"], exact(FORMULA, frame))
    assert_close(fits["young"], exact("y ~ a + log(c)", frame[frame.b < 5]))
    assert_close(fits["count"], exact("count ~ a + log(c)", frame, "poisson", "HC0"))
    together = sum(scanned)
    scanned.clear()
    dsub.fit(FORMULA + " + count", folder, family="binomial").compute()
    assert together == pytest.approx(sum(scanned), rel=0.01)


def test_a_model_that_has_met_its_checks_drops_out(tmp_path, scanned, monkeypatch):
    monkeypatch.setattr(holding, "HELD_BYTES", 0)
    folder = write_parts(simulate(rows=40_000), tmp_path, 2)
    models = {"easy": "y ~ b + c + w", "strict": {"formula": "y ~ a", "tolerance": 1e-5}}
    fits = dsub.fit_many(models, folder, family="binomial").compute()
    later = fits["strict"].passes - 1
    assert (fits["easy"].passes, later > 0) == (1, True)
    assert sum(scanned) == pytest.approx(40_000 * 8 * (5 + 2 * later), rel=0.03)


def test_a_term_that_models_share_is_computed_once():
    frame, rows = simulate(rows=40_000), []
    functions = {"f": lambda x: rows.append(len(x)) or np.log(x)}

    def computed(*models):
        rows.clear()
        dsub.fit_many(list(models), frame, family="binomial", functions=functions).compute()
        return sum(count for count in rows if count == len(frame))

    assert computed("y ~ I(f(c))", "y ~ I(f(c)) + a", "y ~ I(f(c)) + b") == computed("y ~ I(f(c))")


@pytest.mark.parametrize("weights", [None, "w"])
def test_least_squares_from_shared_sums_is_exact(short_glimpses, tmp_path, weights, monkeypatch):
    frame = simulate("gaussian", 48_000)
    frame.loc[2_950:2_999, "g"] = "a"  # no glimpse sees this level
    frame["c"] += 1e6 * (weights is None)
    formulas = [*NESTED, "a ~ 0 + C(g) + b", "y ~ C(g) * a", "log(w) ~ y + C(g, Sum)"]
    served = []
    fit = shared_sums._SharedSums.fit
    monkeypatch.setattr(
        shared_sums._SharedSums, "fit", lambda *a: served.append(fit(*a)) or served[-1]
    )
    fits = dsub.fit_many(formulas, write_parts(frame, tmp_path, 16), weights=weights).compute()
    assert [type(each) for each in served] == [dsub.Fit] * len(formulas)
    for formula in formulas:
        reference = exact(formula, frame, "gaussian", var_weights=weights and frame.w)
        assert_close(fits[formula], reference, within=1e-3, errors=1e-3)
        assert fits[formula].deviance == pytest.approx(reference.deviance, rel=1e-7)
        assert fits[formula].llf == pytest.approx(reference.llf, rel=1e-7)


@pytest.mark.parametrize("gaps", [slice(2_950, 2_999), slice(0, None, 7)], ids=["late", "early"])
def test_least_squares_models_keep_their_own_rows(short_glimpses, tmp_path, gaps):
    frame = simulate("gaussian", 48_000)
    frame.loc[gaps, "c"] = np.nan
    fits = dsub.fit_many(NESTED, write_parts(frame, tmp_path, 16)).compute()
    assert [fit.nobs for fit in fits.values()] == [48_000, 48_000, frame.c.count()]
    for formula in NESTED:
        assert_close(fits[formula], exact(formula, frame, "gaussian"), within=1e-6)


def test_shared_sums_do_not_serve_what_they_do_not_span(short_glimpses, tmp_path):
    frame = simulate("gaussian", 48_000)
    fits = dsub.fit_many(["y ~ a", "b ~ a"], write_parts(frame, tmp_path, 16), offset="c").compute()
    for formula, fit in fits.items():
        assert_close(fit, exact(formula, frame, "gaussian", offset=frame.c), within=1e-6)


def test_a_text_column_can_be_a_number_in_one_model_and_a_label_in_another(tmp_path):
    frame = simulate("gaussian", 2_000)
    frame.to_csv(tmp_path / "table.csv", index=False)
    models = {
        "number": "y ~ b",
        "label": "y ~ C(b)",
        "other": {"formula": "y ~ a", "cov": "robust"},
    }
    fits = dsub.fit_many(models, tmp_path / "table.csv").compute()
    assert_close(fits["number"], exact("y ~ b", frame, "gaussian"), within=1e-6)
    assert_close(fits["label"], exact("y ~ C(b)", frame, "gaussian"), within=1e-6)


def test_a_bad_value_fails_its_own_model_alone():
    frame = simulate("gaussian", 3_000)
    fits = dsub.fit_many(["y ~ a", "y ~ log(a)", "y ~ b"], frame).compute()
    assert list(fits) == ["y ~ a", "y ~ b"]
    assert "finite numbers" in fits.failed["y ~ log(a)"]
    with pytest.raises(KeyError, match="could not be fitted"):
        fits["y ~ log(a)"]
    with pytest.raises(dsub.DsubError, match="nothing could be fitted"):
        dsub.fit_many(["y ~ log(a)"], frame).compute()


def test_a_fit_that_fails_its_checks_is_no_member():
    strict = {"formula": "y ~ a", "tolerance": 1e-9, "max_passes": 1}
    fits = dsub.fit_many({"a": strict, "b": "y ~ b"}, simulate(), family="binomial").compute()
    assert "did not reach the tolerance" in fits.failed["a"]


def test_other_methods_clusters_and_transforms_stand_side_by_side():
    frame = simulate()
    models = {
        "sampled": {"formula": FORMULA, "method": "mvrs-o", "n": 2_000},
        "clustered": {"formula": "y ~ a", "cluster": "b"},
        "spline": "y ~ poly(scale(a), 2) + C(g)",
    }
    fits = dsub.fit_many(models, frame, family="binomial").compute()
    for name, own in models.items():
        own = dict(own) if isinstance(own, dict) else {"formula": own}
        alone = dsub.fit(data=frame, family="binomial", **own).compute()
        pd.testing.assert_frame_equal(fits[name].tidy(), alone.tidy())


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        ([], {}, "models must be"),
        ([{"formula": "y ~ a"}], {}, "models must be"),
        ({"m": {"family": "poisson"}}, {}, "has no formula"),
        ({1: "y ~ a"}, {}, "must be text"),
        ({"m": "y ~ z"}, {}, 'model "m": the table has no column "z"'),
        ("y ~ a", {"famly": "poisson"}, 'no option "famly"'),
        ({"m": {"formula": "y ~ a", "state": "a.state"}}, {}, "one state serves all the models"),
        ("y ~ a", {"by": "g", "method": "osumc"}, "within groups"),
        ("y ~ a", {"by": "z"}, 'no column "z"'),
    ],
)
def test_a_wrong_call_is_refused_at_once(models, options, message):
    with pytest.raises(dsub.DsubError, match=message):
        dsub.fit_many(models, simulate(rows=10), **options)
