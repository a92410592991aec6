"""Which fold each tree leaves out. In NumPy or JAX.

With k folds, tree t leaves out fold `⌊t / 2⌋ mod k`. Even and odd trees are the plain and the
guided ones, so every row is predicted by as many trees of each kind. A round is k trees of one
kind, which between them leave out every row once.
"""

import numbers

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxrtp._data.folds import fold_of
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.types import Array

_MAX_FOLDS = 2**20
"""A fold's number must be exact in float32."""


def n_folds_of(holdout: object) -> int:
    """Return the number of folds for a caller's `holdout`, or 0 if no row is left out."""
    if isinstance(holdout, bool) or not isinstance(holdout, numbers.Real):
        raise TypeError(f"holdout must be a number (static under jit), not {holdout!r}.")
    if not 0 <= float(holdout) <= 0.5:
        raise ValueError(f"holdout is {holdout}, but it must be a share from 0 to 0.5.")
    return round(min(1 / float(holdout), _MAX_FOLDS)) if holdout else 0


def trees_without(
    position: Float[Array, "rows"], n_folds: int, rounds: Int[Array, "rounds"]
) -> Int[Array, "rounds rows"]:
    """Return the tree of each round that leaves out each row, or -1."""
    fold = fold_of(position, n_folds)[None]
    trees = (rounds // 2 * 2 * n_folds + rounds % 2)[:, None] + 2 * fold
    return array_namespace(trees).where(fold < n_folds, trees, -1)


def is_left_out(
    position: Float[Array, "rows"], n_folds: Int[Array, ""], trees: Int[Array, "trees"]
) -> Bool[Array, "trees rows"]:
    """Say which rows each tree leaves out."""
    fold = trees // 2 % jnp.maximum(n_folds, 1)
    return (fold_of(position, n_folds)[None] == fold[:, None]) & (n_folds > 0)
