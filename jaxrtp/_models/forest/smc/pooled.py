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
from jax import lax
from jaxtyping import Bool, Float, Int, UInt32

from jaxrtp._models.forest.growing.problem import Problem
from jaxrtp._models.forest.smc.cells import Cells, open_rows, rows_of
from jaxrtp._models.forest.smc.state import Constants, Proposal, Stream
from jaxrtp._numerics.arrays import iota, put, take, take_columns, windows
from jaxrtp._numerics.bits import first_row, pack, unpack
from jaxrtp._numerics.kernels import SHORT, extremes, first_true, running_sum, unfused
from jaxrtp._numerics.seeds import Seed, as_exponential, as_uniform
from jaxrtp._numerics.tolerances import RATE_MARGIN
from jaxrtp._numerics.types import Array
from jaxrtp._process.normals import offset_between

N_TESTS = 32
"""Hyperplanes that a particle tests. A limit that depended on their results would bias it."""


class Hull(NamedTuple):
    """The rows that lie in an open cell of any live particle."""

    X: Float[Array, "rows features"]
    """One of those rows stands in for each other row."""
    rate: Float[Array, ""]
    """A bound on its rate."""


class Pool(NamedTuple):
    """Hyperplanes, lap after lap. Hyperplane `i` has the normal `i % n_normals`."""

    offset: Float[Array, "hyperplanes"]
    clock: Float[Array, "hyperplanes"]
    """Time from the start of the lap, for one cell."""
    hits_until: Int[Array, "hyperplanes"]
    """Hits so far, this hyperplane included."""
    hits: Int[Array, "padded"]
    """The hyperplanes that hit, and then padding."""
    side: UInt32[Array, "words padded"]
    """The rows above each of `hits`."""


class Picker(NamedTuple):
    """Uniform picks of a cell. Shared bits stay independent when a particle shifts them all."""

    random_bits: UInt32[Array, "tests"]
    shift: UInt32[Array, "particles"]
    first_cell: Int[Array, "particles"]
    """It picks among `n_cells` cells from this one."""
    n_cells: Int[Array, "particles"]

    def cells(
        self, random_bits: UInt32[Array, "#particles picks"]
    ) -> Int[Array, "particles picks"]:
        """Turn random bits into cells."""
        place = as_uniform(random_bits + self.shift[:, None]) * self.n_cells[:, None].astype(
            jnp.float32
        )
        return self.first_cell[:, None] + place.astype(jnp.int32)


def pool_shape(n_particles: int, n_rows: int) -> tuple[int, int]:
    """Return the numbers of laps and of normals."""
    n_normals = max(256, 64 * -(-n_particles // 256))
    return max(2, min(3 * n_particles, 2**21 // n_rows) // n_normals), n_normals


def n_pool_draws(n_particles: int, n_rows: int) -> int:
    """Return how many random words a search of the pool takes."""
    n_laps, n_normals = pool_shape(n_particles, n_rows)
    return N_TESTS + n_particles + 2 * n_laps * n_normals


def search_pool(
    problem: Problem,
    constants: Constants,
    step: Int[Array, ""],
    bits: UInt32[Array, "draws"],
    cells: Cells,
    time: Float[Array, "particles"],
    live: Bool[Array, "trees per_tree"],
    cell: Int[Array, "particles"] | None,
) -> Proposal:
    """Look for a cut of any open cell of each particle, or of `cell` if it is given."""
    n_laps, n_normals = pool_shape(live.size, len(problem.X))
    start = _starts(live.shape, n_laps, n_normals)
    live = live.ravel()
    random_bits, shifts, bits = jnp.split(bits, [N_TESTS, N_TESTS + len(live)])
    zeros = jnp.zeros_like(cells.n_open)
    picker = Picker(
        random_bits, shifts, *((zeros, cells.n_open) if cell is None else (cell, zeros + 1))
    )
    seeds = constants.seed(Stream.NORMALS, step, iota(n_normals))
    hull = _hull(problem, cells, live)
    pool = _draw_pool(problem, seeds, bits.reshape(2, n_laps, n_normals), hull)
    cut = _read(pool, start, n_normals, cells.planes, picker, problem.shape.accelerator)
    if cell is None:
        time += jnp.where(live, cut.time / cells.n_open.astype(jnp.float32), 0)
    return cut._replace(succeeded=cut.succeeded & live, time=time)


def _hull(problem: Problem, cells: Cells, live: Array) -> Hull:
    """Return the rows that any live particle may still cut, and a bound on their rate."""
    X, words = problem.X, jnp.where(live[None], open_rows(cells), 0)
    words = lax.reduce(words, np.uint32(0), lax.bitwise_or, (1,))
    inside = unpack(words if problem.tables.passive is None else words | problem.tables.passive)
    X = take(X, jnp.where(inside, iota(len(X)), first_row(words)))
    if problem.tables.width_bounds is None:
        diameter = 2 * problem.directions.width_bound(X - (X / len(X)).sum(0)[None]).max()
    else:
        diameter = jnp.where(inside[:, None] & inside[None], problem.tables.width_bounds, 0).max()
    return Hull(X, RATE_MARGIN * diameter)


def _draw_pool(
    problem: Problem, seeds: Seed, bits: UInt32[Array, "2 laps normals"], hull: Hull
) -> Pool:
    """Draw the hyperplanes of a step, and thin them to those that hit the hull."""
    size = bits[0].size
    normals, scale = unfused(type(problem.directions).propose, problem.directions, seeds)
    projections = normals.project(hull.X)
    low, high = (end[None] for end in extremes(projections, projections, 0))
    share = as_uniform(bits[0]) / (scale[None] * (high - low) / hull.rate)
    offset = offset_between(low, high, share)
    is_hit = (share < 1).ravel()
    clock = running_sum(as_exponential(bits[1])).ravel() / hull.rate

    hits_until = running_sum(is_hit)
    slot = jnp.where(is_hit, hits_until - 1, size + N_TESTS)
    hits = put(jnp.zeros(size + N_TESTS, jnp.int32), slot, iota(size))
    side = unfused(
        lambda projections, offset: pack(projections[:, None] > offset[None]), projections, offset
    )
    return Pool(
        offset=offset.ravel(),
        clock=clock,
        hits_until=hits_until,
        hits=hits,
        side=take_columns(side.reshape(-1, size), hits),
    )


def _starts(shape: tuple[int, ...], n_laps: int, n_normals: int) -> np.ndarray:
    """Start each particle of a tree in its own share of the normals, so few read the same one."""
    scatter, per_tree = np.random.default_rng(0), shape[1]
    place = (np.arange(per_tree) + scatter.random(shape)) * n_normals // per_tree
    return (scatter.integers(n_laps - 1, size=shape) * n_normals + place).astype(np.int32).ravel()


def _read(
    pool: Pool, start: np.ndarray, n_normals: int, planes: Array, picker: Picker, at_once: bool
) -> Proposal:
    """Follow each particle to its first cut, or as far as it may read. Times are for one cell."""
    first = take(pool.hits_until, start)
    n_hits = take(pool.hits_until, start + n_normals) - first
    is_cut = _cuts(planes, picker.cells(picker.random_bits[None]), pool.side, first, at_once)
    n_rejections = first_true(is_cut & (iota(N_TESTS, 1, 2) < n_hits[:, None]), 1)

    succeeded = n_rejections < N_TESTS
    last = jnp.minimum(n_rejections, N_TESTS - 1)
    stop = jnp.where(
        succeeded | (n_hits >= N_TESTS), take(pool.hits, first + last), start + n_normals
    )
    lap_end = start - start % n_normals + n_normals - 1
    waited = take(pool.clock, stop) - take(pool.clock, start)
    return Proposal(
        succeeded=succeeded,
        time=waited + jnp.where(stop > lap_end, take(pool.clock, lap_end), 0),
        cell=picker.cells(take(picker.random_bits, last)[:, None])[:, 0],
        normal=lax.rem(stop, jnp.int32(n_normals)),
        offset=take(pool.offset, stop),
        side=take_columns(pool.side, first + last),
    )


def _cuts(
    planes: UInt32[Array, "bits words particles"],
    cell: Int[Array, "particles tests"],
    side: UInt32[Array, "words padded"],
    first: Int[Array, "particles"],
    at_once: bool,
) -> Bool[Array, "particles tests"]:
    """Say which cells are cut by the run of hyperplanes that starts at `first`."""
    size = len(side) if at_once else min(SHORT, len(side))
    both_sides = 0b11

    def look(index: Array | int, seen: Array) -> Array:
        rows = rows_of(lax.dynamic_slice_in_dim(planes, index * size, size, 1), cell)
        above = windows(lax.dynamic_slice_in_dim(side, index * size, size), first, N_TESTS, 1)
        # Bit 0 says that a row is above, and bit 1 that one is below. As one reduction of both, a
        # GPU writes out none of it.
        any_above = ((rows & above) != 0).astype(jnp.int32)
        any_below = ((rows & ~above) != 0).astype(jnp.int32)
        sides = any_above | (any_below << 1)
        return seen | lax.reduce(sides, np.int32(0), lax.bitwise_or, (0,))

    if len(side) == size:
        return look(0, jnp.zeros_like(cell)) == both_sides
    return lax.fori_loop(0, -(-len(side) // size), look, jnp.zeros_like(cell)) == both_sides
