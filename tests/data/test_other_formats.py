"""Feather, JSON Lines, Stata, SAS and SPSS files."""

import gzip
import subprocess
import sys
from datetime import UTC, date, datetime, timedelta

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from click.testing import CliRunner

import dsub
from dsub.cli import main
from tests.data import forms
from tests.data.support import cut_small, read, write

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame({"id": range(600), "x": RANDOM.normal(size=600).round(6)})
FRAME["g"] = FRAME.id % 3 + 1
FRAME["y"] = (FRAME.x + (FRAME.g == 2) + RANDOM.normal(size=600)).round(6)
LABELS = {1: "low", 2: "mid", 3: "high"}


def ipc_stream(frame, path):
    with pa.ipc.new_stream(str(path), pa.table(frame).schema) as writer:
        writer.write_table(pa.table(frame), 50)


def stata(frame, path, **options):
    frame.to_stata(path, write_index=False, **options)


# Each writer, and whether its file can be entered midway.
WRITERS = {
    "t.feather": (forms.feather, True),
    "stream.arrow": (ipc_stream, False),
    "t.ndjson": (forms.json_lines, True),
    "t.jsonl.gz": (forms.json_lines, False),
    "117.dta": (lambda f, p: stata(f, p, version=117, byteorder="big"), True),
    "119.DTA": (lambda f, p: stata(f, p, version=119), True),
    "114.dta": (stata, False),
    "long.dta": (lambda f, p: stata(f.assign(s="a"), p, version=118, convert_strl=["s"]), False),
    "t.sav": (lambda f, p: pyreadstat.write_sav(f, p, row_compress=True), False),
    "t.xpt": (pyreadstat.write_xport, False),
    "t.xlsx": (lambda f, p: f.to_excel(p, index=False), False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_row_comes_once_however_the_file_is_cut_and_wherever_it_is(
    tmp_path, monkeypatch, name
):
    writer, is_cut = WRITERS[name]
    writer(FRAME, path := tmp_path / name)
    fsspec.filesystem("memory").pipe(f"/formats/{name}", path.read_bytes())
    cut_small(monkeypatch, 900, 700)
    monkeypatch.setattr("dsub.data.packages.readstat.RUN_ROWS", 64)
    for found in (read(path), read(f"memory://formats/{name}")):
        assert found["id"] == FRAME.id.tolist()
        np.testing.assert_allclose(found["x"], FRAME.x, 1e-12)
        assert len(set(found.identities)) == len(FRAME)
        busy = [part for part in found.table.parts() if list(part.read(found.request))]
        assert (len(busy) > 2) == is_cut
    assert len(read(path, columns=[]).identities) == len(FRAME)
    place = found.batches[-1].locate(found.batches[-1].size - 1)
    assert place.endswith(("row 600", "line 600", "line 601", "batch 12, row 50"))


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_off_is_an_error(tmp_path, name):
    WRITERS[name][0](FRAME, path := tmp_path / name)
    whole = path.read_bytes()
    for size in (len(whole) * 3 // 4 + 1, 30):
        with pytest.raises(dsub.DsubError, match=name):
            read(write(path, whole[:size]))


@pytest.mark.parametrize("name", ["t.dta", "t.sav"])
def test_value_labels_are_levels_in_the_order_of_their_codes(tmp_path, name):
    labels = {"g": LABELS, "id": {0: "unknown"}}
    if name == "t.dta":
        stata(FRAME, tmp_path / name, version=118, value_labels=labels)
    else:
        pyreadstat.write_sav(FRAME, tmp_path / name, variable_value_labels=labels)
    fit = dsub.fit("y ~ g + id", tmp_path).compute()
    assert list(fit.params.index) == ["Intercept", "g[T.mid]", "g[T.high]", "id"]
    np.testing.assert_allclose(fit.params, smf.ols("y ~ C(g) + id", FRAME).fit().params)
    assert 'Only some values of "id" have labels (0: unknown)' in fit.warnings[0]
    assert dsub.fit("y ~ x", tmp_path, where="g >= 'mid'").compute().nobs == 400


def test_no_two_codes_become_one_level(tmp_path, monkeypatch):
    monkeypatch.setattr("dsub.data.packages.readstat.RUN_ROWS", 3)
    frame = pd.DataFrame({"g": [1, 2, 3, 4, 5], "y": [1.0, 2, 3, 4, 5]})
    stata(frame, tmp_path / "t.dta", version=118, value_labels={"g": {1: "a", 2: "a", 3: "4"}})
    assert read(tmp_path)["g"] == ["a (1)", "a (2)", "4", "(4)", "5"]
    fit = dsub.fit("y ~ 0 + g", tmp_path).compute()
    np.testing.assert_allclose(fit.params, frame.y)


def test_special_missing_values_are_missing(tmp_path):
    frame = pd.DataFrame({"x": [1, "a", "z", np.nan], "s": ["p", "", "q", "r"]})
    pyreadstat.write_dta(frame, tmp_path / "t.dta", missing_user_values={"x": ["a", "z"]})
    assert read(tmp_path / "t.dta").columns == {"x": [1, *[None] * 3], "s": ["p", None, "q", "r"]}
    frame["x"] = [1, 9, 95, np.nan]
    ranges = {"x": [9, {"lo": 90, "hi": 99}], "s": ["q"]}
    pyreadstat.write_sav(frame, tmp_path / "t.sav", missing_ranges=ranges)
    assert read(tmp_path / "t.sav").columns == {"x": [1, *[None] * 3], "s": ["p", None, None, "r"]}
    pyreadstat.write_xport(pd.DataFrame({"x": [1, np.nan, np.nan, 2]}), path := tmp_path / "t.xpt")
    write(path, path.read_bytes().replace(b"." + bytes(7), b"A" + bytes(7), 1))
    assert read(path)["x"] == [1, None, None, 2]


def test_statas_periods_stand_for_their_first_days(tmp_path):
    units = ["td", "tw", "tm", "tq", "th", "ty"]
    days = pd.to_datetime(["2011-08-17", "1955-02-09", None])
    frame = pd.DataFrame(dict.fromkeys(units, days))
    stata(frame, tmp_path / "t.dta", convert_dates=dict(zip(units, units, strict=True)))
    expected, found = pd.read_stata(tmp_path / "t.dta"), read(tmp_path)
    for unit in units:
        assert found[unit] == [*expected[unit].dt.date[:2], None], unit


@pytest.mark.parametrize("version", [114, 117, 118])
def test_statas_texts_are_whole_in_each_encoding(tmp_path, monkeypatch, version):
    monkeypatch.setattr("dsub.data.packages.readstat.RUN_ROWS", 2)
    frame = pd.DataFrame({"s": ["éab", "", "éac", "a", "ü"], "x": 1.5, "t": list("vwxyz")})
    stata(frame, tmp_path / "t.dta", version=version)
    assert read(tmp_path)["s"] == ["éab", None, "éac", "a", "ü"]
    assert read(tmp_path, columns=["t"])["t"] == list("vwxyz")


def test_other_texts_in_a_code_page_are_whole_or_refused(tmp_path):
    frame = pd.DataFrame({"s": ["Qbcdefgh", "Qbc"], "x": 1.5})
    pyreadstat.write_sav(frame, path := tmp_path / "t.sav")
    content = path.read_bytes().replace(b"Qbc", b"\xe9bc")
    content = content.replace(b"\5\0\0\0UTF-8", b"\x0c\0\0\0windows-1252")
    content = content.replace((65001).to_bytes(4, "little"), (1252).to_bytes(4, "little"))
    assert read(write(path, content))["s"] == ["ébcdefgh", "ébc"]
    pyreadstat.write_xport(frame, path := tmp_path / "t.xpt")
    write(path, path.read_bytes().replace(b"Qbc", b"\xe9bc"))
    assert read(path, columns=["x"])["x"] == [1.5, 1.5]
    with pytest.raises(dsub.DsubError, match=r"row 1.*not in the file's encoding"):
        read(path)


def test_a_time_of_day_is_a_duration(tmp_path):
    frame = pd.DataFrame({"wait": [90.0, 7200, 90_000]})
    pyreadstat.write_sav(frame, tmp_path / "t.sav", variable_format={"wait": "TIME8"})
    assert read(tmp_path)["wait"] == [timedelta(seconds=90), timedelta(hours=2), None]
    assert "from 24 hours on is read as missing" in read(tmp_path).notes


def test_json_lines_may_lack_keys_and_show_their_types_late(tmp_path, monkeypatch):
    monkeypatch.setattr("dsub.data.text.json_lines._HEAD_LINES", 2)
    lines = [
        '\ufeff{"x": 1, "s": null, "more": [1], "day": "2024-01-31"}',
        "",
        '{"at": "2024-01-31T09:00:00.123456789+09:00", "x": 2}',
        '{"x": 3, "s": "a\\nb", "more": 5}',
        '{"x": 3.5}',
    ]
    found = read(write(tmp_path / "t.jsonl", "\r\n".join(lines)))
    assert found.columns == {
        "x": [1, 2, 3, 3.5],
        "s": [None, None, "a\nb", None],
        "day": [date(2024, 1, 31), None, None, None],
        "at": [None, datetime(2024, 1, 31, 0, 0, 0, 123456, UTC), None, None],
    }
    assert found.places[1] == "t.jsonl, line 3"
    with pytest.raises(dsub.DsubError, match="lists or objects"):
        read(tmp_path, columns=["more"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"x": "7a"}', r'"x" is "7a" \(t.jsonl.gz, line 1,101\)'),
        ('{"x": true}', r'"x" is "True" \(t.jsonl.gz, line 1,101\)'),
        ('{"x": [7]}', r'"x" is \[7\] \(t.jsonl.gz, line 1,101\)'),
        ('{"x": 1, "x": 2}', r'the key "x" twice \(t.jsonl.gz, line 1,101\)'),
        ('{"day": "2024-02-30"}', r'"day" is "2024-02-30" \(t.jsonl.gz, line 1,101\)'),
        ('{"x": 1}\r{"x": 2', r"line 1,101\).\nLines must end in a line feed"),
        ("[1, 2]", r"not one whole JSON object .*line 1,101"),
    ],
)
def test_a_bad_line_of_json_is_named(tmp_path, line, message):
    text = '{"x": 1, "day": "2024-01-31"}\n' * 1100 + line
    with pytest.raises(dsub.DsubError, match=message):
        read(write(tmp_path / "t.jsonl.gz", gzip.compress(text.encode())))


def test_files_must_be_of_one_format_and_agree_on_kinds(tmp_path):
    forms.feather(FRAME, tmp_path / "a.feather")
    forms.feather(FRAME.astype({"x": str}).drop(columns="y"), tmp_path / "b.feather")
    for name, message in [("x", "holds text in b.feather"), ("y", "b.feather has no column")]:
        with pytest.raises(dsub.DsubError, match=message):
            read(tmp_path, columns=[name])
    with pytest.raises(dsub.DsubError, match="is Feather, so options for CSV"):
        read(tmp_path, skip=1)
    with pytest.raises(dsub.DsubError, match=r"c\.feather is empty"):
        read(write(tmp_path / "c.feather", "").parent)
    with pytest.raises(dsub.DsubError, match=r"mixes Feather \(a.feather\) with Stata"):
        read(write(tmp_path / "c.dta", "?").parent)


@pytest.mark.parametrize("name", ["t.feather", "t.ndjson", "119.DTA", "t.xlsx"])
def test_a_job_refits_from_new_files_and_predicts(tmp_path, name):
    (tmp_path / "rows").mkdir()
    job = write(
        tmp_path / "job.toml",
        '[fit]\nformula = "y ~ x"\ndata = "rows"\nout = "fit.json"\nstate = "fit.state"\n'
        '[predict]\nfit = "fit.json"\ndata = "rows"\nkeep = ["id"]\nout = "predicted.csv"\n',
    )
    for start in (0, 300):
        WRITERS[name][0](FRAME[start : start + 300], tmp_path / f"rows/{start}-{name}")
        result = CliRunner().invoke(main, ["run", str(job)])
        assert result.exit_code == 0, result.output
    assert dsub.load(tmp_path / "fit.json").rows["reused"] == 300
    predicted = pd.read_csv(tmp_path / "predicted.csv")
    assert predicted.id.tolist() == FRAME.id.tolist()
    expected = smf.ols("y ~ x", FRAME).fit().fittedvalues
    np.testing.assert_allclose(predicted.prediction, expected, atol=0.01)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("t.sas7bdat", "polars_readstat", "stata"),
        ("t.xlsx", "openpyxl", "excel"),
        ("v1.metadata.json", "pyiceberg.table", "iceberg"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(dsub.DsubError, match=rf'pip install "dask-dsub\[{extra}\]"'):
        dsub.fit("y ~ x", write(tmp_path / "metadata" / name, "?"))


def test_planning_reads_no_row_and_a_cluster_reads_them_all(tmp_path, client):
    dsub.fit("y ~ x", write(tmp_path / "damaged.sav", "?"), where="x > 0")
    for name in ("t.feather", "t.ndjson", "119.DTA", "t.xlsx"):
        WRITERS[name][0](FRAME, tmp_path / name)
        fit = dsub.fit("y ~ x", tmp_path / name, where="id >= 100").compute(scheduler=client)
        np.testing.assert_allclose(fit.params, smf.ols("y ~ x", FRAME[100:]).fit().params)


def test_a_kept_key_may_be_absent_from_a_whole_file(tmp_path):
    write(tmp_path / "a.jsonl", '{"x": 1, "id": 7}')
    write(tmp_path / "b.jsonl", '{"x": 2}')
    fit = dsub.fit("y ~ x", FRAME).compute()
    assert fit.predict(tmp_path, keep="id").compute().id.tolist() == [7, pd.NA]


def test_no_sources_library_is_imported_unless_it_is_used(tmp_path):
    FRAME.to_parquet(tmp_path / "t.parquet")
    program = f"import dsub, sys; dsub.fit('y ~ x', {str(tmp_path)!r}); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"deltalake", "duckdb", "openpyxl", "polars", "pyiceberg"} & set(loaded)
