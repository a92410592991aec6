"""Cuts in any direction: the uRTP and the wuRTP. They are drawn in NumPy or JAX."""

import functools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxrtp._numerics.arrays import along_axis, take
from jaxrtp._numerics.backend import array_namespace, stop_gradient
from jaxrtp._numerics.kernels import norm, unfused
from jaxrtp._numerics.sampling import locate, weight_ends
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import Array, Parameter
from jaxrtp._process.measures.base import Directions, WeightedMeasure, pytree, unit
from jaxrtp._process.normals import Normals

# A trapezoid rule in log t, accurate to float32 for weights that span up to 12 orders of
# magnitude. The first node also stands for all those before it.
_FIRST_NODE, _SPACING = 1e-3, 0.35
_NODES = (_FIRST_NODE * np.exp(_SPACING * np.arange(128))).astype(np.float32)
_NODE_WIDTHS = _SPACING * _NODES
_NODE_WIDTHS[0] /= 1 - math.exp(-_SPACING)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Uniform(WeightedMeasure):
    """Cuts in any direction (Ge et al. 2019, sections 2.1.1 and 2.1.3).

    A normal is `ω·g / |ω·g|` for a standard Gaussian vector g, and a cell is cut at half its mean
    width along such normals.

    Args:
        weights: (n_features,) ω, of which only the ratios matter. None gives the uRTP. A fit raises
            a ValueError if one is negative, or all are zero.

    Example:
        >>> import jax, jaxrtp
        >>> normal = jaxrtp.Uniform().sample(jax.random.key(0), 3)
        >>> round(float(normal @ normal), 4)
        1.0
    """

    weights: Parameter = None

    def _directions(self, is_real: Array) -> Directions:
        weights = self._weights(is_real)
        weights = weights / norm(stop_gradient(weights), 0)
        if self.weights is None:
            return _Sphere(weights > 0, weights)
        return _in_weighted_metric(weights)


UNIFORM = Uniform()


@pytree
class _Sphere(Directions):
    """The directions of `Uniform`, which proposes from λ itself if it has no weights."""

    weights: Float[Array, "features"]
    """Of unit length."""

    @property
    def max_rejections(self) -> int:
        return 64 * math.ceil(len(self.support) ** 0.5)

    def _gaussian(self, seed: Seed) -> Array:
        def variates(seed: Seed, support: Array) -> Array:
            gaussian = seed.split(len(support)).gaussian()
            return gaussian * along_axis(support, gaussian, 0).astype("float32")

        return unfused(variates, seed, self.support)

    def draw(self, seed: Seed) -> tuple[Normals, Array]:
        xp = array_namespace(seed, self)
        gaussian = self._gaussian(seed)
        fixed = stop_gradient(self.weights)
        # The angular Gaussian density, written in the weights' ratio to their present values.
        ratio = xp.where(self.support, self.weights, 1) / xp.where(self.support, fixed, 1)
        squares = xp.square(gaussian / along_axis(ratio, gaussian, 0)).sum(0)
        log_density = -self.support.sum(dtype="float32") / 2 * xp.log(squares) - xp.log(ratio).sum()
        return Normals(None, unit(along_axis(fixed, gaussian, 0) * gaussian)), log_density


@pytree
class _Ellipsoid(_Sphere):
    """The directions of a weighted `Uniform`, as `_in_weighted_metric` makes them."""

    min_weight: Float[Array, ""]
    """The least that is not zero."""
    node_ends: Int[Array, "nodes"]
    gain: Float[Array, ""]

    def propose(self, seed: Seed) -> tuple[Normals, Array]:
        node = locate(self.node_ends, seed.fold(len(self.support)).below(self.node_ends[-1]))
        gaussian = self._gaussian(seed)
        t = take(_NODES, node)[None]
        omega = along_axis(self.weights, gaussian, 0)
        shrink = jnp.sqrt((1 + jnp.square(self.min_weight * t)) / (1 + jnp.square(omega * t)))
        length = jnp.sqrt(jnp.square(gaussian).sum(0))
        return Normals(None, omega * gaussian * shrink), self.gain / length

    def width_bound(self, delta: Array) -> Array:
        return self.gain * norm(along_axis(self.weights, delta) * delta, -1)


def _in_weighted_metric(weights: Array) -> Directions:
    """Propose so that the bound is a multiple of |ω·δ|, however uneven the weights.

    Since `1/|v| = √(2/π) ∫ exp(-t²|v|²/2) dt`, the rate `E[width(ω·g) / |ω·g|] / 2` is a mixture
    over t of `E[width(ω·σ·g)]`, with `σ = (1 + t²ω²)^(-1/2)` and density `Πσ / √(2π)`. A width is
    homogeneous, so g may be replaced by its direction times its mean length, which bounds it.
    """
    xp = array_namespace(weights)
    support = weights > 0
    fixed = stop_gradient(weights)
    log_sigma = -xp.log1p(xp.square(fixed[:, None] * _NODES[None])) / 2
    min_weight = xp.where(support, fixed, 1).min()
    density = _NODE_WIDTHS * xp.exp(log_sigma.sum(0)) / xp.sqrt(1 + xp.square(min_weight * _NODES))
    gain = density.sum() * take(_mean_lengths(len(weights)), support.sum(dtype="int32"))
    return _Ellipsoid(
        support=support,
        weights=weights,
        min_weight=min_weight,
        node_ends=weight_ends(density),
        gain=gain,
    )


@functools.lru_cache(maxsize=8)
def _mean_lengths(n_features: int) -> Float[np.ndarray, "dimensions"]:
    """Return `E|g| / √(2π)` in 0 to n_features dimensions."""
    logs = [math.lgamma((d + 1) / 2) - math.lgamma(d / 2) for d in range(1, n_features + 1)]
    return (np.exp([0, *logs]) / math.sqrt(math.pi)).astype(np.float32)
