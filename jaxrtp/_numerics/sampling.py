"""Weighted choices. They are made on integers, so a weight of zero is never chosen."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrtp._numerics.arrays import pad_to, take
from jaxrtp._numerics.backend import array_namespace, on_host, stop_gradient
from jaxrtp._numerics.kernels import SHORT, running_sum, sum_over
from jaxrtp._numerics.types import Array


def integer_weights(weights: Array) -> Array:
    """Scale a vector of weights to int32 that sum to about 2**30.

    Sums of integers are exact, so a draw below their total never picks a weight of zero.
    """
    xp, weights = array_namespace(weights), stop_gradient(weights)
    weights = weights / xp.maximum(weights.max(), 1e-37)
    return xp.ceil(weights / xp.maximum(weights.sum(), 1.0) * 2.0**30).astype("int32")


def weight_ends(weights: Array) -> Array:
    return integer_weights(weights).cumsum(dtype="int32")


def locate(ends: Array, positions: Array) -> Any:
    """Return the interval that holds each position, given the intervals' ascending ends."""
    if on_host(ends, positions):
        return np.minimum(np.searchsorted(ends, positions, "right"), len(ends) - 1).astype("int32")
    if len(ends) <= 32:  # XLA's CPU backend is slow to reduce a longer axis
        passed = ends.reshape(-1, *(1,) * positions.ndim) <= positions[None]
        return jnp.minimum(sum_over(passed.astype(jnp.int32)), len(ends) - 1)
    if len(ends) <= 32 * SHORT:
        run = max(4, -(-len(ends) // 32))
        padded = pad_to(ends, len(ends) + -len(ends) % run, fill=ends[-1])
        first = run * locate(lax.slice_in_dim(padded, run - 1, None, run), positions)
        places = (jnp.minimum(first + i, len(ends) - 1) for i in range(run - 1))
        steps = ((take(ends, place) <= positions).astype(jnp.int32) for place in places)
        return jnp.minimum(sum(steps, first), len(ends) - 1)

    def halve(index: Array, stride: Any) -> tuple[Array, None]:
        further = jnp.minimum(index + stride, len(ends) - 1)
        return jnp.where(take(ends, further - 1) <= positions, further, index), None

    strides = 2 ** np.arange((len(ends) - 1).bit_length(), dtype=np.int32)[::-1]
    return lax.scan(halve, jnp.zeros(positions.shape, jnp.int32), strides)[0]


def draw_indices(shares: Array, uniforms: Array) -> Array:
    """Turn (n_sets, n_draws) uniforms into indices, by (n_sets, n_choices) shares that sum to 1.

    The shares are rounded up to integers, so one of zero is never drawn.
    """
    ends = running_sum(jnp.ceil(shares * 2.0**23))
    positions = jnp.minimum(uniforms * ends[:, -1:], ends[:, -1:] - 1)
    return jax.vmap(locate)(ends.astype(jnp.int32), positions.astype(jnp.int32))
