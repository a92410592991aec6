"""Small array tools. Most take NumPy arrays too, and then run in NumPy and compile nothing."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

SHORT = 8
_MOST_SUMMED_AT_ONCE = 128
_IN_BOUNDS = lax.GatherScatterMode.PROMISE_IN_BOUNDS

LEAST_KEY = np.int32(-0x7F800001)
"""The key of minus infinity. `~key` is the key of the negated value."""

Tree = TypeVar("Tree")


def on_host(*trees: Any) -> bool:
    return not any(isinstance(leaf, Array) for leaf in jax.tree.leaves(trees))


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    return np if on_host(trees) else jnp


def constant(values: Any) -> Any:
    return values if on_host(values) else lax.stop_gradient(values)


def iota(size: int, axis: int = 0, ndim: int = 1, xp: Any = jnp) -> Array:
    """Return 0..size-1 as int32, along one axis of an array whose other axes have length 1."""
    shape = [1] * ndim
    shape[axis] = size
    if xp is np:
        return xp.arange(size, dtype=np.int32).reshape(shape)
    return lax.broadcasted_iota(jnp.int32, shape, axis % ndim)


def along(values: Array, like: Array, axis: int = -1) -> Array:
    """Shape a vector to broadcast along an axis of another array."""
    shape = [1] * like.ndim
    shape[axis] = len(values)
    return values.reshape(shape)


def pad_to(values: Any, size: int, axis: int = 0, fill: Any = 0) -> Any:
    """Add or drop entries at the end of an axis."""
    axis %= values.ndim
    if size <= values.shape[axis]:
        return values[(slice(None),) * axis + (slice(size),)]
    widths = [(0, size - n if i == axis else 0) for i, n in enumerate(values.shape)]
    return namespace(values).pad(values, widths, constant_values=fill)


def take(table: Array, *indices: Any) -> Array:
    """Index the first axes with values known to be in range, which spares the checks."""
    if on_host(table, indices):
        return table[indices] if indices[1:] else np.take(table, indices[0], 0)
    axes = tuple(range(len(indices)))
    index = jnp.stack(jnp.broadcast_arrays(*indices), -1) if indices[1:] else indices[0][..., None]
    kept = tuple(range(index.ndim - 1, index.ndim - 1 + table.ndim - len(axes)))
    sizes = (1,) * len(axes) + table.shape[len(axes) :]
    numbers = lax.GatherDimensionNumbers(kept, axes, axes)
    return lax.gather(table, index, numbers, sizes, mode=_IN_BOUNDS)


def take_each(tree: Tree, *indices: Any) -> Tree:
    return jax.tree.map(lambda leaf: take(leaf, *indices), tree)


def take_columns(tree: Tree, index: Array) -> Tree:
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


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`where` over pytrees. The condition matches the last axes of each leaf."""

    def pick(a: Array, b: Array) -> Array:
        flags = condition.reshape((1,) * (a.ndim - condition.ndim) + condition.shape)
        return namespace(flags, a, b).where(flags, a, b)

    return jax.tree.map(pick, if_true, if_false)


def _reducer(pair: Callable[[Array, Array], Array], whole: str) -> Callable[..., Array]:
    """Reduce a short axis term by term, which XLA fuses with its neighbours."""

    def reduce(values: Array, axis: int = 0) -> Array:
        size = values.shape[axis]
        if on_host(values) or (size > SHORT and (whole != "sum" or values.dtype != np.float32)):
            return getattr(values, whole)(axis).astype(values.dtype)
        if size > 2 * SHORT:  # a CPU's library of reductions is far slower than its products
            return jnp.tensordot(np.ones(size, np.float32), values, (0, axis), precision="highest")
        return functools.reduce(
            pair, [lax.index_in_dim(values, i, axis, False) for i in range(size)]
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
    def both(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.min(a[0], b[0]), lax.max(a[1], b[1])

    return lax.reduce((for_least, for_greatest), (~LEAST_KEY, LEAST_KEY), both, (axis,))


def as_key(values: Array) -> Array:
    """Return int32 in the order of floats. XLA vectorises the extremes of integers alone."""
    return _flipped(lax.bitcast_convert_type(values, jnp.int32))


def from_key(keys: Array) -> Array:
    return lax.bitcast_convert_type(_flipped(keys), jnp.float32)


def _flipped(bits: Array) -> Array:
    sign = lax.shift_right_arithmetic(bits, np.int32(31))
    return lax.bitwise_xor(bits, lax.bitwise_and(sign, np.int32(2**31 - 1)))


def apart(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """Call a function in kernels of its own on a CPU.

    There XLA fuses arithmetic with the gathers and slices around it, and then runs it one element
    at a time. Some versions remove optimisation barriers first, but none fuses through a call.
    """
    if on_host(arguments):
        return function(*arguments)
    call = jax.jit(lambda *own: function(*own))

    def walled(*own: Any) -> Tree:
        return set_xla_metadata(call(*own), inlineable="false")

    return lax.platform_dependent(*arguments, cpu=walled, default=call)


@jax.custom_batching.custom_vmap
def in_any_job(flag: Array) -> Array:
    """Return a flag, which under `vmap` is that of any member of the batch.

    A loop whose condition is batched selects between its old state and its new one at every
    pass, which copies it. With this condition it does not, but finished members must idle.
    """
    return flag


@in_any_job.def_vmap
def _in_any_job(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_job(flags.any()), False


def matmul(a: Array, b: Any) -> Array:
    """Multiply at full precision: a GPU's default would move rows across cuts."""
    return a @ b if on_host(a, b) else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def contract(pattern: str, a: Array, b: Array) -> Array:
    """`einsum` at full precision."""
    return jnp.einsum(pattern, a, b, precision=lax.Precision.HIGHEST)


def dot_last(a: Array, b: Array) -> Array:
    products = a * b
    if products.shape[-1] <= 2 * SHORT or on_host(products):
        return sum_over(products, products.ndim - 1)
    return matmul(products, np.ones(products.shape[-1], np.float32))


def norm(vectors: Array, axis: int) -> Array:
    """Euclidean length whose squares neither overflow nor vanish in float32."""
    xp = namespace(vectors)
    unit = xp.maximum(max_over(abs(vectors), axis), 1e-37)
    return unit * xp.sqrt(sum_over(xp.square(vectors / xp.expand_dims(unit, axis)), axis))


def running_sum(values: Array) -> Array:
    """Inclusive sum along the last axis. Booleans and integers give int32, exact up to 2**24."""
    kind = jnp.float32 if values.dtype == jnp.float32 else jnp.int32

    def plain(values: Array) -> Array:
        return lax.cumsum(values.astype(kind), values.ndim - 1)

    if values.shape[-1] > 2**24:
        return plain(values)
    on_cpu = lambda values: _by_triangles(values.astype(jnp.float32)).astype(kind)  # noqa: E731
    return lax.platform_dependent(values, cpu=on_cpu, default=plain)


def _by_triangles(values: Array) -> Array:
    """On a CPU, products with a triangle of ones beat `cumsum` to run and to compile."""
    if (size := values.shape[-1]) <= _MOST_SUMMED_AT_ONCE:
        return matmul(values, np.triu(np.ones((size, size), np.float32)))
    runs = pad_to(values, size + -size % 64, -1).reshape(*values.shape[:-1], -1, 64)
    within = _by_triangles(runs.reshape(-1, 64)).reshape(runs.shape)
    before = _by_triangles(within[..., -1]) - within[..., -1]
    return (within + before[..., None]).reshape(*values.shape[:-1], -1)[..., :size]


def integer_weights(weights: Array) -> Array:
    """Scale a vector of weights to int32 that sum to about 2**30.

    Sums of integers are exact, so a draw below their total never picks a weight of zero.
    """
    xp, weights = namespace(weights), constant(weights)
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
        padded = pad_to(ends, len(ends) + -len(ends) % run, fill=np.iinfo(np.int32).max)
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


def first_true(flags: Array, axis: int = 0) -> Array:
    """Return the first true index along an axis, or its length if there is none."""
    size, xp = flags.shape[axis], namespace(flags)
    return min_over(xp.where(flags, iota(size, axis, flags.ndim, xp), size), axis)


def true_indices(flags: Array, size: int) -> Array:
    """Return the first `size` true indices, padded with `len(flags)`."""
    slot = jnp.where(flags, running_sum(flags) - 1, size)
    return put(jnp.full(size, len(flags), jnp.int32), slot, iota(len(flags)))


def scan(step: Callable[[Any, Any], Any], carry: Any, count: int, xp: Any) -> Any:
    """Return the stacked results of `lax.scan` over 0..count-1."""
    if xp is not np:
        return lax.scan(step, carry, iota(count))[1]
    results = []
    for turn in np.arange(count, dtype=np.int32):
        carry, result = step(carry, turn)
        results.append(result)
    return stack(results)


def stack(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *trees)


def each(function: Callable[..., Tree], *stacked: Any) -> Tree:
    """`vmap`, or for NumPy arrays a loop."""
    if not on_host(stacked):
        return jax.vmap(function)(*stacked)
    count = len(jax.tree.leaves(stacked)[0])
    return stack([function(*take_each(stacked, i)) for i in range(count)])


def mapped(function: Callable[[Any], Tree], stacked: Any) -> Tree:
    """`lax.map`, or for NumPy arrays a loop."""
    return each(function, stacked) if on_host(stacked) else lax.map(function, stacked)


def single(values: Any) -> Any:
    """Narrow to the 32 bits that the programs take: NumPy widens where JAX does not."""
    values = values if isinstance(values, Array) else np.asarray(values)
    with np.errstate(over="ignore"):
        wide = values.dtype.itemsize > 4
        return values.astype(f"{values.dtype.kind}4") if wide else values


def lay_side_by_side(fields: Any, axis: int = 0) -> Array:
    """Stack arrays that share a first axis (`axis=1`) or a last one (`axis=0`) as one of int32.

    One kernel then moves them all.
    """

    def columns(leaf: Array) -> Array:
        leaf = leaf.reshape((len(leaf), -1) if axis else (-1, leaf.shape[-1]))
        return leaf.astype("int32") if leaf.dtype == bool else leaf.view("int32")

    return jnp.concatenate([columns(leaf) for leaf in jax.tree.leaves(fields)], axis)


def read_side_by_side(matrix: Array, like: Tree, axis: int = 0) -> Tree:
    """Undo `lay_side_by_side`. The shared axis may have another length than in `like`."""
    taken = 0

    def field(kind: Any) -> Array:
        nonlocal taken
        own = kind.shape[1:] if axis else kind.shape[:-1]
        part = lax.slice_in_dim(matrix, taken, taken := taken + math.prod(own), axis=axis)
        part = part != 0 if kind.dtype == bool else part.view(kind.dtype)
        return part.reshape((len(matrix), *own) if axis else (*own, matrix.shape[1]))

    return jax.tree.map(field, like)
