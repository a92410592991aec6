"""Reductions and calls, in the forms that XLA compiles well.

XLA vectorises the extremes of integers, but not of floats. So a float is often turned into its
*key*: an int32 that sorts as the float does. Reductions over one axis run in NumPy or JAX.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Bool, Float, Int, PyTree

from jaxrtp._numerics.arrays import iota, matmul, pad_to, put
from jaxrtp._numerics.backend import array_namespace, on_host
from jaxrtp._numerics.tolerances import TINY_DIVISOR
from jaxrtp._numerics.types import Array, PyTreeT

SHORT = 8
"""An axis of up to this length is unrolled, so that XLA fuses it with its neighbours."""


_MAX_TRIANGLE, _RUN_LENGTH = 128, 64
"""A running sum of up to so many values is one product. A longer one is cut into runs."""


MIN_KEY = np.int32(-0x7F800001)
"""The key of minus infinity. `~key` is the key of the negated value."""


def unfused(function: Callable[..., PyTreeT], *arguments: PyTree) -> PyTreeT:
    """Call a function in kernels of its own on a CPU.

    There XLA fuses arithmetic with the gathers and slices around it, and then runs it one element
    at a time. Some versions remove optimisation barriers first, but none fuses through a call.
    """
    if on_host(arguments):
        return function(*arguments)
    call = jax.jit(lambda *arrays: function(*arrays))

    def not_inlined(*arrays: PyTree) -> PyTreeT:
        return set_xla_metadata(call(*arrays), inlineable="false")

    return lax.platform_dependent(*arguments, cpu=not_inlined, default=call)


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Return a flag, which under `vmap` is that of any member of the batch.

    A loop whose condition is batched selects between its old state and its new one at every
    pass, which copies it. With this condition it does not, but finished members must idle.
    """
    return flag


@any_in_batch.def_vmap
def _any_of_flags(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_in_batch(flags.any()), False


def _reducer(combine: Callable[[Array, Array], Array], method: str) -> Callable[..., Array]:
    """Return a reduction over one axis. A short axis is reduced term by term."""

    def reduce(values: Array, axis: int = 0) -> Array:
        size = values.shape[axis]
        if on_host(values) or (size > SHORT and (method != "sum" or values.dtype != np.float32)):
            return getattr(values, method)(axis).astype(values.dtype)
        if size > 2 * SHORT:  # a CPU's library of reductions is far slower than its products
            return jnp.tensordot(np.ones(size, np.float32), values, (0, axis), precision="highest")
        return functools.reduce(
            combine, [lax.index_in_dim(values, i, axis, False) for i in range(size)]
        )

    return reduce


sum_over = _reducer(lax.add, "sum")


min_over = _reducer(lax.min, "min")


max_over = _reducer(lax.max, "max")


def extremes(for_least: Array, for_greatest: Array, axis: int) -> tuple[Array, Array]:
    """Return a least and a greatest value in one pass, with no care for NaN."""
    low, high = as_key(for_least), as_key(for_greatest)
    if axis == 0 and len(low) > 128 and len(low) % 32 == 0:
        # A CPU goes down each column in turn, so a long one leaves the cache.
        runs = (-1, 32, *low.shape[1:])
        low, high = key_extremes(low.reshape(runs), high.reshape(runs), 1)
    low, high = key_extremes(low, high, axis)
    return from_key(low), from_key(high)


def key_extremes(for_least: Array, for_greatest: Array, axis: int) -> tuple[Array, Array]:
    """Return the least of some keys and the greatest of others, in one pass."""

    def both(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.min(a[0], b[0]), lax.max(a[1], b[1])

    return lax.reduce((for_least, for_greatest), (~MIN_KEY, MIN_KEY), both, (axis,))


def as_key(values: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Return int32 that sort as the floats do."""
    return _flipped(lax.bitcast_convert_type(values, jnp.int32))


def from_key(keys: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Undo `as_key`."""
    return lax.bitcast_convert_type(_flipped(keys), jnp.float32)


def _flipped(bits: Array) -> Array:
    """Invert all but the sign of negative numbers, whose bits sort backwards."""
    sign = lax.shift_right_arithmetic(bits, np.int32(31))
    return lax.bitwise_xor(bits, lax.bitwise_and(sign, np.int32(2**31 - 1)))


def dot_last(a: Array, b: Array) -> Array:
    """Return the inner products along the last axis."""
    products = a * b
    if products.shape[-1] <= 2 * SHORT or on_host(products):
        return sum_over(products, products.ndim - 1)
    return matmul(products, np.ones(products.shape[-1], np.float32))


def norm(vectors: Array, axis: int) -> Array:
    """Return Euclidean lengths, with no square that overflows or vanishes in float32."""
    xp = array_namespace(vectors)
    unit = xp.maximum(max_over(abs(vectors), axis), TINY_DIVISOR)
    return unit * xp.sqrt(sum_over(xp.square(vectors / xp.expand_dims(unit, axis)), axis))


def running_sum(values: Array) -> Array:
    """Return cumulative sums along the last axis. Integers give int32, exact up to 2**24."""
    dtype = jnp.float32 if values.dtype == jnp.float32 else jnp.int32

    def plain(values: Array) -> Array:
        return lax.cumsum(values.astype(dtype), values.ndim - 1)

    if values.shape[-1] > 2**24:
        return plain(values)
    on_cpu = lambda values: _by_triangles(values.astype(jnp.float32)).astype(dtype)  # noqa: E731
    return lax.platform_dependent(values, cpu=on_cpu, default=plain)


def _by_triangles(values: Array) -> Array:
    """Return cumulative sums as products with a triangle of ones, which is faster on a CPU."""
    if (size := values.shape[-1]) <= _MAX_TRIANGLE:
        return matmul(values, np.triu(np.ones((size, size), np.float32)))
    runs = pad_to(values, size + -size % _RUN_LENGTH, -1)
    runs = runs.reshape(*values.shape[:-1], -1, _RUN_LENGTH)
    within = _by_triangles(runs.reshape(-1, _RUN_LENGTH)).reshape(runs.shape)
    before = _by_triangles(within[..., -1]) - within[..., -1]
    return (within + before[..., None]).reshape(*values.shape[:-1], -1)[..., :size]


def first_true(flags: Bool[Array, "..."], axis: int = 0) -> Int[Array, "..."]:
    """Return the first true index along an axis, or its length if there is none."""
    size, xp = flags.shape[axis], array_namespace(flags)
    return min_over(xp.where(flags, iota(size, axis, flags.ndim, xp), size), axis)


def true_indices(flags: Bool[Array, "length"], size: int) -> Int[Array, "size"]:
    """Return the first `size` true indices, padded with `len(flags)`."""
    slot = jnp.where(flags, running_sum(flags) - 1, size)
    return put(jnp.full(size, len(flags), jnp.int32), slot, iota(len(flags)))


def lay_side_by_side(fields: PyTree, axis: int = 0) -> Int[Array, "_ _"]:
    """Stack arrays that share a first axis (`axis=1`) or a last one (`axis=0`) as one of int32.

    One kernel then moves them all.
    """

    def columns(leaf: Array) -> Array:
        leaf = leaf.reshape((len(leaf), -1) if axis else (-1, leaf.shape[-1]))
        return leaf.astype("int32") if leaf.dtype == bool else leaf.view("int32")

    return jnp.concatenate([columns(leaf) for leaf in jax.tree.leaves(fields)], axis)


def read_side_by_side(matrix: Array, like: PyTreeT, axis: int = 0) -> PyTreeT:
    """Undo `lay_side_by_side`. The shared axis may have another length than in `like`."""
    n_read = 0

    def field(example: Array) -> Array:
        nonlocal n_read
        shape = example.shape[1:] if axis else example.shape[:-1]
        part = lax.slice_in_dim(matrix, n_read, n_read := n_read + math.prod(shape), axis=axis)
        part = part != 0 if example.dtype == bool else part.view(example.dtype)
        return part.reshape((len(matrix), *shape) if axis else (*shape, matrix.shape[1]))

    return jax.tree.map(field, like)
