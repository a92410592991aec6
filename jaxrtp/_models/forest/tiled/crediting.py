"""Growing trees as `Layerwise` does, and keeping each normal's part in the evidence's gradient."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, PyTree

from jaxrtp._models.forest.growing.problem import Problem, StaticShape
from jaxrtp._models.forest.growing.sampler import Block
from jaxrtp._models.forest.tiled.engine import Growth
from jaxrtp._models.forest.tiled.layerwise import Layerwise
from jaxrtp._models.forest.tiled.sizes import Needs
from jaxrtp._numerics.types import Array

_UNIT = 2.0**-14
"""The step in which credits are summed as integers, so that their order does not matter."""


class _Credited(NamedTuple):
    """The state of growing trees, with each normal's credit so far."""

    growth: Growth
    credit: Int[Array, "normals"]
    """In `_UNIT`s."""


@dataclass(frozen=True)
class Crediting(Layerwise):
    """`Layerwise`, with an account of how often each normal is chosen."""

    def _needs(self, shape: StaticShape) -> Needs:
        """Ask for small blocks, since a step of learning grows few trees."""
        return super()._needs(shape)._replace(most_trees=(5, 10), most_cpu_tiles=64)

    def _n_normals(self, shape: StaticShape) -> int:
        return min(
            super()._n_normals(shape), max(1024, 8 * shape.n_features, 8 * self.n_candidates)
        )

    def start(self, problem: Problem, block: Block) -> PyTree:
        credit = jnp.zeros(self._n_normals(problem.shape), jnp.int32)
        return _Credited(super().start(problem, block), credit)

    def is_done(self, state: PyTree) -> Array:
        return super().is_done(state.growth)

    def advance(self, problem: Problem, state: PyTree) -> PyTree:
        batch, n_taken = self._take_cells(problem, state.growth)
        candidates = self._score(problem, batch, *self._draw(problem, batch))
        choice = self._pick(problem, batch, candidates)
        prior = candidates.width / candidates.width.sum(1, keepdims=True)
        gain = jax.nn.softmax(candidates.score, 1) - prior
        counted = choice.succeeded & (batch.cells.size > 0) & ~batch.forced
        gain = jnp.round(jnp.where(counted[:, None], gain, 0) / _UNIT).astype(jnp.int32)
        growth = self._divide(problem, state.growth, batch, n_taken, choice)
        return _Credited(growth, state.credit.at[candidates.index].add(gain))

    @staticmethod
    def credit(state: _Credited) -> Float[Array, "normals"]:
        """Return each normal's posterior mass less its prior mass, summed over the cuts."""
        return state.credit.astype(jnp.float32) * _UNIT
