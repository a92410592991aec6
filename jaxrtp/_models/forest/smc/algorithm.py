"""Sequential Monte Carlo over tessellations (Ge et al. 2019, Algorithm 2).

A particle is a tessellation of the rows. A step resamples each tree's particles, and extends each
by one cut from the prior. With L the marginal likelihood of a cell's labels, its weight is then

    L(lower half) · L(upper half) / L(cell)

The mean weights of the steps multiply to an unbiased estimate of the evidence.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int, UInt32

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

N_START_STEPS = 4
"""A block's trees start in so many different steps. Trees that share a pool tend to pick the same
normals, which would show in a forest's variance if they also had the same cells."""


def step(problem: Problem, state: Particles) -> tuple[Particles, Int[Array, "particles"]]:
    """Make one step in each tree that has a live particle, and return the ancestors too."""
    constants, shape, size = state.constants, state.log_weight.shape, state.log_weight.size
    is_running = state.live.reshape(shape).any(1) & (state.step >= constants.delay)
    n_draws = size + n_pool_draws(size, problem.shape.n_rows)
    bits = constants.seed(Stream.ANCESTORS_AND_POOL, state.step, iota(n_draws)).low

    ancestor = unfused(
        resample, as_uniform(bits[:size]).reshape(shape), state.log_weight, is_running
    )
    cells, time, live = take_columns((state.cells, state.time, state.live), ancestor)
    is_moving = live.reshape(shape) & is_running[:, None]
    cut = propose_cut(problem, constants, state.step, bits[size:], cells, time, is_moving)
    rows = jnp.where(cut.succeeded[None], rows_of(cells.planes, cut.cell), 0)
    below, above = rows & ~cut.side, rows & cut.side
    cells = split_cell(cells, problem.tables.sets, cut.cell, below, above, cut.succeeded)
    log_weight = jnp.where(cut.succeeded, reweight(problem, below, above), 0).reshape(shape)

    log_mean, ess = mean_and_ess(log_weight)
    entry = Entry(
        ancestor=ancestor, row=first_row(rows), normal=cut.normal, offset=cut.offset, time=cut.time
    )
    logged = jnp.stack([lax.bitcast_convert_type(part, jnp.int32) for part in entry])
    stays_live = cut.succeeded & (cells.n_open > 0) & (cells.n_cuts < problem.max_cuts)
    # A finished run that is stepped on with others writes just past its last step.
    state = state._replace(
        cells=cells,
        time=cut.time,
        live=jnp.where(is_moving.ravel(), stays_live, live),
        log_weight=jnp.where(is_running[:, None], log_weight, state.log_weight),
        log_evidence=state.log_evidence + jnp.where(is_running, log_mean, 0),
        ess=_with_entry(state.ess, state.step, jnp.where(is_running, ess, jnp.nan)),
        history=_with_entry(state.history, state.step, logged),
        step=state.step + state.live.any().astype(jnp.int32),
    )
    return state, ancestor


def resample(
    uniforms: Float[Array, "trees per_tree"],
    log_weight: Float[Array, "trees per_tree"],
    is_running: Bool[Array, "trees"],
) -> Int[Array, "particles"]:
    """Draw multinomial ancestors within each running tree."""
    index = iota(log_weight.size).reshape(log_weight.shape)
    weight = jnp.exp(log_weight - log_weight.max(1, keepdims=True))
    drawn = draw_indices(weight / weight.sum(1, keepdims=True), uniforms)
    return jnp.where(is_running[:, None], index[:, :1] + drawn, index).ravel()


def propose_cut(
    problem: Problem,
    constants: Constants,
    step: Int[Array, ""],
    bits: UInt32[Array, "draws"],
    cells: Cells,
    time: Float[Array, "particles"],
    live: Bool[Array, "trees per_tree"],
) -> Proposal:
    """Draw each live particle's next cut from the prior. None succeeds beyond the budget."""
    cell = None
    if problem.tables.distances is not None:
        wait, cell = ball_clock(problem.tables.distances, constants, step, cells)
        time += jnp.where(live.ravel(), wait, 0)
    if problem.tables.passive is not None:  # to the search they are outside every open cell
        cells = cells._replace(planes=cells.planes | problem.tables.passive[None, :, None])
    cut = search_pool(problem, constants, step, bits, cells, time, live, cell)
    cut = search_cells(problem, constants, step, cells, live.ravel(), cut)
    succeeded = cut.succeeded & problem.in_budget(cut.time)
    return cut._replace(succeeded=succeeded, time=jnp.minimum(cut.time, MAX_TIME))


def reweight(
    problem: Problem,
    below: UInt32[Array, "words particles"],
    above: UInt32[Array, "words particles"],
) -> Float[Array, "particles"]:
    """Return the log likelihood of two halves over that of their cell."""
    one, other = (problem.tables.sets.tally(problem.statistics, rows) for rows in (below, above))
    log_marginal = problem.log_marginal(jnp.stack([one, other, one + other], 1))
    return log_marginal[0] + log_marginal[1] - log_marginal[2]


def mean_and_ess(
    log_weight: Float[Array, "trees per_tree"],
) -> tuple[Float[Array, "trees"], Float[Array, "trees"]]:
    """Return each tree's log mean weight and effective sample size."""
    top = log_weight.max(1)
    weight = jnp.exp(log_weight - top[:, None])
    total = weight.sum(1)
    return top + jnp.log(total) - math.log(weight.shape[1]), total**2 / jnp.square(weight).sum(1)


def _with_entry(log: Array, step: Array, entry: Array) -> Array:
    return lax.dynamic_update_index_in_dim(log, entry, step, 0, allow_negative_indices=False)


def init(
    problem: Problem,
    seed: Seed,
    rows: Bool[Array, "trees rows"],
    delay: Int[Array, "trees"],
    n_particles: int,
) -> Particles:
    """Return uncut particles, for trees that start after so many steps each."""
    n_trees, n_steps = len(rows), problem.shape.capacity + N_START_STEPS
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
