"""Sums of floats by segment that do not depend on the order of the terms.

A GPU adds scattered floats in whatever order its threads arrive, so the last digits differ from run
to run. Here each value becomes a few integers, in units that its segment's largest value sets.
"""

import functools
import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxrtp._numerics.arrays import take
from jaxrtp._numerics.backend import on_host
from jaxrtp._numerics.tolerances import TINY
from jaxrtp._numerics.types import Array

_EXPONENT_BITS = np.int32(0x7F800000)
"""Of a float32. With the others cleared it is a power of two, over half as large."""

_KEPT_BITS = 26
"""Of a segment's largest value, which is more than float32 holds."""


def add_at(table: Array, index: Int[Array, "rows"], values: Array) -> Array:
    """Return a table with each row of values added at its index, in NumPy or JAX."""
    if on_host(table, index, values):
        sums = np.array(table)
        np.add.at(sums, index, values)
        return cast(Array, sums)
    if table.dtype == np.float32:
        return table + segment_sums(values, index, len(table))
    return jnp.asarray(table).at[index].add(values)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def segment_sums(
    values: Float[Array, "terms *columns"], segment: Int[Array, "terms"], n_segments: int
) -> Float[Array, "segments *columns"]:
    """Add finite values by segment. A term whose segment is `n_segments` or more is dropped."""
    exponent = lax.bitcast_convert_type(values, "int32") & _EXPONENT_BITS
    least = np.float32(TINY).view("int32") & _EXPONENT_BITS
    largest = jnp.full((n_segments, *values.shape[1:]), least)
    largest = largest.at[segment].max(exponent, mode="drop", wrap_negative_indices=False)
    unit = lax.bitcast_convert_type(largest, "float32")
    bits = max(1, 29 - len(values).bit_length())  # so that the sum of all the terms fits in 31

    rest, words = values / take(unit, jnp.minimum(segment, n_segments - 1)), []
    for _ in range(math.ceil(_KEPT_BITS / bits)):
        words.append(jnp.round(rest * 2.0**bits))
        rest = rest * 2.0**bits - words[-1]
    sums = jnp.zeros((n_segments, len(words), *values.shape[1:]), "int32")
    integers = jnp.stack(words, 1).astype("int32")
    sums = sums.at[segment].add(integers, mode="drop", wrap_negative_indices=False)
    return unit * sum(
        sums[:, i].astype("float32") * 2.0 ** (-bits * (i + 1)) for i in range(len(words))
    )


@segment_sums.defjvp
def _segment_sums_jvp(
    n_segments: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Rounding has no gradient, so take that of the exact sums. In reverse it is a gather."""
    change = jax.ops.segment_sum(tangents[0], primals[1], n_segments)
    return segment_sums(*primals, n_segments), change


def take_weights(
    weights: Float[Array, "features"], index: Int[Array, "..."]
) -> Float[Array, "..."]:
    """Index a vector. The gradient, which scatters, is added by `segment_sums`."""
    return take(weights, index) if on_host(weights, index) else _take_weights(weights, index)


@jax.custom_vjp
def _take_weights(weights: Array, index: Array) -> Array:
    return take(weights, index)


def _take_forwards(weights: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
    return take(weights, index), (weights, index)


def _take_backwards(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, None]:
    weights, index = saved
    return segment_sums(cotangent.ravel(), index.ravel(), len(weights)), None


_take_weights.defvjp(_take_forwards, _take_backwards)
