"""Scoring cuts among many classes, at a cost that does not grow with their number.

The Dirichlet-multinomial is a product over rows of `α + earlier rows of the same class`, over a
term that depends only on how many rows there are. A cell keeps each class in one run, so a row's
earlier ones are bits of its tile, and a count that is carried from the tiles before.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, PyTree

from jaxrtp._models.forest.growing.problem import Problem
from jaxrtp._models.forest.tiled.tiles import Batch, Tiles
from jaxrtp._numerics.arrays import iota, take
from jaxrtp._numerics.bits import WORD, count_bits, pack_word
from jaxrtp._numerics.kernels import running_sum, unfused
from jaxrtp._numerics.tolerances import FIXED_POINT_STEP
from jaxrtp._numerics.types import Array
from jaxrtp._process.likelihoods.base import log_gamma

_MAX_LOG, _STEPS_PER_NAT = 64, 2**16
"""A row's term is at most so many nats in size, and is rounded to an integer of so many steps."""

_MIN_ALPHA = 1e-27
"""Its logarithm is within that bound."""


def log_likelihoods(
    problem: Problem, batch: Batch, sets_of: Callable[[Tiles], Array], n_cuts: int
) -> Float[Array, "cells cuts"]:
    """Return the log likelihood of each cut's halves, up to a constant for each cell.

    `sets_of` gives each tile's rows above each cut, and then all its rows.
    """
    alpha, size = problem.likelihood.alpha, batch.cells.size.astype(jnp.float32)
    unit = jnp.maximum(size, 1)[:, None] * (_MAX_LOG * FIXED_POINT_STEP)

    def visit(tiles: Tiles, carry: PyTree) -> PyTree:
        totals, last = carry
        label = take(problem.y, tiles.rows)
        label = jnp.where(label == label, label, -1).astype(jnp.int32)
        sets = sets_of(tiles) & (pack_word(label >= 0, 1) & tiles.real_rows)[:, None]
        before, last = _carried(tiles, label, sets, last)
        logs = unfused(_logs, label, take(alpha, jnp.maximum(label, 0)), sets, before)
        steps = jnp.round(
            logs.astype(jnp.float32) / (_STEPS_PER_NAT * tiles.per_tile(unit))
        ).astype(jnp.int32)
        return tiles.total(totals, jnp.stack([steps, count_bits(sets)], 1)), last

    totals = jnp.zeros((len(size), 2, n_cuts + 1), jnp.int32)
    totals, _ = batch.over_tiles(visit, (totals, (jnp.int32(-1), totals[0, 0])))
    steps, above = (totals[:, 0] - totals[:, 0, -1:])[:, :-1], totals[:, 1]
    rows = jnp.stack([above, above[:, -1:] - above])[..., :-1].astype(jnp.float32) + alpha.sum()
    divisors = unfused(log_gamma, rows, (size + alpha.sum() + 3)[None, :, None])
    return steps.astype(jnp.float32) * unit - divisors[0] - divisors[1]


def _carried(
    tiles: Tiles, label: Array, sets: Array, last: tuple[Array, Array]
) -> tuple[Array, tuple[Array, Array]]:
    """Count the rows of each tile's first class that earlier tiles have in each set.

    `last` is the final class of the slice before, and those counts for it. The next is returned.
    """
    tile = iota(len(label))
    final = take(label, tile, jnp.maximum(tiles.count - 1, 0))
    continues_class = (tiles.skipped > 0) & (label[:, 0] == jnp.append(last[0], final[:-1]))
    tails = count_bits(sets & pack_word(label == final[:, None], 1)[:, None])
    tails = jnp.concatenate([last[1][None], tails])
    sums = running_sum(tails.T).T
    begins = lax.cummax(jnp.where(continues_class & (label[:, 0] == final), 0, tile + 1))
    so_far = jnp.concatenate([last[1][None], sums[1:] - take(sums - tails, begins)])
    return jnp.where(continues_class[:, None], so_far[:-1], 0), (final[-1], so_far[-1])


def _logs(label: Array, alpha: Array, sets: Array, before: Array) -> Array:
    """Return each tile's sum of the rows' terms for each cut, in steps of 1 / `_STEPS_PER_NAT`."""
    bit = jnp.uint32(1) << iota(WORD, 1, 2).astype(jnp.uint32)
    earlier = pack_word(label[:, :, None] == label[:, None], 2) & (bit - 1)
    is_labelled = sets[:, -1:] & bit != 0
    is_first = (label == label[:, :1]).astype(jnp.int32)
    in_cell = count_bits(earlier & sets[:, -1:]) + is_first * before[:, -1:]

    def terms(earlier: Array, in_cell: Array, is_first: Array, alpha: Array, *cuts: Array) -> Array:
        above = count_bits(earlier & cuts[0]) + is_first * cuts[1]
        n_earlier = jnp.where(cuts[0] & bit[None] != 0, above, in_cell - above)
        return (jnp.log(alpha + n_earlier.astype(jnp.float32)) * _STEPS_PER_NAT).astype(jnp.int32)

    # A row with no label has the term log(1).
    alpha = jnp.where(is_labelled, jnp.maximum(alpha, _MIN_ALPHA), 1)
    of_rows = (*(jnp.where(is_labelled, a, 0) for a in (earlier, in_cell, is_first)), alpha)
    by_row = unfused(terms, *(a[:, None] for a in of_rows), sets[..., None], before[..., None])
    return by_row.sum(2, dtype=jnp.int32)
