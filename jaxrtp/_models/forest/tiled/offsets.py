"""Trying offsets along each candidate normal: how wide a cell is, and how well each cut fits."""

from typing import Any

import jax.numpy as jnp

from jaxrtp._models.forest.growing.problem import Problem
from jaxrtp._models.forest.tiled import runs
from jaxrtp._models.forest.tiled.sizes import keeps_runs
from jaxrtp._models.forest.tiled.tiles import Batch, Tiles, count_in, extents, no_extents, sum_in
from jaxrtp._numerics.arrays import iota, take
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.bits import count_bits, pack_word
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
from jaxrtp._numerics.tolerances import SMALLEST_NORMAL
from jaxrtp._numerics.types import Array
from jaxrtp._process.likelihoods.base import leaf_model_of, log_gamma
from jaxrtp._process.normals import Normals, offset_between

_LABEL_BITS = 8
"""A pooled score sees labels in so many bits of their range within the cell."""


def try_offsets(
    problem: Problem, batch: Batch, groups: list[Normals], n_offsets: int, pooled: bool
) -> tuple[Array, Array, Array]:
    """Return the normals' widths and offsets, and the (n_cells, ·) log likelihoods of the cuts."""
    shape, n_cells = problem.shape, batch.sizes.n_cells
    pooled = pooled and leaf_model_of(problem.likelihood).scalable
    k = sum(group.values.shape[1] for group in groups)

    def measure(tiles: Tiles, totals: Array) -> Array:
        own = [tiles.extents_along(problem.X, group, shape.accelerator) for group in groups]
        if pooled:
            own.append(_labels(problem, tiles))
        elif not shape.counts:
            own.append(unfused(extents, tiles.statistics(problem)))
        return tiles.greatest(totals, jnp.concatenate(own, 2))

    ends = no_extents(
        n_cells, k + (1 + shape.weighted if pooled else shape.n_stats * (not shape.counts))
    )
    ends = from_key(batch.over_tiles(measure, ends))

    def spaced(high: Array, low: Array, seed: Seed) -> tuple[Array, Array]:
        shift = seed.fold(1).split_last(k).uniform()[..., None]
        share = (shift + iota(n_offsets, 2, 3).astype(jnp.float32)) / n_offsets
        width = jnp.where(high > low, jnp.maximum(high - low, SMALLEST_NORMAL), 0)
        return width, offset_between(low[..., None], high[..., None], share)

    width, offset = unfused(spaced, ends[:, 0, :k], -ends[:, 1, :k], batch.seeds)
    # Sums in fixed point do not depend on the order that a GPU takes.
    bound = max_over(ends[..., k:], 1) * batch.cells.size[:, None].astype(jnp.float32)
    unit = jnp.maximum(bound, 1e-25) * 2.0**-30

    def above(projections: Array, offset: Array) -> Array:
        return pack_word(projections[:, :, None] > offset[..., None], 3).reshape(len(offset), -1)

    def sets_of(tiles: Tiles) -> Array:
        offsets = jnp.split(
            tiles.per_tile(offset), [groups[0].values.shape[1]][: len(groups) - 1], 1
        )
        words = [tiles.along(problem.X, g, above, o) for g, o in zip(groups, offsets, strict=True)]
        return jnp.concatenate([*words, tiles.real_rows[:, None]], 1)

    if pooled:
        return width, offset, _pooled(problem, batch, sets_of, k * n_offsets, ends[..., k:])
    if keeps_runs(shape):
        return width, offset, runs.log_likelihoods(problem, batch, sets_of, k * n_offsets)

    def tally(tiles: Tiles, totals: Any) -> Any:
        sets = sets_of(tiles)
        if shape.counts:
            return tiles.total(totals, unfused(count_in, tiles.classes(problem), sets))
        steps = jnp.round(tiles.statistics(problem) / tiles.per_tile(unit)[..., None]).astype(
            jnp.int32
        )
        return tiles.total(totals, unfused(sum_in, steps, sets))

    sums = batch.over_tiles(tally, jnp.zeros((n_cells, shape.n_stats, k * n_offsets + 1), "int32"))
    upper, whole = sums[..., :-1].swapaxes(0, 1), sums[..., -1:].swapaxes(0, 1)
    halves = jnp.stack([upper, whole - upper], 1)
    if shape.counts:
        return width, offset, unfused(_looked_up, problem.tables.log_gammas, halves)
    halves = halves.astype(jnp.float32) * unit.T[:, None, :, None]
    return width, offset, sum_over(problem.log_marginal(halves))


def log_gammas(problem: Problem) -> Array | None:
    """Tabulate the Dirichlet-multinomial's term for each class and count, and last its divisor."""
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


def _pooled(problem: Problem, batch: Batch, sets_of: Any, n_cuts: int, ends: Array) -> Array:
    """Score cuts by `-(n + 1) / 2 · log(squares within both halves + 2 · the cell's variance)`.

    `ends` are the cells' `extents` of `_labels`. Labels are rounded to a few bits, so a set's
    sum is a count of rows for each bit. Weights that differ need a sum over the rows instead.
    """
    low, span = -ends[:, 1, 0], jnp.maximum(ends[:, 0, 0] / 2 + ends[:, 1, 0] / 2, SMALLEST_NORMAL)
    top, size = 2**_LABEL_BITS - 1, batch.cells.size.astype(jnp.float32)
    weighted, bit = problem.shape.weighted, iota(_LABEL_BITS, 1, 3)
    # A cell's sums must fit in 31 bits.
    unit = jnp.maximum(ends[:, 0, -1] * size, 1e-25) * 2.0**-30 if weighted else size * 2.0**-30

    def rounded(y: Array, low: Array, span: Array) -> Array:
        share = jnp.where(y == y, (y / 2 - low[:, None] / 2) / span[:, None], 0)
        return jnp.round(share * top).astype(jnp.int32)

    def by_bits(level: Array, known: Array, sets: Array) -> Array:
        planes = unfused(lambda level: pack_word(level[:, None] >> bit & 1 != 0, 2), level)

        def sums(planes: Array, known: Array, sets: Array) -> Array:
            total = sum(count_bits(planes[:, b, None] & sets) << b for b in range(_LABEL_BITS))
            return jnp.stack([count_bits(known[:, None] & sets), total], 1)

        return unfused(sums, planes, known, sets)

    def tally(tiles: Tiles, totals: Any) -> Any:
        y, sets = take(problem.y, tiles.rows), sets_of(tiles)
        level = unfused(rounded, y, *tiles.per_tile((low, span)))
        share, weight = level.astype(jnp.float32) / top, tiles.statistics(problem)[:, 0]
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
        n, above = jnp.maximum(rows[:, -1:], 1e-25), rows[:, :-1]
        mean = total[:, -1:] / n
        whole = jnp.maximum(squares.astype(jnp.float32)[:, None] * unit - n * mean * mean, 1e-25)
        between = jnp.square(total[:, :-1] - above * mean) / jnp.maximum(
            above * (1 - above / n), 1e-25
        )
        between = jnp.where((above > 0) & (above < n), jnp.minimum(between / whole, 1), 0)
        return -(n + 1) / 2 * jnp.log(1 - between + 2 / n)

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
