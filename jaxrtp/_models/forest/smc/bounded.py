"""The second stage of a search for a cut: thinning with a bound for each cell.

It serves the particles whose cells are too small beside the data for the pool to hit. Only they
retry, a few at a time: under a plain `vmap`, all would until the unluckiest succeeded. This module
also holds the paper's ball rates, which are the other per-cell quantity.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int, PyTree, Shaped

from jaxrtp._models.forest.growing.problem import Problem, StaticShape
from jaxrtp._models.forest.smc.cells import Cells, cell_numbers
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
from jaxrtp._numerics.tolerances import RATE_MARGIN, SMALLEST_NORMAL
from jaxrtp._numerics.types import Array
from jaxrtp._process.normals import offset_between

_FIRST_NORMAL = 2**20
"""The pool has fewer normals than this, so the two stages share none."""

_MAX_RATE = 1e37
"""A sum of a few such rates is still finite."""


def search_shape(n_particles: int, shape: StaticShape) -> tuple[int, int]:
    """Return how many particles search together, and how many proposals each tries in a pass."""
    if shape.accelerator:  # where a pass costs its launches, and a larger one hardly more
        return min(n_particles, 48), 64
    return min(n_particles, max(8, min(32, 4096 // shape.n_rows))), 32


def _cell_maxima(
    values: Shaped[Array, "rows particles"], cell_of_row: Int[Array, "rows particles"], cells: Cells
) -> Shaped[Array, "particles cells"]:
    """Return the greatest value in each open cell, and 0 for the other cells."""
    n_cells = min(len(values) // 2, 2 ** len(cells.planes))
    place = jnp.where(cell_of_row < cells.n_open[None], cell_of_row, n_cells)
    empty = jnp.zeros((len(cells.n_open), n_cells), values.dtype)
    maxima = empty.at[iota(len(cells.n_open), 1, 2), place]
    return maxima.max(values, mode="drop", wrap_negative_indices=False)


def pick_cells(
    rates: Float[Array, "particles cells"], uniforms: Float[Array, "particles draws"]
) -> Int[Array, "particles draws"]:
    """Draw cells in proportion to their rates."""
    rates /= jnp.maximum(rates.max(1, keepdims=True), SMALLEST_NORMAL)
    return draw_indices(rates / jnp.maximum(rates.sum(1, keepdims=True), 1), uniforms)


def ball_clock(
    distances: Float[Array, "rows rows"], constants: Constants, step: Int[Array, ""], cells: Cells
) -> tuple[Float[Array, "particles"], Int[Array, "particles"]]:
    """Draw each particle's waiting time and cell, with half a cell's diameter as its rate."""
    cell_of_row = cell_numbers(cells.planes)

    def farthest(row: tuple[Array, Array]) -> Array:
        cell, distance = row
        return jnp.where(cell_of_row == cell[None], distance[:, None], 0).max(0)

    radii = _cell_maxima(lax.map(farthest, (cell_of_row, distances)), cell_of_row, cells) / 2
    bits = constants.seed(Stream.BALLS, step, iota(2 * len(radii)).reshape(2, -1)).low
    cell = pick_cells(radii, as_uniform(bits[0])[:, None])[:, 0]
    return as_exponential(bits[1]) / radii.sum(1), cell


def search_cells(
    problem: Problem,
    constants: Constants,
    step: Int[Array, ""],
    cells: Cells,
    live: Bool[Array, "particles"],
    proposal: Proposal,
) -> Proposal:
    """Finish the searches that the pool left open."""
    size, _ = search_shape(len(live), problem.shape)
    pending = live & ~proposal.succeeded & problem.in_budget(proposal.time)

    def serve(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        attempt, searches = carry
        slots = true_indices(searches[0], size)
        particles = jnp.minimum(slots, len(live) - 1)
        # A later read of the searches would copy them.
        n_rejections, before = lax.optimization_barrier(take_columns(searches[1:], particles))
        n_rejections = jnp.where(slots < len(live), n_rejections, 0)
        their_cells = take_columns(cells, particles)
        n_rejections, after = _attempt(
            problem, constants, step, attempt, their_cells, n_rejections, before
        )
        served = ~after.succeeded & problem.in_budget(after.time), n_rejections, after
        return attempt + 1, jax.tree.map(lambda a, b: put(a, (..., slots), b), searches, served)

    start = jnp.int32(0), (pending, jnp.zeros_like(proposal.cell), proposal)
    return lax.while_loop(lambda carry: any_in_batch(carry[1][0].any()), serve, start)[1][2]


def _bounds(
    problem: Problem, cells: Cells, cell_of_row: Int[Array, "rows particles"]
) -> tuple[Int[Array, "particles cells"], Float[Array, "particles cells"]]:
    """Return a row of each open cell, and a bound on the cell's rate."""
    X, row = problem.X, iota(len(cell_of_row), 0, 2)
    anchors = _cell_maxima(jnp.broadcast_to(row, cell_of_row.shape), cell_of_row, cells)
    anchor = take(anchors, iota(len(anchors), 1, 2), jnp.minimum(cell_of_row, anchors.shape[1] - 1))
    if problem.tables.width_bounds is None:
        width_bound = problem.directions.width_bound(X[:, None] - take(X, anchor))
    else:
        width_bound = take(problem.tables.width_bounds, row, anchor)
    # Adding the least normal number keeps a rate that underflows from closing its cell.
    return anchors, _cell_maxima(
        jnp.minimum(2 * RATE_MARGIN * width_bound + SMALLEST_NORMAL, _MAX_RATE), cell_of_row, cells
    )


def _attempt(
    problem: Problem,
    constants: Constants,
    step: Int[Array, ""],
    attempt: Int[Array, ""],
    cells: Cells,
    n_rejections: Int[Array, "particles"],
    before: Proposal,
) -> tuple[Int[Array, "particles"], Proposal]:
    """Try one set of normals. Under ball rates a search keeps its cell and its clock.

    If a particle has been rejected too often, the pass is for such particles, and its normals are
    axes, since float32 can always cut along one.
    """
    X = problem.X
    directions = problem.directions
    has_ball_rates = problem.tables.distances is not None
    size, n_tries = len(n_rejections), search_shape(len(n_rejections), problem.shape)[1]
    cell_of_row = cell_numbers(cells.planes)
    queued = iota(size)
    tried = iota(n_tries, 1, 2)
    anchors, rates = _bounds(problem, cells, cell_of_row)
    is_stuck = n_rejections >= directions.max_rejections
    is_forcing = is_stuck.any()
    if has_ball_rates:
        rates = jnp.where(iota(rates.shape[1], 1, 2) == before.cell[:, None], rates, 0)

    index = _FIRST_NORMAL + attempt * n_tries + tried[0]
    seeds = constants.seed(Stream.NORMALS, step, index)
    normals, scale = unfused(type(directions).propose, directions, seeds)
    feature = seeds.below(X.shape[1])
    normals = select(is_forcing, normals.axes(feature, directions.support), normals)
    projections = normals.project(X)
    draws = iota(3 * size * n_tries).reshape(3, size, n_tries)
    bits = constants.seed(Stream.STRAGGLERS, step, attempt * draws.size + draws).low
    cell = pick_cells(rates, as_uniform(bits[0]))

    def extents(cell_of_row: Array, cell: Array, projections: Array) -> tuple[Array, Array]:
        if problem.shape.accelerator:  # where two reductions would have their mask written out
            inside = cell_of_row[:, :, None] == jnp.tile(cell, 2)[None]
            keys = as_key(jnp.concatenate([-projections, projections], 1))
            low, high = jnp.split(from_key(jnp.where(inside, keys[:, None], MIN_KEY).max(0)), 2, 1)
            return -low, high
        inside = cell_of_row[:, :, None] == cell[None]
        by_row = projections[:, None]
        return extremes(jnp.where(inside, by_row, jnp.inf), jnp.where(inside, by_row, -jnp.inf), 0)

    low, high = unfused(extents, cell_of_row, cell, projections)
    rate, anchor = take_each((rates, anchors), queued[:, None], cell)
    share = jnp.where(is_forcing, 0.5, as_uniform(bits[1]) / (scale[None] * (high - low) / rate))
    is_resolved = high - low > 2 * take(normals.rounding(X), anchor, tried)
    hit = first_true(
        jnp.where(is_forcing, is_stuck[:, None] & (high > low), is_resolved & (share < 1)), 1
    )

    last = jnp.minimum(hit, n_tries - 1)
    waits = jnp.where((tried <= last[:, None]) & ~is_forcing, as_exponential(bits[2]), 0)
    time = before.time if has_ball_rates else before.time + waits.sum(1) / rates.sum(1)
    cell, offset = take_each((cell, offset_between(low, high, share)), queued, last)
    normal = take(jnp.where(is_forcing, -1 - feature, index), last)
    side = pack(take_columns(projections, last) > offset[None])
    n_rejections += jnp.where(is_forcing, 0, n_tries)
    return n_rejections, Proposal(
        succeeded=hit < n_tries, time=time, cell=cell, normal=normal, offset=offset, side=side
    )
