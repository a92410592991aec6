"""From a run's history to its trees: trace each winner back, then make its cuts again."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrtp._steps.arrays import iota, matmul, put, select, take, take_each
from jaxrtp._steps.forest import Forest
from jaxrtp._steps.normals import clear_of_rows
from jaxrtp._steps.samplers.smc.state import Context, History, Particles
from jaxrtp._steps.status import Status, flag


def heaviest(context: Context, log_weight: Array) -> Array:
    """Return each tree's heaviest particle. Ties are common, and are broken at random."""
    index = iota(log_weight.size).reshape(log_weight.shape)
    lots = context.seed.fold(-1).fold(index).uniform()
    best = jnp.where(log_weight == log_weight.max(1, keepdims=True), lots, 0).argmax(1)
    return index[:, 0] + best.astype(jnp.int32)


def lineage(state: Particles, winners: Array, capacity: int) -> History:
    """Return the history of the winners' ancestors, as (capacity, n_trees)."""
    history = state.history

    def back(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        particle, path = carry
        step = state.step - 1 - done
        return take(history.ancestor, step, particle), path.at[step].set(particle)

    path = jnp.zeros((capacity, len(winners)), jnp.int32)
    _, path = lax.fori_loop(jnp.int32(0), state.step, back, (winners, path))
    return take_each(history, iota(len(path), 0, 2), path)


def build_forest(context: Context, state: Particles, capacity: int) -> Forest:
    problem = context.problem
    X, directions = problem.X, problem.directions
    capacity, n_trees = min(capacity, len(state.ess)), len(state.log_weight)
    tree = iota(n_trees)
    winners = heaviest(context, state.log_weight)
    n_cuts = take(state.cells.n_cuts, winners)
    history = lineage(state, winners, capacity)
    exists = iota(capacity, 0, 2) < n_cuts[None]

    def normals_at(step: Array) -> Any:
        index = history.normal[step]
        drawn, _ = directions.propose(context.normal_seeds(step, index))
        return select(index < 0, drawn.axes(jnp.maximum(-1 - index, 0), directions.support), drawn)

    def cut(step: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        node, offsets, node_cut, node_stats, features, values = carry
        normals = normals_at(step)
        heights = normals.project(X)
        parent = take(node, jnp.maximum(history.row[step], 0), tree)
        inside = (node == parent[None]) & exists[step][None]

        def extreme(rows: Array, sign: int) -> Array:
            return sign * jnp.where(rows, sign * heights, -jnp.inf).max(0)

        # These heights may differ from the search's in the last digit.
        above = (heights > history.offset[step][None]) | (heights == extreme(inside, 1)[None])
        above &= inside & (heights > extreme(inside, -1)[None])
        below = inside & ~above
        size = jnp.where(inside, normals.rounding(X), 0).max(0)
        offset = clear_of_rows(history.offset[step], extreme(below, 1), extreme(above, -1), size)

        halves = jnp.stack([below, above]).astype(jnp.float32)
        stats = matmul(halves.swapaxes(1, 2), context.row_stats.T).swapaxes(0, 1)
        return (
            jnp.where(inside, 2 * step + 1 + above.astype(jnp.int32), node),
            offsets.at[:, step].set(jnp.where(exists[step], offset, 0)),
            put(node_cut, (tree, jnp.where(exists[step], parent, 2 * capacity + 1)), step),
            lax.dynamic_update_slice_in_dim(node_stats, stats, 2 * step + 1, 1),
            None if features is None else features.at[:, step].set(normals.features.T),
            values.at[:, step].set(normals.values.T),
        )

    form = jax.eval_shape(normals_at, jnp.int32(0))
    node_stats = jnp.zeros((n_trees, 2 * capacity + 1, problem.n_stats), jnp.float32)
    start = (
        jnp.broadcast_to(jnp.where(problem.mask, jnp.int32(0), -1)[:, None], (len(X), n_trees)),
        jnp.zeros((n_trees, capacity), jnp.float32),
        jnp.full((n_trees, 2 * capacity + 1), -1, jnp.int32),
        node_stats.at[:, 0].set(context.row_stats.sum(1)[None]),
        *jax.tree.map(lambda a: jnp.zeros((n_trees, capacity, len(a)), a.dtype), form),
    )
    _, offsets, node_cut, node_stats, *tables = lax.fori_loop(
        jnp.int32(0), n_cuts.max(), cut, start
    )
    features, values = jax.tree.map(lambda a: a.reshape(n_trees * capacity, -1), tables)
    return Forest(
        n_cuts=n_cuts,
        log_evidence=state.log_evidence,
        status=flag((exists & (history.normal < 0)).any(0), Status.FORCED_CUT),
        ess=state.ess[:capacity].T,
        offsets=offsets,
        times=jnp.where(exists, history.time, jnp.inf).T,
        node_cut=node_cut,
        node_stats=node_stats,
        normal_index=iota(n_trees * capacity).reshape(n_trees, capacity),
        normal_features=features,
        normal_values=values,
        likelihood=problem.likelihood,
        n_features=X.shape[1],
    )
