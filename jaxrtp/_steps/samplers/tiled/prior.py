"""Exact draws from the prior, by Poisson thinning in every open cell at once."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxrtp._steps.arrays import first_true, iota, take, take_each
from jaxrtp._steps.normals import Normals, offset_between
from jaxrtp._steps.samplers.tiled.engine import Choice, Context, Cuts, TiledSampler
from jaxrtp._steps.samplers.tiled.tiles import Tiles
from jaxrtp._steps.seeds import Seed


@jax.tree_util.register_static
@dataclass(frozen=True)
class Prior(TiledSampler):
    """Cuts that ignore the likelihood: the paper's MRTF.i and uRTF.i. Cells still pause."""

    def _tries(self) -> int:
        return 16

    def _choose(self, context: Context, tiles: Tiles, seed: Seed) -> Choice:
        X, directions, tries = context.problem.X, context.problem.directions, self._tries()
        cell = iota(len(tiles.owner))
        anchor = take(X, take(tiles.rows[:, 0], take(tiles.first_tile, tiles.owner)))
        reach = directions.reach(take(X, tiles.rows) - anchor[:, None])
        rate = 2.002 * tiles.greatest(reach.max(1))

        index = tiles.cells.misses[:, None] * tries + iota(tries, 1, 2)
        seed = take_each(seed, ..., None).fold(index)
        normals, scale = directions.propose(seed.fold(0))
        normals, length = normals.unit()
        heights, rounding = tiles.project(X, take_each(normals, slice(None), tiles.owner))
        low, high = tiles.extent(heights)
        share = seed.fold(1).uniform() * (rate[:, None] / (scale * length * (high - low)))
        hit = first_true((high - low > 2 * rounding) & (share < 1), 1)

        last = jnp.minimum(hit, tries - 1)
        waits = jnp.where(iota(tries, 1, 2) <= last[:, None], seed.fold(2).exponential(), 0)
        chosen = take_each((index, offset_between(low, high, share), rounding), cell, last)
        along = heights.along(take(last, tiles.owner))
        return Choice(hit < tries, waits.sum(1) / rate, *chosen, along)

    def _normals(self, context: Context, cuts: Cuts) -> Normals:
        seed = context.node_seeds(iota(len(cuts.node), 0, 2), cuts.node).fold(cuts.normal)
        return context.problem.directions.propose(seed.fold(0))[0].unit()[0]
