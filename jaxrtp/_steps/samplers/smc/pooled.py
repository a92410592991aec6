"""The first stage of a search for a cut: hyperplanes shared by all particles, tested on bits.

Each step draws a fresh pool of normals and projects the rows once. A lap gives every normal an
offset and a waiting time. The laps are joined end to end, and thinned to the hyperplanes that hit
the hull of all open rows, which bounds every cell. A particle reads at most one lap's length from
a place of its own, so what it sees is independent and its law is exact. For each hyperplane it
picks an open cell, and it stops when the cell has rows on both sides.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrtp._steps.arrays import (
    SHORT,
    any_row,
    apart,
    first_row,
    first_true,
    iota,
    pack,
    put,
    running_sum,
    select,
    take,
    take_columns,
    unpack,
    windows,
)
from jaxrtp._steps.normals import offset_between
from jaxrtp._steps.samplers.smc.cells import Cells, open_rows, rows_of
from jaxrtp._steps.samplers.smc.state import Context, Proposal, Stream
from jaxrtp._steps.seeds import as_uniform

POOLS = np.array([5, 2, 1], np.int32)
"""Pools in the first steps, and in the rest. Trees that share a pool tend to pick the same
normals, which shows in a forest's variance while they still have the same cells."""

TRIES = 32
"""Hyperplanes that a particle tests. A limit that depended on their results would bias it."""


class Hull(NamedTuple):
    """The rows that lie in an open cell of any live particle."""

    X: Array  # (n_rows, n_features), with one of them in place of each other row
    rate: Array  # () a bound on its rate


class Pool(NamedTuple):
    """Hyperplanes, lap after lap. Hyperplane `i` has the normal `i % n_normals`."""

    offset: Array  # (n_hyperplanes,)
    clock: Array  # (n_hyperplanes,): time from the start of the lap, for one cell
    hits_until: Array  # (n_hyperplanes,) int32: hits so far, this hyperplane included
    hits: Array  # (n_hyperplanes + TRIES,) int32: the hyperplanes that hit, then padding
    side: Array  # (n_words, n_hyperplanes + TRIES): the rows above each of `hits`


class Picker(NamedTuple):
    """Uniform picks of a cell. Shared lots stay independent when a particle shifts them all."""

    lots: Array  # (TRIES,) uint32
    shift: Array  # (n_particles,) uint32
    first_cell: Array  # (n_particles,) int32: it picks among `n_cells` cells from this one
    n_cells: Array  # (n_particles,) int32

    def cells(self, lots: Array) -> Array:
        """Return (n_particles, k) cells, for lots that broadcast to that shape."""
        place = as_uniform(lots + self.shift[:, None]) * self.n_cells[:, None].astype(jnp.float32)
        return self.first_cell[:, None] + place.astype(jnp.int32)


def pool_shape(n_particles: int, n_rows: int) -> tuple[int, int]:
    """Return the numbers of laps and of normals."""
    n_normals = max(256, 64 * -(-n_particles // 256))
    return max(2, min(3 * n_particles, 2**21 // n_rows) // n_normals), n_normals


def search_pool(
    context: Context, step: Array, cells: Cells, time: Array, live: Array, cell: Array | None
) -> Proposal:
    """Look for a cut of any open cell, or of `cell` if it is given. `live` has an axis of trees."""
    n_pools = take(jnp.asarray(np.minimum(POOLS, len(live))), jnp.minimum(step, len(POOLS) - 1))
    n_laps, n_normals = pool_shape(live.size, len(context.problem.X))
    hull, start = _hull(context, cells, live.ravel()), _starts(live.shape, n_laps, n_normals)
    seed = context.seed(step, Stream.POOL_CELLS)
    lots = apart(lambda seed: seed.spread(TRIES + live.size).low, seed, step >= 0)
    zeros = jnp.zeros_like(cells.n_open)
    among = (zeros, cells.n_open) if cell is None else (cell, zeros + 1)
    picker = Picker(lots[:TRIES], lots[TRIES:], *among)

    def serve(index: Array, before: Proposal) -> Proposal:
        pool = _draw_pool(context, step, index, hull, n_laps, n_normals)
        cut = _read(pool, start, n_normals, cells.planes, picker)
        wait = cut.time / cells.n_open.astype(jnp.float32) if cell is None else 0
        cut = cut._replace(time=time + wait, normal=index * n_normals + cut.normal)
        served = live & (lax.rem(iota(len(live), 0, 2), n_pools) == index)
        return select(served.ravel(), cut, before)

    side = jnp.zeros_like(cells.planes[0])
    nothing = Proposal(zeros > 0, time, zeros, zeros, jnp.zeros_like(time), side)
    return lax.fori_loop(jnp.int32(0), n_pools, serve, nothing)


def _hull(context: Context, cells: Cells, live: Array) -> Hull:
    X, words = context.problem.X, jnp.where(live[None], open_rows(cells), 0)
    words = lax.reduce(words, np.uint32(0), lax.bitwise_or, (1,))
    inside = unpack(words)
    X = jnp.where(inside[:, None], X, take(X, first_row(words))[None])
    if context.reaches is None:
        diameter = 2 * context.problem.directions.reach(X - (X / len(X)).sum(0)[None]).max()
    else:
        diameter = jnp.where(inside[:, None] & inside[None], context.reaches, 0).max()
    return Hull(X, 1.001 * diameter)


def _draw_pool(
    context: Context, step: Array, index: Array, hull: Hull, n_laps: int, n_normals: int
) -> Pool:
    size = n_laps * n_normals
    seeds = context.normal_seeds(step, index * n_normals + iota(n_normals))
    normals, scale = apart(context.problem.directions.propose, seeds, index >= 0)
    heights = normals.project(hull.X)
    low, high = heights.min(0, keepdims=True), heights.max(0, keepdims=True)

    draw = index * size + iota(size).reshape(n_laps, n_normals)
    share = context.seed(step, Stream.POOL_OFFSETS).fold(draw).uniform()
    share /= scale[None] * (high - low) / hull.rate
    offset, is_hit = offset_between(low, high, share), (share < 1).ravel()
    waits = context.seed(step, Stream.POOL_WAITS).fold(draw).exponential()

    hits_until = running_sum(is_hit)
    slot = jnp.where(is_hit, hits_until - 1, size + TRIES)
    hits = put(jnp.zeros(size + TRIES, jnp.int32), slot, iota(size))
    side = apart(lambda pair: pack(pair[0][:, None] > pair[1][None]), (heights, offset), index >= 0)
    clock = running_sum(waits).ravel() / hull.rate
    return Pool(offset.ravel(), clock, hits_until, hits, take_columns(side.reshape(-1, size), hits))


def _starts(shape: tuple[int, ...], n_laps: int, n_normals: int) -> np.ndarray:
    """Start each particle of a tree in its own share of the normals, so few read the same one."""
    scatter, n_own = np.random.default_rng(0), shape[1]
    place = (np.arange(n_own) + scatter.random(shape)) * n_normals // n_own
    return (scatter.integers(n_laps - 1, size=shape) * n_normals + place).astype(np.int32).ravel()


def _read(pool: Pool, start: np.ndarray, n_normals: int, planes: Array, picker: Picker) -> Proposal:
    """Follow each particle to its first cut, or as far as it may read. Times are for one cell."""
    first = take(pool.hits_until, start)
    n_hits = take(pool.hits_until, start + n_normals) - first
    is_cut = _cuts(planes, picker.cells(picker.lots[None]), pool.side, first)
    misses = first_true(is_cut & (iota(TRIES, 1, 2) < n_hits[:, None]), 1)

    found, last = misses < TRIES, jnp.minimum(misses, TRIES - 1)
    stop = jnp.where(found | (n_hits >= TRIES), take(pool.hits, first + last), start + n_normals)
    lap_end = start - start % n_normals + n_normals - 1
    waited = take(pool.clock, stop) - take(pool.clock, start)
    return Proposal(
        found=found,
        time=waited + jnp.where(stop > lap_end, take(pool.clock, lap_end), 0),
        cell=picker.cells(take(picker.lots, last)[:, None])[:, 0],
        normal=lax.rem(stop, jnp.int32(n_normals)),
        offset=take(pool.offset, stop),
        side=take_columns(pool.side, first + last),
    )


def _cuts(planes: Array, cell: Array, side: Array, first: Array) -> Array:
    """Say which (n_particles, TRIES) cells are cut by the run of sides that starts at `first`."""
    size = min(SHORT, len(side))

    def look(turn: Array, seen: Array) -> Array:
        rows = rows_of(lax.dynamic_slice_in_dim(planes, turn * size, size, 1), cell)
        above = windows(lax.dynamic_slice_in_dim(side, turn * size, size), first, TRIES)
        has_above, has_below = any_row(rows & above), any_row(rows & ~above)
        return seen | has_above.astype(jnp.int32) | has_below.astype(jnp.int32) << 1

    return lax.fori_loop(0, -(-len(side) // size), look, jnp.zeros_like(cell)) == 3
