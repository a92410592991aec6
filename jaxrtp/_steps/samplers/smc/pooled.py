"""The first stage of a search for a cut: hyperplanes shared by all particles, tested on bits.

Each step draws a fresh pool of normals and projects the rows once. A lap gives every normal an
offset and a waiting time, and is thinned to the hyperplanes that hit the hull of all open rows,
which bounds every cell. A particle reads along one lap from a place of its own, so what it sees
is independent and its law is exact. For each hyperplane it picks an open cell, and it stops
when the cell has rows on both sides.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrtp._steps.arrays import (
    any_row,
    first_true,
    iota,
    pack,
    put,
    running_sum,
    take,
    take_each,
    unpack,
)
from jaxrtp._steps.normals import offset_between
from jaxrtp._steps.problem import Problem
from jaxrtp._steps.samplers.smc.cells import Cells, open_rows, rows_of
from jaxrtp._steps.samplers.smc.queue import drain
from jaxrtp._steps.samplers.smc.state import Context, Proposal
from jaxrtp._steps.seeds import Seed

POOLS = np.array([5, 2, 1], np.int32)
"""Pools in the first steps, and in the rest. Trees that share a pool tend to pick the same
normals, which shows in a forest's variance while they still have the same cells."""

TRIES = 4
"""Hyperplanes that a particle tests at a time."""

MOST_TRIES = 32
"""The limit is fixed in advance: one that depended on other particles would bias this one."""


class Pool(NamedTuple):
    """Arrays over (n_laps, n_normals), flattened."""

    side: Array  # (·, n_words)
    offset: Array
    clock: Array  # time from the start of the lap, for one cell
    hits_until: Array  # int32: hits in the lap so far, this hyperplane included
    hits: Array  # int32: each lap's hits, moved to its front


def pool_shape(n_particles: int, n_rows: int) -> tuple[int, int]:
    """Return the numbers of laps and of normals."""
    n_normals = max(256, 64 * -(-n_particles // 256))
    return max(1, min(3 * n_particles, 2**21 // n_rows) // n_normals), n_normals


def draw_pool(problem: Problem, normal_seeds: Seed, seed: Seed, cells: Cells, live: Array) -> Pool:
    X, directions = problem.X, problem.directions
    n_laps, n_normals = pool_shape(len(live), len(X))
    words = jnp.where(live[:, None], open_rows(cells), 0)
    inside = unpack(lax.reduce(words, np.uint32(0), lax.bitwise_or, (0,)))[:, None]
    centre = jnp.where(inside, X / inside.sum(dtype=jnp.float32), 0).sum(0, keepdims=True)
    rate = 2.002 * directions.reach(jnp.where(inside, X - centre, 0)).max()

    normals, scale = directions.propose(normal_seeds)
    heights = normals.project(X)
    low = jnp.where(inside, heights, jnp.inf).min(0, keepdims=True)
    high = jnp.where(inside, heights, -jnp.inf).max(0, keepdims=True)

    index = iota(n_laps * n_normals).reshape(n_laps, n_normals)
    share = seed.fold(0).fold(index).uniform() * (rate / (scale[None] * (high - low)))
    is_hit = (high > low) & (share < 1)
    offset = offset_between(low, high, share)
    hits_until = running_sum(is_hit)
    slot = jnp.where(is_hit, index[:, :1] + hits_until - 1, index.size)
    return Pool(
        side=pack(heights[:, None] > offset[None]).reshape(index.size, -1),
        offset=offset.ravel(),
        clock=running_sum(seed.fold(1).fold(index).exponential()).ravel() / rate,
        hits_until=hits_until.ravel(),
        hits=put(index.ravel(), slot.ravel(), index.ravel()),
    )


class _Reader(NamedTuple):
    """A particle's place in the pool."""

    seed: Seed
    lap_start: Array
    n_hits: Array  # in its lap
    first: Array  # hits in the lap before its place
    first_cell: Array  # it picks among `n_cells` cells from this one
    n_cells: Array

    def read(self, pool: Pool, turn: Array) -> tuple[Array, Array]:
        """Return the hyperplane and the cell of a try."""
        rank = self.first + turn
        rank = jnp.where(rank >= self.n_hits, rank - self.n_hits, rank)
        hyperplane = take(pool.hits, self.lap_start + jnp.where(rank < self.n_hits, rank, 0))
        return hyperplane, self.first_cell + self.seed.fold(turn).below(self.n_cells)


def search_pool(
    context: Context,
    step: Array,
    seed: Seed,
    cells: Cells,
    time: Array,
    live: Array,
    cell: Array | None,
) -> Proposal:
    """Look for a cut of any open cell, or of `cell` if it is given. `live` has an axis of trees."""
    n_pools = take(jnp.asarray(np.minimum(POOLS, len(live))), jnp.minimum(step, len(POOLS) - 1))

    def serve(index: Array, before: Proposal) -> Proposal:
        served = live & (iota(len(live), 0, 2) % n_pools == index)
        return _search(context, step, index, seed.fold(index), cells, served, cell, before)

    zeros, side = jnp.zeros_like(cells.n_open), jnp.zeros_like(cells.planes[:, 0])
    start = Proposal(zeros > 0, time, zeros, zeros, jnp.zeros_like(time), side)
    return lax.fori_loop(jnp.int32(0), n_pools, serve, start)


def _search(
    context: Context,
    step: Array,
    index: Array,
    seed: Seed,
    cells: Cells,
    live: Array,
    cell: Array | None,
    before: Proposal,
) -> Proposal:
    n_own, live = live.shape[1], live.ravel()
    n_particles = len(live)
    n_laps, n_normals = pool_shape(n_particles, len(context.problem.X))
    normal_seeds = context.normal_seeds(step, index * n_normals + iota(n_normals))
    pool = draw_pool(context.problem, normal_seeds, seed, cells, live)

    # Each particle of a tree starts in its own share of the normals, so few read the same one.
    scatter = np.random.default_rng(0)
    lap = scatter.integers(n_laps, size=n_particles)
    place = (np.arange(n_particles) % n_own + scatter.random(n_particles)) * n_normals // n_own
    start = jnp.asarray(lap * n_normals + place, jnp.int32)
    lap_start = jnp.asarray(lap * n_normals, jnp.int32)
    lap_end = lap_start + (n_normals - 1)
    reader = _Reader(
        seed.fold(2).spread(n_particles),
        lap_start,
        take(pool.hits_until, lap_end),
        take(pool.hits_until, start),
        *((jnp.zeros_like(start), cells.n_open) if cell is None else (cell, jnp.ones_like(start))),
    )

    def attempt(_: Array, particles: Array, tried: Array) -> tuple[Array, Array]:
        """Return the tries made, negated once one succeeds."""
        own = take_each(reader, particles[:, None])
        turn = tried[:, None] + iota(TRIES, 1, 2)
        hyperplane, cell = own.read(pool, turn)
        rows = rows_of(take(cells.planes, particles), cell)
        side = take(pool.side, hyperplane)
        is_cut = any_row(rows & side) & any_row(rows & ~side)
        misses = first_true((is_cut & (turn < own.n_hits)).T)
        tried = jnp.where(misses < TRIES, -(tried + misses + 1), tried + TRIES)
        return (tried > 0) & (tried < jnp.minimum(own.n_hits[:, 0], MOST_TRIES)), tried

    tried = drain(live, jnp.zeros_like(start), -(-n_particles // 4), attempt)

    found = tried < 0
    hyperplane, chosen = reader.read(pool, jnp.maximum(jnp.abs(tried) - 1, 0))
    lap_time = take(pool.clock, lap_end)
    waited = take(pool.clock, hyperplane) - take(pool.clock, start)
    waited += jnp.where(hyperplane <= start, lap_time, 0)
    waited = jnp.where(found | (reader.n_hits >= MOST_TRIES), waited, lap_time)
    time = before.time
    if cell is None:
        time += jnp.where(live, waited / cells.n_open.astype(jnp.float32), 0)
    return Proposal(
        found=before.found | found,
        time=time,
        cell=jnp.where(live, chosen, before.cell),
        normal=jnp.where(live, index * n_normals + hyperplane - lap_start, before.normal),
        offset=jnp.where(live, take(pool.offset, hyperplane), before.offset),
        side=jnp.where(live[:, None], take(pool.side, hyperplane), before.side),
    )
