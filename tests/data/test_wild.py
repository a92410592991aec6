"""The one rule for wild labels."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrtp
from jaxrtp._data.dataset import prepare
from jaxrtp._data.wild import tame_labels


def tamed(X, y, **rows):
    return tame_labels(prepare(X, y, likelihood=jaxrtp.Gaussian(), **rows))


def sample(seed, n_rows=1000):
    rng = np.random.default_rng(seed)
    return rng, np.float32(rng.normal(size=(n_rows, 6))), np.float32(rng.normal(size=n_rows))


@given(st.integers(0, 99), st.sampled_from([20, 200, 1000]), st.sampled_from([-1e30, -300, 1e4]))
def test_a_mistyped_label_is_clipped_to_the_others(seed, n_rows, wild):
    _, X, y = sample(seed, n_rows)
    expected = np.append(np.clip(wild, y[1:].min(), y[1:].max()), y[1:])
    np.testing.assert_array_equal(tamed(X, np.append(wild, y[1:])), expected)


def test_amounts_that_are_mostly_zero_and_long_tailed_keep_their_total():
    shares = []
    for rng, X, z in map(sample, range(50)):
        y = np.float32((rng.random(1000) < 0.2) * np.exp(1.6 * z))
        shares.append(tamed(X, y).sum() / y.sum())
    assert np.mean(shares) > 0.98
    assert np.median(shares) == 1


@pytest.mark.parametrize("rule", [lambda x: x > 2.3, lambda x: abs(x - 0.5) < 0.02])
def test_far_labels_that_a_feature_explains_are_believed(rule):
    _, X, z = sample(0)
    y = z + np.float32(1000) * rule(X[:, 3])
    assert 5 < rule(X[:, 3]).sum() < 20
    np.testing.assert_array_equal(tamed(X, y), y)
    assert tamed(X[::-1], y).max() < 5
    assert tamed(X, np.append(1e9, y[1:])).max() == y.max()


def test_a_light_row_may_lie_further_out():
    _, X, y = sample(0)
    y[:2], weight = 100, np.append(0.01, np.ones(999))
    assert (tamed(X, y, sample_weight=weight)[:2] == 100).tolist() == [True, False]


def test_a_trace_clips_the_same_labels():
    _, X, y = sample(0, 100)
    y[3] = 1e6
    np.testing.assert_array_equal(jax.jit(tamed)(X, y), tamed(X, y))
