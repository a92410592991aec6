"""The second stage of a search for a cut: thinning with a bound for each cell.

It serves the particles whose cells are too small beside the data for the pool to hit. Only they
retry, a few at a time: under a plain `vmap`, all would until the unluckiest succeeded. This module
also holds the paper's ball rates, which are the other per-cell quantity.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxrtp._models.forest.growing.problem import Problem, StaticShape
from jaxrtp._models.forest.smc.cells import Cells, numbers
from jaxrtp._models.forest.smc.state import Constants, Proposal, Stream
from jaxrtp._numerics.arrays import iota, put, select, take, take_columns, take_each
from jaxrtp._numerics.bits import pack
from jaxrtp._numerics.kernels import (
    MIN_KEY,
    any_in_batch,
    as_key,
    extremes,
    first_true,
    from_key,
    true_indices,
    unfused,
)
from jaxrtp._numerics.sampling import draw_indices
from jaxrtp._numerics.seeds import as_exponential, as_uniform
from jaxrtp._numerics.tolerances import SMALLEST_NORMAL
from jaxrtp._numerics.types import Array
from jaxrtp._process.normals import offset_between


def search_shape(n_particles: int, shape: StaticShape) -> tuple[int, int]:
    """Return how many particles search together, and how many proposals each tries in a pass."""
    if shape.accelerator:  # where a pass costs its launches, and a larger one hardly more
        return min(n_particles, 48), 64
    return min(n_particles, max(8, min(32, 4096 // shape.n_rows))), 32


def _cell_maxima(values: Array, number: Array, cells: Cells) -> Array:
    """Reduce (n_rows, n_particles) values to (n_particles, most open cells); 0 if not open."""
    n_cells = min(len(values) // 2, 2 ** len(cells.planes))
    place = jnp.where(number < cells.n_open[None], number, n_cells)
    empty = jnp.zeros((len(cells.n_open), n_cells), values.dtype)
    maxima = empty.at[iota(len(cells.n_open), 1, 2), place]
    return maxima.max(values, mode="drop", wrap_negative_indices=False)


def pick_cells(rates: Array, uniforms: Array) -> Array:
    rates /= jnp.maximum(rates.max(1, keepdims=True), SMALLEST_NORMAL)
    return draw_indices(rates / jnp.maximum(rates.sum(1, keepdims=True), 1), uniforms)


def ball_clock(
    distances: Array, constants: Constants, step: Array, cells: Cells
) -> tuple[Array, Array]:
    """Draw each particle's waiting time and cell, with half a cell's diameter as its rate."""
    number = numbers(cells.planes)

    def farthest(row: tuple[Array, Array]) -> Array:
        cell, distance = row
        return jnp.where(number == cell[None], distance[:, None], 0).max(0)

    radii = _cell_maxima(lax.map(farthest, (number, distances)), number, cells) / 2
    bits = constants.seed(Stream.BALLS, step, iota(2 * len(radii)).reshape(2, -1)).low
    cell = pick_cells(radii, as_uniform(bits[0])[:, None])[:, 0]
    return as_exponential(bits[1]) / radii.sum(1), cell


def search_cells(
    problem: Problem,
    constants: Constants,
    step: Array,
    cells: Cells,
    live: Array,
    proposal: Proposal,
) -> Proposal:
    """Finish the searches that the pool left open."""
    size, _ = search_shape(len(live), problem.shape)
    pending = live & ~proposal.succeeded & problem.in_budget(proposal.time)

    def serve(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        turn, searches = carry
        slots = true_indices(searches[0], size)
        particles = jnp.minimum(slots, len(live) - 1)
        # A later read of the searches would copy them.
        n_rejections, before = lax.optimization_barrier(take_columns(searches[1:], particles))
        n_rejections, own = (
            jnp.where(slots < len(live), n_rejections, 0),
            take_columns(cells, particles),
        )
        n_rejections, after = _attempt(problem, constants, step, turn, own, n_rejections, before)
        served = ~after.succeeded & problem.in_budget(after.time), n_rejections, after
        return turn + 1, jax.tree.map(lambda a, b: put(a, (..., slots), b), searches, served)

    start = jnp.int32(0), (pending, jnp.zeros_like(proposal.cell), proposal)
    return lax.while_loop(lambda carry: any_in_batch(carry[1][0].any()), serve, start)[1][2]


def _bounds(problem: Problem, cells: Cells, number: Array) -> Any:
    """Return a row of each open cell, and a bound on its rate, as (n_particles, n_cells)."""
    X, row = problem.X, iota(len(number), 0, 2)
    anchors = _cell_maxima(jnp.broadcast_to(row, number.shape), number, cells)
    anchor = take(anchors, iota(len(anchors), 1, 2), jnp.minimum(number, anchors.shape[1] - 1))
    if problem.tables.width_bounds is None:
        width_bound = problem.directions.width_bound(X[:, None] - take(X, anchor))
    else:
        width_bound = take(problem.tables.width_bounds, row, anchor)
    # Adding the least normal number keeps a rate that underflows from closing its cell.
    return anchors, _cell_maxima(
        jnp.minimum(2.002 * width_bound + SMALLEST_NORMAL, 1e37), number, cells
    )


def _attempt(
    problem: Problem,
    constants: Constants,
    step: Array,
    turn: Array,
    cells: Cells,
    n_rejections: Array,
    before: Proposal,
) -> tuple[Array, Proposal]:
    """Try one set of normals. Under ball rates a search keeps its cell and its clock.

    If a particle is out of patience, the pass is for such particles, and its normals are axes:
    float32 can always cut along one.
    """
    X, directions, ball = problem.X, problem.directions, problem.tables.distances is not None
    size, n_tries = len(n_rejections), search_shape(len(n_rejections), problem.shape)[1]
    number, queued, tried = numbers(cells.planes), iota(size), iota(n_tries, 1, 2)
    anchors, rates = _bounds(problem, cells, number)
    stuck = n_rejections >= directions.max_rejections
    forcing = stuck.any()
    if ball:
        rates = jnp.where(iota(rates.shape[1], 1, 2) == before.cell[:, None], rates, 0)

    # The pool has fewer normals than this, so the two stages share none.
    index = 2**20 + turn * n_tries + tried[0]
    seeds = constants.seed(Stream.NORMALS, step, index)
    normals, scale = unfused(type(directions).propose, directions, seeds)
    feature = seeds.below(X.shape[1])
    normals = select(forcing, normals.axes(feature, directions.support), normals)
    projections = normals.project(X)
    draws = iota(3 * size * n_tries).reshape(3, size, n_tries)
    bits = constants.seed(Stream.STRAGGLERS, step, turn * draws.size + draws).low
    cell = pick_cells(rates, as_uniform(bits[0]))

    def extents(number: Array, cell: Array, projections: Array) -> tuple[Array, Array]:
        if problem.shape.accelerator:  # where two reductions would have their mask written out
            inside = number[:, :, None] == jnp.tile(cell, 2)[None]
            keys = as_key(jnp.concatenate([-projections, projections], 1))
            low, high = jnp.split(from_key(jnp.where(inside, keys[:, None], MIN_KEY).max(0)), 2, 1)
            return -low, high
        inside = number[:, :, None] == cell[None]
        own = projections[:, None]
        return extremes(jnp.where(inside, own, jnp.inf), jnp.where(inside, own, -jnp.inf), 0)

    low, high = unfused(extents, number, cell, projections)
    rate, anchor = take_each((rates, anchors), queued[:, None], cell)
    share = jnp.where(forcing, 0.5, as_uniform(bits[1]) / (scale[None] * (high - low) / rate))
    resolved = high - low > 2 * take(normals.rounding(X), anchor, tried)
    hit = first_true(jnp.where(forcing, stuck[:, None] & (high > low), resolved & (share < 1)), 1)

    last = jnp.minimum(hit, n_tries - 1)
    waits = jnp.where((tried <= last[:, None]) & ~forcing, as_exponential(bits[2]), 0)
    time = before.time if ball else before.time + waits.sum(1) / rates.sum(1)
    cell, offset = take_each((cell, offset_between(low, high, share)), queued, last)
    normal = take(jnp.where(forcing, -1 - feature, index), last)
    side = pack(take_columns(projections, last) > offset[None])
    n_rejections += jnp.where(forcing, 0, n_tries)
    return n_rejections, Proposal(hit < n_tries, time, cell, normal, offset, side)
