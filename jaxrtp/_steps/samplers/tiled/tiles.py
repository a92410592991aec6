"""A batch of cells of any sizes, as tiles of 32 rows.

Each tree keeps its rows in an order in which every cell is a run. A batch takes cells from the
front of a queue until its tiles are full. Work on rows is then dense, a cell's tiles are joined
by segment reductions, and rows in finished cells cost nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrtp._steps.arrays import (
    FULL_WORD,
    WORD,
    apart,
    count_bits,
    extremes,
    iota,
    matmul,
    pack_word,
    put,
    running_sum,
    take,
    take_each,
    windows,
)
from jaxrtp._steps.normals import ROUNDING, Normals
from jaxrtp._steps.problem import Problem
from jaxrtp._steps.samplers.tiled.heights import Heights, project


class Cell(NamedTuple):
    """Open cells, in a queue or a batch."""

    start: Array  # int32: its first place in the order, where tree t has the t-th n_rows places
    size: Array  # int32; 0 in the padding
    node: Array  # int32
    depth: Array  # int32
    misses: Array  # int32: earlier visits, which found no cut
    time: Array  # its clock


class Tiles(NamedTuple):
    """As many cells as tiles, of which the first `n_cells` are real."""

    cells: Cell
    n_cells: Array  # ()
    first_tile: Array  # (n_cells,) int32
    owner: Array  # (n_tiles,) int32: a tile's cell; the last cell in the padding
    rows: Array  # (n_tiles, 32) int32; a tile's first row is repeated to fill it
    real: Array  # (n_tiles,) uint32: bits for the rows that are not such repeats
    classes: Array | None  # (n_tiles, n_stats) uint32: each class's rows, if statistics are counts

    @staticmethod
    def of(waiting: Cell, order: Array, problem: Problem) -> "Tiles":
        """Take as many of the waiting cells as fit, leaving one place for the padding."""
        n_tiles = len(waiting.size)
        needs = (waiting.size + WORD - 1) // WORD
        ends = running_sum(needs)
        taken = (waiting.size > 0) & (ends < n_tiles)
        cells = waiting._replace(size=jnp.where(taken, waiting.size, 0))
        n_cells = taken.sum(dtype=jnp.int32)
        owner = running_sum(put(jnp.zeros(n_tiles, bool), jnp.where(taken, ends, n_tiles), True))
        owner = jnp.where(owner < n_cells, owner, n_tiles - 1)
        first_tile = jnp.where(taken, ends - needs, 0)
        skipped = (iota(n_tiles) - take(first_tile, owner)) * WORD
        size, start = take(cells.size, owner), take(cells.start, owner)
        count = jnp.clip(size - skipped, 0, WORD)
        runs = windows(order, jnp.where(count > 0, start + skipped, 0), WORD)
        rows = apart(_filled, (runs, count), n_cells >= 0)
        real = jnp.where(count > 0, FULL_WORD >> (WORD - count).astype(jnp.uint32), 0)
        classes = _classes(problem, rows, n_cells >= 0) if problem.counts else None
        return Tiles(cells, n_cells, first_tile, owner, rows, real, classes)

    def least(self, values: Array) -> Array:
        """Reduce a value for each tile to one for each cell."""
        return jax.ops.segment_min(values, self.owner, len(values), True, mode="promise_in_bounds")

    def greatest(self, values: Array) -> Array:
        return jax.ops.segment_max(values, self.owner, len(values), True, mode="promise_in_bounds")

    def total(self, values: Array) -> Array:
        """Sum in integers, whose sums do not depend on the order that a GPU takes."""
        if values.dtype == jnp.int32:
            return jax.ops.segment_sum(
                values, self.owner, len(values), True, mode="promise_in_bounds"
            )
        n_tiles = (self.cells.size // WORD + 1).astype(jnp.float32)[:, None, None]
        bound = n_tiles * self.greatest(jnp.abs(values).max(2, keepdims=True))
        unit = jnp.exp2(jnp.ceil(jnp.log2(jnp.maximum(bound, 1e-20))) - 30)
        steps = jnp.round(values / take(unit, self.owner)).astype(jnp.int32)
        return unit * self.total(steps).astype(jnp.float32)

    def project(self, X: Array, normals: Normals) -> tuple[Heights, Array]:
        """Project on each tile's normals, and give each cell's (n_cells, k) rounding error."""
        size = normals._replace(values=jnp.abs(normals.values))
        first_row = project(X, self.rows[:, :1], size, absolute=True)
        rounding = ROUNDING * first_row.values.squeeze(first_row.axis)
        return project(X, self.rows, normals), take(rounding, self.first_tile)

    def extent(self, heights: Heights) -> tuple[Array, Array]:
        low, high = extremes(*heights)
        return self.least(low), self.greatest(high)

    def tally(self, row_stats: Array, sets: Array) -> Array:
        """Return (n_cells, n_stats, k) statistics of (n_tiles, k) words of rows."""
        sets &= self.real[:, None]
        if self.classes is not None:
            counts = count_bits(self.classes[:, :, None] & sets[:, None])
            return self.total(counts).astype(jnp.float32)
        member = sets[:, None] >> iota(WORD, 1, 3).astype(jnp.uint32) & 1
        stats = take(row_stats.T, self.rows).swapaxes(1, 2)
        return self.total(matmul(stats, member.astype(jnp.float32)))

    def partition(self, order: Array, above: Array, cut: Array) -> tuple[Array, Array]:
        """In each cell that is cut, move the rows of the `above` words to the end of its run.

        Returns the new order, and the number of rows above in each cell.
        """
        n_above = count_bits(above)
        before = running_sum(n_above) - n_above
        first = take(self.first_tile, self.owner)
        before -= take(before, first)
        cell_above = self.total(n_above)
        start, size = take(self.cells.start, self.owner), take(self.cells.size, self.owner)
        first_above = start + size - take(cell_above, self.owner) + before
        first_below = start + (iota(len(above)) - first) * WORD - before
        moved = jnp.where(take(cut, self.owner), self.real, 0)

        def places(tiles: tuple[Array, ...]) -> Array:
            above, moved, first_above, first_below = take_each(tiles, ..., None)
            lane = iota(WORD, 1, 2)
            bit = jnp.uint32(1) << lane.astype(jnp.uint32)
            rank = count_bits(above & (bit - 1))
            place = jnp.where(above & bit != 0, first_above + rank, first_below + lane - rank)
            return jnp.where(moved & bit != 0, place, len(order))

        place = apart(places, (above, moved, first_above, first_below), self.n_cells >= 0)
        return put(order, place, self.rows), cell_above


def _filled(tiles: tuple[Array, Array]) -> Array:
    runs, count = tiles
    return jnp.where(iota(WORD, 1, 2) < count[:, None], runs, runs[:, :1])


def _classes(problem: Problem, rows: Array, needed: Array) -> Array:
    if problem.likelihood is None:
        return jnp.full((len(rows), 1), FULL_WORD)

    def words(label: Array) -> Array:
        if problem.n_stats < 4:  # so short an axis would not vectorise
            return jnp.stack([pack_word(label == k, 1) for k in range(problem.n_stats)], 1)
        return pack_word(label[:, None] == iota(problem.n_stats, 1, 3).astype(jnp.float32), 2)

    return apart(words, take(jnp.where(problem.labelled, problem.y, -1), rows), needed)
