"""Tables as they come: gaps, categories, dates, frames of both kinds and sparse matrices."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import jaxrtp
from jaxrtp import RandomTessellationForestClassifier as Classifier
from jaxrtp._tables.encoding import Encoding
from jaxrtp._tables.frames import as_table

slow = pytest.mark.slow
ROWS = np.random.default_rng(0).normal(size=(2000, 8))
SIGN = ROWS[:, 0] + ROWS[:, 1] > 0
DAY = 86_400


def scored(X, y, n_train=1000, **settings):
    model = Classifier(**{"n_estimators": 50, "random_state": 0} | settings)
    return model.fit(X[:n_train], y[:n_train]).score(X[n_train:], y[n_train:]), model


def encoded(X, order=None):
    encoding, features = Encoding.of(as_table(X), None, order)
    np.testing.assert_array_equal(encoding.transform(as_table(X)), features)
    return dict(zip(encoding.names(X.columns), features.T.tolist(), strict=True))


COLUMNS = {
    "count": [1, None, 5, 2],
    "flag": [True, False, None, True],
    "town": ["Ely", "Hull", "Ely", "Hull"],
    "day": [datetime.date(1970, 1, day) for day in (1, 2, 4, 3)],
    "moment": [datetime.datetime(1970, 1, 1, hour, tzinfo=datetime.UTC) for hour in range(4)],
    "stay": [datetime.timedelta(minutes=minutes) for minutes in range(4)],
}
COLUMNS = {name: 2 * values for name, values in COLUMNS.items()}  # so that towns are not rare
FRAMES = {
    "pandas": lambda: pd.DataFrame(COLUMNS),
    "nullable": lambda: pd.DataFrame(COLUMNS).convert_dtypes(),
    "pandas categories": lambda: pd.DataFrame(COLUMNS).astype({"town": "category"}),
    "polars": lambda: pl.DataFrame(COLUMNS),
    "polars categories": lambda: pl.DataFrame(COLUMNS).cast({"town": pl.Categorical}),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_every_kind_of_frame_gives_the_same_features(kind):
    assert {name: values[:4] for name, values in encoded(FRAMES[kind]()).items()} == {
        "count": [1, 2, 5, 2],
        "flag": [1, 0, 1, 1],
        "town=Ely": [1, 0, 1, 0],
        "day": [0, DAY, 3 * DAY, 2 * DAY],
        "moment": [0, 3600, 7200, 10800],
        "stay": [0, 60, 120, 180],
        "town=Hull": [0, 1, 0, 1],
        "empty(count)": [0, 1, 0, 0],
        "empty(flag)": [0, 0, 1, 0],
    }
    model = Classifier(5).fit(FRAMES[kind](), [0, 1] * 4)
    assert list(model.feature_names_in_) == list(COLUMNS)
    assert list(model.predict(FRAMES["polars"]())) == [0, 1] * 4


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_column_that_cannot_be_used_is_named(frame):
    with pytest.raises(TypeError, match="Column 'tags' holds a list"):
        Classifier().fit(frame({"a": [1, 2], "tags": [[1], [2, 3]]}), [0, 1])
    encoding, _ = Encoding.of(as_table(frame({"age": [1, 2]})), None, None)
    with pytest.raises(ValueError, match="Column 'age' holds 'old' at row 1"):
        encoding.transform(as_table(frame({"age": ["3", "old"]})))


SPELLINGS = "%Y-%m-%d|%Y/%m/%d|%d/%m/%Y|%m/%d/%Y|%d.%m.%Y|%d-%m-%y|%d %B %Y|%b %d, %Y|%d-%b-%y"
SPELLINGS += "|%a, %d %b %Y|%Y-%m-%dT%H:%M:%SZ|%Y-%m-%d %H:%M:%S+00:00|%m/%d/%Y %I:%M %p"


@pytest.mark.parametrize("spelling", SPELLINGS.split("|"))
@given(st.lists(st.dates(datetime.date(1970, 1, 1), datetime.date(2060, 1, 1)), max_size=4))
def test_a_date_is_a_time_in_any_usual_spelling(spelling, dates):
    dates = [datetime.date(1999, 12, 31), datetime.date(2001, 2, 3), *dates]
    frame = pd.DataFrame({"visit": [date.strftime(spelling) for date in dates]})
    assert encoded(frame)["visit"] == [(d - datetime.date(1970, 1, 1)).days * DAY for d in dates]


def test_dates_that_could_be_either_way_round_name_the_option():
    frame = pd.DataFrame({"visit": ["01/02/1970", "01/01/1970"]})
    with pytest.warns(UserWarning, match="either way round.*date_order"):
        assert encoded(frame)["visit"] == [DAY, 0]
    assert encoded(frame, "dmy")["visit"] == [31 * DAY, 0]
    with pytest.raises(ValueError, match="day first in '13/01/1970', and the month first"):
        encoded(pd.DataFrame({"visit": ["13/01/1970", "01/13/1970"]}))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        pytest.param({"measure": "uniform", "sampler": "layerwise"}, marks=slow),
        pytest.param({"measure": "mondrian", "sampler": "smc", "n_estimators": 20}, marks=slow),
        pytest.param({"measure": "sparse", "sampler": "prior"}, marks=slow),
    ],
)
def test_a_label_that_depends_only_on_a_gap_is_learned(settings):
    X, empty = ROWS[:, :7].copy(), ROWS[:, 7] > 0.3
    X[empty, 2] = np.nan
    assert scored(X, empty, **settings)[0] > 0.98


def test_a_telling_gap_is_found_among_many_that_are_not():
    X = np.where(np.random.default_rng(1).random(ROWS.shape) < 0.2, np.nan, ROWS)[:, :7]
    assert scored(X, np.isnan(X[:, 3]))[0] > 0.98


def test_an_empty_column_and_a_gap_seen_only_later():
    X = ROWS.copy()
    X[:1000, 5], X[1000::2, 6] = np.nan, np.nan
    accuracy, model = scored(X, SIGN)
    assert accuracy > 0.95
    assert model.feature_importances_[5] == 0
    filled = np.where(np.isnan(X), np.median(X[:1000], 0), X)[1000:]
    np.testing.assert_array_equal(model.predict_proba(X[1000:]), model.predict_proba(filled))


@pytest.mark.parametrize("n_classes", [2, pytest.param(5, marks=slow)])
def test_two_hundred_towns_that_decide_the_label(n_classes, tmp_path):
    rng = np.random.default_rng(0)
    town = rng.integers(200, size=2000)
    X = pd.DataFrame(ROWS[:, :7]).add_prefix("x").assign(town=pd.Categorical(town.astype(str)))
    y = rng.integers(n_classes, size=200)[town]
    accuracy, model = scored(X, y)
    is_rare = np.bincount(town[:1000], minlength=200)[town[1000:]] < 3  # and so not stored
    best = 1 - is_rare.mean() * (1 - 1 / n_classes)
    assert accuracy > best - 0.025
    assert model.feature_importances_[-1] > 0.8
    unseen = model.encoding_.transform(X[:1].assign(town="Atlantis"))
    assert not unseen[0, 7:].any()
    jaxrtp.save(tmp_path / "model", model)
    assert jaxrtp.load(tmp_path / "model").score(X[1000:], y[1000:]) == accuracy


@pytest.mark.parametrize("n_codes", [10**9, 400])
def test_a_random_code_does_no_harm_and_gets_no_importance(n_codes):
    codes = [f"c{code}" for code in np.random.default_rng(0).integers(n_codes, size=2000)]
    accuracy, model = scored(pd.DataFrame(ROWS[:, :7]).add_prefix("x").assign(code=codes), SIGN)
    assert accuracy > 0.96
    assert model.feature_importances_[-1] == 0


def test_a_sparse_matrix_is_its_dense_form_up_to_a_limit():
    X = ROWS * (np.abs(ROWS) > 0.5)
    assert scored(sparse.csr_array(X), SIGN)[0] == scored(X, SIGN)[0]
    with pytest.raises(MemoryError, match=r"100,000 x 50,000 would take 40\.0 GB"):
        Classifier().fit(sparse.csr_array((100_000, 50_000)), np.arange(100_000) % 2)


@pytest.mark.parametrize("declared", ["ABCDEF", "BCDE"])
def test_an_unseen_level_at_either_end_is_its_neighbour(declared):
    def grades(values, levels):
        return pd.DataFrame({"grade": pd.Categorical(list(values), list(levels), ordered=True)})

    encoding, _ = Encoding.of(grades("BCE" * 9, declared), None, None)
    a, b, c, d, e, f = encoding.transform(grades("ABCDEF", "ABCDEF"))
    np.testing.assert_array_equal([a, f], [b, e])
    assert b[0] < c[0] < d[0] < e[0]


def test_a_warning_points_at_the_callers_line():
    frame = pd.DataFrame({"x": np.arange(40.0), "empty": 1.0, "town": ["A"] * 20 + ["B"] * 20})
    model = jaxrtp.RandomTessellationForestClassifier(n_estimators=10)
    with pytest.warns(UserWarning, match="'empty'|'Atlantis'") as record:
        model.fit(frame, frame.x > 19).predict(frame.assign(town="Atlantis"))
    assert [warning.filename for warning in record] == [__file__] * 2
