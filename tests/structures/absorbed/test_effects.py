"""The effects of absorbed factors: by level, in predictions, in files, and from every source."""

import json
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import dsub
from dsub.cli import main
from dsub.errors import DsubWarning
from dsub.formula.factors.numbering import Numbering, keys_of
from tests.structures.absorbed.panels import assert_agrees, explicit, panel
from tests.structures.absorbed.test_fits import FORMULA, TWO, fitted
from tests.support import write_parts

STORED = Path(__file__).parents[2] / "stored" / "fit-v2.json"
NAMES = st.text(max_size=20) | st.integers(-(2**65), 2**65).map(str) | st.text("-0.19", max_size=3)


@given(st.lists(st.tuples(NAMES, st.floats(allow_nan=False) | st.integers(0, 2)), min_size=1))
def test_rows_share_a_code_only_if_they_share_their_labels(rows):
    rows = rows + rows[::2]
    texts, numbers = zip(*rows, strict=True)
    keys = keys_of([pa.array(["x", *texts])[1:], pa.array(numbers, pa.float64())])
    places = {}
    assert list(Numbering().add(keys)) == [places.setdefault(row, len(places)) for row in rows]


@given(st.integers(-(2**63) + 1, 2**63 - 1))
def test_a_whole_number_has_one_key_in_every_type(number):
    spellings = [number, str(number), *[float(number)] * (float(number) == number)]
    numbering = Numbering(keys_of([pa.array([number])]))
    assert all(numbering.find(keys_of([pa.array([x])]))[0] == 0 for x in spellings)
    assert numbering.find(keys_of([pa.array([f"0{number}"])]))[0] == -1


def test_the_effects_are_those_of_dummies_with_a_reference_level():
    frame = panel(workers=40)
    effects = fitted(frame, ["worker", "shift^year"]).fixed_effects()
    frame["cell"] = frame["shift"] + frame.year.astype(str)
    plain = dsub.fit("y ~ 0 + C(worker) + x + z + cell", frame).compute()
    np.testing.assert_allclose(effects["worker"], plain.params.filter(like="worker"), atol=1e-6)
    np.testing.assert_allclose(
        effects["shift^year"], [0, *plain.params.filter(like="cell")], atol=1e-6
    )
    assert list(effects["worker"].index) == list(range(40))
    assert effects["shift^year"].index[1] == ("a", 2002)
    assert plain.fixed_effects() == {}


KINDS = {
    "text": lambda ids: "é" + ids.astype(str),
    "category": lambda ids: ids.astype(str).astype("category"),
    "fraction": lambda ids: ids / 4,
    "long": lambda ids: ids + 2**60,
    "unsigned": lambda ids: ids.astype("uint64") + np.uint64(2**63 - 20),
    "padded": lambda ids: ids.map(lambda k: "0" * (k % 2) + str(k // 2)),
    "time": lambda ids: pd.to_datetime(ids, unit="h"),
    "date": lambda ids: pd.to_datetime(ids, unit="D").dt.date,
    "duration": lambda ids: pd.to_timedelta(ids, unit="h"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_factor_of_any_type_fits_and_predicts_from_any_source(kind, tmp_path):
    frame = panel(workers=40).sort_values("worker", ignore_index=True)
    reference = explicit(frame, TWO)
    frame["worker"] = KINDS[kind](frame.worker)
    sources = [frame, write_parts(frame, tmp_path / "parts", 3)]
    if kind != "duration":
        frame.to_csv(tmp_path / "all.csv", index=False)
        sources.append(tmp_path / "all.csv")
    for source, other in zip(sources, [*sources[1:], frame], strict=True):
        fit = dsub.fit(FORMULA, source).compute()
        assert_agrees(fit, reference)
        assert len(fit.fixed_effects()["worker"]) == 40
        fit.save(tmp_path / "fit.json")
        (predicted,) = dask.compute(dsub.load(tmp_path / "fit.json").predict(other))
        np.testing.assert_allclose(predicted, reference.result.fittedvalues, atol=1e-6)


def test_parts_may_differ_in_a_factors_type_or_be_empty(tmp_path):
    frame = panel()
    frame[:700].to_parquet(tmp_path / "a.parquet")
    frame[:0].to_parquet(tmp_path / "b.parquet")
    frame[700:].astype({"worker": float}).to_parquet(tmp_path / "c.parquet")
    frame.assign(y=np.nan).to_parquet(tmp_path / "d.parquet")
    fit = dsub.fit(FORMULA, tmp_path, cluster="worker").compute()
    assert_agrees(fit, explicit(frame, TWO), cluster=["worker"])


def test_an_unseen_or_dropped_level_follows_unseen():
    frame = panel("poisson", workers=400)
    fit = fitted(frame, family="poisson", offset="w")
    reference = explicit(frame, TWO, "poisson", offset="w")
    with pytest.raises(dsub.DsubError, match=r'"worker" has the level.*dropped it.\n.*unseen='):
        fit.predict(frame)
    predicted = fit.predict(frame.drop(columns="y"), unseen="missing").dropna()
    assert predicted.index.equals(reference.frame.index)
    np.testing.assert_allclose(predicted, reference.result.fittedvalues, rtol=1e-3)
    assert fit.predict(frame.assign(firm=-1), unseen="missing").isna().all()
    with pytest.raises(dsub.DsubError, match="no intervals"):
        fit.predict(frame, interval="confidence")


@pytest.mark.parametrize("change", ["firm = firm + 500", "born = born + 1"])
def test_what_the_fit_does_not_determine_has_no_prediction(change, tmp_path):
    other = panel(seed=1, workers=40).eval("worker = worker + 500\nfirm = firm + 500")
    frame = pd.concat([panel(workers=40), other]).eval("born = worker / 7")
    fitted(frame, terms="x + z + born").save(tmp_path / "fit.json")
    fit = dsub.load(tmp_path / "fit.json")
    expected = explicit(frame, TWO).result.fittedvalues
    np.testing.assert_allclose(fit.predict(frame), expected, atol=1e-6)
    assert fit.fixed_effects()["firm"][[0, 500]].tolist() == [0, 0]
    with pytest.warns(DsubWarning, match="no prediction"):
        assert fit.predict(frame[:10].eval(change)).isna().all()


def test_a_saved_fit_is_the_same_fit_and_is_small(tmp_path):
    fit = fitted(panel("poisson", 200_000, 50_000), family="poisson", cluster="worker")
    fit.save(path := tmp_path / "fit.json")
    loaded = dsub.load(path)
    assert (str(loaded), loaded.rows) == (str(fit), fit.rows)
    pd.testing.assert_series_equal(loaded.fixed_effects()["worker"], fit.fixed_effects()["worker"])
    assert path.stat().st_size < 12 * 50_000
    assert json.loads(path.read_text())["version"] == 2


def test_the_stored_file_of_version_2_opens_and_damage_is_noticed(tmp_path):
    frame, factors = panel(rows=120, workers=20, firms=3), ["worker", "shift^firm"]
    fit, reference = dsub.load(STORED), explicit(frame, factors)
    assert_agrees(fit, reference, cluster=["worker"])
    np.testing.assert_allclose(
        fit.predict(reference.frame), reference.result.fittedvalues, atol=1e-6
    )
    document = json.loads(STORED.read_text())
    text = document["effects"][0]
    document["effects"][0] = text[:250] + text[250:270].swapcase() + text[270:]
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(dsub.DsubError, match="damaged"):
        dsub.load(tmp_path / "fit.json")


def test_the_command_and_a_job_file_absorb_factors(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (frame := panel(workers=40)).to_parquet("panel.parquet")
    Path("job.toml").write_text(
        f'[fit]\nformula = "{FORMULA}"\ndata = "panel.parquet"\ncluster = "worker"\n'
        'out = "job.json"\n'
    )
    commands = [
        [
            "fit",
            "panel.parquet",
            "--formula",
            FORMULA,
            "--cluster=worker",
            "--out=fit.json",
            "--json",
        ],
        ["run", "job.toml"],
        ["predict", "job.json", "panel.parquet", "--out", "predicted.parquet"],
    ]
    results = [CliRunner().invoke(main, command) for command in commands]
    assert [result.exit_code for result in results] == [0, 0, 0], [r.output for r in results]
    assert json.loads(results[0].stdout)["absorbed"]["levels"] == {"worker": 40, "firm": 12}
    reference = explicit(frame, TWO)
    for name in ("fit.json", "job.json"):
        assert_agrees(dsub.load(name), reference, cluster=["worker"])
    predicted = pd.read_parquet("predicted.parquet").prediction
    np.testing.assert_allclose(predicted, reference.result.fittedvalues, atol=1e-6)


def test_worker_processes_give_the_fit_of_threads(tmp_path, client):
    folder = write_parts(panel("poisson"), tmp_path / "parts", 10)
    lazy = dsub.fit(FORMULA, folder, family="poisson", cluster="worker + firm")
    here = lazy.compute(scheduler="threads")
    there = lazy.compute(scheduler=client)
    predicted = there.predict(folder, unseen="missing").compute(scheduler=client)
    pd.testing.assert_frame_equal(there.tidy(), here.tidy())
    assert predicted.count() == here.nobs


def test_a_table_that_changes_between_passes_is_refused():
    calls = iter(range(100))
    functions = {"drift": lambda ids: ids + 1_000 * next(calls)}
    with pytest.raises(dsub.DsubError, match="changed while it was read"):
        fitted(panel(), ["drift(worker)"], cov="robust", functions=functions)


def test_a_plain_fit_loads_none_of_this_and_stays_version_1(tmp_path):
    program = (
        "import sys, dsub, pandas as pd\n"
        "frame = pd.DataFrame({'y': [1, 2, 4.0], 'x': [0, 1, 2]})\n"
        "fit = dsub.fit('y ~ x', frame).compute(); fit.predict(frame); fit.save(sys.argv[1])\n"
        "print([m for m in sys.modules if 'absorbed' in m or 'numbering' in m or 'x_chol' in m])"
    )
    path = tmp_path / "fit.json"
    assert subprocess.check_output([sys.executable, "-c", program, path], text=True) == "[]\n"
    assert json.loads(path.read_text())["version"] == 1


def test_a_subsample_is_refused_before_anything_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    panel().to_parquet("panel.parquet")
    flags = ["--formula", FORMULA, "--out=fit.json", "--subsample=kept.parquet"]
    result = CliRunner().invoke(main, ["fit", "panel.parquet", *flags])
    assert (result.exit_code, Path("fit.json").exists()) == (2, False)
    with pytest.raises(dsub.DsubError, match="has no subsample"):
        fitted(panel()).plot("weights")


def test_a_fit_of_effects_alone_is_saved_and_predicts_their_means(tmp_path):
    frame = panel()
    fitted(frame, ["firm"], "1").save(tmp_path / "fit.json")
    fit = dsub.load(tmp_path / "fit.json")
    np.testing.assert_allclose(fit.predict(frame), frame.groupby("firm").y.transform("mean"))
    assert fit.wald_test_terms().empty


def test_many_models_may_each_absorb_factors(tmp_path):
    frame = panel("poisson")
    models = {"poisson": {"cluster": ["worker"]}, "gaussian": {"cov": "robust"}}
    asked = {name: {"formula": FORMULA, "family": name, **own} for name, own in models.items()}
    fits = dsub.fit_many(asked, write_parts(frame, tmp_path / "parts", 3)).compute()
    for family, errors in models.items():
        assert_agrees(fits[family], explicit(frame, TWO, family), **errors)
