"""Small array tools: sets of rows as bits, running sums and weighted choice."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

WORD = 32
"""Rows in a word of bits."""

SHORT = 8

FULL_WORD = np.uint32(0xFFFFFFFF)

Tree = TypeVar("Tree")


def namespace(*trees: Any) -> Any:
    """Return NumPy for arrays on the host, where it compiles nothing, and otherwise `jnp`."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(trees)) else np


def iota(size: int, axis: int = 0, ndim: int = 1) -> Array:
    """Return 0..size-1 as int32, along one axis of an array whose other axes have length 1."""
    shape = [1] * ndim
    shape[axis] = size
    return lax.broadcasted_iota(jnp.int32, shape, axis % ndim)


def take(table: Array, *indices: Any) -> Array:
    """Index with values known to be in range, which spares the checks."""
    return table.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_each(tree: Tree, *indices: Any) -> Tree:
    return jax.tree.map(lambda leaf: take(leaf, *indices), tree)


def take_columns(tree: Tree, index: Array) -> Tree:
    """Index the last axis of each leaf, element by element: XLA would transpose it twice."""

    def columns(leaf: Array) -> Array:
        first = iota(leaf.size // leaf.shape[-1]).reshape(*leaf.shape[:-1], 1) * leaf.shape[-1]
        return take(leaf.ravel(), first + lax.expand_dims(index, range(leaf.ndim - 1)))

    return jax.tree.map(columns, tree)


def windows(values: Array, starts: Array, size: int) -> Array:
    """Return runs along the last axis, as (..., n_starts, size)."""
    cut = functools.partial(lax.dynamic_slice_in_dim, slice_size=size, axis=-1)
    return jax.vmap(cut, (None, 0), -2)(values, starts)


def put(table: Array, indices: Array | tuple[Any, ...], values: Any) -> Array:
    """Write values, and drop those whose index is past the end."""
    return table.at[indices].set(values, mode="drop", wrap_negative_indices=False)


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`where` over pytrees. The condition matches the last axes of each leaf."""

    def pick(a: Array, b: Array) -> Array:
        return jnp.where(lax.expand_dims(condition, range(a.ndim - condition.ndim)), a, b)

    return jax.tree.map(pick, if_true, if_false)


def _reducer(pair: Callable[[Array, Array], Array], whole: Any) -> Callable[..., Array]:
    """Reduce a short axis term by term, which XLA fuses with its neighbours."""

    def reduce(values: Array, axis: int = 0) -> Array:
        if values.shape[axis] > SHORT:
            return whole(values, axis).astype(values.dtype)
        terms = [lax.index_in_dim(values, i, axis, False) for i in range(values.shape[axis])]
        return functools.reduce(pair, terms)

    return reduce


sum_over = _reducer(lax.add, jnp.sum)
min_over = _reducer(lax.min, jnp.min)
max_over = _reducer(lax.max, jnp.max)


def extremes(values: Array, axis: int) -> tuple[Array, Array]:
    """Return the least and the greatest in one pass. With no care for NaN, it vectorises."""

    def both(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.select(a[0] < b[0], a[0], b[0]), lax.select(a[1] > b[1], a[1], b[1])

    return lax.reduce((values, values), (np.float32(np.inf), np.float32(-np.inf)), both, (axis,))


def apart(function: Callable[[Any], Tree], argument: Any, needed: Array) -> Tree:
    """Call a function in kernels of its own, given a flag that is not a constant.

    On a CPU, XLA fuses arithmetic with the gathers and slices around it, and then runs it one
    element at a time. It removes optimisation barriers first, but cannot fuse through a `cond`.
    The result is undefined if it is not `needed`.
    """
    like = jax.eval_shape(function, argument)

    def walled(argument: Any) -> Tree:
        return lax.cond(needed, function, lambda _: jax.tree.map(jnp.zeros_like, like), argument)

    return lax.platform_dependent(argument, cpu=walled, default=function)


def matmul(a: Array, b: Any) -> Array:
    """Multiply at full precision: a GPU's default would move rows across cuts."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def norm(vectors: Array, axis: int) -> Array:
    """Euclidean length whose squares neither overflow nor vanish in float32."""
    unit = jnp.maximum(max_over(jnp.abs(vectors), axis), 1e-37)
    return unit * jnp.sqrt(sum_over(jnp.square(vectors / jnp.expand_dims(unit, axis)), axis))


def pack_word(flags: Array, axis: int) -> Array:
    """Turn an axis of 32 booleans into one uint32."""
    bit = np.uint32(1) << iota(WORD, axis, flags.ndim).astype(jnp.uint32)
    return jnp.where(flags, bit, 0).sum(axis, dtype=jnp.uint32)


def pack(flags: Array) -> Array:
    """Turn (n_rows, ...) booleans into (n_rows / 32, ...) words: sets of rows."""
    return pack_word(flags.reshape(-1, WORD, *flags.shape[1:]), 1)


def unpack(words: Array) -> Array:
    """Turn (n_words, ...) sets into (n_rows, ...) booleans."""
    shift = iota(WORD, 1, words.ndim + 1).astype(jnp.uint32)
    return (words[:, None] >> shift & 1).astype(bool).reshape(-1, *words.shape[1:])


def any_row(words: Array) -> Array:
    return max_over(words) != 0


def count_bits(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32)


def first_row(words: Array) -> Array:
    """Return the first row of each set, or the last of all rows for an empty set."""
    row = iota(len(words), 0, words.ndim) * WORD + count_bits(~words & (words - 1))
    return min_over(jnp.where(words != 0, row, len(words) * WORD - 1))


def running_sum(values: Array) -> Array:
    """Inclusive sum along the last axis. Booleans are counted in int32."""
    size, axis = values.shape[-1], values.ndim - 1
    kind = jnp.int32 if values.dtype == bool else values.dtype
    if values.dtype == jnp.int32 or not 2 * WORD <= size <= 2**24:
        return lax.cumsum(values.astype(kind), axis)
    # On a CPU, products with a triangle of ones are several times faster than `cumsum`.
    padded = jnp.pad(values.astype(jnp.float32), [(0, 0)] * axis + [(0, -size % WORD)])
    triangle = np.triu(np.ones((WORD, WORD), np.float32))
    within = matmul(padded.reshape(-1, WORD), triangle).reshape(*values.shape[:-1], -1, WORD)
    before = lax.cumsum(within[..., -1], axis) - within[..., -1]
    return (within + before[..., None]).reshape(padded.shape)[..., :size].astype(kind)


def integer_weights(weights: Array) -> Array:
    """Scale weights along the last axis to int32 that sum to about 2**30.

    Sums of integers are exact, so a draw below their total never picks a weight of zero.
    """
    weights = weights / jnp.maximum(weights.max(-1, keepdims=True), 1e-37)
    share = weights / jnp.maximum(weights.sum(-1, keepdims=True), 1.0)
    return jnp.ceil(share * 2.0**30).astype(jnp.int32)


def locate(ends: Array, positions: Array) -> Array:
    """Return the interval that holds each position, given the intervals' ascending ends."""
    if len(ends) <= SHORT:
        passed = ends.reshape(-1, *(1,) * positions.ndim) <= positions[None]
        return jnp.minimum(sum_over(passed.astype(jnp.int32)), len(ends) - 1)

    def halve(index: Array, stride: Any) -> tuple[Array, None]:
        further = jnp.minimum(index + stride, len(ends) - 1)
        return jnp.where(take(ends, further - 1) <= positions, further, index), None

    strides = 2 ** np.arange((len(ends) - 1).bit_length(), dtype=np.int32)[::-1]
    return lax.scan(halve, jnp.zeros(positions.shape, jnp.int32), strides)[0]


def first_true(flags: Array, axis: int = 0) -> Array:
    """Return the first true index along an axis, or its length if there is none."""
    size = flags.shape[axis]
    return min_over(jnp.where(flags, iota(size, axis, flags.ndim), size), axis)


def true_indices(flags: Array, size: int) -> Array:
    """Return the first `size` true indices, padded with `len(flags)`."""
    slot = jnp.where(flags, running_sum(flags) - 1, size)
    return put(jnp.full(size, len(flags), jnp.int32), slot, iota(len(flags)))
