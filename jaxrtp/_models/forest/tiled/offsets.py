"""Trying offsets along each candidate normal: how wide a cell is, and how well each cut fits.

A cut's score is the log marginal likelihood of its two halves, or else the pooled score that
`_pooled` defines. The table of `log_gammas` is made in NumPy or JAX.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Float

from jaxrtp._models.forest.growing.problem import Problem
from jaxrtp._models.forest.tiled import runs
from jaxrtp._models.forest.tiled.sizes import keeps_runs
from jaxrtp._models.forest.tiled.tiles import Batch, Tiles, count_in, extents, no_extents, sum_in
from jaxrtp._numerics.arrays import iota, take
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.bits import count_bits, has_bit, pack_word
from jaxrtp._numerics.kernels import (
    MIN_KEY,
    as_key,
    from_key,
    key_extremes,
    max_over,
    sum_over,
    unfused,
)
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import FIXED_POINT_STEP, MIN_FIXED_POINT_TOTAL, SMALLEST_NORMAL
from jaxrtp._numerics.types import Array
from jaxrtp._process.likelihoods.base import leaf_model_of, log_gamma
from jaxrtp._process.normals import Normals, offset_between

_LABEL_BITS = 8
"""A pooled score sees labels in so many bits of their range within the cell."""


def try_offsets(
    problem: Problem, batch: Batch, groups: list[Normals], n_offsets: int, pooled: bool
) -> tuple[
    Float[Array, "cells normals"], Float[Array, "cells normals offsets"], Float[Array, "cells cuts"]
]:
    """Return each cell's widths along its normals, the offsets, and the cuts' log likelihoods."""
    shape, n_cells = problem.shape, batch.sizes.n_cells
    pooled = pooled and leaf_model_of(problem.likelihood).scalable
    n_normals = sum(group.values.shape[1] for group in groups)

    def measure(tiles: Tiles, totals: Array) -> Array:
        tile_extents = [
            tiles.extents_along(problem.X, group, shape.accelerator) for group in groups
        ]
        if pooled:
            tile_extents.append(_labels(problem, tiles))
        elif not shape.counts:
            tile_extents.append(unfused(extents, tiles.statistics(problem)))
        return tiles.greatest(totals, jnp.concatenate(tile_extents, 2))

    ends = no_extents(
        n_cells, n_normals + (1 + shape.weighted if pooled else shape.n_stats * (not shape.counts))
    )
    ends = from_key(batch.over_tiles(measure, ends))

    def spaced(high: Array, low: Array, seed: Seed) -> tuple[Array, Array]:
        shift = seed.fold(1).split_last(n_normals).uniform()[..., None]
        share = (shift + iota(n_offsets, 2, 3).astype(jnp.float32)) / n_offsets
        width = jnp.where(high > low, jnp.maximum(high - low, SMALLEST_NORMAL), 0)
        return width, offset_between(low[..., None], high[..., None], share)

    width, offset = unfused(spaced, ends[:, 0, :n_normals], -ends[:, 1, :n_normals], batch.seeds)
    # Sums in fixed point do not depend on the order that a GPU takes.
    bound = max_over(ends[..., n_normals:], 1) * batch.cells.size[:, None].astype(jnp.float32)
    unit = jnp.maximum(bound, MIN_FIXED_POINT_TOTAL) * FIXED_POINT_STEP

    def above(projections: Array, offset: Array) -> Array:
        return pack_word(projections[:, :, None] > offset[..., None], 3).reshape(len(offset), -1)

    def sets_of(tiles: Tiles) -> Array:
        """Return each tile's rows above each cut, and then all its rows."""
        offsets = jnp.split(
            tiles.per_tile(offset), [groups[0].values.shape[1]][: len(groups) - 1], 1
        )
        words = [tiles.along(problem.X, g, above, o) for g, o in zip(groups, offsets, strict=True)]
        return jnp.concatenate([*words, tiles.real_rows[:, None]], 1)

    if pooled:
        return (
            width,
            offset,
            _pooled(problem, batch, sets_of, n_normals * n_offsets, ends[..., n_normals:]),
        )
    if keeps_runs(shape):
        return width, offset, runs.log_likelihoods(problem, batch, sets_of, n_normals * n_offsets)

    def tally(tiles: Tiles, totals: Array) -> Array:
        sets = sets_of(tiles)
        if shape.counts:
            return tiles.total(totals, unfused(count_in, tiles.classes(problem), sets))
        steps = jnp.round(tiles.statistics(problem) / tiles.per_tile(unit)[..., None]).astype(
            jnp.int32
        )
        return tiles.total(totals, unfused(sum_in, steps, sets))

    sums = batch.over_tiles(
        tally, jnp.zeros((n_cells, shape.n_stats, n_normals * n_offsets + 1), "int32")
    )
    upper = sums[..., :-1].swapaxes(0, 1)
    whole = sums[..., -1:].swapaxes(0, 1)
    halves = jnp.stack([upper, whole - upper], 1)
    if shape.counts:
        return width, offset, unfused(_looked_up, problem.tables.log_gammas, halves)
    halves = halves.astype(jnp.float32) * unit.T[:, None, :, None]
    return width, offset, sum_over(problem.log_marginal(halves))


def log_gammas(problem: Problem) -> Array | None:
    """Tabulate the Dirichlet-multinomial's term by class and count, and last its divisor.

    This runs in NumPy or JAX.
    """
    shape, xp = problem.shape, array_namespace(problem)
    if not shape.counts or keeps_runs(shape):
        return None
    alpha = xp.append(problem.likelihood.alpha, problem.likelihood.alpha.sum())[:, None]
    counts = iota(shape.n_rows + 1, 1, 2, xp).astype("float32")
    # A class that is only padding has an alpha of zero.
    return log_gamma(xp.where(alpha > 0, alpha, 1) + counts, shape.n_rows / 4)


def _looked_up(table: Array, halves: Array) -> Array:
    """Return the log likelihoods of (n_classes, 2, ...) counts, up to a constant."""
    counts, length = [*halves, sum_over(halves)], table.shape[1]
    *terms, divisor = (take(table.ravel(), n + i * length) for i, n in enumerate(counts))
    return sum_over(sum(terms, -divisor))


def _pooled(
    problem: Problem, batch: Batch, sets_of: Callable[[Tiles], Array], n_cuts: int, ends: Array
) -> Array:
    """Score cuts by `-(n + 1) / 2 · log(squares within both halves + 2 · the cell's variance)`.

    `ends` are the cells' `extents` of `_labels`. Labels are rounded to a few bits, so a set's
    sum is a count of rows for each bit. Weights that differ need a sum over the rows instead.
    """
    low, span = -ends[:, 1, 0], jnp.maximum(ends[:, 0, 0] / 2 + ends[:, 1, 0] / 2, SMALLEST_NORMAL)
    top = 2**_LABEL_BITS - 1
    size = batch.cells.size.astype(jnp.float32)
    weighted, bit = problem.shape.weighted, iota(_LABEL_BITS, 1, 3)
    # A cell's sums must fit in 31 bits.
    bound = jnp.maximum(ends[:, 0, -1] * size, MIN_FIXED_POINT_TOTAL) if weighted else size
    unit = bound * FIXED_POINT_STEP

    def rounded(y: Array, low: Array, span: Array) -> Array:
        share = jnp.where(y == y, (y / 2 - low[:, None] / 2) / span[:, None], 0)
        return jnp.round(share * top).astype(jnp.int32)

    def by_bits(level: Array, labelled: Array, sets: Array) -> Array:
        planes = unfused(lambda level: pack_word(has_bit(level[:, None], bit), 2), level)

        def sums(planes: Array, labelled: Array, sets: Array) -> Array:
            total = sum(count_bits(planes[:, b, None] & sets) << b for b in range(_LABEL_BITS))
            return jnp.stack([count_bits(labelled[:, None] & sets), total], 1)

        return unfused(sums, planes, labelled, sets)

    def tally(tiles: Tiles, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        y, sets = take(problem.y, tiles.rows), sets_of(tiles)
        level = unfused(rounded, y, *tiles.per_tile((low, span)))
        share = level.astype(jnp.float32) / top
        weight = tiles.statistics(problem)[:, 0]
        steps = weight / tiles.per_tile(unit)[:, None]
        squares = jnp.round(steps * share * share).astype(jnp.int32).sum(1, dtype=jnp.int32)
        if weighted:
            sums = unfused(
                sum_in, jnp.round(jnp.stack([steps, steps * share], 1)).astype("i4"), sets
            )
        else:
            sums = by_bits(level, pack_word(y == y, 1), sets & tiles.real_rows[:, None])
        return tiles.total(totals[0], sums), tiles.total(totals[1], squares)

    def score(sums: Array, squares: Array, unit: Array) -> Array:
        sums, unit = sums.astype(jnp.float32), unit[:, None]
        rows, total = sums[:, 0] * (unit if weighted else 1), sums[:, 1]
        total *= unit if weighted else 1 / top
        n_rows, above = jnp.maximum(rows[:, -1:], MIN_FIXED_POINT_TOTAL), rows[:, :-1]
        mean = total[:, -1:] / n_rows
        sum_of_squares = jnp.maximum(
            squares.astype(jnp.float32)[:, None] * unit - n_rows * mean * mean,
            MIN_FIXED_POINT_TOTAL,
        )
        between = jnp.square(total[:, :-1] - above * mean) / jnp.maximum(
            above * (1 - above / n_rows), MIN_FIXED_POINT_TOTAL
        )
        between = jnp.where(
            (above > 0) & (above < n_rows), jnp.minimum(between / sum_of_squares, 1), 0
        )
        return -(n_rows + 1) / 2 * jnp.log(1 - between + 2 / n_rows)

    empty = jnp.zeros((len(low), 2, n_cuts + 1), jnp.int32), jnp.zeros(len(low), jnp.int32)
    return unfused(score, *batch.over_tiles(tally, empty), unit)


def _labels(problem: Problem, tiles: Tiles) -> Array:
    """Return the `extents` of the known labels, and of the weights if they differ."""
    y = take(problem.y, tiles.rows)[:, None]
    if problem.shape.weighted:
        y = jnp.concatenate([y, tiles.statistics(problem)[:, :1]], 1)
    keys = as_key(y)
    low, high = key_extremes(jnp.where(y == y, keys, ~MIN_KEY), jnp.where(y == y, keys, MIN_KEY), 2)
    return jnp.stack([high, ~low], 1)
