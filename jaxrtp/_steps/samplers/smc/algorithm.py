"""Sequential Monte Carlo over tessellations (Ge et al. 2019, Algorithm 2).

A particle is a tessellation of the rows. A step resamples each tree's particles, extends each
by one cut from the prior, and weights it by how much that cut raises the likelihood. The mean
weights multiply to an unbiased estimate of the evidence.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrtp._steps.arrays import apart, first_row, iota, norm, pack, take_columns
from jaxrtp._steps.problem import LATEST, Problem
from jaxrtp._steps.samplers.smc.bounded import ball_clock, choose, search_cells
from jaxrtp._steps.samplers.smc.cells import Cells, RowSets, root, rows_of, split_cell
from jaxrtp._steps.samplers.smc.pooled import search_pool
from jaxrtp._steps.samplers.smc.state import Context, History, Particles, Proposal, Stream
from jaxrtp._steps.seeds import Seed

MOST_TABLED_ROWS = 512


def step(context: Context, state: Particles) -> tuple[Particles, Array]:
    """Make one step in each tree that has a live particle, and return the ancestors too."""
    shape, most_cuts = state.log_weight.shape, len(state.ess) - 1
    running = state.live.reshape(shape).any(1)

    ancestor = resample(context.seed(state.step, Stream.ANCESTORS), state.log_weight, running)
    cells, time, live = take_columns((state.cells, state.time, state.live), ancestor)
    cut = propose_cut(context, state.step, cells, time, live.reshape(shape))
    rows = jnp.where(cut.found[None], rows_of(cells.planes, cut.cell), 0)
    below, above = rows & ~cut.side, rows & cut.side
    cells = split_cell(cells, context.sets, cut.cell, below, above, cut.found)
    log_weight = jnp.where(cut.found, reweight(context, below, above), 0)

    log_weight = log_weight.reshape(shape)
    log_mean, ess = summarise(log_weight)
    entry = History(ancestor, first_row(rows), cut.normal, cut.offset, cut.time)
    # Under `vmap` a finished run is stepped on, and its entries fall just past its last.
    history, all_ess = jax.tree.map(
        lambda log, new: lax.dynamic_update_index_in_dim(log, new, state.step, 0),
        (state.history, state.ess),
        (entry, jnp.where(running, ess, jnp.nan)),
    )
    state = Particles(
        cells=cells,
        time=cut.time,
        live=cut.found & (cells.n_open > 0) & (cells.n_cuts < most_cuts),
        log_weight=jnp.where(running[:, None], log_weight, state.log_weight),
        log_evidence=state.log_evidence + jnp.where(running, log_mean, 0),
        ess=all_ess,
        history=history,
        step=state.step + running.any().astype(jnp.int32),
    )
    return state, ancestor


def resample(seed: Seed, log_weight: Array, running: Array) -> Array:
    """Draw multinomial ancestors within each running tree."""
    own = iota(log_weight.size).reshape(log_weight.shape)
    drawn = choose(seed.fold(own), jnp.exp(log_weight - log_weight.max(1, keepdims=True)))
    return jnp.where(running[:, None], own[:, :1] + drawn, own).ravel()


def propose_cut(context: Context, step: Array, cells: Cells, time: Array, live: Array) -> Proposal:
    """Draw each live particle's next cut from the prior; none is found beyond the budget."""
    cell = None
    if context.distances is not None:
        wait, cell = ball_clock(context, step, cells)
        time += jnp.where(live.ravel(), wait, 0)
    cut = search_pool(context, step, cells, time, live, cell)
    cut = search_cells(context, step, cells, live.ravel(), cut)
    return cut._replace(
        found=cut.found & context.problem.in_budget(cut.time),
        time=jnp.minimum(cut.time, LATEST),
    )


def reweight(context: Context, below: Array, above: Array) -> Array:
    """Return the log likelihood of two halves over that of their cell."""
    one, other = (context.sets.tally(context.row_stats, rows) for rows in (below, above))
    stats = jnp.stack([one, other, one + other], 1)
    log_marginal = apart(context.problem.log_marginal, stats, stats[0, 0, 0] >= 0)
    return log_marginal[0] + log_marginal[1] - log_marginal[2]


def summarise(log_weight: Array) -> tuple[Array, Array]:
    """Return each tree's log mean weight and effective sample size."""
    top = log_weight.max(1)
    weight = jnp.exp(log_weight - top[:, None])
    total = weight.sum(1)
    return top + jnp.log(total) - math.log(weight.shape[1]), total**2 / jnp.square(weight).sum(1)


def init(
    seed: Seed, problem: Problem, n_trees: int, n_particles: int, most_cuts: int, ball: bool
) -> tuple[Context, Particles]:
    X, size = problem.X, n_trees * n_particles

    def between_rows(length: Callable[[Array], Array]) -> Array:
        return lax.map(lambda row: length(X - row[None]), X)

    context = Context(
        seed.spread(most_cuts + 1).spread(len(Stream)),
        problem,
        problem.row_stats,
        RowSets.of(problem),
        between_rows(problem.directions.reach) if len(X) <= MOST_TABLED_ROWS else None,
        between_rows(lambda delta: norm(delta, -1)) if ball else None,
    )
    is_open = context.sets.is_open(pack(problem.mask)[:, None])[0] & (most_cuts > 0)
    capacity = most_cuts + 1
    integers, reals = (jnp.zeros((capacity, size), kind) for kind in (jnp.int32, jnp.float32))
    return context, Particles(
        cells=root(problem.mask, is_open, most_cuts, size),
        time=jnp.zeros(size, jnp.float32),
        live=jnp.full(size, is_open),
        log_weight=jnp.zeros((n_trees, n_particles), jnp.float32),
        log_evidence=jnp.full(n_trees, problem.log_marginal(context.row_stats.sum(1))),
        ess=jnp.full((capacity, n_trees), jnp.nan, jnp.float32),
        history=History(integers, integers, integers, reals, reals),
        step=jnp.int32(0),
    )
