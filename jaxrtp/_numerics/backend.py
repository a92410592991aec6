"""The choice between NumPy and JAX.

Small work around a compiled program, such as padding its input, is written once for both. On host
arrays it then compiles nothing, which is what keeps a first call short. On device arrays and under
a trace it stays in JAX.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrtp._numerics.types import PyTreeT


def on_host(*trees: Any) -> bool:
    return not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees))


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def array_namespace(*trees: Any) -> Any:
    return np if on_host(trees) else jnp


def stop_gradient(values: Any) -> Any:
    return values if on_host(values) else lax.stop_gradient(values)


def to_32_bits(values: Any) -> Any:
    """Narrow to the 32 bits that the programs take: NumPy widens where JAX does not."""
    values = values if isinstance(values, jax.Array) else np.asarray(values)
    with np.errstate(over="ignore"):
        wide = values.dtype.itemsize > 4
        return values.astype(f"{values.dtype.kind}4") if wide else values


def scan_or_loop(step: Callable[[Any, Any], Any], carry: Any, count: int, xp: Any) -> Any:
    """Return the stacked results of `lax.scan_or_loop` over 0..count-1."""
    if xp is not np:
        return lax.scan(step, carry, jnp.arange(count, dtype=jnp.int32))[1]
    results = []
    for turn in np.arange(count, dtype=np.int32):
        carry, result = step(carry, turn)
        results.append(result)
    return stack_pytrees(results)


def stack_pytrees(trees: list[PyTreeT]) -> PyTreeT:
    return jax.tree.map(lambda *leaves: array_namespace(leaves).stack(leaves), *trees)


def vmap_or_loop(function: Callable[..., PyTreeT], *stacked: Any) -> PyTreeT:
    """`vmap`, or for NumPy arrays a loop."""
    if not on_host(stacked):
        return jax.vmap(function)(*stacked)
    count = len(jax.tree.leaves(stacked)[0])
    return stack_pytrees(
        [function(*jax.tree.map(lambda a, i=i: a[i], stacked)) for i in range(count)]
    )


def map_or_loop(function: Callable[[Any], PyTreeT], stacked: Any) -> PyTreeT:
    """`lax.map`, or for NumPy arrays a loop."""
    return vmap_or_loop(function, stacked) if on_host(stacked) else lax.map(function, stacked)


def fetch(tree: PyTreeT) -> PyTreeT:
    """Return a pytree in NumPy, or as it is if any of it is traced."""
    return tree if is_traced(tree) else jax.device_get(tree)
