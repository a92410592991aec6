"""Cuts that each use a few features. In NumPy or JAX."""

from dataclasses import dataclass, field

import jax
from jaxtyping import Float, Int, PyTree

from jaxrtp._numerics.arrays import along_axis, iota, select, take_each
from jaxrtp._numerics.backend import array_namespace, scan_or_loop, stop_gradient
from jaxrtp._numerics.checks import check_count
from jaxrtp._numerics.kernels import sum_over
from jaxrtp._numerics.sampling import locate, weight_ends
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.segments import take_weights
from jaxrtp._numerics.types import Array, Parameter
from jaxrtp._process.measures.base import Directions, WeightedMeasure, pytree, unit
from jaxrtp._process.normals import Normals


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sparse(WeightedMeasure):
    """Cuts in a uniform direction within a few random features.

    A cell is cut at half its mean width along such normals. Two axes give the measure of the binary
    space partitioning forest (Ge et al. 2019, section 2.1.2).

    Args:
        n_axes: The features in a cut. Data with fewer features uses them all.
        weights: (n_features,) in proportion to which they are picked, without replacement.

    Raises:
        ValueError: If `n_axes` is below 1. A fit checks the weights.

    Example:
        >>> import jax, jaxrtp
        >>> int((jaxrtp.Sparse(2).sample(jax.random.key(0), 10) != 0).sum())
        2
    """

    n_axes: int = field(default=2, metadata={"static": True})
    weights: Parameter = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "n_axes", check_count("n_axes", self.n_axes))

    def _directions(self, is_real: Array) -> Directions:
        weights = self._weights(is_real)
        weights = weights / stop_gradient(weights).max()
        ends = None if self.weights is None else weight_ends(weights)
        return _Subspaces(
            support=weights > 0, weights=weights, ends=ends, n_axes=self._n_terms(len(is_real))
        )

    def _n_terms(self, n_features: int) -> int:
        return min(self.n_axes, n_features)


@pytree
class _Subspaces(Directions):
    """The directions of `Sparse`. Each feature is an interval as long as its weight."""

    weights: Float[Array, "features"]
    ends: Int[Array, "features"] | None
    """None if each has length 1."""
    n_axes: int = field(metadata={"static": True})

    @property
    def max_rejections(self) -> int:
        return 128 * len(self.support) // self.n_axes

    def draw(self, seed: Seed) -> tuple[Normals, Array]:
        xp = array_namespace(seed, self)
        features, used = self._without_replacement(seed.fold(0))
        values = unit(xp.where(used, seed.fold(1).split(self.n_axes).gaussian(), 0))
        picked = xp.where(used, take_weights(self.weights, features), 1)
        left = xp.maximum(self.weights.sum() - xp.cumsum(picked, 0) + picked, picked)
        return Normals(features, values), xp.log(picked / left).sum(0)

    def width_bound(self, delta: Array) -> Array:
        xp = array_namespace(self, delta)
        longest = xp.where(along_axis(self.support, delta), abs(delta), 0).max(-1)
        return xp.minimum(Directions.width_bound(self, delta), self.n_axes**0.5 / 2 * longest)

    def _without_replacement(self, seed: Seed) -> tuple[Array, Array]:
        """Pick features in turn, and say which picks had a feature left to take.

        A point is drawn on the line with the picked intervals closed up, then moved past those
        before it.
        """
        xp, ends = array_namespace(seed, self), self.ends
        total = self.support.sum(dtype="int32") if ends is None else ends[-1]

        def interval(point: Array) -> tuple[Array, Array, Array]:
            """Return the feature that holds a point, its start and its end."""
            if ends is None:
                return xp.minimum(point, total - 1), point, point + 1
            feature = locate(ends, point)
            return feature, *take_each((xp.pad(ends, (1, 0)), ends), feature)

        def pick(taken: tuple[Array, Array], index: Array) -> tuple[PyTree, tuple[Array, Array]]:
            gap_at, gap_length = taken
            left = total - sum_over(gap_length)
            point = seed.fold(index).below(left)
            skipped = sum_over(xp.where(gap_at <= point[None], gap_length, 0))
            feature, start, end = interval(point + skipped)
            length = xp.where(left > 0, end - start, 0)[None]
            gap_at = gap_at - xp.where(gap_at > point[None], length, 0)
            new = (end - skipped)[None] - length, length
            is_new = iota(self.n_axes, 0, gap_at.ndim, xp) == index
            return select(is_new, new, (gap_at, gap_length)), (feature, left > 0)

        none = xp.zeros((self.n_axes, *seed.low.shape), "int32")
        return scan_or_loop(pick, (none, none), self.n_axes, xp)
