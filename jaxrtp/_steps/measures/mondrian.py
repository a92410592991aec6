"""Axis-aligned cuts: the MRTP and the wMRTP."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrtp._steps.arrays import integer_weights, locate, running_sum, take
from jaxrtp._steps.measures.base import Directions, WeightedMeasure, per_feature
from jaxrtp._steps.normals import Normals
from jaxrtp._steps.seeds import Seed


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Mondrian(WeightedMeasure):
    """Axis-aligned cuts (Ge et al. 2019, sections 2.1.2 and 2.1.3).

    A cell is cut at the rate `Σ_j ω_j · range_j`.

    Args:
        weights: (n_features,) ω. None means ones, the Mondrian process.
    """

    weights: Any = None

    def _directions(self, n_features: int) -> Directions:
        weights = self._weights(n_features)
        support = weights > 0
        mass = weights.sum()
        # Half the proposals ignore the weights, so that a cell which varies only in a feature
        # of tiny weight is still cut soon.
        chance = (weights / mass + jnp.where(support, 1 / support.sum(dtype=jnp.float32), 0)) / 2
        scales = weights / jnp.where(support, chance, 1)
        by_weight = running_sum(integer_weights(lax.stop_gradient(weights)))
        by_chance = running_sum(integer_weights(lax.stop_gradient(chance)))

        def axis(seed: Seed, ends: Array, attached: Array) -> tuple[Normals, Array]:
            feature = locate(ends, seed.below(ends[-1]))
            ones = jnp.ones((1, *feature.shape), jnp.float32)
            return Normals(feature[None], ones), take(attached, feature)

        return Directions(
            draw=lambda seed: axis(seed, by_weight, jnp.log(jnp.where(support, weights, 1))),
            propose=lambda seed: axis(seed, by_chance, scales),
            reach=lambda delta: (per_feature(scales, delta) * jnp.abs(delta)).max(-1),
            mass=mass,
            support=support,
            patience=96 * n_features,
        )

    def _n_terms(self, n_features: int) -> int:
        return 1

    def _has_exact_ball_rate(self) -> bool:
        return True
