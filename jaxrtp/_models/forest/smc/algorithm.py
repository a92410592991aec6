"""Sequential Monte Carlo over tessellations (Ge et al. 2019, Algorithm 2).

A particle is a tessellation of the rows. A step resamples each tree's particles, extends each
by one cut from the prior, and weights it by how much that cut raises the likelihood. The mean
weights multiply to an unbiased estimate of the evidence.
"""

import math

import jax.numpy as jnp
from jax import lax

from jaxrtp._models.forest.growing.problem import Problem
from jaxrtp._models.forest.smc.bounded import ball_clock, search_cells
from jaxrtp._models.forest.smc.cells import Cells, roots, rows_of, split_cell
from jaxrtp._models.forest.smc.pooled import n_pool_draws, search_pool
from jaxrtp._models.forest.smc.state import Constants, Entry, Particles, Proposal, Stream
from jaxrtp._numerics.arrays import iota, matmul, take_columns
from jaxrtp._numerics.bits import first_row, pack
from jaxrtp._numerics.kernels import unfused
from jaxrtp._numerics.sampling import draw_indices
from jaxrtp._numerics.seeds import Seed, as_uniform
from jaxrtp._numerics.tolerances import MAX_TIME
from jaxrtp._numerics.types import Array

STARTS = 4
"""A block's trees start in so many different steps. Trees that share a pool tend to pick the same
normals, which would show in a forest's variance if they also had the same cells."""


def step(problem: Problem, state: Particles) -> tuple[Particles, Array]:
    """Make one step in each tree that has a live particle, and return the ancestors too."""
    constants, shape, size = state.constants, state.log_weight.shape, state.log_weight.size
    running = state.live.reshape(shape).any(1) & (state.step >= constants.delay)
    n_draws = size + n_pool_draws(size, problem.shape.n_rows)
    bits = constants.seed(Stream.ANCESTORS_AND_POOL, state.step, iota(n_draws)).low

    ancestor = unfused(resample, as_uniform(bits[:size]).reshape(shape), state.log_weight, running)
    cells, time, live = take_columns((state.cells, state.time, state.live), ancestor)
    moving = live.reshape(shape) & running[:, None]
    cut = propose_cut(problem, constants, state.step, bits[size:], cells, time, moving)
    rows = jnp.where(cut.succeeded[None], rows_of(cells.planes, cut.cell), 0)
    below, above = rows & ~cut.side, rows & cut.side
    cells = split_cell(cells, problem.tables.sets, cut.cell, below, above, cut.succeeded)
    log_weight = jnp.where(cut.succeeded, reweight(problem, below, above), 0).reshape(shape)

    log_mean, ess = mean_and_ess(log_weight)
    entry = Entry(ancestor, first_row(rows), cut.normal, cut.offset, cut.time)
    logged = jnp.stack([lax.bitcast_convert_type(part, jnp.int32) for part in entry])
    goes_on = cut.succeeded & (cells.n_open > 0) & (cells.n_cuts < problem.max_cuts)
    # A finished run that is stepped on with others writes just past its last step.
    state = state._replace(
        cells=cells,
        time=cut.time,
        live=jnp.where(moving.ravel(), goes_on, live),
        log_weight=jnp.where(running[:, None], log_weight, state.log_weight),
        log_evidence=state.log_evidence + jnp.where(running, log_mean, 0),
        ess=_written(state.ess, state.step, jnp.where(running, ess, jnp.nan)),
        history=_written(state.history, state.step, logged),
        step=state.step + state.live.any().astype(jnp.int32),
    )
    return state, ancestor


def resample(uniforms: Array, log_weight: Array, running: Array) -> Array:
    """Draw multinomial ancestors within each running tree."""
    own = iota(log_weight.size).reshape(log_weight.shape)
    weight = jnp.exp(log_weight - log_weight.max(1, keepdims=True))
    drawn = draw_indices(weight / weight.sum(1, keepdims=True), uniforms)
    return jnp.where(running[:, None], own[:, :1] + drawn, own).ravel()


def propose_cut(
    problem: Problem,
    constants: Constants,
    step: Array,
    bits: Array,
    cells: Cells,
    time: Array,
    live: Array,
) -> Proposal:
    """Draw each live particle's next cut from the prior; none is found beyond the budget."""
    cell = None
    if problem.tables.distances is not None:
        wait, cell = ball_clock(problem.tables.distances, constants, step, cells)
        time += jnp.where(live.ravel(), wait, 0)
    if problem.tables.passive is not None:  # to the search they are outside every open cell
        cells = cells._replace(planes=cells.planes | problem.tables.passive[None, :, None])
    cut = search_pool(problem, constants, step, bits, cells, time, live, cell)
    cut = search_cells(problem, constants, step, cells, live.ravel(), cut)
    found = cut.succeeded & problem.in_budget(cut.time)
    return cut._replace(succeeded=found, time=jnp.minimum(cut.time, MAX_TIME))


def reweight(problem: Problem, below: Array, above: Array) -> Array:
    """Return the log likelihood of two halves over that of their cell."""
    one, other = (problem.tables.sets.tally(problem.statistics, rows) for rows in (below, above))
    log_marginal = problem.log_marginal(jnp.stack([one, other, one + other], 1))
    return log_marginal[0] + log_marginal[1] - log_marginal[2]


def mean_and_ess(log_weight: Array) -> tuple[Array, Array]:
    """Return each tree's log mean weight and effective sample size."""
    top = log_weight.max(1)
    weight = jnp.exp(log_weight - top[:, None])
    total = weight.sum(1)
    return top + jnp.log(total) - math.log(weight.shape[1]), total**2 / jnp.square(weight).sum(1)


def _written(log: Array, step: Array, entry: Array) -> Array:
    return lax.dynamic_update_index_in_dim(log, entry, step, 0, allow_negative_indices=False)


def init(problem: Problem, seed: Seed, rows: Array, delay: Array, n_particles: int) -> Particles:
    n_trees, n_steps = len(rows), problem.shape.capacity + STARTS
    words = pack(rows.T)
    is_open = problem.tables.sets.is_open(words) & (problem.max_cuts > 0)
    return Particles(
        constants=Constants(seed.split(len(Stream)), rows, delay),
        cells=roots(words, is_open, problem.shape.capacity, n_particles),
        time=jnp.zeros(n_trees * n_particles, jnp.float32),
        live=jnp.repeat(is_open, n_particles),
        log_weight=jnp.zeros((n_trees, n_particles), jnp.float32),
        log_evidence=problem.log_marginal(matmul(problem.statistics, rows.T.astype(jnp.float32))),
        ess=jnp.full((n_steps, n_trees), jnp.nan, jnp.float32),
        history=jnp.zeros((n_steps, len(Entry._fields), n_trees * n_particles), jnp.int32),
        step=jnp.int32(0),
    )
