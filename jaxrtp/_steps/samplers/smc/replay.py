"""From a run's history to its trees: trace each winner back, then make its cuts again."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrtp._steps.arrays import apart, iota, matmul, put, select, take, take_each
from jaxrtp._steps.forest import Forest
from jaxrtp._steps.normals import clear_of_rows
from jaxrtp._steps.samplers.smc.state import Context, History, Particles, Stream
from jaxrtp._steps.status import Status, flag


def heaviest(context: Context, log_weight: Array) -> Array:
    """Return each tree's heaviest particle. Ties are common, and are broken at random."""
    index = iota(log_weight.size).reshape(log_weight.shape)
    lots = context.seed(0, Stream.TIES).fold(index).uniform()
    best = jnp.where(log_weight == log_weight.max(1, keepdims=True), lots, 0).argmax(1)
    return index[:, 0] + best.astype(jnp.int32)


def lineage(state: Particles, winners: Array, capacity: int) -> History:
    """Return the history of the winners' ancestors, as (capacity, n_trees)."""
    history = state.history

    def back(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        particle, path = carry
        step = state.step - 1 - done
        return take(history.ancestor, step, particle), put(path, step, particle)

    path = jnp.zeros((capacity, len(winners)), jnp.int32)
    _, path = lax.fori_loop(jnp.int32(0), state.step, back, (winners, path))
    return take_each(history, iota(len(path), 0, 2), path)


def build_forest(context: Context, state: Particles, capacity: int) -> Forest:
    problem = context.problem
    X, directions = problem.X, problem.directions
    capacity, n_trees = max(1, min(capacity, len(state.ess) - 1)), len(state.log_weight)
    tree = iota(n_trees)
    winners = heaviest(context, state.log_weight)
    n_cuts = take(state.cells.n_cuts, winners)
    history = lineage(state, winners, capacity)
    exists = iota(capacity, 0, 2) < n_cuts[None]

    seeds = context.normal_seeds(iota(capacity, 0, 2), history.normal)
    drawn, _ = apart(directions.propose, seeds, state.step >= 0)
    axes = drawn.axes(jnp.maximum(-1 - history.normal, 0), directions.support)
    normals, length = select(history.normal < 0, axes, drawn).unit()
    proposed = history.offset / length

    def cut(step: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        node, parents, offsets, stats = carry
        own, offset = take_each(normals, slice(None), step), take(proposed, step)
        heights = own.project(X)
        parent = take(node, take(history.row, step), tree)
        inside = (node == parent[None]) & (step < n_cuts)[None]

        # These heights may differ from the search's in the last digit.
        low, high = _between(heights, inside, inside)
        above = (
            inside & (heights > low[None]) & ((heights > offset[None]) | (heights == high[None]))
        )
        below = inside & ~above
        nearest_above, nearest_below = _between(heights, above, below)
        rounding = jnp.where(inside, own.rounding(X), 0).max(0)
        offset = clear_of_rows(offset, nearest_below, nearest_above, rounding)

        halves = jnp.stack([below, above], 2).reshape(len(X), -1).astype(jnp.float32)
        logs = jax.tree.map(
            lambda log, new: lax.dynamic_update_index_in_dim(log, new, step, 0),
            (parents, offsets, stats),
            (parent, offset, matmul(context.row_stats, halves)),
        )
        return jnp.where(inside, 2 * step + 1 + above.astype(jnp.int32), node), *logs

    start = (
        jnp.broadcast_to(jnp.where(problem.mask, jnp.int32(0), -1)[:, None], (len(X), n_trees)),
        jnp.zeros((capacity, n_trees), jnp.int32),
        jnp.zeros((capacity, n_trees), jnp.float32),
        jnp.zeros((capacity, problem.n_stats, 2 * n_trees), jnp.float32),
    )
    _, parents, offsets, stats = lax.fori_loop(jnp.int32(0), n_cuts.max(), cut, start)

    leaves = jnp.full((n_trees, 2 * capacity + 1), -1, jnp.int32)
    parents = jnp.where(exists, parents, leaves.shape[1])
    node_cut = put(leaves, (tree[None], parents), iota(capacity, 0, 2))
    root = jnp.broadcast_to(context.row_stats.sum(1), (n_trees, 1, problem.n_stats))
    stats = stats.reshape(capacity, -1, n_trees, 2).transpose(2, 0, 3, 1)
    features, values = jax.tree.map(lambda a: a.T.reshape(n_trees * capacity, -1), normals)
    return Forest(
        n_cuts=n_cuts,
        log_evidence=state.log_evidence,
        status=flag((exists & (history.normal < 0)).any(0), Status.FORCED_CUT),
        ess=state.ess[:capacity].T,
        offsets=jnp.where(exists, offsets, 0).T,
        times=jnp.where(exists, history.time, jnp.inf).T,
        node_cut=node_cut,
        node_stats=jnp.concatenate([root, stats.reshape(n_trees, 2 * capacity, -1)], 1),
        normal_index=iota(n_trees * capacity).reshape(n_trees, capacity),
        normal_features=features,
        normal_values=values,
        likelihood=problem.likelihood,
        n_features=X.shape[1],
    )


def _between(heights: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the least height of some rows, and the greatest of others."""
    return jnp.where(lower, heights, jnp.inf).min(0), jnp.where(upper, heights, -jnp.inf).max(0)
