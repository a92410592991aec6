"""Columns whose detail is tiny beside their range."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrtp
from jaxrtp._tables.gaps import along_knots, find_gaps


@given(st.integers(0, 999), st.integers(2, 12), st.sampled_from([1e-7, 1e-3]))
def test_closing_keeps_the_order_and_the_detail_and_can_be_undone(seed, n_clusters, width):
    rng = np.random.default_rng(seed)
    values = np.sort(rng.integers(n_clusters, size=500) + width * rng.random(500))
    knots = find_gaps(values[:, None])[0]
    closed = along_knots(values, knots)
    assert (np.diff(closed) > 0).all()
    assert np.ptp(closed) < 1.05 * n_clusters * width * (1 + (n_clusters - 1) / 16)
    np.testing.assert_allclose(along_knots(closed, knots[::-1]), values, atol=1e-9)


def test_ordinary_columns_are_left_alone():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=900), rng.exponential(size=900), 10 ** rng.integers(5, size=900)
    assert find_gaps(np.column_stack([*columns, np.ones(900)])) == {}


@pytest.mark.slow
def test_a_forest_finds_the_centres_of_three_far_cities(tmp_path):
    rng = np.random.default_rng(2)
    X, city, u = rng.normal(size=(1200, 6)), rng.integers(0, 3, 1200), rng.normal(size=(1200, 2))
    X[:, :2] = np.array([[40.7, -74], [34, -118.2], [41.9, -87.6]])[city] + 0.05 * u
    y = 3 * np.exp(-(u**2).sum(1) / 2) + 0.5 * u[:, 0] + 0.3 * X[:, 2] + 0.2 * rng.normal(size=1200)
    model = jaxrtp.RandomTessellationForestRegressor(random_state=0).fit(X[:600], y[:600])
    jaxrtp.save(tmp_path / "m.rtp", model)
    assert jaxrtp.load(tmp_path / "m.rtp").score(X[600:], y[600:]) > 0.7

    rules = "\n".join(model.describe_tree(tree) for tree in range(10)).splitlines()
    latitudes = [float(rule.split()[-1][:-1]) for rule in rules if "if x0 <=" in rule]
    assert 33.5 < min(latitudes) < max(latitudes) < 42.5
    assert any("closed(x0)" in rule for rule in rules)


def test_all_the_estimators_see_the_same_features():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 3)) + 1e4 * (rng.random((60, 3)) < [0, 0.05, 0.5])
    forest = jaxrtp.RandomTessellationForestRegressor(10).fit(X, X[:, 0])
    limit = jaxrtp.TessellationRegressor(("limit",)).fit(X, X[:, 0])
    assert list(forest.scaling_.gaps) == [1, 2]
    np.testing.assert_array_equal(forest.encode(X), limit.encode(X))
