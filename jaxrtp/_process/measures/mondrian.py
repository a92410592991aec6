"""Axis-aligned cuts: the MRTP and the wMRTP."""

from dataclasses import dataclass
from typing import Any

import jax

from jaxrtp._numerics.arrays import along_axis, take
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.sampling import locate, weight_ends
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import Array
from jaxrtp._process.measures.base import Directions, WeightedMeasure, pytree
from jaxrtp._process.normals import Normals


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Mondrian(WeightedMeasure):
    """Axis-aligned cuts (Ge et al. 2019, sections 2.1.2 and 2.1.3).

    A cell is cut at the rate `Σ_j ω_j · range_j`.

    Args:
        weights: (n_features,) ω. None means ones, the Mondrian process.
    """

    weights: Any = None

    def _directions(self, real: Array) -> Directions:
        weights = self._weights(real)
        xp, support = array_namespace(weights), weights > 0
        # Half the proposals ignore the weights, so that a cell which varies only in a feature
        # of tiny weight is still cut soon.
        even = xp.where(support, 1 / support.sum(dtype="float32"), 0)
        chance = (weights / weights.sum() + even) / 2
        scales = weights / xp.where(support, chance, 1)
        return _Axes(support, weights, scales, weight_ends(weights), weight_ends(chance))

    def _n_terms(self, n_features: int) -> int:
        return 1

    def _has_exact_ball_rate(self) -> bool:
        return True


@pytree
class _Axes(Directions):
    weights: Array
    scales: Array
    drawn_ends: Array
    proposed_ends: Array

    @property
    def mass(self) -> Array:
        return self.weights.sum()

    @property
    def max_rejections(self) -> int:
        return 96 * len(self.support)

    def draw(self, seed: Seed) -> tuple[Normals, Array]:
        normals, weight = _axis(seed, self.drawn_ends, self.weights)
        return normals, array_namespace(weight).log(weight)

    def propose(self, seed: Seed) -> tuple[Normals, Array]:
        return _axis(seed, self.proposed_ends, self.scales)

    def width_bound(self, delta: Array) -> Array:
        return (along_axis(self.scales, delta) * abs(delta)).max(-1)


def _axis(seed: Seed, ends: Array, attached: Array) -> tuple[Normals, Array]:
    feature = locate(ends, seed.below(ends[-1]))
    ones = array_namespace(feature).ones((1, *feature.shape), "float32")
    return Normals(feature[None], ones), take(attached, feature)
