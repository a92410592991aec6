"""Recognising the copies of a row. In NumPy or JAX.

Copies are left out together, since one would give the other's label away. But rows of a few
categories repeat by chance, and new rows will repeat them too. So equal rows count as copies only
if columns drawn independently would seldom give that row.
"""

from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Bool, Int, Shaped, UInt32

from jaxrtp._numerics.arrays import inverse_permutation, iota, take
from jaxrtp._numerics.backend import array_namespace, stop_gradient, vmap_or_loop
from jaxrtp._numerics.seeds import mix
from jaxrtp._numerics.tolerances import SMALLEST_NORMAL
from jaxrtp._numerics.types import Array

_MAX_COMPARED_COLUMNS = 16
"""So many columns, evenly spaced, are enough to show that a row is no accident."""

_MAX_CHANCE_COPIES = 0.1
"""A row is distinctive if fewer equal rows than this are expected by chance."""

_VALUES_AT_ONCE = 2**18
"""NumPy hashes so many values at a time, which keeps its temporaries in the cache."""


class Groups(NamedTuple):
    """Rows that are left out together."""

    group_id: Int[Array, "rows"]
    fingerprints: UInt32[Array, "rows 2"] | None = None
    """What new rows are matched with; 0 for none. None if new rows come from new groups."""


def fingerprints_of(X: Shaped[Array, "rows features"]) -> UInt32[Array, "rows 2"]:
    """Return a 64-bit hash of each row's float32 values. Its first word is odd."""
    xp = array_namespace(X)
    if xp is np and X.size > _VALUES_AT_ONCE and len(X) > 1:
        slices = xp.array_split(X, min(len(X), X.size // (_VALUES_AT_ONCE // 2)))
        return xp.concatenate([fingerprints_of(rows) for rows in slices])
    values = stop_gradient(X).astype("float32")
    # XLA takes subnormal numbers for zero, and -0.0 has other bits than 0.0.
    bits = xp.where(abs(values) >= SMALLEST_NORMAL, values, 0).view("uint32")
    terms = mix(bits ^ mix(iota(X.shape[1], 1, 2, xp).astype("uint32") + 1))
    return xp.stack([terms.sum(1, dtype="uint32") | 1, mix(terms).sum(1, dtype="uint32")], 1)


def first_equal(keys: Shaped[Array, "rows words"], mask: Bool[Array, "rows"]) -> Int[Array, "rows"]:
    """Return the first unmasked row with the same key as each. A masked row gets itself."""
    xp = array_namespace(keys, mask)
    order = xp.lexsort((*keys.T[::-1], ~mask)).astype("int32")
    ordered = take(keys, order)
    starts = (ordered != xp.roll(ordered, 1, 0)).any(1) | ~take(mask, order)
    return take(take(order, run_starts(starts)), inverse_permutation(order))


def run_starts(is_start: Bool[Array, "rows"]) -> Int[Array, "rows"]:
    """Return the index at which each entry's run begins. The first entry begins one."""
    xp = array_namespace(is_start)
    starts = xp.where(is_start, iota(len(is_start), xp=xp), 0)
    return xp.maximum.accumulate(starts) if xp is np else lax.cummax(starts)


def find_copies(
    X: Shaped[Array, "rows features"], y: Shaped[Array, "rows"], mask: Bool[Array, "rows"]
) -> Groups:
    """Group rows with equal features, and if those are not distinctive, with equal labels too."""
    xp, fingerprints = array_namespace(X, y, mask), fingerprints_of(X)
    index = iota(len(X), xp=xp)
    if xp is np and np.diff(np.sort(fingerprints[mask].view("uint64")[:, 0])).all():
        return Groups(index, xp.zeros_like(fingerprints))

    n_rows = xp.maximum(mask.sum(dtype="float32"), 1)

    def log_frequency(column: Array) -> Array:
        ordered = xp.sort(xp.where(mask, column, np.inf))
        count = xp.searchsorted(ordered, column, "right") - xp.searchsorted(ordered, column)
        return xp.log(xp.maximum(count, 1).astype("float32") / n_rows)

    compared = X[:, :: -(-X.shape[1] // _MAX_COMPARED_COLUMNS)].T.astype("float32")
    columns = stop_gradient(xp.concatenate([compared, y[None].astype("float32")]))
    log_frequencies = vmap_or_loop(log_frequency, columns)
    by_features = n_rows * xp.exp(log_frequencies[:-1].sum(0)) < _MAX_CHANCE_COPIES
    is_distinctive = mask & (n_rows * xp.exp(log_frequencies.sum(0)) < _MAX_CHANCE_COPIES)
    keys = fingerprints + xp.where(by_features[:, None], 0, fingerprints_of(y[:, None]))
    return Groups(
        group_id=first_equal(keys, is_distinctive),
        fingerprints=xp.where(is_distinctive[:, None], fingerprints, 0),
    )
