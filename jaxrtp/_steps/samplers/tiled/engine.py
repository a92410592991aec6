"""Growing a block of trees from one queue of open cells.

Cells evolve independently under the prior, and the likelihood factorises over them, so any set
of open cells can be cut together. A step takes a batch of cells, asks the sampler for a cut of
each, records the cuts, and queues the halves that are still open. A cell for which no cut was
found goes to the back of the queue.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrtp._steps.arrays import (
    WORD,
    apart,
    count_bits,
    iota,
    max_over,
    pack_word,
    put,
    running_sum,
    select,
    sum_over,
    take,
    take_each,
    true_indices,
)
from jaxrtp._steps.forest import Forest, earliest_cuts, resize
from jaxrtp._steps.normals import Normals, clear_of_rows, widest_cut
from jaxrtp._steps.problem import LATEST, Problem
from jaxrtp._steps.samplers.base import Cost, Sampler, Shape
from jaxrtp._steps.samplers.tiled.heights import Heights, is_faster_dense
from jaxrtp._steps.samplers.tiled.tiles import Cell, Tiles
from jaxrtp._steps.seeds import Seed
from jaxrtp._steps.status import Status, flag


class Context(NamedTuple):
    seed: Seed  # ()
    problem: Problem
    row_stats: Array  # (n_stats, n_rows)
    fingerprints: Array  # (2, n_rows)
    table: Normals | None  # normals drawn in advance, if the sampler uses any
    quick_table: Normals | None  # the same in dense form, if they are sparse and that is faster

    def node_seeds(self, tree: Array, node: Array) -> Seed:
        return self.seed.fold(0).fold(tree).fold(node)

    def table_seeds(self, size: int) -> Seed:
        return self.seed.fold(1).spread(size)


class Cuts(NamedTuple):
    """Each tree's cuts, as (n_trees, capacity)."""

    node: Array  # int32
    normal: Array  # int32: the sampler's index, or -1 - feature if forced
    offset: Array
    time: Array
    stats: Array  # (n_trees, capacity, 2, n_stats): of the halves


class Growth(NamedTuple):
    order: Array  # (n_trees · n_rows + 32,) int32
    queue: Cell  # a ring
    head: Array  # () int32
    n_waiting: Array  # () int32
    n_cuts: Array  # (n_trees,) int32
    cuts: Cuts

    @property
    def done(self) -> Array:
        return self.n_waiting == 0

    @property
    def capacity(self) -> Array:
        return self.n_cuts.max(-1)


class Choice(NamedTuple):
    """A sampler's answer for each cell of a batch."""

    found: Array  # bool
    wait: Array  # the time that the search took
    normal: Array  # int32
    offset: Array
    rounding: Array
    heights: Array  # (n_tiles, 32): each tile's rows along its cell's normal


class TiledSampler(Sampler):
    @abc.abstractmethod
    def _tries(self) -> int:
        """Return the number of normals that a visit to a cell tries."""

    @abc.abstractmethod
    def _choose(self, context: Context, tiles: Tiles, seed: Seed) -> Choice:
        """Look for a cut of each cell, given the seed of its node."""

    @abc.abstractmethod
    def _normals(self, context: Context, cuts: Cuts) -> Normals:
        """Return the (n_terms, n_trees, capacity) normals of the cuts that were not forced."""

    def _table_size(self, shape: Shape) -> int:
        """Return the number of normals to draw from λ in advance."""
        return 0

    def _n_tiles(self, shape: Shape) -> int:
        per_tile = self._tries() * (WORD + shape.n_terms + shape.n_stats)
        return max(shape.n_rows // WORD + 1, min(256, 2 * shape.n_rows, 2**19 // per_tile))

    def _cost(self, shape: Shape) -> Cost:
        n, d, tries = shape.n_rows, shape.n_terms, self._tries()
        per_tree = n * (12 + 4 * shape.n_stats)
        n_trees = next((g for g in (25, 10, 5, 2) if g * per_tree <= 2**27), 1)
        per_tile = tries * (3 * WORD + 3 * d + 6 * shape.n_stats) + 2 * WORD * shape.n_features
        table = self._table_size(shape) * 2 * d
        memory = 4 * (n_trees * per_tree + self._n_tiles(shape) * per_tile + table)
        return Cost(n_trees, memory, self._n_tiles(shape) * tries * (WORD + 2 * d) + 100_000)

    def _start(self, seed: Seed, problem: Problem, shape: Shape, wanted: Array) -> tuple[Any, Any]:
        n_trees, n_rows = len(wanted), shape.n_rows
        context = Context(seed, problem, problem.row_stats, problem.fingerprints(), None, None)
        if n_normals := self._table_size(shape):
            table, _ = apart(problem.directions.draw, context.table_seeds(n_normals), wanted.any())
            context = context._replace(table=table)
            if table.features is not None and is_faster_dense(n_rows, shape.n_features):
                context = context._replace(quick_table=table.dense(shape.n_features))
        labels = jnp.where(problem.labelled, problem.y, jnp.nan)
        is_open = (jnp.nanmin(labels) < jnp.nanmax(labels)) & (shape.most_cuts > 0)

        # An open cell has two rows or more, which bounds the queue.
        length = max(n_trees * n_rows // 2, self._n_tiles(shape))
        zeros = jnp.zeros(length, jnp.int32)
        roots = zeros.at[:n_trees].set(true_indices(wanted, n_trees) * n_rows)
        size = zeros + problem.mask.sum(dtype=jnp.int32)
        capacity = n_rows - 1 if shape.most_cuts > 30 else min(n_rows, 2**shape.most_cuts)
        integers, reals = (jnp.zeros((n_trees, capacity), t) for t in (jnp.int32, jnp.float32))
        stats = jnp.zeros((n_trees, capacity, 2, shape.n_stats), jnp.float32)
        rows = jnp.minimum(true_indices(problem.mask, n_rows), n_rows - 1)
        return context, Growth(
            order=jnp.pad(jnp.tile(rows, n_trees), (0, WORD)),
            queue=Cell(roots, size, zeros, zeros, zeros, zeros.astype(jnp.float32)),
            head=jnp.int32(0),
            n_waiting=jnp.where(is_open, wanted.sum(dtype=jnp.int32), 0),
            n_cuts=jnp.zeros(n_trees, jnp.int32),
            cuts=Cuts(integers, integers, reals, reals, stats),
        )

    def _advance(self, context: Any, state: Any, shape: Shape) -> Any:
        tiles, seed = self._next_batch(context, state, shape)
        return self._cut(context, state, shape, tiles, self._choose(context, tiles, seed))

    def _next_batch(self, context: Context, state: Growth, shape: Shape) -> tuple[Tiles, Seed]:
        place = iota(self._n_tiles(shape))
        waiting = take_each(state.queue, (state.head + place) % len(state.queue.size))
        waiting = waiting._replace(size=jnp.where(place < state.n_waiting, waiting.size, 0))
        tiles = Tiles.of(waiting, state.order, context.problem)
        return tiles, context.node_seeds(waiting.start // shape.n_rows, waiting.node)

    def _cut(
        self, context: Context, state: Growth, shape: Shape, tiles: Tiles, choice: Choice
    ) -> Growth:
        cells, problem = tiles.cells, context.problem
        choice, coincide = _settle_misses(context, tiles, choice, self._tries())
        time = jnp.minimum(cells.time + choice.wait, LATEST)
        alive = (cells.size > 0) & problem.in_budget(time)
        cut, again = alive & choice.found, alive & ~choice.found & ~coincide

        is_above = choice.heights > take(choice.offset, tiles.owner)[:, None]
        above = pack_word(is_above, 1) & tiles.real
        nearest_below = tiles.greatest(jnp.where(is_above, -jnp.inf, choice.heights).max(1))
        nearest_above = tiles.least(jnp.where(is_above, choice.heights, jnp.inf).min(1))
        offset = clear_of_rows(choice.offset, nearest_below, nearest_above, choice.rounding)
        stats = tiles.tally(context.row_stats, jnp.stack([~above, above], 1))
        order, n_above = tiles.partition(state.order, above, cut)

        n_trees, tree = len(state.n_cuts), cells.start // shape.n_rows
        index, n_cuts = _number_cuts(state.n_cuts, tree, cut)
        entry = Cuts(cells.node, choice.normal, offset, time, stats.swapaxes(1, 2))
        where = (jnp.where(cut, tree, n_trees), index)
        cuts = jax.tree.map(lambda log, new: put(log, where, new), state.cuts, entry)

        n_below, zero = cells.size - n_above, jnp.zeros_like(index)
        lower = Cell(cells.start, n_below, 2 * index + 1, cells.depth + 1, zero, time)
        upper = lower._replace(start=cells.start + n_below, size=n_above, node=2 * index + 2)
        lower = select(again, cells._replace(misses=cells.misses + 1, time=time), lower)
        is_open = _has_two_labels(problem, tiles, is_above, stats)
        is_open &= (cut & (cells.depth + 1 < shape.most_cuts))[:, None]
        queued = is_open.at[:, 0].max(again).ravel()
        rank, length = running_sum(queued), len(state.queue.size)
        place = jnp.where(queued, (state.head + state.n_waiting + rank - 1) % length, length)
        queue = jax.tree.map(
            lambda ring, *new: put(ring, place, jnp.stack(new, 1).ravel()),
            state.queue,
            lower,
            upper,
        )
        return Growth(
            order=order,
            queue=queue,
            head=(state.head + tiles.n_cells) % length,
            n_waiting=state.n_waiting - tiles.n_cells + rank[-1],
            n_cuts=n_cuts,
            cuts=cuts,
        )

    def _finish(self, context: Any, state: Any, shape: Shape, capacity: int) -> Forest:
        cuts = jax.tree.map(lambda log: log[:, :capacity], state.cuts)
        n_trees, capacity = cuts.node.shape
        tree, index = iota(n_trees, 0, 2), iota(capacity, 1, 2)
        exists = index < state.n_cuts[:, None]
        node = jnp.where(exists, cuts.node, 2 * capacity + 1)
        leaves = jnp.full((n_trees, 2 * capacity + 1), -1, jnp.int32)
        root = jnp.broadcast_to(context.row_stats.sum(1), (n_trees, 1, shape.n_stats))
        normal_index, normals = self._stored_normals(context, cuts)
        features, values = jax.tree.map(lambda a: a.reshape(len(a), -1).T, normals)
        forest = Forest(
            n_cuts=state.n_cuts,
            log_evidence=jnp.full(n_trees, jnp.nan, jnp.float32),
            status=flag((cuts.normal < 0).any(1), Status.FORCED_CUT),
            ess=jnp.zeros((n_trees, 0), jnp.float32),
            offsets=cuts.offset,
            times=jnp.where(exists, cuts.time, jnp.inf),
            node_cut=put(leaves, (tree, node), jnp.broadcast_to(index, node.shape)),
            node_stats=jnp.concatenate([root, cuts.stats.reshape(n_trees, -1, shape.n_stats)], 1),
            normal_index=normal_index,
            normal_features=features,
            normal_values=values,
            likelihood=context.problem.likelihood,
            n_features=shape.n_features,
        )
        if shape.most_cuts < capacity:
            forest = resize(earliest_cuts(forest, shape.most_cuts), max(1, shape.most_cuts))
        return forest

    def _stored_normals(self, context: Context, cuts: Cuts) -> tuple[Array, Normals]:
        """Return the table and the axes, or one normal for each cut if that is less."""
        support, table, forced = context.problem.directions.support, context.table, cuts.normal < 0
        feature = jnp.maximum(-1 - cuts.normal, 0)
        if table is not None and table.values.shape[1] + len(support) <= feature.size:
            axes = table.axes(iota(len(support)), support)
            joined = jax.tree.map(lambda *parts: jnp.concatenate(parts, 1), table, axes)
            return jnp.where(forced, table.values.shape[1] + feature, cuts.normal), joined
        drawn = self._normals(context, cuts._replace(normal=jnp.maximum(cuts.normal, 0)))
        index = iota(feature.size).reshape(feature.shape)
        return index, select(forced, drawn.axes(feature, support), drawn)


def _number_cuts(n_cuts: Array, tree: Array, cut: Array) -> tuple[Array, Array]:
    """Give each new cut the next index in its tree, and return the trees' new counts."""
    place = iota(len(cut))
    owner = jnp.pad(jnp.where(cut, tree, -1), (0, -len(cut) % WORD), constant_values=-1)
    words = pack_word(owner.reshape(1, -1, WORD) == iota(len(n_cuts), 0, 3), 2)
    ends = n_cuts[:, None] + running_sum(count_bits(words))
    word, end = take_each((words, ends), tree, place // WORD)
    return end - count_bits(word >> (place % WORD).astype(jnp.uint32)), ends[:, -1]


def _has_two_labels(problem: Problem, tiles: Tiles, is_above: Array, stats: Array) -> Array:
    """Say so for both halves of each cell, as (n_cells, 2)."""
    if problem.likelihood is None:
        return stats[:, 0] > 1
    if problem.counts:
        return max_over(stats, 1) < sum_over(stats, 1)
    label = take(jnp.where(problem.labelled, problem.y, jnp.nan), tiles.rows)[:, None]
    known = jnp.stack([~is_above, is_above], 1) & ~jnp.isnan(label)
    least = tiles.least(jnp.where(known, label, jnp.inf).min(2))
    return least < tiles.greatest(jnp.where(known, label, -jnp.inf).max(2))


def _settle_misses(
    context: Context, tiles: Tiles, choice: Choice, tries: int
) -> tuple[Choice, Array]:
    """Say which missed cells have rows that coincide, and force a cut of those out of patience."""
    directions = context.problem.directions
    missed = (tiles.cells.size > 0) & ~choice.found

    def compare() -> Array:
        prints = take(context.fingerprints.T, tiles.rows)
        return (tiles.least(prints.min(1)) == tiles.greatest(prints.max(1))).all(1)

    coincide = lax.cond(missed.any(), compare, lambda: jnp.zeros_like(missed))
    stuck = missed & ~coincide & (tiles.cells.misses * tries >= directions.patience)

    def force() -> Choice:
        X = context.problem.X
        low, high = tiles.extent(Heights(take(X, tiles.rows), 1))
        feature, offset = widest_cut(low, high, directions.support)
        heights = take(X, tiles.rows, take(feature, tiles.owner)[:, None])
        return choice._replace(
            found=choice.found | stuck,
            normal=jnp.where(stuck, -1 - feature, choice.normal),
            offset=jnp.where(stuck, offset, choice.offset),
            rounding=jnp.where(stuck, 0, choice.rounding),
            heights=jnp.where(take(stuck, tiles.owner)[:, None], heights, choice.heights),
        )

    return lax.cond(stuck.any(), force, lambda: choice), coincide
