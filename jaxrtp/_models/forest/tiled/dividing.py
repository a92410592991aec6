"""Dividing the rows of a batch of cells by their cuts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxrtp._models.forest.growing.problem import Problem
from jaxrtp._models.forest.tiled.tiles import Batch, count_in, no_extents, sum_in
from jaxrtp._numerics.arrays import iota, put, take, take_each
from jaxrtp._numerics.bits import WORD, count_bits, pack_word
from jaxrtp._numerics.kernels import (
    MIN_KEY,
    as_key,
    from_key,
    key_extremes,
    max_over,
    running_sum,
    sum_over,
    unfused,
)
from jaxrtp._numerics.segments import segment_sums
from jaxrtp._numerics.types import Array
from jaxrtp._process.normals import Normals


class Halves(NamedTuple):
    """What a cut leaves on its two sides."""

    n_above: Int[Array, "cells"]
    stats: Float[Array, "cells 2 stats"]
    two_labels: Bool[Array, "cells 2"]
    top_below: Float[Array, "cells"]
    """This and the next are the projections nearest to the cut."""
    bottom_above: Float[Array, "cells"]
    differ: Bool[Array, "cells"]
    """Whether the cell has two points."""


def divide(
    problem: Problem, batch: Batch, normal: Normals, offset: Float[Array, "cells"]
) -> tuple[Array, Halves]:
    """Copy each cell's rows to the other half of the order, with those above its cut last."""
    shape, n_cells, lanes = problem.shape, batch.sizes.n_cells, batch.sizes.lanes
    normal = normal._replace(values=normal.values[:, None])
    half = (len(batch.order) - WORD) // 2
    target = batch.cells.start + (~batch.cells.depth & 1) * half

    def sides(
        projections: Array, offset: Array, real_rows: Array, points: Array, y: Array | None
    ) -> tuple[Array, Array]:
        """Return the halves' rows, and `extents` of the gap, the points and each half's labels."""
        is_above = projections[:, 0] > offset[:, None]
        key = as_key(projections[:, 0])
        ranges: list[tuple[Array, Array | bool, Array | bool]] = [
            (key, is_above, ~is_above),
            (points.view(jnp.int32), True, True),
        ]
        if y is not None:
            ranges += [
                (as_key(y), side & (y == y), side & (y == y)) for side in (~is_above, is_above)
            ]
        extremes_by_range = [
            key_extremes(jnp.where(a, key, ~MIN_KEY), jnp.where(b, key, MIN_KEY), 1)
            for key, a, b in ranges
        ]
        low, high = (jnp.stack(ends, 1) for ends in zip(*extremes_by_range, strict=True))
        above = pack_word(is_above, 1)
        return jnp.stack([~above & real_rows, above & real_rows], 1), jnp.stack([high, ~low], 1)

    def places(halves: Array, first_below: Array, last_above: Array) -> Array:
        lane = iota(lanes, 1, 2)
        bit = jnp.uint32(1) << lane.astype(jnp.uint32)
        below, above = halves[:, :1], halves[:, 1:]
        rank = count_bits(above & (bit - 1))
        place = jnp.where(above & bit != 0, last_above[:, None], first_below[:, None] + lane) - rank
        return jnp.where((below | above) & bit != 0, place, len(batch.order))

    def visit(index: Array, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        order, n_above, stats, greatest = totals
        tiles = batch.tiles(index, order)
        points_and_labels = take_each(
            (problem.points, None if shape.counts else problem.y), tiles.rows
        )
        more = tiles.per_tile(offset), tiles.real_rows, *points_and_labels
        halves, tile_greatest = tiles.along(problem.X, normal, sides, *more)
        if shape.counts:
            stats = tiles.total(stats, count_in(tiles.classes(problem), halves))
        else:
            stats += segment_sums(sum_in(tiles.statistics(problem), halves), tiles.owner, n_cells)

        tile_above = count_bits(halves[:, 1])
        before = running_sum(tile_above) - tile_above
        first_tile = jnp.maximum(iota(len(before)) - lax.div(tiles.skipped, jnp.int32(lanes)), 0)
        start, size, earlier = tiles.per_tile((target, batch.cells.size, n_above))
        before += earlier - take(before, first_tile)
        place = unfused(places, halves, start + tiles.skipped - before, start + size - 1 - before)
        return (
            put(order, place, tiles.rows),
            tiles.total(n_above, tile_above),
            stats,
            tiles.greatest(greatest, tile_greatest),
        )

    dtype = jnp.int32 if shape.counts else jnp.float32
    zeros = jnp.zeros(n_cells, jnp.int32), jnp.zeros((n_cells, shape.n_stats, 2), dtype)
    initial: tuple[Array, ...] = batch.order, *zeros, no_extents(n_cells, 2 if shape.counts else 4)
    order, n_above, stats, greatest = batch.over_slices(visit, initial)
    high, low = from_key(greatest[:, 0]), from_key(~greatest[:, 1])
    two_labels = max_over(stats, 1) < sum_over(stats, 1) if shape.counts else (low < high)[:, 2:]
    return order, Halves(
        n_above=n_above,
        stats=stats.swapaxes(1, 2).astype(jnp.float32),
        two_labels=two_labels,
        top_below=high[:, 0],
        bottom_above=low[:, 0],
        differ=low[:, 1] < high[:, 1],
    )
