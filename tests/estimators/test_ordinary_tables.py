"""Tables on which a model could be silently wrong."""

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.metrics import r2_score, roc_auc_score

import jaxrtp

pytestmark = [pytest.mark.slow, pytest.mark.optimised]
RNG = np.random.default_rng(0)
X, NEW = RNG.normal(size=(2, 1000, 4))
NOISE, NEW_NOISE = RNG.normal(size=(2, 1000))


@pytest.fixture(params=["RandomTessellationForestRegressor", "TessellationRegressor"])
def model(request):
    return getattr(jaxrtp, request.param)(random_state=0)


def framed(rows, column):
    return pd.DataFrame(rows[:, :3], columns=list("abc")).assign(own=column)


@pytest.mark.parametrize("jitter", [0, 0.02])
def test_copies_and_groups_are_left_out_together(model, jitter):
    twice = np.arange(1000) // 2
    groups = {"groups": [f"patient {i}" for i in twice]} if jitter else {}
    model.fit(X[twice] + jitter * NEW, (X[:, 0] + NOISE)[twice], **groups)
    low, high = model.predict_interval(NEW).T
    assert 0.85 < np.mean((low < NEW[:, 0] + NEW_NOISE) & (NEW[:, 0] + NEW_NOISE < high)) < 0.95
    assert model.oob_score_ < 0.62


def test_rows_that_repeat_by_chance_are_not_copies(model):
    rows = (X > 0).astype(float)
    assert model.fit(rows, rows.sum(1) % 2).oob_score_ > 0.95


@pytest.mark.parametrize("far", [99999, -1e12, 999])
def test_a_far_placeholder_does_not_flatten_the_rest(model, far):
    ages = np.random.default_rng(1).integers(18, 80, (2, 1000))
    model.fit(framed(X, np.where(NOISE > 0.85, far, ages[0])), np.sin(ages[0] / 10) + 0.3 * X[:, 0])
    assert model.score(framed(NEW, ages[1]), np.sin(ages[1] / 10) + 0.3 * NEW[:, 0]) > 0.95


def test_a_long_tail_does_not_lift_the_small_labels(model):
    y, test_y = (np.exp(2 * (rows[:, 0] + rows[:, 1])) for rows in (X, NEW))
    predicted, peer = (
        m.fit(X, y).predict(NEW) for m in (model, RandomForestRegressor(random_state=0))
    )
    assert np.median(np.abs(predicted - test_y)) < 1.3 * np.median(np.abs(peer - test_y))
    assert np.median(predicted[(test_y > 0.1) & (test_y < 0.2)]) < 0.2


def test_labels_that_are_mostly_zero_keep_their_mean(model):
    ratios = []
    for rng in map(np.random.default_rng, range(4)):
        y = (rng.random(1000) < 0.02) * rng.exponential(1000, 1000)
        ratios.append(model.fit(X, y).predict(NEW).mean() / y.mean())
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)


def test_quantiles_follow_skew_and_stay_above_zero(model):
    """One fit judges by 300 rows, so its median is off by about 0.03. A Gaussian's is by 0.2."""
    shares = []
    for rng in map(np.random.default_rng, range(3)):
        y, test_y = (np.exp(rows[:, 0] / 2 + rng.normal(size=1000)) for rows in (X, NEW))
        predicted = model.fit(X, y).predict_quantiles(NEW, [0.05, 0.5, 0.95])
        shares.append((test_y[:, None] < predicted).mean(0))
        assert predicted.min() >= 0
    low, middle, high = np.mean(shares, 0)
    assert middle == pytest.approx(0.5, abs=0.06)
    assert (low, high) == pytest.approx((0.05, 0.95), abs=0.03)


def test_a_categorys_effect_follows_the_weights(model):
    rng = np.random.default_rng(1)
    shop, (now, then), stale = rng.integers(40, size=1000), rng.normal(size=(2, 40)), NOISE > -0.5
    frame = framed(X, [f"shop {i}" for i in shop])
    model.fit(frame, np.where(stale, then[shop], now[shop]), np.where(stale, 0.001, 1))
    assert r2_score(now[shop], model.predict(framed(NEW, frame.own))) > 0.8


def test_a_weekend_is_found(model):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(2000) * 37 % 1500, "D")
    y = (days.day_of_week > 4) + 0.05 * np.append(NOISE, NEW_NOISE)
    assert (
        model.fit(framed(X, days[:1000]), y[:1000]).score(framed(NEW, days[1000:]), y[1000:]) > 0.95
    )


@pytest.mark.parametrize(("shift", "least", "most"), [(1.5, 0.97, 1), (0, 0.35, 0.65)])
def test_a_few_strong_genes_are_found_without_flattery(shift, least, most):
    rows, y = np.random.default_rng(0).normal(size=(285, 20_000)), np.arange(285) % 2
    rows[:, :10] += shift * y[:, None]
    model = jaxrtp.RandomTessellationForestClassifier(random_state=0).fit(rows[:85], y[:85])
    assert least <= roc_auc_score(y[85:], model.predict_proba(rows[85:])[:, 1]) <= most
    assert model.oob_score_ > 0.85 if shift else model.oob_score_ < 0.66
