"""Damaged files are refused with a ValueError, quickly, and a good file is never lost."""

import gzip
import io
import json
import sys
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openpyxl
import pytest
from helpers import FIXTURES
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import f1_score

import jaxrtp

MODEL = FIXTURES / "classifier-1.1.rtp"
TEXT = b"id,age,town,when,label\n" + b"".join(
    b'%d,%d.5,"Ely",2024-01-%02d,a\n' % (i, 30 + i, i) for i in range(1, 9)
)
EDITS = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.integers(0, 4),
        st.binary(max_size=3) | st.sampled_from([b"9" * 25, b"(", b'"', b"-"]),
    ),
    min_size=1,
    max_size=3,
)


def entries_of(source):
    with zipfile.ZipFile(source) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(entries):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in entries.items():
            archive.writestr(name, data)
    return stream.getvalue()


def workbook(**cells):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in [["a", "b", "label"], *([i / 2, i % 7, "xy"[i % 2]] for i in range(30))]:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    book.save(stream)
    return stream.getvalue()


def edited(data, edits, reach=None):
    for share, length, new in edits:
        place = int(share * min(len(data), reach or len(data)))
        data = data[:place] + new + data[place + length :]
    return data


def outcome(read, path, data):
    """Any other kind of error fails the test."""
    path.write_bytes(data)
    try:
        return read(path)
    except ValueError as error:
        return str(error)


@settings(max_examples=200)
@given(EDITS, st.integers(-10, 40))
def test_the_loader_under_fuzzing(tmp_path, edits, entry):
    entries = entries_of(MODEL)
    name = list(entries)[max(0, entry) % len(entries)]
    entries[name] = edited(entries[name], edits, 128 if name.endswith("npy") else None)
    data = edited(MODEL.read_bytes(), edits) if entry > 35 else zipped(entries)
    result = outcome(jaxrtp.load, tmp_path / "m.rtp", data)
    assert result.startswith(str(tmp_path)) if isinstance(result, str) else result.forest_.n_trees


@settings(max_examples=200)
@given(EDITS, st.integers(0, 14))
def test_the_table_readers_under_fuzzing(tmp_path, edits, kind):
    entries = entries_of(io.BytesIO(workbook()))
    name = list(entries)[kind % len(entries)]
    if kind < len(entries):
        data = zipped(entries | {name: edited(entries[name], edits)})
    else:
        data = edited(gzip.compress(TEXT, mtime=0) if kind == 14 else TEXT, edits)
    result = outcome(lambda path: jaxrtp.read_table(path, "label"), tmp_path / "table", data)
    assert (
        result.startswith(str(tmp_path))
        if isinstance(result, str)
        else len(result.X) == len(result.y)
    )


@pytest.mark.parametrize(
    ("model", "cause"),
    [([{"array": "0.npy"}] * 100, "0.npy twice"), ([[]] * 10**6, "too long")],
    ids=["array", "lists"],
)
def test_a_small_file_cannot_ask_for_much(model, cause, tmp_path):
    text = json.dumps({"format": "jaxrtp", "version": 2, "model": model})
    assert cause in outcome(
        jaxrtp.load, tmp_path / "m.rtp", zipped(entries_of(MODEL) | {"model.json": text})
    )


def test_a_stray_space_far_away_is_no_part_of_a_workbook(tmp_path):
    assert outcome(jaxrtp.read_table, tmp_path / "t.xlsx", workbook(XFD20000=" ")).X.shape == (
        30,
        3,
    )


def test_a_nul_byte_is_named_and_a_row_of_units_is_skipped(tmp_path):
    assert "line 2 holds a NUL" in outcome(
        jaxrtp.read_table, tmp_path / "t", TEXT.replace(b"31", b"3\0")
    )
    table = outcome(jaxrtp.read_table, tmp_path / "t", b"mass,height\nkg,cm\n70.5,180\n60.5,170\n")
    assert table.X.to_numpy().tolist() == [[70.5, 180], [60.5, 170]]
    assert "units" in table.notes[0]


def test_save_keeps_any_generator_and_names_what_it_refuses(tmp_path):
    model, path = jaxrtp.load(MODEL), tmp_path / "m.rtp"
    jaxrtp.save(path, model.set_params(random_state=np.random.RandomState(np.random.PCG64(0))))
    with pytest.raises(TypeError, match=r"oob_score holds the function f1_score.*set_params"):
        jaxrtp.save(path, model.set_params(oob_score=f1_score))
    assert jaxrtp.load(path).random_state.rand() == model.random_state.rand()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_an_interrupt_inside_an_entry_stays_an_interrupt(tmp_path, monkeypatch):
    def interrupted(self):
        monkeypatch.undo()
        raise KeyboardInterrupt

    model = jaxrtp.load(MODEL)
    monkeypatch.setattr(zipfile._ZipWriteFile, "close", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jaxrtp.save(tmp_path / "m.rtp", model)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("read", "data"),
    [(jaxrtp.load, MODEL.read_bytes()), (jaxrtp.read_table, TEXT), (jaxrtp.read_table, workbook())],
    ids=["model", "text", "workbook"],
)
def test_reading_in_threads_leaves_the_warning_filters_alone(read, data, tmp_path):
    (path := tmp_path / "file").write_bytes(data)
    read(path)  # its imports may add filters of their own
    filters, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(read, [path] * 60))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == filters
