"""Layer-wise growth: each cut is drawn from its one-step posterior.

A cell gets candidates whose normals follow λ and whose offsets are uniform over its width, and
keeps one in proportion to `width × likelihood ratio`. As candidates grow in number this is the
posterior of the cell's next cut, given that no other follows. It thus approximates the paper's
posterior, which also weighs the cuts that could follow.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrtp._steps.arrays import apart, iota, sum_over, take, take_each, windows
from jaxrtp._steps.normals import Normals, offset_between
from jaxrtp._steps.problem import Problem
from jaxrtp._steps.samplers.base import Shape
from jaxrtp._steps.samplers.tiled.engine import Choice, Context, Cuts, TiledSampler
from jaxrtp._steps.samplers.tiled.heights import Heights
from jaxrtp._steps.samplers.tiled.tiles import Tiles
from jaxrtp._steps.seeds import Seed
from jaxrtp._steps.status import check_count


class Candidates(NamedTuple):
    """Arrays of (n_cells, n_candidates)."""

    normal: Array  # int32: a place in the table
    offset: Array
    rounding: Array
    width: Array  # 0 if the candidate cannot cut the cell
    score: Array  # log(width × likelihood of the halves)
    best: Array  # (n_cells,) int32: drawn in proportion to exp(score)
    heights: Heights


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layerwise(TiledSampler):
    """An approximate sampler for large data, at a cost of rows × depth × candidates.

    It gives no evidence. A cell's clock runs at the rate that its candidates estimate.

    Args:
        n_candidates: Cuts that each cell chooses among.
    """

    n_candidates: int = 32

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_candidates", check_count("n_candidates", self.n_candidates))

    def _tries(self) -> int:
        return self.n_candidates

    def _table_size(self, shape: Shape) -> int:
        varied = min(max(4096, 8 * shape.n_features), 2**23 // shape.n_terms)
        return max(varied, 8 * self.n_candidates)

    def _normals(self, context: Context, cuts: Cuts) -> Normals:
        assert context.table is not None
        return take_each(context.table, slice(None), cuts.normal)

    def _choose(self, context: Context, tiles: Tiles, seed: Seed) -> Choice:
        return self._pick(context, tiles, seed, self._candidates(context, tiles, seed))

    def _candidates(self, context: Context, tiles: Tiles, seed: Seed) -> Candidates:
        """Give each cell a run of the table's normals, from a random place."""
        assert context.table is not None
        problem, count = context.problem, self.n_candidates
        seed = seed.fold(tiles.cells.misses)
        first = seed.fold(0).below(context.table.values.shape[1] - count + 1)
        table, start = context.quick_table or context.table, take(first, tiles.owner)
        normals = jax.tree.map(lambda a: windows(a, start, count), table)
        heights, rounding = tiles.project(problem.X, normals)
        low, high = tiles.extent(heights)
        width = jnp.where(high - low > 2 * rounding, high - low, 0)
        share = take_each(seed.fold(1), ..., None).fold(iota(count, 1, 2)).uniform()
        offset = offset_between(low, high, share)

        above = heights.above(take(offset, tiles.owner))
        stats = tiles.tally(context.row_stats, above)
        whole = tiles.tally(context.row_stats, tiles.real[:, None])
        score, best = _race(problem, tiles.n_cells, width, stats, whole, seed.fold(2))
        normal = first[:, None] + iota(count, 1, 2)
        return Candidates(normal, offset, rounding, width, score, best, heights)

    def _pick(self, context: Context, tiles: Tiles, seed: Seed, candidates: Candidates) -> Choice:
        seed, cell, best = seed.fold(tiles.cells.misses), iota(len(tiles.owner)), candidates.best
        normal, offset, rounding, width = take_each(candidates[:4], cell, best)
        rate = context.problem.directions.mass * candidates.width.mean(1)
        wait = jnp.where(width > 0, seed.fold(3).exponential() / rate, 0)
        heights = candidates.heights.along(take(best, tiles.owner))
        return Choice(width > 0, wait, normal, offset, rounding, heights)


def _race(
    problem: Problem, n_cells: Array, width: Array, above: Array, whole: Array, seed: Seed
) -> tuple[Array, Array]:
    """Score the candidates, and pick in each cell the winner of a race of exponential clocks.

    It takes the real cells a slice at a time, since a batch of large cells has few of them.
    """
    size = min(32, len(width))

    def run(arrays: tuple[Array, Array, Seed]) -> tuple[Array, Array]:
        width, log_marginal, seed = arrays
        score = jnp.log(width) + sum_over(log_marginal)
        clocks = take_each(seed, ..., None).fold(iota(width.shape[1], 1, 2)).exponential()
        return score, score - jnp.log(clocks)

    def serve(turn: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
        own = jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, turn * size, size), (width, above, whole, seed)
        )
        halves = jnp.stack([own[1], own[2] - own[1]]).transpose(2, 0, 1, 3)
        log_marginal = apart(problem.log_marginal, halves, turn < n_cells)
        score, speed = apart(run, (own[0], log_marginal, own[3]), turn < n_cells)
        new = score, speed.argmax(1).astype(jnp.int32)
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, turn * size, 0), results, new
        )

    empty = jnp.zeros_like(width), jnp.zeros(len(width), jnp.int32)
    return lax.fori_loop(jnp.int32(0), (n_cells + size - 1) // size, serve, empty)
