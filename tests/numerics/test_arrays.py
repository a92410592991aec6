"""The array helpers against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxrtp._numerics import bits, kernels, sampling


@given(arrays(np.float32, 70, elements=st.sampled_from([0, 2.0**-100, 1, 2.0**100])).filter(np.any))
def test_a_weight_of_zero_is_never_chosen(weights):
    ends = sampling.weight_ends(jnp.asarray(weights))
    chosen = sampling.locate(ends, jnp.stack([0 * ends[-1], ends[-1] // 2, ends[-1] - 1]))
    assert (weights[np.asarray(chosen)] > 0).all()


@given(arrays(bool, 96))
def test_sets_of_rows_survive_packing(flags):
    words = bits.pack(jnp.asarray(flags))
    np.testing.assert_array_equal(bits.unpack(words), flags)
    np.testing.assert_array_equal(kernels.running_sum(jnp.asarray(flags)), flags.cumsum())
    assert bits.first_row(words) == (flags.argmax() if flags.any() else 95)


@given(st.sampled_from([3, 32, 33, 200, 257, 900]), st.integers(0, 99))
def test_locating_agrees_with_a_sorted_search(size, seed):
    rng = np.random.default_rng(seed)
    ends = rng.integers(0, 3, size).cumsum(dtype=np.int32) + 1
    positions = rng.integers(0, ends[-1], 50, np.int32)
    actual = jax.jit(sampling.locate)(ends, positions)
    np.testing.assert_array_equal(actual, np.searchsorted(ends, positions, "right"))


@given(arrays(np.float32, 20, elements=st.floats(width=32, allow_nan=False, allow_subnormal=False)))
def test_extremes_by_integer_keys(values):
    assert jax.device_get(kernels.extremes(values, values, 0)) == (values.min(), values.max())
