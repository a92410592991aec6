"""Growing a block of trees from one queue of open cells.

Cells evolve independently under the prior, and the likelihood factorises over them, so any set
of open cells can be cut together. A step takes cells from the front of the queue, asks the sampler
for a cut of each, records the cuts, and queues the halves that are still open. A cell for which no
cut was found goes to the back. A tree thus does not depend on the sizes of blocks and steps.
"""

import abc
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxrtp._models.forest.growing.problem import Problem, StaticShape
from jaxrtp._models.forest.growing.sampler import Block, Cuts, Plan, Sampler
from jaxrtp._models.forest.tiled.dividing import divide
from jaxrtp._models.forest.tiled.sizes import (
    MAX_SAMPLED_TILES,
    MAX_SLICED_TILES,
    Needs,
    keeps_runs,
    plan_block,
    step_sizes,
)
from jaxrtp._models.forest.tiled.tiles import Batch, Cell
from jaxrtp._numerics.arrays import iota, put, select, take, take_columns, take_each
from jaxrtp._numerics.bits import WORD
from jaxrtp._numerics.kernels import (
    dot_last,
    extremes,
    lay_side_by_side,
    read_side_by_side,
    running_sum,
    sum_over,
    unfused,
)
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import MAX_TIME, PROJECTION_ROUNDING
from jaxrtp._numerics.types import Array
from jaxrtp._process.normals import Normals, clear_of_rows

_N_TIME_SPANS = 2**10
"""Four to each doubling of time. A time's span is the top bits of its float32."""


class Choice(NamedTuple):
    """A sampler's cut for each cell of a batch."""

    succeeded: Bool[Array, "cells"]
    wait: Float[Array, "cells"]
    """The time that the search took."""
    normal: Normals
    """Of unit length, with the terms on the last axis."""
    index: Int[Array, "cells"]  # type: ignore[assignment]
    """The normal's place in the sampler's table, or `-1 - feature` for a forced axis."""
    offset: Float[Array, "cells"]
    width: Float[Array, "cells"]


class Record(NamedTuple):
    """What is logged of a cut."""

    node: Int[Array, "*cuts"]
    index: Int[Array, "*cuts"]  # type: ignore[assignment]
    offset: Float[Array, "*cuts"]
    time: Float[Array, "*cuts"]
    stats: Float[Array, "*cuts 2 stats"]
    normal: Normals | None
    """None if the index tells it."""


class Growth(NamedTuple):
    """The state of a block of trees."""

    seeds: Seed
    """One for each tree."""
    guided: Bool[Array, "trees"]
    order: Int[Array, "places"]
    """Two copies of each tree's rows, and a word to spare. A cut moves a cell to the other copy."""
    queue: Int[Array, "length 6"]
    """A ring of `Cell`s, with their fields side by side."""
    head: Int[Array, ""]
    n_waiting: Int[Array, ""]
    n_cuts: Int[Array, "trees"]
    log: Int[Array, "slots fields"]
    """`Record`s, with a slot for each row of each tree."""
    by_time: Int[Array, "trees spans"] | None
    """The cuts in each span of time, under `max_cuts`."""


class TiledSampler(Sampler):
    """A sampler that grows trees from the queue. A subclass chooses the cuts."""

    @abc.abstractmethod
    def _needs(self, shape: StaticShape) -> Needs:
        """Return what the sampler asks of the engine."""

    @abc.abstractmethod
    def _choose(self, problem: Problem, batch: Batch) -> Choice:
        """Look for a cut of each cell."""

    def plan(self, shape: StaticShape, memory: float) -> Plan:
        return plan_block(self._needs(shape), shape, memory)

    def start(self, problem: Problem, block: Block) -> Growth:
        n_trees, n_rows = block.rows.shape
        rows, inside = iota(n_rows), block.rows
        if keeps_runs(problem.shape):
            rows = jnp.argsort(problem.y).astype(jnp.int32)
            inside = take_columns(inside, rows)
        rank = running_sum(inside)
        root = iota(n_trees) * n_rows
        places = jnp.where(inside, root[:, None] + rank - 1, 2 * block.rows.size + WORD)
        order = jnp.zeros(2 * block.rows.size + WORD, jnp.int32)
        order = put(order, places, 0 * rank + rows[None])
        is_labelled = block.rows & ~jnp.isnan(problem.y)[None]
        y = problem.y[None]
        least, greatest = extremes(
            jnp.where(is_labelled, y, jnp.inf), jnp.where(is_labelled, y, -jnp.inf), 1
        )
        # A root that is not open has no rows, and leaves the queue at once.
        size = jnp.where((least < greatest) & (problem.max_cuts > 0), rank[:, -1], 0)
        zeros = jnp.zeros_like(size)
        roots = lay_side_by_side(
            Cell(start=root, size=size, node=zeros, depth=zeros, n_rejections=zeros, time=zeros), 1
        )
        # An open cell has two rows or more, which bounds the queue.
        length = n_trees * n_rows // 2
        width = sum(leaf.size for leaf in jax.tree.leaves(self._record_like(problem.shape)))
        return Growth(
            seeds=Seed.of_keys(block.keys),
            guided=block.trees & int(self._needs(problem.shape).guides) == 1,
            order=order,
            queue=jnp.pad(roots, ((0, length - n_trees), (0, 0))),
            head=jnp.int32(0),
            n_waiting=jnp.int32(n_trees),
            n_cuts=zeros,
            log=jnp.zeros((n_trees * n_rows, width), jnp.int32),
            by_time=jnp.zeros((n_trees, _N_TIME_SPANS), jnp.int32)
            if problem.shape.limited
            else None,
        )

    def is_done(self, state: Growth) -> Array:
        return state.n_waiting == 0

    def advance(self, problem: Problem, state: Growth) -> Growth:
        batch, n_taken = self._take_cells(problem, state)
        choice = self._choose(problem, batch)
        return self._divide(problem, state, batch, n_taken, choice)

    def _take_cells(self, problem: Problem, state: Growth) -> tuple[Batch, Array]:
        """Take as many of the waiting cells as fit, and return their number too."""
        shape, needs = problem.shape, self._needs(problem.shape)
        sizes = step_sizes(needs, shape, len(state.n_cuts))
        slot = iota(sizes.n_cells)
        front = take(state.queue, lax.rem(state.head + slot, jnp.int32(len(state.queue))))
        cells = read_side_by_side(lax.optimization_barrier(front), _CELL, 1)
        tree = lax.div(cells.start, jnp.int32(shape.n_rows))
        n_tiles = lax.div(cells.size + (sizes.lanes - 1), jnp.int32(sizes.lanes))
        n_sampled = jnp.where(take(state.guided, tree), jnp.minimum(n_tiles, MAX_SAMPLED_TILES), 0)
        ends = running_sum(jnp.stack([n_tiles, n_sampled]))
        max_tiles = (
            MAX_SLICED_TILES + shape.n_rows // sizes.lanes if sizes.sliced else sizes.n_tiles
        )
        is_taken = (slot < state.n_waiting) & (ends[0] <= max_tiles) & (ends[1] <= sizes.n_sampled)
        totals = jnp.where(is_taken[None], jnp.concatenate([ends, slot[None] + 1]), 0).max(1)
        ends = jnp.minimum(ends, totals[:2, None])

        def seeds(seed: Seed, cells: Cell) -> Seed:
            """Seed each cell by its rows. Its node's number would depend on what else was cut."""
            start = lax.rem(cells.start, jnp.int32(shape.n_rows))
            return seed.fold(start).fold(cells.size).fold(cells.n_rejections)

        place = cells.start + (cells.depth & 1) * len(state.log)
        batch = Batch(
            cells=cells._replace(size=jnp.where(is_taken, cells.size, 0)),
            place=place,
            ends=ends[0],
            sampled_ends=ends[1],
            seeds=unfused(seeds, take_each(state.seeds, tree), cells),
            forced=cells.n_rejections * needs.tries >= problem.directions.max_rejections,
            first_rows=lax.optimization_barrier(unfused(take, state.order, place)),
            order=state.order,
            sizes=sizes,
        )
        return batch, totals[2]

    def _divide(
        self, problem: Problem, state: Growth, batch: Batch, n_taken: Array, choice: Choice
    ) -> Growth:
        """Divide the cells, log their cuts, and queue the halves that are still open."""
        cells, shape, needs = batch.cells, problem.shape, self._needs(problem.shape)
        rounding = jnp.where(batch.forced, 0, _rounding(problem.X, batch, choice.normal))
        is_resolved = choice.succeeded & (choice.width > 2 * rounding)
        offset = jnp.where(is_resolved, choice.offset, jnp.inf)
        order, halves = divide(problem, batch, choice.normal, offset)
        is_divided = (halves.n_above > 0) & (halves.n_above < cells.size)
        time = jnp.minimum(cells.time + choice.wait, MAX_TIME)
        is_alive = (cells.size > 0) & problem.in_budget(time)
        # Once every axis has had its turn, nothing can cut the cell.
        has_tries_left = (
            cells.n_rejections - 2
        ) * needs.tries < problem.directions.max_rejections + shape.n_features
        is_cut = is_alive & is_divided
        is_retried = is_alive & ~is_divided & halves.differ & has_tries_left
        is_open = halves.two_labels & (is_cut & (cells.depth + 1 < problem.max_cuts))[:, None]
        is_open &= jnp.stack([cells.size - halves.n_above, halves.n_above], 1) > needs.leaf_rows
        n_trees, tree = len(state.n_cuts), lax.div(cells.start, jnp.int32(shape.n_rows))
        if state.by_time is not None:  # a cut after `max_cuts` earlier ones cannot be kept
            span = lax.shift_right_logical(time.view(jnp.int32), jnp.int32(21)) % _N_TIME_SPANS
            by_time = state.by_time.at[tree, span].add(is_cut.astype(jnp.int32))
            earlier = take(running_sum(by_time) - by_time, tree, span)
            is_open &= (earlier < problem.max_cuts)[:, None]
            state = state._replace(by_time=by_time)
        is_queued = is_open | jnp.stack([is_retried, jnp.zeros_like(is_retried)], 1)

        by_tree = (is_cut[None] & (tree[None] == iota(n_trees, 0, 2))).astype(jnp.int32)
        ranks = running_sum(
            jnp.concatenate([by_tree, sum_over(is_queued.astype(jnp.int32), 1)[None]])
        )
        index = take(state.n_cuts, tree) + take(ranks, tree, iota(len(tree))) - 1
        offset = clear_of_rows(choice.offset, halves.top_below, halves.bottom_above, rounding)
        normal = choice.normal if needs.logged_terms else None
        record = Record(
            node=cells.node,
            index=choice.index,
            offset=offset,
            time=time,
            stats=halves.stats,
            normal=normal,
        )
        slots = jnp.where(is_cut, tree * shape.n_rows + index, len(state.log))
        log = put(state.log, slots, lay_side_by_side(record, 1))

        n_below = cells.size - halves.n_above
        zero = jnp.zeros_like(index)
        lower = Cell(
            start=cells.start,
            size=n_below,
            node=2 * index + 1,
            depth=cells.depth + 1,
            n_rejections=zero,
            time=time,
        )
        upper = lower._replace(start=cells.start + n_below, size=halves.n_above, node=2 * index + 2)
        lower = select(
            is_retried, cells._replace(n_rejections=cells.n_rejections + 1, time=time), lower
        )
        length = jnp.int32(len(state.queue))
        last = state.head + state.n_waiting + ranks[-1] - 1
        places = jnp.stack([last - is_queued[:, 1].astype(jnp.int32), last], 1)
        places = jnp.where(is_queued, lax.rem(places, length), length)
        return state._replace(
            order=order,
            queue=put(state.queue, places, lay_side_by_side((lower, upper), 1).reshape(-1, 2, 6)),
            head=lax.rem(state.head + n_taken, length),
            n_waiting=state.n_waiting - n_taken + ranks[-1, -1],
            n_cuts=state.n_cuts + ranks[:-1, -1],
            log=log,
        )

    def _record_like(self, shape: StaticShape) -> Record:
        """Return the shapes and dtypes of one record."""
        needs = self._needs(shape)
        features = _like((1, needs.logged_terms), "i4") if needs.sparse else None
        normal = Normals(features, _like((1, needs.logged_terms), "f4"))
        return Record(
            node=_CELL.node,
            index=_CELL.node,
            offset=_CELL.time,
            time=_CELL.time,
            stats=_like((1, 2, shape.n_stats), "f4"),
            normal=normal if needs.logged_terms else None,
        )

    def cuts(self, problem: Problem, state: Growth) -> Cuts:
        def by_tree(field: Array) -> Array:
            return field.reshape(len(state.n_cuts), -1, *field.shape[1:])

        records = read_side_by_side(state.log, self._record_like(problem.shape), 1)
        node, index, offset, time, stats, normal = jax.tree.map(by_tree, records)
        features, values = normal or (None, None)
        guided = state.guided if self._needs(problem.shape).guides else None
        return Cuts(
            n_cuts=state.n_cuts,
            nodes=node,
            normals=cast(Array, values),  # without them, `Layerwise` adds its table
            offsets=offset,
            times=time,
            stats=stats,
            features=features,
            index=None if normal else index,
            forced=index < 0,
            guided=guided,
        )


def _like(shape: tuple[int, ...], dtype: str) -> Array:
    return cast(Array, jax.ShapeDtypeStruct(shape, dtype))


_CELL = Cell(*(_like((1,), dtype) for dtype in ["i4"] * 5 + ["f4"]))
"""The shapes and dtypes of one cell in the queue."""


def axes_instead(problem: Problem, batch: Batch, normals: Normals) -> tuple[Normals, Array]:
    """Give forced cells the next axes in place of their (n_cells, k, n_terms) normals.

    Float32 can always cut along an axis. The (n_cells, k) features are returned too.
    """
    (_, count, n_terms), support = normals.values.shape, problem.directions.support
    attempt = batch.cells.n_rejections[:, None] * count + iota(count, 1, 2)
    feature = lax.rem(attempt, jnp.int32(len(support)))
    term = feature[..., None] if normals.features is None else 0
    axes = (iota(n_terms, 2, 3) == term) & take(support, feature)[..., None]
    forced = batch.forced[:, None, None]
    values = jnp.where(forced, axes.astype(jnp.float32), normals.values)
    if normals.features is None:
        return Normals(None, values), feature
    return Normals(jnp.where(forced, feature[..., None], normals.features), values), feature


def _rounding(X: Array, batch: Batch, normal: Normals) -> Array:
    """Return the rounding error of each cell's projections on its normal."""
    rows = batch.first_rows
    x = take(X, rows) if normal.features is None else take(X, rows[:, None], normal.features)
    return PROJECTION_ROUNDING * dot_last(jnp.abs(x), jnp.abs(normal.values))
