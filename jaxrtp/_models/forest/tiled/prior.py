"""Exact draws from the prior, by Poisson thinning in every open cell at once.

Proposals come at a rate that bounds the cell's, and each is kept with the probability
`scale · width / rate` (Lewis and Shedler 1979). The first that is kept is the cell's cut.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxrtp._models.forest.growing.problem import Problem, StaticShape
from jaxrtp._models.forest.tiled.engine import Choice, TiledSampler, axes_instead
from jaxrtp._models.forest.tiled.sizes import Needs
from jaxrtp._models.forest.tiled.tiles import Batch, Tiles, no_extents
from jaxrtp._numerics.arrays import iota, take, take_each
from jaxrtp._numerics.kernels import first_true, from_key, unfused
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import RATE_MARGIN
from jaxrtp._numerics.types import Array
from jaxrtp._process.normals import Normals, offset_between

_N_PROPOSALS = 16
"""In one visit to a cell."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Prior(TiledSampler):
    """Cuts that ignore the likelihood, as in the paper's MRTF.i and uRTF.i.

    A cell whose rows have one label is still not cut. It takes no settings.

    Example:
        >>> import jax, jaxrtp
        >>> options = {"likelihood": jaxrtp.Categorical(2), "sampler": jaxrtp.Prior(), "n_trees": 2}
        >>> jaxrtp.fit(jax.random.key(0), [[0.0], [1.0]], [0, 1], **options).n_cuts.tolist()
        [1, 1]
    """

    def _needs(self, shape: StaticShape) -> Needs:
        per_tile = _N_PROPOSALS * (32 + shape.n_terms) + 32 * shape.n_features
        per_cell = 4 * _N_PROPOSALS * shape.n_terms + 2 * shape.n_stats
        return Needs(
            tries=_N_PROPOSALS,
            per_tile=per_tile,
            per_cell=per_cell,
            logged_terms=shape.n_terms,
            sparse=shape.n_terms < shape.n_features,
        )

    def _choose(self, problem: Problem, batch: Batch) -> Choice:
        X, directions, n_cells = problem.X, problem.directions, batch.sizes.n_cells
        seed = unfused(lambda seed: seed.split_last(_N_PROPOSALS), batch.seeds)

        def propose(seed: Seed) -> tuple[Normals, Array]:
            normals, scale = directions.propose(seed.fold(0))
            if problem.shape.n_terms == problem.shape.n_features:
                normals = normals.dense(problem.shape.n_features)
            normals, length = normals.unit()
            return normals.terms_last(), scale * length

        normals, scale = unfused(propose, seed)
        normals, _ = axes_instead(problem, batch, normals)
        anchors = take(X, batch.first_rows)

        def measure(tiles: Tiles, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            width_bound = directions.width_bound(
                take(X, tiles.rows) - tiles.per_tile(anchors)[:, None]
            ).max(1)
            tile_extents = tiles.extents_along(X, normals, problem.shape.accelerator)
            return tiles.greatest(totals[0], width_bound), tiles.greatest(totals[1], tile_extents)

        empty = jnp.zeros(n_cells, jnp.float32), no_extents(n_cells, _N_PROPOSALS)
        width_bound, ends = batch.over_tiles(measure, empty)
        rate = 2 * RATE_MARGIN * width_bound
        high = from_key(ends[:, 0])
        low = from_key(~ends[:, 1])
        share = seed.fold(1).uniform() * (rate[:, None] / (scale * (high - low)))
        share = jnp.where(batch.forced[:, None], 0.5, share)
        hit = first_true((high > low) & (share < 1), 1)

        last = jnp.minimum(hit, _N_PROPOSALS - 1)
        waits = jnp.where(iota(_N_PROPOSALS, 1, 2) <= last[:, None], seed.fold(2).exponential(), 0)
        normal, low, high, share = take_each((normals, low, high, share), iota(n_cells), last)
        return Choice(
            succeeded=hit < _N_PROPOSALS,
            wait=waits.sum(1) / rate,
            normal=normal,
            index=-batch.forced.astype(jnp.int32),
            offset=offset_between(low, high, share),
            width=jnp.where(batch.forced, jnp.inf, high - low),
        )
