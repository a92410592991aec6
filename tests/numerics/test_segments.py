"""Sums by segment: exact values in any order, and no fit that adds scattered floats."""

import re

import jax
import numpy as np
import pytest
from helpers import KEY, blobs
from hypothesis import given
from hypothesis import strategies as st

import jaxrtp
from jaxrtp._numerics.segments import segment_sums, take_weights

sums_of = jax.jit(segment_sums, static_argnums=2)


@given(st.integers(0, 2**16), st.sampled_from([50, 70_000]))
def test_sums_have_the_digits_of_float32_in_any_order_and_unit(seed, n_terms):
    rng = np.random.default_rng(seed)
    segment, units = rng.integers(6, size=n_terms, dtype="i4"), 10.0 ** rng.integers(-20, 30, 6)
    values = np.float32(rng.lognormal(size=(n_terms, 2)) * [1, -1] * units[segment, None])
    exact = np.stack([np.bincount(segment, column, 6)[:5] for column in values.T], 1)
    np.testing.assert_allclose(sums := sums_of(values, segment, 5), exact, rtol=3e-7)
    order = rng.permutation(n_terms)
    np.testing.assert_array_equal(sums_of(values[order], segment[order], 5), sums)


def test_their_gradient_is_that_of_exact_sums():
    def weighted(values):
        return segment_sums(values, np.int32([1, 0, 1, 2]), 2) @ np.float32([3, 5])

    assert jax.grad(weighted)(np.float32([1, 2, 3, 4])).tolist() == [5, 3, 5, 0]


FITS = {
    "forest": lambda **data: jaxrtp.fit(KEY, **data, **jaxrtp.table_options(60, 3)),
    "additive": lambda **data: jaxrtp.fit_additive(KEY, **data, loss=lambda s, y: abs(s - y)),
    "the check itself": lambda y, **_: jax.ops.segment_sum(y, (y > 0).astype("i4"), 2),
}


@pytest.mark.parametrize("name", FITS)
def test_no_fit_adds_scattered_floats(name):
    X, _ = blobs(60)
    traced = jax.make_jaxpr(lambda y: FITS[name](X=X, y=y, likelihood=jaxrtp.Gaussian()))(X[:, 0])
    assert bool(re.search(r":f32\S* = scatter-add", str(traced))) == (name not in list(FITS)[:2])


def test_the_gradient_of_taken_weights_is_their_sum_by_index():
    index, factors = np.int32([[2, 0], [2, 2]]), np.float32([[1, 2], [4, 8]])
    gradient = jax.grad(lambda w: (factors * take_weights(w, index)).sum())(np.ones(3, "f4"))
    assert gradient.tolist() == [2, 0, 13]
