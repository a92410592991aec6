"""Applying a function to rows, a batch of a fixed size at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrtp._numerics.arrays import iota, pad_to, take, take_each
from jaxrtp._numerics.backend import on_host
from jaxrtp._numerics.types import AnyArray, Array, PyTreeT
from jaxrtp._runtime.waiting import in_threads


def map_batches(
    function: Callable[..., PyTreeT], size: int, *arrays: AnyArray, n_threads: int = 1
) -> PyTreeT:
    """Return `function(n_rows, *batch)` for all the rows, joined along the first axis.

    Each batch is padded with zeros to `size` rows, so that one program serves them all, and
    `n_rows` counts those that are real. NumPy arrays go to the function from threads, and Ctrl-C
    can stop them. JAX arrays go through `lax.map`.
    """
    n_rows = len(arrays[0])
    if on_host(arrays):

        def one(first: int, _: object = None) -> PyTreeT:
            batch = (pad_to(array[first : first + size], size) for array in arrays)
            return jax.device_get(function(np.int32(min(size, n_rows - first)), *batch))

        results = in_threads(one, range(0, n_rows, size), n_threads) if n_rows > size else [one(0)]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:n_rows], *results)

    size = max(1, min(size, n_rows))
    n_batches = max(1, -(-n_rows // size))
    counts = np.minimum(size, n_rows - size * np.arange(n_batches, dtype=np.int32))
    batches = (pad_to(a, n_batches * size).reshape(n_batches, size, *a.shape[1:]) for a in arrays)
    stacked = lax.map(lambda batch: function(*batch), (counts, *batches))
    return jax.tree.map(lambda a: a.reshape(n_batches * size, *a.shape[2:])[:n_rows], stacked)


def map_any_rows(function: Callable[[Array], PyTreeT], size: int, X: Array) -> PyTreeT:
    """Return `function(batch)` for rows whose number is a symbol, as it is under `jax.export`."""
    n_rows = X.shape[0]
    first_rows = size * iota((n_rows + size - 1) // size, 0, 2)
    batches = take(X, jnp.minimum(first_rows + iota(size, 1, 2), n_rows - 1))
    return take_each(lax.map(function, batches), *jnp.divmod(iota(n_rows), size))
