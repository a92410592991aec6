"""Which rows each tree leaves out.

The trees form rounds of `period`, and in each round exactly one tree leaves out any given row.
Even and odd trees, which are the plain and the guided ones, have rounds of their own. So every
row is predicted by as many trees of each kind. Rows with one leader are left out together.
"""

import numbers
from typing import Any

from jax import Array

from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.seeds import Seed


def period_of(holdout: Any) -> int:
    """Return the trees in a round, or 0 if no row is left out."""
    if isinstance(holdout, bool) or not isinstance(holdout, numbers.Real):
        raise TypeError(f"holdout must be a number (static under jit), not {holdout!r}.")
    if not 0 <= float(holdout) <= 0.5:
        raise ValueError(f"holdout is {holdout}, but it must be a share from 0 to 0.5.")
    return round(min(1 / float(holdout), 2**20)) if holdout else 0


def holders(seed: Seed, period: Any, rounds: Array, leaders: Array) -> Array:
    """Return the tree of each round that leaves out each row, as (n_rounds, n_rows)."""
    turn = seed.fold(rounds[:, None]).fold(leaders[None]).below(period)
    return (rounds // 2 * 2 * period + rounds % 2)[:, None] + 2 * turn


def left_out(seed: Seed, period: Array, trees: Array, leaders: Array) -> Array:
    """Return (n_trees, n_rows) flags."""
    size = array_namespace(period).maximum(period, 1)
    rounds = trees // (2 * size) * 2 + trees % 2
    return (holders(seed, size, rounds, leaders) == trees[:, None]) & (period > 0)
