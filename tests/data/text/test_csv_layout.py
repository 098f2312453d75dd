import bz2
import gzip
import io
import json
import lzma
import zipfile

import pyarrow as pa
import pytest

import dsub
from dsub.errors import DsubError
from tests.data.support import cut_small, read, write

CLEAN = "y,x,city\n1.5,2,Köln\n-0.25,3,New York\n4.0,5,Köln\n"
VALUES = {"y": [1.5, -0.25, 4.0], "x": [2, 3, 5], "city": ["Köln", "New York", "Köln"]}
LONG = "y,x\n" + "".join(f"{row}.5,{row}\n" for row in range(20_000))


def zipped(data, names=("table.csv", "__MACOSX/._table.csv")):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, data)
    return buffer.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
    "zip": zipped,
}
SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "one stray byte": CLEAN.encode().replace("ö".encode(), b"\xf6", 1),
    "separate accents": CLEAN.replace("ö", "o\u0308", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r", 2),
    "no last line end": CLEAN.rstrip(),
    "dos end of file": CLEAN + "\x1a",
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "all quoted": '"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1],
    "space before quotes": '"' + CLEAN.replace(",", '", "').replace("\n", '"\n"')[:-1],
    "title": "Sales by city\n\n" + CLEAN,
    "padded title": "Sales by city,,\n,,\n" + CLEAN,
    "comments": "# made on Monday\n# by Ann, Bo\n" + CLEAN,
    "excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,\n"),
    "bare delimiters below": CLEAN + ",,\n,,",
    "delimiter ends each line": CLEAN.replace("\n", ",\n"),
    "delimiter ends each row": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "unnamed index": ",y,x,city\n0,1.5,2,Köln\n1,-0.25,3,New York\n2,4.0,5,Köln\n",
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, form):
    path = write(tmp_path / "t.csv", SAVED[form])
    assert read(path).columns == VALUES
    assert read(path, columns=[]).identities == read(path).identities


@pytest.mark.parametrize("ending", PACKERS)
def test_a_packed_file_is_read_whatever_its_name_and_refused_if_cut_off(
    tmp_path, monkeypatch, ending
):
    cut_small(monkeypatch, part=2000, block=50_000)
    packed = PACKERS[ending](LONG.encode())
    for name in (f"t.csv.{ending}", "t.csv"):
        got = read(write(tmp_path / name, packed))
        assert got["x"] == list(range(20_000))
        assert len(got.table.parts()) == 1 < len(got.batches)
        assert got.batches[-1].locate(got.batches[-1].size - 1) == f"{name}, line 20,001"
    with pytest.raises(DsubError, match=r"(?s)cut\.csv cannot be read.*cut off"):
        read(write(tmp_path / "cut.csv", packed[:-40]))


def test_files_that_cannot_be_split_are_read_once_even_if_they_were_cut(tmp_path, monkeypatch):
    cut_small(monkeypatch, part=10, block=50)
    monkeypatch.setattr("dsub.data.text.delimited.Delimited.boundaries", lambda self, file: None)
    got = read(write(tmp_path / "t.csv", CLEAN.encode("utf-16")))
    assert len(got.table.parts()) > 1
    assert got.columns == VALUES


@pytest.mark.parametrize(("encoding", "city"), [("cp1251", "Москва"), ("shift_jis", "ポ表")])
def test_a_code_page_is_guessed_aloud_or_named(tmp_path, encoding, city):
    path = write(tmp_path / "t.csv", f"y,city\n1,{city}\n".encode(encoding))
    assert "--encoding" in read(path).notes
    assert read(path, columns=["y"]).notes == ""
    named = read(path, encoding=encoding)
    assert (named["city"], named.notes) == ([city], "")
    with pytest.raises(DsubError, match=r"t\.csv, line 2.*not valid utf-8"):
        read(path, encoding="utf-8")


def test_a_skipped_title_is_reported(tmp_path):
    assert '"Sales by city"' in read(write(tmp_path / "t.csv", SAVED["title"])).notes


def test_skip_settles_a_title_that_looks_like_a_header(tmp_path):
    assert read(write(tmp_path / "t.csv", "a,b,c\n\n" + CLEAN), skip=2).columns == VALUES


def test_a_file_without_a_header_needs_names(tmp_path):
    path = write(tmp_path / "t.csv", CLEAN.partition("\n")[2])
    with pytest.raises(DsubError, match=r"(?s)looks like data.*--names.*Csv\(names="):
        read(path)
    assert read(path, names=list(VALUES)).columns == VALUES
    with pytest.raises(DsubError, match=r"2 names given.*have 3 cells"):
        read(path, names=["y", "x"])


def test_names_never_turn_a_header_into_a_row(tmp_path):
    path = write(tmp_path / "t.csv", CLEAN)
    assert read(path, names=list(VALUES)).columns == VALUES
    with pytest.raises(DsubError, match="--skip 1"):
        read(path, names=["a", "b", "c"])
    assert read(path, names=["a", "b", "c"], skip=1)["b"] == VALUES["x"]


def test_years_can_be_a_header(tmp_path):
    path = write(tmp_path / "t.csv", "land,2019,2020\na,1,2\nb,3,4\n")
    assert read(path)["2020"] == [2, 4]


def test_files_may_differ_in_dialect_column_order_and_letter_case(tmp_path):
    write(tmp_path / "a.csv", CLEAN)
    write(tmp_path / "b.tsv", "CITY\tX\tY\nBonn\t7\t0,5\n")
    got = read(tmp_path, columns=["Y", "city"])
    assert got.columns == {"y": [*VALUES["y"], 0.5], "city": [*VALUES["city"], "Bonn"]}


def test_a_column_that_is_absent_or_doubled_matters_only_if_it_is_used(tmp_path):
    write(tmp_path / "a.csv", "y,x,z,z\n1,2,3,4\n")
    write(tmp_path / "b.csv", "y,z\n5,6\n")
    assert read(tmp_path, columns=["y"])["y"] == [1, 5]
    with pytest.raises(DsubError, match=r'b\.csv has no column "x"'):
        read(tmp_path, columns=["x"])
    with pytest.raises(DsubError, match=r'a\.csv has more than one column "z"'):
        read(tmp_path, columns=["z"])


def test_empty_files_beside_full_ones_are_reported_and_add_no_rows(tmp_path):
    for name, content in {"a": "", "b": "y,x,city\n", "c": "\n\n", "d": CLEAN}.items():
        write(tmp_path / f"{name}.csv", content)
    got = read(tmp_path)
    assert got.columns == VALUES
    assert "1 empty file: a.csv" in got.notes
    assert read(tmp_path / "b.csv").columns == {"y": [], "x": [], "city": []}


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("1.5\n2.5,3\n", r'1 cell, but the table has 2 columns \(t\.csv, line 20,002\): "1\.5"'),
        ("1.5,2,3\n", r"3 cells, but the table has 2 columns \(t\.csv, line 20,002\)"),
        ("1.", r"(?s)line 20,002.*cut off"),
        ('1.5,"2\n2.5,3\n', r"never closed.*line 20,002"),
        ('1.5,"a\n2.5,b\n3.5,"c\n', r"quote is not closed.*line 20,002"),
    ],
)
def test_a_broken_row_is_named_even_outside_the_columns_used(tmp_path, ending, message):
    with pytest.raises(DsubError, match=message):
        read(write(tmp_path / "t.csv", LONG + ending), columns=["y"])


def test_a_long_file_that_ends_amid_a_used_cell_gets_a_note(tmp_path):
    path = write(tmp_path / "t.csv", LONG[:-2])
    assert "cut off" in read(path).notes
    assert read(path, columns=["y"]).notes == ""


@pytest.mark.parametrize("part", [17, 40, 101])
def test_quoted_line_breaks_survive_every_cut(tmp_path, monkeypatch, part):
    cut_small(monkeypatch, part, block=23)
    texts = ["a\n1,b", 'say "so"\n2,"c"', "plain", "x\n\n,\ny"] * 8
    quoted = [text.replace('"', '""') for text in texts]
    rows = "".join(f'{row},"{text}"\n' for row, text in enumerate(quoted))
    got = read(write(tmp_path / "t.csv", "n,text\n" + rows))
    assert len(got.table.parts()) > 3
    assert got.columns == {"n": list(range(32)), "text": texts}
    assert got.places[:4] == [f"t.csv, line {line}" for line in (2, 4, 6, 7)]


def test_a_quote_amid_a_cell_is_text(tmp_path, monkeypatch):
    cut_small(monkeypatch, part=30, block=40)
    rows = '1,5" disk\n2,"a\nb"\n3,disk 3"\n' * 9
    got = read(write(tmp_path / "t.csv", "n,text\n" + rows))
    assert got["text"] == ['5" disk', "a\nb", 'disk 3"'] * 9


def test_a_cut_that_was_guessed_wrong_is_an_error_and_never_a_misread(tmp_path, monkeypatch):
    cut_small(monkeypatch, part=200, block=64)
    monkeypatch.setattr("dsub.data.text.blocks.LOOKAHEAD", 32)
    content = 'n,text\n1,"' + "2,looks like a row\n" * 50 + 'end"\n'
    with pytest.raises(DsubError, match=r"(?s)line 2\).*gzip"):
        read(write(tmp_path / "t.csv", content))
    assert read(write(tmp_path / "t.csv.gz", gzip.compress(content.encode())))["n"] == [1]


@pytest.mark.parametrize("start", ["", "y,x\n1,2\n", LONG + '1,"'])
def test_a_row_has_a_limit_to_its_length(tmp_path, start):
    path = write(tmp_path / "t.csv.gz", gzip.compress((start + "a" * 40 * 1024**2).encode(), 1))
    with pytest.raises(DsubError, match="16 MB"):
        read(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n \n", "holds no table"),
        ('"y,x\n1,2\n', "never closed"),
        ('{"y": 1, "x": 2}\n', "is JSON"),
        ("<!DOCTYPE html><html>", "web page"),
        (bytes(range(256)), "not a text file"),
        (zipped(b"", ["[Content_Types].xml", "xl/workbook.xml"]), "spreadsheet"),
        (zipped(b"", ["a.csv", "b.csv"]), "holds 2 files"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_what_is_no_table_is_called_what_it_is(tmp_path, content, message):
    with pytest.raises(DsubError, match=rf"t\.csv .*{message}"):
        read(write(tmp_path / "t.csv", content))


def test_a_row_of_units_is_suggested_as_the_cause(tmp_path):
    with pytest.raises(DsubError, match=r'(?s)"kg" \(t\.csv, line 2\).*units'):
        read(write(tmp_path / "t.csv", CLEAN.replace("\n", "\nkg,m,\n", 1)))


def test_the_census_files_fit_together(real_data):
    names = (
        "age workclass fnlwgt education education_num marital_status occupation relationship "
        "race sex capital_gain capital_loss hours_per_week native_country income"
    )
    files, options = str(real_data / "adult.*.gz"), {"names": names.split(), "missing": "?"}
    assert read(files, **options)["workclass"].count(None) == 2_799

    references = json.loads((real_data / "reference_fits.json").read_text())
    (reference,) = (one for one in references if one["name"] == "income")
    formula = reference["formula"].replace("rich", 'I(income in [">50K", ">50K."])')
    fit = dsub.fit(formula, files, family="binomial", csv=dsub.Csv(**options)).compute()
    assert fit.nobs == reference["rows"]
    for term, estimate in reference["estimate"].items():
        assert abs(fit.params[term] - estimate) < 0.1 * reference["std_error"][term]
