"""Axis-aligned cuts: the MRTP and the wMRTP. In NumPy or JAX."""

from dataclasses import dataclass

import jax
from jaxtyping import Float, Int

from jaxrtp._numerics.arrays import along_axis
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.sampling import locate, weight_ends
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.segments import take_weights
from jaxrtp._numerics.types import Array, Parameter
from jaxrtp._process.measures.base import Directions, WeightedMeasure, pytree
from jaxrtp._process.normals import Normals


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Mondrian(WeightedMeasure):
    """Axis-aligned cuts (Ge et al. 2019, sections 2.1.2 and 2.1.3).

    A cell is cut at the rate `Σ_j ω_j · range_j`, where range_j is its extent along feature j.

    Args:
        weights: (n_features,) ω. None means ones, the Mondrian process. A fit raises a ValueError
            if one is negative, or all are zero.

    Example:
        >>> import jax, jaxrtp
        >>> jaxrtp.Mondrian(weights=[0.0, 1.0]).sample(jax.random.key(0), 2).tolist()
        [0.0, 1.0]
    """

    weights: Parameter = None

    def _directions(self, is_real: Array) -> Directions:
        weights = self._weights(is_real)
        xp, support = array_namespace(weights), weights > 0
        # Half the proposals ignore the weights, so that a cell which varies only in a feature
        # of tiny weight is still cut soon.
        even = xp.where(support, 1 / support.sum(dtype="float32"), 0)
        proposal = (weights / weights.sum() + even) / 2
        scales = weights / xp.where(support, proposal, 1)
        return _Axes(
            support=support,
            weights=weights,
            scales=scales,
            drawn_ends=weight_ends(weights),
            proposed_ends=weight_ends(proposal),
        )

    def _n_terms(self, n_features: int) -> int:
        return 1

    def _has_exact_ball_rate(self) -> bool:
        return True


@pytree
class _Axes(Directions):
    """The directions of `Mondrian`. A scale is a weight over the probability of its proposal."""

    weights: Float[Array, "features"]
    scales: Float[Array, "features"]
    drawn_ends: Int[Array, "features"]
    proposed_ends: Int[Array, "features"]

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
    """Draw axes, and return them with their entries of `attached`."""
    feature = locate(ends, seed.below(ends[-1]))
    ones = array_namespace(feature).ones((1, *feature.shape), "float32")
    return Normals(feature[None], ones), take_weights(attached, feature)
