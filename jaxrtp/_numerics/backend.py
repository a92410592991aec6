"""The choice between NumPy and JAX.

Preparation, assembly and calibration are written once for both, in modules that say "in NumPy or
JAX". On host arrays they then compile nothing, which keeps a first call short. On device arrays
and under a trace they stay in JAX. Such a function takes its library, `xp`, from its arguments.
"""

from collections.abc import Callable
from types import ModuleType
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxrtp._numerics.types import Array, ArrayLike, PyTreeT


def on_host(*trees: PyTree) -> bool:
    """Say whether no leaf of the pytrees is a JAX array."""
    return not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees))


def is_traced(*trees: PyTree) -> bool:
    """Say whether any leaf of the pytrees is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def array_namespace(*trees: PyTree) -> ModuleType:
    """Return `numpy` if the pytrees are on the host, and else `jax.numpy`."""
    return np if on_host(trees) else jnp


def stop_gradient(values: PyTreeT) -> PyTreeT:
    """Call `lax.stop_gradient`, but leave NumPy arrays on the host."""
    return values if on_host(values) else lax.stop_gradient(values)


def to_32_bits(values: ArrayLike) -> Array:
    """Narrow to the 32 bits that the programs take. NumPy widens where JAX does not."""
    array = values if isinstance(values, jax.Array) else cast(Array, np.asarray(values))
    with np.errstate(over="ignore"):
        return array.astype(f"{array.dtype.kind}4") if array.dtype.itemsize > 4 else array


def scan_or_loop(
    step: Callable[..., tuple[PyTree, PyTreeT]],
    carry: PyTree,
    count: int,
    xp: ModuleType,
) -> PyTreeT:
    """Return the stacked results of `lax.scan` over 0..count-1, or in NumPy of a loop."""
    if xp is not np:
        return lax.scan(step, carry, jnp.arange(count, dtype=jnp.int32))[1]
    results = []
    for index in np.arange(count, dtype=np.int32):
        carry, result = step(carry, index)
        results.append(result)
    return stack_pytrees(results)


def stack_pytrees(trees: list[PyTreeT]) -> PyTreeT:
    """Stack like pytrees along a new first axis."""
    return jax.tree.map(lambda *leaves: array_namespace(leaves).stack(leaves), *trees)


def vmap_or_loop(function: Callable[..., PyTreeT], *stacked: PyTree) -> PyTreeT:
    """Map a function over the first axis: by `vmap`, or in NumPy by a loop."""
    if not on_host(stacked):
        return jax.vmap(function)(*stacked)
    count = len(jax.tree.leaves(stacked)[0])
    return stack_pytrees(
        [function(*jax.tree.map(lambda a, i=i: a[i], stacked)) for i in range(count)]
    )


def map_or_loop(function: Callable[..., PyTreeT], stacked: PyTree) -> PyTreeT:
    """Map a function over the first axis: by `lax.map`, or in NumPy by a loop."""
    return vmap_or_loop(function, stacked) if on_host(stacked) else lax.map(function, stacked)


def fetch(tree: PyTreeT) -> PyTreeT:
    """Return a pytree in NumPy, or as it is if any of it is traced."""
    return tree if is_traced(tree) else jax.device_get(tree)
