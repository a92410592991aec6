"""Monotonic constraints hold exactly, whatever the labels say."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrtp
from jaxrtp import TessellationClassifier, TessellationRegressor
from jaxrtp._models.additive.monotone import monotone_values


def table(seed, n_rows=600):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n_rows, 3)).round(1), columns=["up", "down", "free"])
    frame["grade"] = pd.Categorical.from_codes(rng.integers(4, size=n_rows), list("ABCD"), True)
    frame["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(900, size=n_rows), "D")
    return frame


FRAME = pd.concat([table(0, 300)] * 2)  # copies, whose labels must not be recalled
WAVY = FRAME.up + np.sin(4 * FRAME.up) - FRAME.down * FRAME.free + (FRAME.grade == "B")
WAVY += FRAME.day.dt.day_of_week / 3 - FRAME.down
CONSTRAINTS = {"up": 1, 1: -1, "grade": 1, "day": 1}


def worst_fall(predict, column, direction):
    """Move one column of random rows to that of other rows, in its direction."""
    rows = pd.concat([FRAME, table(1, 2000)], ignore_index=True)
    other = rows[column].sample(frac=1, random_state=0).reset_index(drop=True)
    is_higher = (other > rows[column]).to_numpy()
    change = predict(rows.assign(**{column: other})) - predict(rows)
    return -(direction * np.where(is_higher, change, -change)).min()


@pytest.mark.slow
@pytest.mark.parametrize("task", ["numbers", "counts", "classes"])
def test_random_pairs_of_rows_keep_their_order(task, tmp_path):
    settings = {"monotonic_cst": CONSTRAINTS, "random_state": 0}
    if task == "classes":
        model = TessellationClassifier(**settings).fit(FRAME, WAVY > 1)
    else:
        model = TessellationRegressor(loss="poisson" if task == "counts" else None, **settings)
        model.fit(FRAME, np.exp(WAVY / 3))
    assert model.weights_ == {"forest": 0, "additive": 1, "limit": 0}
    assert model.oob_score_ > 0.4
    jaxrtp.save(tmp_path / "m.rtp", model)
    model = jaxrtp.load(tmp_path / "m.rtp")
    predict = (lambda X: model.predict_proba(X)[:, 1]) if task == "classes" else model.predict
    for column, direction in {"up": 1, "down": -1, "grade": 1, "day": 1}.items():
        assert worst_fall(predict, column, direction) <= 0
    assert min(worst_fall(predict, "free", 1), worst_fall(predict, "free", -1)) > 0.01


@given(st.integers(0, 999))
def test_leaf_values_become_monotone_and_monotone_ones_stay(seed):
    rng, project = np.random.default_rng(seed), jax.jit(monotone_values)
    values, weight = np.float32(rng.exponential(size=(2, 16, 1)))
    is_rising = rng.random(4) < 0.6
    result = np.asarray(project(values, weight, is_rising))
    for level in np.flatnonzero(is_rising):
        assert (np.diff(result.reshape(2, 2, 2, 2), axis=3 - level) >= 0).all()
    np.testing.assert_array_equal(project(result, weight, is_rising), result)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"monotonic_cst": {"upp": 1}}, "names 'upp', which is not a column"),
        ({"monotonic_cst": [1, 0]}, r"must have shape \(6,\)"),
        ({"monotonic_cst": {"up": 2}}, "-1, 0 or 1"),
        ({"monotonic_cst": {"town": 1}}, "'town', whose values have no order"),
        ({"monotonic_cst": {"up": 1}, "parts": ["limit"]}, 'for the "additive" part'),
    ],
)
def test_a_wrong_constraint_is_named(settings, message):
    frame = FRAME.assign(town=["Ely", "Hull"] * 300)
    with pytest.raises(ValueError, match=message):
        TessellationClassifier(**settings).fit(frame, WAVY > 1)


def test_three_classes_have_no_direction():
    with pytest.raises(ValueError, match="numbers or two classes"):
        TessellationClassifier(monotonic_cst={"up": 1}).fit(FRAME, np.arange(600) % 3)
