"""The table reader: a file as people save it must read as the clean one does."""

import gzip
import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrtp
from jaxrtp._files import streams

CLEAN = pd.DataFrame(
    {
        "größe": [1.5, -2.25, 1234.5, 0.004, 7.0, 8.5],
        "count": [3, 1, 4, 1, 5, 9],
        "label": ["café", "tea", "café", "tea", "tea", "None"],
    }
)


def text(frame=CLEAN, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def workbook():
    stream = io.BytesIO()
    with pd.ExcelWriter(stream) as writer:
        pd.DataFrame([["Notes"]]).to_excel(writer, sheet_name="cover", header=False, index=False)
        CLEAN.to_excel(writer, sheet_name="data", startrow=2, startcol=1, index=False)
    return stream.getvalue()


FORMS = {
    "clean": text(),
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16": text(sep="\t").encode("utf-16"),
    "utf-16 unmarked": text().encode("utf-16-be"),
    "code page": text().encode("cp1252"),
    "gzip": gzip.compress(text().encode()),
    "xlsx": workbook(),
    "spaces": text(sep=" "),
    "aligned": CLEAN.to_string(index=False),
    "decimal comma": text(sep=";", decimal=","),
    "quoted decimal comma": text(decimal=","),
    "thousands": text().replace("1234.5", '"1,234.5"'),
    "declared separator": "sep=;\n" + text(sep=";"),
    "title": "Results, second run\n\n" + text(),
    "padded title": "Results,,\n,,\n" + text(),
    "empty rows": text().replace("\n", "\n\n,,\n"),
    "lines of spaces": text().replace("\n", "\n \t \n"),
    "spaces between words": text(sep=" ").replace("\n", "\n   \n"),
    "stray spaces": text().replace(",", " , "),
    "upper case": text().replace("label", "LABEL"),
    "old line ends": text().replace("\n", "\r"),
    "trailing separators": text().replace("\n", ",\n"),
    "row names": text(index=True, index_label=False, sep="\t"),
    "pandas index": text(index=True),
    "shuffled index": text(CLEAN.set_axis([9, 2, 7, 4, 0, 11]), index=True),
    "total": text() + "Total,23,\n",
    "row numbers": text(CLEAN.assign(position=range(1, 7))),
    "named ids": text(CLEAN.assign(patient_id=[52, 17, 17, 90, 3, 41])),
}


@pytest.fixture
def read(tmp_path):
    def read(content, label="label", **options):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jaxrtp.read_table(path, label, **options)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(read, form):
    table = read(FORMS[form])
    assert list(table.X) == ["größe", "count"]
    np.testing.assert_allclose(table.X.to_numpy(float), CLEAN.iloc[:, :2])
    assert list(table.y) == list(CLEAN["label"])


@given(
    st.lists(st.floats(-1e6, 1e6).map(lambda x: round(x, 2) + 0.25), min_size=2, max_size=4),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_numbers_survive_any_dialect(read, values, dialect, encoding):
    frame = pd.DataFrame({"a": values, "b": values[::-1], "label": "k"})
    table = read(text(frame, sep=dialect[0], decimal=dialect[1]).encode(encoding))
    np.testing.assert_allclose(table.X, frame[["a", "b"]])


def test_ids_are_reported_keep_their_zeros_and_can_be_overruled(read):
    content = text(
        CLEAN.assign(sample=[f"00{i}" for i in (4, 2, 9, 1, 7, 3)], year=range(2001, 2007))
    )
    table = read(content)
    assert list(table.ids)[:2] == ["004", "002"]
    assert "'sample', 'year'" in table.notes[0]
    assert list(read(content, keep=["year"], drop=["count"]).X) == ["größe", "year"]


def test_samples_in_columns_with_a_label_file(read, tmp_path):
    (tmp_path / "labels.csv").write_text("sample,group\ns3,b\ns1,a\ns9,a\n")
    table = read(
        "gene\ts1\ts2\ts3\nTP53\t1\t2\t3\nMYC\t4\t5\t6\n", None, labels=tmp_path / "labels.csv"
    )
    assert table.X.to_dict("list") == {"TP53": [1, 2, 3], "MYC": [4, 5, 6]}
    assert list(table.y.fillna("")) == ["a", "", "b"]
    assert "'s9'" in table.notes[-1]


def test_a_file_that_is_not_unicode_is_read_as_windows_1252_with_a_note(read):
    table = read(text().replace("None", "déca").encode("cp1252"))
    assert list(table.X) == ["größe", "count"]
    assert list(table.y)[::5] == ["café", "déca"]
    assert "read as Windows-1252" in table.notes[0]


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"])
@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_an_error_cell_is_a_gap_with_a_note(read, error, kind):
    frame, stream = CLEAN.assign(count=[3, 1, error, 1, 5, 9]), io.BytesIO()
    frame.to_excel(stream, index=False)
    table = read(text(frame) if kind == "csv" else stream.getvalue())
    np.testing.assert_array_equal(table.X["count"], [3, 1, np.nan, 1, 5, 9])
    assert error in " ".join(table.notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("a,label\n", "a header but no rows"),
        ("1.5,2.5\n3.5,4.5\n", "there is no column 'label'"),
        (text().replace("label", "lable"), "no column 'label'. Did you mean 'lable'?"),
        (text().replace("count", "größe"), "must not repeat"),
        (text().replace("0.004", "0.0o4"), "row 5, column 'größe' holds '0.0o4'"),
        (text().replace("0.004", "0,004"), "line 5 has 4 cells"),
        (text() + "7\n", "line 8 has only 1"),
        (text().replace("0.004", '"0.004'), "never closed"),
        ("a;label\n1,234;x\n5,678;y\n", "give --decimal"),
        (gzip.compress(text().encode())[:-9], "cut off"),
        (workbook()[:900], "damaged"),
        (bytes(range(256)), "not text"),
    ],
    ids=range(13),
)
def test_a_refusal_names_the_cause(read, content, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(content)


def test_a_file_that_unpacks_too_far_is_refused(read, monkeypatch):
    monkeypatch.setattr(streams, "FREE_BYTES", 1000)
    with pytest.raises(ValueError, match="unpacks to more than"):
        read(gzip.compress(b"0" * 10**7))


def test_labels_that_differ_in_case_become_the_commonest_spelling(read):
    table = read("a,label\n1.5,yes\n2.5,Yes\n0.5, Yes\n4.5,no\n3.5,\n1.5,Yes\n")
    assert list(table.y.fillna("")) == ["Yes", "Yes", "Yes", "no", "", "Yes"]
    assert "yes as Yes" in table.notes[0]


def test_a_file_beyond_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "vast.csv", "wb") as stream:
        stream.truncate(9 * 10**9)  # a hole, which takes no room
    with pytest.raises(ValueError, match=r"vast\.csv: it has 9\.0 GB, and the limit is 8 GB"):
        jaxrtp.read_table(tmp_path / "vast.csv")


def test_a_features_row_is_not_the_header_of_a_table_on_its_side(tmp_path):
    (tmp_path / "turned.csv").write_text(",s1,s2\na,0.5,1.5\ngrade,0.25,2.5\n")
    table = jaxrtp.read_table(tmp_path / "turned.csv", "grade", samples_in_columns=True)
    assert (table.X["a"].tolist(), table.y.tolist()) == ([0.5, 1.5], [0.25, 2.5])
