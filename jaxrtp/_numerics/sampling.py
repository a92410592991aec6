"""Weighted choices, in NumPy or JAX. They use integers, so a weight of zero is never chosen."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, Shaped

from jaxrtp._numerics.arrays import pad_to, take
from jaxrtp._numerics.backend import array_namespace, on_host, stop_gradient
from jaxrtp._numerics.kernels import SHORT, running_sum, sum_over
from jaxrtp._numerics.tolerances import TINY_DIVISOR
from jaxrtp._numerics.types import AnyArray, Array

_INTEGER_TOTAL, _FLOAT_TOTAL = 2.0**30, 2.0**23
"""What rounded weights sum to, so that their sums are exact in int32 and in float32."""


def integer_weights(weights: Float[Array, "choices"]) -> Int[Array, "choices"]:
    """Scale a vector of weights to int32 that sum to about 2**30.

    Sums of integers are exact, so a draw below their total never picks a weight of zero.
    """
    xp, weights = array_namespace(weights), stop_gradient(weights)
    weights = weights / xp.maximum(weights.max(), TINY_DIVISOR)
    return xp.ceil(weights / xp.maximum(weights.sum(), 1) * _INTEGER_TOTAL).astype("int32")


def weight_ends(weights: Float[Array, "choices"]) -> Int[Array, "choices"]:
    """Return the ends of intervals on a line, whose lengths are the integer weights."""
    return integer_weights(weights).cumsum(dtype="int32")


def locate(
    ends: Shaped[Array, "choices"], positions: Shaped[Array, "*draws"]
) -> Int[Array, "*draws"]:
    """Return the interval that holds each position, given the intervals' ascending ends."""
    if on_host(ends, positions):
        index = np.minimum(np.searchsorted(ends, positions, "right"), len(ends) - 1)
        return cast(Array, index.astype("int32"))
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

    def halve(index: Array, stride: AnyArray) -> tuple[Array, None]:
        further = jnp.minimum(index + stride, len(ends) - 1)
        return jnp.where(take(ends, further - 1) <= positions, further, index), None

    strides = 2 ** np.arange((len(ends) - 1).bit_length(), dtype=np.int32)[::-1]
    return lax.scan(halve, jnp.zeros(positions.shape, jnp.int32), strides)[0]


def draw_indices(
    shares: Float[Array, "sets choices"], uniforms: Float[Array, "sets draws"]
) -> Int[Array, "sets draws"]:
    """Turn uniforms into indices, by shares that sum to 1. A share of zero is never drawn."""
    ends = running_sum(jnp.ceil(shares * _FLOAT_TOTAL))
    positions = jnp.minimum(uniforms * ends[:, -1:], ends[:, -1:] - 1)
    return jax.vmap(locate)(ends.astype(jnp.int32), positions.astype(jnp.int32))
