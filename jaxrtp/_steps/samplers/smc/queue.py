"""Retrying only the particles that need it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrtp._steps.arrays import Tree, put, take_columns, true_indices


def drain(
    pending: Array,
    results: Tree,
    size: int,
    attempt: Callable[[Array, Array, Tree], tuple[Array, Tree]],
) -> Tree:
    """Pass particles through `attempt`, `size` at a time, until none is pending.

    `attempt(round, particles, their results)` returns which are still pending, and new results.
    Under a plain `vmap`, all would retry until the unluckiest succeeded.
    """

    def serve(carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        turn, pending, results = carry
        slots = true_indices(pending, size)
        particles = jnp.minimum(slots, len(pending) - 1)
        taken = take_columns(results, particles)
        served = attempt(turn, particles, taken)
        pending, results = jax.tree.map(
            lambda a, b: put(a, (..., slots), b), (pending, results), served
        )
        return turn + 1, pending, results

    return lax.while_loop(lambda carry: carry[1].any(), serve, (jnp.int32(0), pending, results))[2]
