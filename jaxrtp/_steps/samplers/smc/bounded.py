"""The second stage of a search for a cut: thinning with a bound for each cell.

It serves the particles whose cells are too small beside the data for the pool to hit. It also
holds the paper's ball rates, which are the other per-cell quantity.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrtp._steps.arrays import (
    first_true,
    integer_weights,
    iota,
    locate,
    pack,
    running_sum,
    take,
    take_columns,
    take_each,
)
from jaxrtp._steps.normals import offset_between, widest_cut
from jaxrtp._steps.samplers.smc.cells import Cells, numbers
from jaxrtp._steps.samplers.smc.pooled import POOLS, pool_shape
from jaxrtp._steps.samplers.smc.queue import drain
from jaxrtp._steps.samplers.smc.state import Context, Proposal, Stream
from jaxrtp._steps.seeds import Seed

TRIES = 32


def queue_size(n_rows: int) -> int:
    """Return how many particles search together."""
    return max(8, min(32, 4096 // n_rows))


def choose(seed: Seed, weights: Array) -> Array:
    """Draw (n_sets, n_draws) indices in proportion to (n_sets, n_choices) weights."""
    ends = running_sum(integer_weights(weights))
    return jax.vmap(locate)(ends, seed.below(ends[:, -1:]))


def _cell_maxima(values: Array, number: Array, cells: Cells) -> Array:
    """Reduce (n_rows, n_particles) values to (n_particles, most open cells); 0 if not open."""
    n_cells = min(len(values) // 2, 2 ** len(cells.planes))
    particle = iota(len(cells.n_open), 1, 2)
    empty = jnp.zeros((len(cells.n_open), n_cells), values.dtype)
    maxima = empty.at[particle, number].max(values, mode="drop")
    return jnp.where(iota(n_cells, 1, 2) < cells.n_open[:, None], maxima, 0)


def ball_clock(context: Context, step: Array, cells: Cells) -> tuple[Array, Array]:
    """Draw each particle's waiting time and cell, with half a cell's diameter as its rate."""
    number = numbers(cells.planes)

    def farthest(row: tuple[Array, Array]) -> Array:
        cell, distance = row
        return jnp.where(number == cell[None], distance[:, None], 0).max(0)

    radii = _cell_maxima(lax.map(farthest, (number, context.distances)), number, cells) / 2
    cell = choose(context.seed(step, Stream.BALL_CELLS).fold(iota(len(radii), 0, 2)), radii)[:, 0]
    waits = context.seed(step, Stream.BALL_WAITS).spread(len(radii)).exponential()
    return waits / radii.sum(1), cell


def search_cells(
    context: Context, step: Array, cells: Cells, live: Array, proposal: Proposal
) -> Proposal:
    """Finish the searches that the pool left open. Under ball rates a search keeps its cell."""
    X, directions = context.problem.X, context.problem.directions
    in_budget, ball = context.problem.in_budget, context.distances is not None
    size = min(len(live), queue_size(len(X)))
    queued = iota(size)
    n_pooled = int(POOLS.max()) * pool_shape(len(live), len(X))[1]

    def attempt(
        turn: Array, particles: Array, results: tuple[Proposal, Array]
    ) -> tuple[Array, tuple[Proposal, Array]]:
        before, misses = results
        own = take_columns(cells, particles)
        number = numbers(own.planes)
        anchors = _cell_maxima(jnp.broadcast_to(iota(len(X), 0, 2), number.shape), number, own)
        anchor = take(anchors, queued[None], jnp.minimum(number, anchors.shape[1] - 1))
        if context.reaches is None:
            reach = directions.reach(X[:, None] - take(X, anchor))
        else:
            reach = take(context.reaches, iota(len(X), 0, 2), anchor)
        # Adding the least normal number keeps a rate that underflows from closing its cell.
        rates = _cell_maxima(2.002 * reach + jnp.finfo(jnp.float32).tiny, number, own)
        if ball:
            rates = jnp.where(iota(rates.shape[1], 1, 2) == before.cell[:, None], rates, 0)

        index = n_pooled + turn * TRIES + iota(TRIES)
        normals, scale = directions.propose(context.normal_seeds(step, index))
        heights = normals.project(X)
        draw = turn * size * TRIES + iota(size * TRIES).reshape(size, TRIES)
        cell = choose(context.seed(step, Stream.BOUNDED_CELLS).fold(draw), rates)
        inside = number[:, :, None] == cell[None]
        low = jnp.where(inside, heights[:, None], jnp.inf).min(0)
        high = jnp.where(inside, heights[:, None], -jnp.inf).max(0)
        rate, cell_anchor = take_each((rates, anchors), queued[:, None], cell)
        share = context.seed(step, Stream.BOUNDED_OFFSETS).fold(draw).uniform()
        share /= scale[None] * (high - low) / rate
        resolved = high - low > 2 * take(normals.rounding(X), cell_anchor, iota(TRIES, 1, 2))
        hit = first_true(resolved & (share < 1), 1)

        last = jnp.minimum(hit, TRIES - 1)
        waits = context.seed(step, Stream.BOUNDED_WAITS).fold(draw).exponential()
        waits = jnp.where(iota(TRIES, 1, 2) <= last[:, None], waits, 0)
        time = before.time if ball else before.time + waits.sum(1) / rates.sum(1)
        cell, offset = take_each((cell, offset_between(low, high, share)), queued, last)
        side = pack(take(heights, ..., last) > offset[None])
        after = Proposal(hit < TRIES, time, cell, take(index, last), offset, side)

        misses += TRIES
        stuck = ~after.found & (misses >= directions.patience)
        force = functools.partial(_force, X, directions.support, number, stuck)
        after = lax.cond(stuck.any(), force, lambda after: after, after)
        return ~after.found & in_budget(time), (after, misses)

    pending = live & ~proposal.found & in_budget(proposal.time)
    return drain(pending, (proposal, jnp.zeros_like(proposal.cell)), size, attempt)[0]


def _force(X: Array, support: Array, number: Array, stuck: Array, proposal: Proposal) -> Proposal:
    """Cut each stuck proposal's cell across its widest feature."""
    inside = (number == proposal.cell[None])[:, :, None]
    low = jnp.where(inside, X[:, None], jnp.inf).min(0)
    high = jnp.where(inside, X[:, None], -jnp.inf).max(0)
    feature, offset = widest_cut(low, high, support)
    side = pack(take(X, ..., feature) > offset[None])
    return proposal._replace(
        found=proposal.found | stuck,
        normal=jnp.where(stuck, -1 - feature, proposal.normal),
        offset=jnp.where(stuck, offset, proposal.offset),
        side=jnp.where(stuck[None], side, proposal.side),
    )
