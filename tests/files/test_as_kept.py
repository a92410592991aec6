"""Tables as people keep them: no header, codes, units, clocks and calendars."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrtp
from jaxrtp._tables.categories import Target
from jaxrtp._tables.encoding import Encoding
from jaxrtp._tables.frames import as_table

RNG = np.random.default_rng(0)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.txt"

    def read(text, *label, **options):
        path.write_text(text, "utf-8")
        return jaxrtp.read_table(path, *label, **options)

    return read


COLUMNS = {
    "letters": lambda rng: rng.choice(["y", "n"], 40),
    "counts": lambda rng: rng.integers(5, 9, 40),
    "fractions": lambda rng: rng.normal(size=40).round(4),
    "dates": lambda rng: np.datetime64("2020-01-01") + rng.integers(900, size=40),
}


@given(
    st.lists(st.sampled_from(list(COLUMNS)), min_size=2, max_size=5),
    st.sampled_from(",;\t "),
    st.integers(0, 9),
)
def test_a_table_is_the_same_with_a_header_or_none(read, kinds, separator, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({f"column{i + 1}": COLUMNS[kind](rng) for i, kind in enumerate(kinds)})
    named, bare = (
        read(frame.to_csv(sep=separator, index=False, header=h), -1) for h in (True, False)
    )
    assert len(bare.X) == 40
    assert bare.X.to_dict("list") == named.X.to_dict("list")
    assert bare.y.tolist() == named.y.tolist()
    assert "no header" in bare.notes[0]


def test_numbers_can_be_names_and_doubt_is_reported(read):
    rows = "".join(f"{a:.3f},{b:.3f},{c:.3f}\n" for a, b, c in RNG.random((30, 3)))
    for names in "0,1,2", "400.5,410.5,420.5", "2019,2021,2024":
        assert ",".join(read(f"{names}\n{rows}").X) == names
    doubtful = "kind,7\n" + "a,7\nb,8\n" * 5
    with pytest.raises(ValueError, match="--header yes or"):
        read(doubtful)
    assert [len(read(doubtful, header=flag).X) for flag in (True, False)] == [10, 11]


def test_codes_are_told_from_a_slip(read):
    codes = [str(47000 + 7 * i) for i in range(40)]
    frame = pd.DataFrame(
        {"x": RNG.random(120), "code": 3 * ["471XX", "472XX", "903XX", *codes[3:]]}
    )
    assert read(frame.to_csv(index=False)).X.code.tolist() == frame.code.tolist()
    assert 1 in Encoding.of(frame, None, None)[0].categories
    slip = frame.assign(code=["47O00", *(3 * codes)[1:]])
    with pytest.raises(ValueError, match="--category"):
        read(slip.to_csv(index=False))
    assert read(slip.to_csv(index=False), categories=["code"]).X.code.dtype == "category"


def test_ids_name_rows_and_come_back_as_written(read):
    rows = [
        f"{i},S{k % 2},{k % 3}.5,{['1.1', '1.10'][k % 2]}"
        for k, i in enumerate(["NA", *"ABCDEFGHIJK"])
    ]
    table = read("\n".join(["id,store_id,x,clause", *rows]), "clause")
    assert list(table.X) == ["store_id", "x"]
    assert table.ids.iloc[0] == "NA"
    assert set(table.y) == {"1.1", "1.10"}


def test_blank_rows_take_no_memory_and_keep_the_numbering(read):
    row = ",".join(100 * ["1.5"])
    tracemalloc.start()
    table = read(",".join(f"c{j}" for j in range(100)) + f"\n{row}" + 200_000 * "\n" + row)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table.X.index.tolist() == [2, 200_002]
    assert peak < 50e6


def test_a_very_long_cell_and_aligned_columns(read):
    assert read('a,note\n1.5,"' + 50_000 * "so, on " + '"\n2.5,b\n3.5,b\n').X.a.tolist() == [
        1.5,
        2.5,
        3.5,
    ]
    assert read("  a    b\n 1.5  -20\n12.5    3\n").X.to_dict("list") == {
        "a": [1.5, 12.5],
        "b": [-20, 3],
    }


def test_a_formula_with_no_value_is_refused(tmp_path):
    pd.DataFrame({"a": [1.5, 2.5], "b": ["=A2*2", "=A3*2"]}).to_excel(
        tmp_path / "t.xlsx", index=False
    )
    with pytest.raises(ValueError, match="B2 holds a formula"):
        jaxrtp.read_table(tmp_path / "t.xlsx")


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ([f"{70 + i}.5 kg" for i in range(20)], 70.5 + np.arange(20)),
        ([f"{i},5 m2" for i in range(20)], 0.5 + np.arange(20)),
        ([f"{i} year{'s' * (i != 1)}" for i in range(20)], np.arange(20)),
        (["1.719 €", "999 €", "12.000 €", "85 €"], [1719, 999, 12000, 85]),
        (["1.719", "999", "12.000", "850"], [1719, 999, 12000, 850]),
        (["1.719 €", "1.699 €", "1.802 €"], [1.719, 1.699, 1.802]),
        (["12:30 AM", "9:05 am", "12:30 PM", "1:00 p.m."], [1800, 32700, 45000, 46800]),
        (["59:30", "1:02:10", "45:00", "7"], [3570, 3730, 2700, 7]),
        (["9:30", "9:30:15", "17:00:01"], [34200, 34215, 61201]),
        (["1970-01-02T09:00:00+09:00", "1970-01-02T10:00:00-05:00"], [118800, 122400]),
    ],
)
@pytest.mark.parametrize("separator", ["\t", ";"])
def test_files_and_frames_read_cells_alike(read, cells, values, separator):
    frame = pd.DataFrame({"x": 0.25 + np.arange(len(cells)) % 2, "cell": cells})
    for table in frame, read(frame.to_csv(sep=separator, index=False)).X:
        encoding, features = Encoding.of(table, None, None)
        np.testing.assert_allclose(features[:, 1], values)
        np.testing.assert_allclose(encoding.transform(frame[:1])[:, 1], values[:1])


def test_another_unit_is_refused():
    encoding, _ = Encoding.of(pd.DataFrame({"load": [f"{i} kg" for i in range(20)]}), None, None)
    with pytest.raises(ValueError, match="'150 lb'"):
        encoding.transform(pd.DataFrame({"load": ["150 lb"]}))


def test_lazy_frames_and_long_integers():
    lazy = pl.DataFrame({"a": pl.Series([1, 2], dtype=pl.Int128)}).lazy()
    assert as_table(lazy).a.tolist() == [1, 2]


def test_each_cycle_that_is_spanned_once_is_a_feature():
    days = pd.DataFrame({"t": pd.date_range("2022-01-01", periods=400)})
    assert Encoding.of(days, None, None)[0].names(days)[1:] == [
        "in_week(t)",
        "in_month(t)",
        "in_year(t)",
    ]
    assert Encoding.of(days[:200], None, None)[0].names(days)[1:] == ["in_week(t)", "in_month(t)"]


def test_what_changes_a_slope_is_kept_and_what_does_not_is_left_out():
    full, shop = pd.DataFrame(RNG.normal(size=(1000, 8))), RNG.integers(60, size=1000)
    signs, is_skipped = RNG.choice([-1, 1], 60)[shop], RNG.random(1000) < 0.3
    X = full.mask(RNG.random(full.shape) < 0.02).assign(
        shop=shop.astype(str), idle=RNG.permutation(shop).astype(str)
    )
    X = X.astype({"shop": "category", "idle": "category"})
    X[0] = full[0].mask(is_skipped)
    y = signs * full[1] + np.where(is_skipped, -1, 1) * full[2]
    encoding, features = Encoding.of(X, Target.of(y.to_numpy(), None), None)
    assert encoding.flagged.tolist() == [0]
    assert np.corrcoef(features[:, 8], signs)[0, 1] > 0.8
    assert not encoding.categories[9].effects.size
