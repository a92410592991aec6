"""What a sampler needs of a measure.

A measure is a law λ on unit normals and a total mass. It cuts a cell at the rate
`Λ = mass · E[width(cell, normal)]`.

Thinning needs a bound on that rate. The plain one, the cell's radius, is useless when the
weights favour narrow features, so a measure may propose from another law and attach a scale
that corrects for it: `Λ = E[scale · width]`. Its `reach` is a norm with
`scale · |normal · δ| <= reach(δ)` for every proposal. Proposals that come at the rate
`2 · max reach(row - centre)`, and are kept with probability `scale · width / rate`, are then
exactly the cell's cuts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrtp._steps.arrays import norm
from jaxrtp._steps.normals import Normals
from jaxrtp._steps.seeds import Seed


class Directions(NamedTuple):
    """A measure on a given number of features. Each function makes one draw for each seed."""

    draw: Callable[[Seed], tuple[Normals, Array]]
    """Normals from λ, and their log density up to a constant, differentiable in the weights."""
    propose: Callable[[Seed], tuple[Normals, Array]]
    """Normals for thinning, which may have any length, and their scales."""
    reach: Callable[[Array], Array]
    """The bound, for differences whose features are on the last axis."""
    mass: Array  # ()
    support: Array  # (n_features,) bool: the features that a cut can use
    patience: int
    """So many misses in a row all but prove that float32 cannot cut the cell."""


def plain_directions(
    draw: Callable[[Seed], tuple[Normals, Array]], support: Array, patience: int
) -> Directions:
    """Return directions of mass 1/2 that propose from λ itself."""

    def propose(seed: Seed) -> tuple[Normals, Array]:
        return draw(seed)[0], jnp.full(seed.low.shape, 0.5, jnp.float32)

    def reach(delta: Array) -> Array:
        return norm(per_feature(support, delta).astype(jnp.float32) * delta, -1) / 2

    return Directions(draw, propose, reach, jnp.float32(0.5), support, patience)


def per_feature(values: Array, like: Array, axis: int = -1) -> Array:
    """Shape (n_features,) values to broadcast along an axis of another array."""
    shape = [1] * like.ndim
    shape[axis] = len(values)
    return values.reshape(shape)


def unit(vectors: Array) -> Array:
    """Normalise along the first axis."""
    return vectors / jnp.sqrt(jnp.maximum(jnp.square(vectors).sum(0, keepdims=True), 1e-37))


class Measure:
    """Base class of measures.

    For a measure of your own, subclass it, register the class as a pytree and write `sample`.
    A cell is then cut at half its mean width along those normals.
    """

    def sample(self, key: Array, n_features: int) -> Array:
        """Draw one normal, of shape (n_features,). Its length is ignored."""
        if type(self)._directions is Measure._directions:
            raise NotImplementedError(f"{type(self).__name__} must define sample(key, n_features).")
        normal, _ = self._directions(n_features).draw(Seed.of(key))
        return normal.dense(n_features).values

    def _directions(self, n_features: int) -> Directions:
        def draw(seed: Seed) -> tuple[Normals, Array]:
            vectors = jax.vmap(lambda key: self.sample(key, n_features))(seed.key().ravel())
            if vectors.shape[1:] != (n_features,):
                raise ValueError(
                    f"{type(self).__name__}.sample returned shape {vectors.shape[1:]}; "
                    f"it must return ({n_features},)."
                )
            vectors = vectors.astype(jnp.float32).T.reshape(n_features, *seed.low.shape)
            return Normals(None, unit(vectors)), jnp.zeros(seed.low.shape, jnp.float32)

        return plain_directions(draw, jnp.ones(n_features, bool), 64 * n_features)

    def _n_terms(self, n_features: int) -> int:
        """Return the number of terms in which a normal is held."""
        return n_features

    def _has_exact_ball_rate(self) -> bool:
        """Say whether the paper's algorithm uses this measure's true rate."""
        return False

    def _parameters(self, n_features: int) -> list[tuple[str, Any, int]]:
        """List (name, array, length) for each array that must be non-negative and not all 0."""
        return []

    def _given_weights(self) -> Any:
        """Return the feature weights, or None."""
        return None

    def _with_weights(self, weights: Any) -> "Measure":
        raise TypeError(f"{type(self).__name__} has no feature weights to set or learn.")


def as_leaf(values: Any) -> Any:
    """Make one array of a sequence or a series, which JAX would not take as one leaf."""
    if isinstance(values, list | tuple | range):
        traced = any(isinstance(value, jax.core.Tracer) for value in values)
        return jnp.asarray(values) if traced else np.asarray(values)
    return values.to_numpy() if hasattr(values, "to_numpy") else values


class WeightedMeasure(Measure):
    """A dataclass measure with an optional weight for each feature."""

    weights: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "weights", as_leaf(self.weights))

    def _weights(self, n_features: int) -> Array:
        if self.weights is None:
            return jnp.ones(n_features, jnp.float32)
        return jnp.asarray(self.weights).astype(jnp.float32)

    def _parameters(self, n_features: int) -> list[tuple[str, Any, int]]:
        return [] if self.weights is None else [("weights", self.weights, n_features)]

    def _given_weights(self) -> Any:
        return self.weights

    def _with_weights(self, weights: Any) -> Measure:
        return type(self)(**{**vars(self), "weights": weights})
