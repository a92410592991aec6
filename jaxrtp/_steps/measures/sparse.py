"""Cuts that each use a few features."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrtp._steps.arrays import (
    integer_weights,
    iota,
    locate,
    running_sum,
    select,
    sum_over,
    take,
    take_each,
)
from jaxrtp._steps.measures.base import (
    Directions,
    WeightedMeasure,
    per_feature,
    plain_directions,
    unit,
)
from jaxrtp._steps.normals import Normals
from jaxrtp._steps.seeds import Seed
from jaxrtp._steps.status import check_count


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sparse(WeightedMeasure):
    """Cuts in a uniform direction within a few random features.

    A cell is cut at half its mean width along such normals. Two axes give the measure of the
    binary space partitioning forest (Ge et al. 2019, section 2.1.2).

    Args:
        n_axes: Features in a cut. Data with fewer features uses them all.
        weights: (n_features,) chances of being picked, one after another without replacement.
    """

    n_axes: int = field(default=2, metadata={"static": True})
    weights: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "n_axes", check_count("n_axes", self.n_axes))

    def _directions(self, n_features: int) -> Directions:
        weights = self._weights(n_features)
        weights = weights / lax.stop_gradient(weights).max()
        n_axes = self._n_terms(n_features)
        lengths = (
            n_features if self.weights is None else integer_weights(lax.stop_gradient(weights))
        )

        def draw(seed: Seed) -> tuple[Normals, Array]:
            features, used = _without_replacement(seed.fold(0), lengths, n_axes)
            values = unit(jnp.where(used, seed.fold(1).spread(n_axes).gaussian(), 0))
            picked = jnp.where(used, take(weights, features), 1)
            left = jnp.maximum(weights.sum() - jnp.cumsum(picked, 0) + picked, picked)
            return Normals(features, values), jnp.log(picked / left).sum(0)

        plain = plain_directions(draw, weights > 0, 128 * n_features // n_axes)

        def reach(delta: Array) -> Array:
            longest = jnp.where(per_feature(plain.support, delta), jnp.abs(delta), 0).max(-1)
            return jnp.minimum(plain.reach(delta), n_axes**0.5 / 2 * longest)

        return plain._replace(reach=reach)

    def _n_terms(self, n_features: int) -> int:
        return min(self.n_axes, n_features)


def _without_replacement(seed: Seed, lengths: Array | int, count: int) -> tuple[Array, Array]:
    """Pick `count` features in turn, and say which picks had a feature left to take.

    The features are intervals on a line: of the given lengths, or so many of length 1. A point is
    drawn on the line with the picked intervals closed up, then moved past those before it.
    """
    ends = None if isinstance(lengths, int) else running_sum(lengths)

    def interval(point: Array) -> tuple[Array, Array, Array | int]:
        """Return the feature that holds a point, its end and its length."""
        if ends is None:
            return point, point + 1, 1
        feature = locate(ends, point)
        return feature, *take_each((ends, lengths), feature)

    def pick(taken: tuple[Array, Array], turn: Array) -> tuple[Any, tuple[Array, Array]]:
        gap_at, gap_length = taken
        left = (lengths if ends is None else ends[-1]) - sum_over(gap_length)
        point = seed.fold(turn).below(left)
        skipped = sum_over(jnp.where(gap_at <= point[None], gap_length, 0))
        feature, end, length = interval(point + skipped)
        length = jnp.where(left > 0, length, jnp.int32(0))[None]
        gap_at = gap_at - jnp.where(gap_at > point[None], length, 0)
        new = (end - skipped)[None] - length, length
        taken = select(iota(count, 0, gap_at.ndim) == turn, new, (gap_at, gap_length))
        return taken, (feature, left > 0)

    none = jnp.zeros((count, *seed.low.shape), jnp.int32)
    return lax.scan(pick, (none, none), iota(count))[1]
