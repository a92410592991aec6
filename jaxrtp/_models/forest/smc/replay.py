"""From a run's history to its trees: trace each winner back, then make its cuts again."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int, PyTree

from jaxrtp._models.forest.growing.problem import Problem
from jaxrtp._models.forest.growing.sampler import Cuts
from jaxrtp._models.forest.smc.state import Entry, Particles, Stream
from jaxrtp._numerics.arrays import iota, matmul, select, take
from jaxrtp._numerics.kernels import any_in_batch, extremes, unfused
from jaxrtp._numerics.types import Array
from jaxrtp._process.normals import clear_of_rows


def heaviest(state: Particles) -> Int[Array, "trees"]:
    """Return each tree's heaviest particle. Ties are common, and are broken at random."""
    log_weight = state.log_weight
    index = iota(log_weight.size).reshape(log_weight.shape)
    random_bits = state.constants.seed(Stream.WINNERS, jnp.int32(0), index).uniform()
    best = jnp.where(log_weight == log_weight.max(1, keepdims=True), random_bits, 0).argmax(1)
    return index[:, 0] + best.astype(jnp.int32)


def drawn_by_weight(state: Particles) -> Int[Array, "trees"]:
    """Draw one particle of each tree in proportion to its weight, by the Gumbel-max trick."""
    index = iota(state.log_weight.size).reshape(state.log_weight.shape)
    waits = state.constants.seed(Stream.WINNERS, jnp.int32(0), index).exponential()
    return index[:, 0] + (state.log_weight - jnp.log(waits)).argmax(1).astype(jnp.int32)


def lineage(state: Particles, winners: Int[Array, "trees"]) -> Int[Array, "steps trees"]:
    """Return the winners' ancestors after each step."""

    def back(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, particle, path = carry
        place = jnp.where(step < 0, len(path) - 1, step)
        path = lax.dynamic_update_index_in_dim(path, particle, place, 0)
        return step - 1, take(state.history, place, 0 * place, particle), path

    start = state.step - 1, winners, jnp.zeros((len(state.history), len(winners)), jnp.int32)
    return lax.while_loop(lambda carry: any_in_batch(carry[0] >= 0), back, start)[2]


def winners_cuts(problem: Problem, state: Particles, winners: Int[Array, "trees"]) -> Cuts:
    """Return the tree of one particle of each run, by making its logged cuts again."""
    X, directions, constants = problem.X, problem.directions, state.constants
    capacity, n_trees = problem.shape.capacity, len(state.log_weight)
    tree = iota(n_trees)
    n_cuts = take(state.cells.n_cuts, winners)
    path = lineage(state, winners)
    steps = iota(capacity, 0, 2) + constants.delay[None]
    fields = take(state.history, steps[None], iota(5, 0, 3), take(path, steps, tree[None])[None])
    entries = Entry(*fields[:3], *fields[3:].view(jnp.float32))

    def remake(index: Array, node: Array) -> tuple[Array, PyTree]:
        entry = jax.tree.map(lambda field: take(field, index), entries)
        seeds = constants.seed(Stream.NORMALS, index + constants.delay, entry.normal)
        drawn, _ = unfused(type(directions).propose, directions, seeds)
        axes = drawn.axes(jnp.maximum(-1 - entry.normal, 0), directions.support)
        normal, length = select(entry.normal < 0, axes, drawn).unit()
        projections = normal.project(X)
        offset = entry.offset / length
        parent = take(node, entry.row, tree)
        inside = (node == parent[None]) & (index < n_cuts)[None]

        # These projections may differ from the search's in the last digit.
        low, high = _between(projections, inside, inside)
        beyond = (projections > offset[None]) | (projections == high[None])
        above = inside & (projections > low[None]) & beyond
        below = inside & ~above
        nearest_above, nearest_below = _between(projections, above, below)
        rounding = take(normal.rounding(X), entry.row, tree)
        offset = clear_of_rows(offset, nearest_below, nearest_above, rounding)
        halves = jnp.stack([below, above], 2).reshape(len(X), -1).astype(jnp.float32)
        stats = matmul(halves.T, problem.statistics.T).reshape(n_trees, 2, -1)
        node = jnp.where(inside, 2 * index + 1 + above.astype(jnp.int32), node)
        return node, (parent, offset, stats, normal.terms_last())

    remake = jax.jit(remake)  # so that it is traced once

    def next_cut(carry: tuple[Array, Array, PyTree]) -> tuple[Array, Array, PyTree]:
        index, node, logs = carry
        node, new = remake(index, node)
        write = lambda log, new: lax.dynamic_update_index_in_dim(log, new, index, 1)  # noqa: E731
        return index + 1, node, jax.tree.map(write, logs, new)

    first = jnp.int32(0)
    node = jnp.where(constants.rows.T, jnp.int32(0), -1)
    shapes = jax.eval_shape(remake, first, node)[1]
    empty = jax.tree.map(lambda a: jnp.zeros((n_trees, capacity, *a.shape[1:]), a.dtype), shapes)
    max_cuts = n_cuts.max()
    logs = lax.while_loop(
        lambda carry: any_in_batch(carry[0] < max_cuts), next_cut, (first, node, empty)
    )
    nodes, offsets, stats, (features, values) = logs[2]
    return Cuts(
        n_cuts=n_cuts,
        nodes=nodes,
        normals=values,
        offsets=offsets,
        times=entries.time.T,
        stats=stats,
        log_evidence=state.log_evidence,
        features=features,
        forced=entries.normal.T < 0,
        ess=take(state.ess, steps, tree[None]).T,
    )


def _between(projections: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the least projection of some rows, and the greatest of others."""
    return extremes(
        jnp.where(lower, projections, jnp.inf), jnp.where(upper, projections, -jnp.inf), 0
    )
