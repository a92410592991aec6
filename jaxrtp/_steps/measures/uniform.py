"""Cuts in any direction: the uRTP and the wuRTP."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrtp._steps.arrays import integer_weights, locate, norm, running_sum
from jaxrtp._steps.measures.base import (
    Directions,
    WeightedMeasure,
    per_feature,
    plain_directions,
    unit,
)
from jaxrtp._steps.normals import Normals
from jaxrtp._steps.seeds import Seed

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

    A normal is `ω·g / |ω·g|` for a standard Gaussian `g`, and a cell is cut at half its mean
    width along such normals.

    Args:
        weights: (n_features,) ω, of which only the ratios matter. None gives the uRTP.
    """

    weights: Any = None

    def _directions(self, n_features: int) -> Directions:
        weights = self._weights(n_features)
        weights = weights / norm(lax.stop_gradient(weights), 0)
        support = weights > 0

        def draw(seed: Seed) -> tuple[Normals, Array]:
            gaussian = seed.spread(n_features).gaussian()
            fixed = per_feature(lax.stop_gradient(weights), gaussian, 0)
            # The angular Gaussian density, written in the weights' ratio to their present values.
            ratio = jnp.where(support, weights, 1) / jnp.where(support, fixed.ravel(), 1)
            used = jnp.where(fixed > 0, gaussian / per_feature(ratio, gaussian, 0), 0)
            rank = support.sum(dtype=jnp.float32)
            log_density = -rank / 2 * jnp.log(jnp.square(used).sum(0)) - jnp.log(ratio).sum()
            return Normals(None, unit(fixed * gaussian)), log_density

        directions = plain_directions(draw, support, 64 * math.ceil(n_features**0.5))
        return directions if self.weights is None else _in_weighted_metric(directions, weights)


UNIFORM = Uniform()


def _in_weighted_metric(directions: Directions, weights: Array) -> Directions:
    """Propose so that the bound is a multiple of |ω·δ|, however uneven the weights.

    Since `1/|v| = √(2/π) ∫ exp(-t²|v|²/2) dt`, the rate `E[width(ω·g) / |ω·g|] / 2` is a mixture
    over t of `E[width(ω·σ·g)]`, with `σ = (1 + t²ω²)^(-1/2)` and density `Πσ / √(2π)`. A width is
    homogeneous, so g may be replaced by its direction times its mean length, which bounds it.
    """
    n_features = len(weights)
    sigma = lax.rsqrt(1 + jnp.square(weights[:, None] * _NODES[None]))
    least = jnp.where(directions.support, weights, 1).min()
    largest = lax.rsqrt(1 + jnp.square(least * _NODES))
    density = _NODE_WIDTHS * jnp.exp(jnp.log(sigma).sum(0)) * largest
    ends = running_sum(integer_weights(density))
    log_mean_length = math.lgamma((n_features + 1) / 2) - math.lgamma(n_features / 2)
    gain = density.sum() * (math.exp(log_mean_length) / math.sqrt(math.pi))

    def propose(seed: Seed) -> tuple[Normals, Array]:
        node = locate(ends, seed.fold(n_features).below(ends[-1]))
        gaussian = seed.spread(n_features).gaussian()
        omega = per_feature(weights, gaussian, 0)
        t = _FIRST_NODE * jnp.exp(_SPACING * node.astype(jnp.float32))[None]
        vector = omega * gaussian * jnp.sqrt(1 + jnp.square(least * t))
        vector /= jnp.sqrt(1 + jnp.square(omega * t))
        return Normals(None, vector), gain / jnp.sqrt(jnp.square(gaussian).sum(0))

    def reach(delta: Array) -> Array:
        return gain * norm(per_feature(weights, delta) * delta, -1)

    return directions._replace(propose=propose, reach=reach)
