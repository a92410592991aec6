"""Rows that come after the fit, in other types and spellings."""

import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrtp._tables.encoding import Encoding
from jaxrtp._tables.frames import as_table
from jaxrtp._tables.scaling import Scaling

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TIMES = pd.Series(pd.date_range("2024-03-01", periods=40, freq="17h"))


def encoder(column):
    encoding, features = Encoding.of(as_table(pd.DataFrame({"own": column})), None, None)
    return features, lambda later: encoding.transform(as_table(pd.DataFrame({"own": later})))


@pytest.mark.parametrize(
    ("values", "later"),
    [
        (["01", "02", "9A"], [1, 2.0]),
        (["1.50", "2", "none of them"], [1.5, "2.0"]),
        (["Zürich", "Genève", "Bern"], [unicodedata.normalize("NFD", "Zürich"), "GENEVE"]),
        (["TRUE", "FALSE", "maybe"], [True, False]),
    ],
)
def test_what_is_plainly_the_same_value_is_matched(values, later):
    features, encode = encoder(values * 4)
    np.testing.assert_array_equal(encode(later), features[:2])


def test_much_that_is_unseen_gets_a_warning():
    with pytest.warns(UserWarning, match="In 50% of the rows, column 'own'.*'Leeds'"):
        encoder(["Ely", "Hull"] * 9)[1](["Ely", "Leeds"])


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow", "arrow types"])
def test_an_ordered_category_keeps_its_order_even_for_an_absent_level(library):
    def table(values):
        frame = pd.DataFrame({"own": pd.Categorical(values, list("FEDCBA"), True)})
        if library == "polars":
            return pl.DataFrame({"own": pl.Series(values, dtype=pl.Enum(list("FEDCBA")))})
        if library == "pandas":
            return frame
        arrow_table = pytest.importorskip("pyarrow").Table.from_pandas(frame)
        return (
            arrow_table
            if library == "pyarrow"
            else arrow_table.to_pandas(types_mapper=pd.ArrowDtype)
        )

    encoding, _ = Encoding.of(as_table(table(list("ABCEF") * 3)), None, None)
    assert list(as_table(table(["A"])).columns) == ["own"]
    np.testing.assert_array_equal(
        np.diff(encoding.transform(as_table(table(list("ABCDEF"))))[:, 0]), -1
    )


@pytest.mark.parametrize("as_text", [False, True])
def test_times_with_and_without_a_zone_are_not_mixed(as_text):
    plain, zoned = (
        t.astype(str) if as_text else t for t in (TIMES, TIMES.dt.tz_localize("Asia/Tokyo"))
    )
    for fitted, later in ((plain, zoned), (zoned, plain)):
        with pytest.raises(ValueError, match="time zone, but in the fit"):
            encoder(fitted)[1](later)
    features, encode = encoder(zoned)
    np.testing.assert_array_equal(
        encode(TIMES.dt.tz_localize("Asia/Tokyo").dt.tz_convert("UTC")), features
    )
    np.testing.assert_array_equal(features[:, 1:].T, [TIMES.dt.hour, TIMES.dt.day_of_week])


def test_a_date_is_read_alike_in_any_batch():
    with pytest.warns(UserWarning, match="either way round"):
        alone, beside = map(encoder(TIMES)[1], (["02/11/2024"], ["02/11/2024", "25/11/2024"]))
    np.testing.assert_array_equal(alone[0], beside[0])


def test_dates_of_arrow_and_of_the_year_9999():
    pytest.importorskip("pyarrow")
    days = ["2020-01-01", "2020-01-02", "9999-12-31"]
    expected = np.array(days, "datetime64[s]").astype(float)
    for column in (
        days,
        pd.Series(np.array(days, "datetime64[D]").tolist(), dtype="date32[pyarrow]"),
    ):
        np.testing.assert_array_equal(encoder(column)[0][:, 0], expected)


def test_a_decimal_comma_makes_a_number():
    features, encode = encoder(["1,5", "2", "1.000,25", None])
    assert features[:3, 0].tolist() == [1.5, 2, 1000.25]
    assert encode(["1,500"])[0, 0] == 1.5


def test_excels_serial_dates_are_named():
    with pytest.raises(ValueError, match="Excel's serial date"):
        encoder(TIMES)[1]([45321])


@given(st.floats(1e3, 1e30), st.sampled_from([-1, 1]), st.integers(1, 150))
def test_no_far_value_flattens_a_column_or_changes_its_order(far, sign, count):
    column = np.append(np.linspace(0, 9, 100), [sign * far] * count)[:, None]
    scaled = Scaling.of(column).transform(column)[:, 0]
    assert np.ptp(scaled[:100]) > np.ptp(scaled) / 4
    np.testing.assert_array_equal(
        np.argsort(scaled, stable=True), np.argsort(column[:, 0], stable=True)
    )
