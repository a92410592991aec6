"""Indexing, padding and products. All but the scatters and windows run in NumPy or JAX."""

from types import EllipsisType, ModuleType
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Int, Shaped

from jaxrtp._numerics.backend import array_namespace, on_host
from jaxrtp._numerics.types import AnyArray, Array, ArrayT, PyTreeT, Scalar

_IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS


def iota(size: int, axis: int = 0, ndim: int = 1, xp: ModuleType = jnp) -> Int[Array, "..."]:
    """Return 0..size-1 as int32, along one axis of an array whose other axes have length 1."""
    shape = [1] * ndim
    shape[axis] = size
    if xp is np:
        return xp.arange(size, dtype=np.int32).reshape(shape)
    return lax.broadcasted_iota(jnp.int32, shape, axis % ndim)


def along_axis(
    values: Shaped[Array, "length"], like: Shaped[Array, "..."], axis: int = -1
) -> Shaped[Array, "..."]:
    """Shape a vector to broadcast along an axis of another array."""
    shape = [1] * like.ndim
    shape[axis] = len(values)
    return values.reshape(shape)


def box_cox(log_x: Array, power: float) -> Array:
    """Return `(x^power - 1) / power`, which is `log x` at a power of 0."""
    return array_namespace(log_x).expm1(power * log_x) / power if power else log_x


def pad_to(values: ArrayT, size: int, axis: int = 0, fill: Scalar = 0) -> ArrayT:
    """Add or drop entries at the end of an axis."""
    axis %= values.ndim
    if size <= values.shape[axis]:
        return cast(ArrayT, values[(slice(None),) * axis + (slice(size),)])
    if isinstance(values, np.ndarray):  # `np.pad` is slow
        shape = (*values.shape[:axis], size, *values.shape[axis + 1 :])
        longer = np.full(shape, fill, values.dtype) if fill else np.zeros(shape, values.dtype)
        longer[tuple(map(slice, values.shape))] = values
        return cast(ArrayT, longer)
    widths = [(0, size - n if i == axis else 0) for i, n in enumerate(values.shape)]
    return cast(ArrayT, jnp.pad(values, widths, constant_values=fill))


def take(table: AnyArray, *indices: AnyArray) -> Array:
    """Index the first axes with values known to be in range, which spares the checks."""
    if on_host(table, indices):
        return cast(Array, table[indices] if indices[1:] else np.take(table, indices[0], 0))
    axes = tuple(range(len(indices)))
    index = jnp.stack(jnp.broadcast_arrays(*indices), -1) if indices[1:] else indices[0][..., None]
    kept = tuple(range(index.ndim - 1, index.ndim - 1 + table.ndim - len(axes)))
    sizes = (1,) * len(axes) + table.shape[len(axes) :]
    numbers = lax.GatherDimensionNumbers(kept, axes, axes)
    return lax.gather(table, index, numbers, sizes, mode=_IN_BOUNDS)


def take_each(tree: PyTreeT, *indices: AnyArray) -> PyTreeT:
    """Apply `take` to each leaf of a pytree."""
    return jax.tree.map(lambda leaf: take(leaf, *indices), tree)


def take_columns(tree: PyTreeT, index: Int[Array, "..."]) -> PyTreeT:
    """Index the last axis of each leaf, element by element: XLA would transpose it twice."""

    def columns(leaf: Array) -> Array:
        if leaf.ndim == 1:
            return take(leaf, index)
        first = iota(leaf.size // leaf.shape[-1]) * leaf.shape[-1]
        first = first.reshape(leaf.shape[:-1] + (1,) * index.ndim)
        return take(leaf.ravel(), first + lax.expand_dims(index, range(leaf.ndim - 1)))

    return jax.tree.map(columns, tree)


def windows(values: Array, starts: Int[Array, "starts"], size: int, axis: int = 0) -> Array:
    """Return runs along an axis, which becomes the two axes (n_starts, size)."""
    kept = tuple(i for i in range(values.ndim + 1) if i != axis)
    sizes = tuple(size if i == axis else n for i, n in enumerate(values.shape))
    numbers = lax.GatherDimensionNumbers(kept, (), (axis,))
    return lax.gather(values, starts[:, None], numbers, sizes, mode=_IN_BOUNDS)


def put(table: Array, indices: Array | tuple[Array | EllipsisType, ...], values: Scalar) -> Array:
    """Write values, and drop those whose index is past the end."""
    return table.at[indices].set(values, mode="drop", wrap_negative_indices=False)


def select(condition: Bool[Array, "..."], if_true: PyTreeT, if_false: PyTreeT) -> PyTreeT:
    """Choose between two pytrees, by a condition that matches the last axes of each leaf."""

    def pick(a: Array, b: Array) -> Array:
        flags = condition.reshape((1,) * (a.ndim - condition.ndim) + condition.shape)
        return array_namespace(flags, a, b).where(flags, a, b)

    return jax.tree.map(pick, if_true, if_false)


def matmul(a: AnyArray, b: AnyArray) -> Array:
    """Multiply at full precision: a GPU's default would move rows across cuts."""
    if on_host(a, b):
        return cast(Array, a @ b)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def contract(pattern: str, a: Array, b: Array) -> Array:
    """Return an `einsum` at full precision."""
    if on_host(a, b):
        return np.einsum(pattern, a, b)
    return jnp.einsum(pattern, a, b, precision=lax.Precision.HIGHEST)


def inverse_permutation(order: Int[Array, "rows"]) -> Int[Array, "rows"]:
    """Return where each index stands in a permutation."""
    xp = array_namespace(order)
    if xp is not np:
        return jnp.zeros_like(order).at[order].set(iota(len(order)), unique_indices=True)
    inverse = xp.empty_like(order)
    inverse[order] = xp.arange(len(order))
    return inverse
