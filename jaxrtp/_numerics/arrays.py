"""Indexing, padding and products."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from jaxrtp._numerics.backend import array_namespace, on_host
from jaxrtp._numerics.types import AnyArray, Array, PyTreeT

_IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS


def iota(size: int, axis: int = 0, ndim: int = 1, xp: Any = jnp) -> Array:
    """Return 0..size-1 as int32, along one axis of an array whose other axes have length 1."""
    shape = [1] * ndim
    shape[axis] = size
    if xp is np:
        return xp.arange(size, dtype=np.int32).reshape(shape)
    return lax.broadcasted_iota(jnp.int32, shape, axis % ndim)


def along_axis(values: Array, like: Array, axis: int = -1) -> Array:
    """Shape a vector to broadcast along an axis of another array."""
    shape = [1] * like.ndim
    shape[axis] = len(values)
    return values.reshape(shape)


def pad_to(values: Any, size: int, axis: int = 0, fill: Any = 0) -> Any:
    """Add or drop entries at the end of an axis."""
    axis %= values.ndim
    if size <= values.shape[axis]:
        return values[(slice(None),) * axis + (slice(size),)]
    if isinstance(values, np.ndarray):  # `np.pad` is slow
        shape = (*values.shape[:axis], size, *values.shape[axis + 1 :])
        longer = np.full(shape, fill, values.dtype) if fill else np.zeros(shape, values.dtype)
        longer[tuple(map(slice, values.shape))] = values
        return longer
    widths = [(0, size - n if i == axis else 0) for i, n in enumerate(values.shape)]
    return jnp.pad(values, widths, constant_values=fill)


def take(table: AnyArray, *indices: Any) -> Array:
    """Index the first axes with values known to be in range, which spares the checks."""
    if on_host(table, indices):
        return cast(Array, table[indices] if indices[1:] else np.take(table, indices[0], 0))
    axes = tuple(range(len(indices)))
    index = jnp.stack(jnp.broadcast_arrays(*indices), -1) if indices[1:] else indices[0][..., None]
    kept = tuple(range(index.ndim - 1, index.ndim - 1 + table.ndim - len(axes)))
    sizes = (1,) * len(axes) + table.shape[len(axes) :]
    numbers = lax.GatherDimensionNumbers(kept, axes, axes)
    return lax.gather(table, index, numbers, sizes, mode=_IN_BOUNDS)


def take_each(tree: PyTreeT, *indices: Any) -> PyTreeT:
    return jax.tree.map(lambda leaf: take(leaf, *indices), tree)


def take_columns(tree: PyTreeT, index: Array) -> PyTreeT:
    """Index the last axis of each leaf, element by element: XLA would transpose it twice."""

    def columns(leaf: Array) -> Array:
        if leaf.ndim == 1:
            return take(leaf, index)
        first = iota(leaf.size // leaf.shape[-1]) * leaf.shape[-1]
        first = first.reshape(leaf.shape[:-1] + (1,) * index.ndim)
        return take(leaf.ravel(), first + lax.expand_dims(index, range(leaf.ndim - 1)))

    return jax.tree.map(columns, tree)


def windows(values: Array, starts: Array, size: int, axis: int = 0) -> Array:
    """Return runs along an axis, which becomes the two axes (n_starts, size)."""
    kept = tuple(i for i in range(values.ndim + 1) if i != axis)
    sizes = tuple(size if i == axis else n for i, n in enumerate(values.shape))
    numbers = lax.GatherDimensionNumbers(kept, (), (axis,))
    return lax.gather(values, starts[:, None], numbers, sizes, mode=_IN_BOUNDS)


def put(table: Array, indices: Array | tuple[Any, ...], values: Any) -> Array:
    """Write values, and drop those whose index is past the end."""
    return table.at[indices].set(values, mode="drop", wrap_negative_indices=False)


def select(condition: Array, if_true: PyTreeT, if_false: PyTreeT) -> PyTreeT:
    """`where` over pytrees. The condition matches the last axes of each leaf."""

    def pick(a: Array, b: Array) -> Array:
        flags = condition.reshape((1,) * (a.ndim - condition.ndim) + condition.shape)
        return array_namespace(flags, a, b).where(flags, a, b)

    return jax.tree.map(pick, if_true, if_false)


def matmul(a: Array, b: Any) -> Array:
    """Multiply at full precision: a GPU's default would move rows across cuts."""
    return a @ b if on_host(a, b) else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def contract(pattern: str, a: Array, b: Array) -> Array:
    """`einsum` at full precision."""
    if on_host(a, b):
        return np.einsum(pattern, a, b)
    return jnp.einsum(pattern, a, b, precision=lax.Precision.HIGHEST)


def add_at(table: Array, index: Int[Array, "rows"], values: Array) -> Array:
    """Return a table with each row of values added at its index, which may repeat."""
    if not on_host(table, index, values):
        return jnp.asarray(table).at[index].add(values)
    sums = np.array(table)
    np.add.at(sums, index, values)
    return cast(Array, sums)


def inverse_permutation(order: Int[Array, "rows"]) -> Int[Array, "rows"]:
    """Return where each index stands in a permutation."""
    xp = array_namespace(order)
    if xp is not np:
        return jnp.zeros_like(order).at[order].set(iota(len(order)), unique_indices=True)
    inverse = xp.empty_like(order)
    inverse[order] = xp.arange(len(order))
    return inverse
