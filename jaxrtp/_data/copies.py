"""Rows that must be left out together, since one would give the other's label away."""

from typing import Any

import numpy as np
from jax import Array

from jaxrtp._numerics.arrays import iota, take
from jaxrtp._numerics.backend import array_namespace, vmap_or_loop
from jaxrtp._numerics.seeds import mix

_MOST_COLUMNS = 16
_CHANCE = 0.1


def leaders(X: Array, y: Array, mask: Array, groups: Any = None) -> Array:
    """Return, for each row, the first of its group; with no groups, the first of its copies.

    Rows of a few categories repeat by chance, and new rows will repeat them too. So equal rows are
    copies only if columns drawn independently would seldom give that row.
    """
    xp, own = (
        array_namespace(X, y, mask, groups),
        iota(len(y), xp=array_namespace(X, y, mask, groups)),
    )
    if groups is not None:
        return xp.where(mask, _firsts(groups, mask), own)
    X, y = (xp.where(inside, a.astype("f4"), 0) for inside, a in ((mask[:, None], X), (mask, y)))
    first = xp.where(mask, _firsts(_hashed(X, y), mask), own)
    if xp is np and (first == own).all():
        return first
    n_rows = xp.maximum(mask.sum(dtype="float32"), 1)

    def log_share(column: Array) -> Array:
        ordered = xp.sort(xp.where(mask, column, np.inf))
        count = xp.searchsorted(ordered, column, "right") - xp.searchsorted(ordered, column)
        return xp.log(xp.maximum(count, 1).astype("float32") / n_rows)

    columns = xp.concatenate([X[:, :: -(-X.shape[1] // _MOST_COLUMNS)].T, y[None]])
    expected = n_rows * xp.exp(vmap_or_loop(log_share, columns).sum(0))
    return xp.where(expected < _CHANCE, first, own)


def _hashed(X: Array, y: Array) -> Array:
    xp = array_namespace(X, y)
    values = xp.concatenate([X[:, :: X.shape[1] // 256 + 1], y[:, None]], 1)
    salts = mix(iota(values.shape[1], 1, 2, xp).astype("uint32") + 1)
    return mix(xp.where(values == 0, 0, values).view("uint32") ^ salts).sum(1, dtype="uint32")


def _firsts(keys: Array, mask: Array) -> Array:
    xp = array_namespace(keys, mask)
    order = xp.lexsort((~mask, keys)).astype("int32")
    return take(order, xp.searchsorted(take(keys, order), keys))
