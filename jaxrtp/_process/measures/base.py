"""What a sampler needs of a measure. The built-in measures draw in NumPy or JAX.

A measure is a law λ on unit normals and a total mass. It cuts a cell at the rate
`Λ = mass · E[width(cell, normal)]` (Ge et al. 2019, section 2.1).

Thinning needs a bound on that rate. The plain one, the cell's radius, is useless when the weights
favour narrow features, so a measure may propose from another law and attach a scale that corrects
for it: `Λ = E[scale · width]`. Its `width_bound` is a norm with
`scale · |normal · δ| <= width_bound(δ)` for every proposal and every difference δ of two points.
Proposals that come at the rate `2 · max width_bound(row - centre)`, and are kept with the
probability `scale · width / rate`, are then exactly the cell's cuts (Lewis and Shedler 1979).
"""

import abc
from dataclasses import dataclass
from typing import NamedTuple, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxrtp._numerics.arrays import along_axis, pad_to
from jaxrtp._numerics.backend import array_namespace, fetch, on_host, to_32_bits
from jaxrtp._numerics.checks import (
    as_array,
    as_float32,
    as_leaf,
    check_pytree,
    check_shape,
    require_weights,
)
from jaxrtp._numerics.kernels import norm
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import SMALLEST_NORMAL, TINY_DIVISOR
from jaxrtp._numerics.types import AnyArray, Array, Parameter, PRNGKey, Scalar
from jaxrtp._process.normals import Normals

Kind = TypeVar("Kind", bound=type)


@dataclass_transform(frozen_default=True)
def pytree(kind: Kind) -> Kind:
    """Make a class a frozen dataclass, and register it as a pytree."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(kind))  # type: ignore[return-value]


@pytree
class Directions(abc.ABC):
    """A measure on given features, with its tables made. A method draws once for each seed.

    Unless a subclass says otherwise, its mass is 1/2 and it proposes from λ itself.
    """

    support: Bool[Array, "features"]
    """The features that a cut can use."""

    @property
    def mass(self) -> Scalar:
        """The factor from a cell's mean width to its rate."""
        return np.asarray(0.5, np.float32)

    @property
    def max_rejections(self) -> int:
        """So many rejected proposals in a row all but prove that float32 cannot cut a cell."""
        return 64 * len(self.support)

    @property
    def probabilities(self) -> Float[Array, "features"]:
        """How much the measure favours each feature, in any unit."""
        return getattr(self, "weights", self.support).astype("float32")

    @abc.abstractmethod
    def draw(self, seed: Seed) -> tuple[Normals, Array]:
        """Return normals from λ, and their differentiable log density, up to a constant."""

    def propose(self, seed: Seed) -> tuple[Normals, Array]:
        """Return normals for thinning, which may have any length, and their scales."""
        return self.draw(seed)[0], jnp.full(seed.low.shape, 0.5, jnp.float32)

    def width_bound(self, delta: Float[Array, "*pairs features"]) -> Float[Array, "*pairs"]:
        """Return a bound on `scale · |normal · delta|` over all proposals."""
        return (
            norm(array_namespace(self, delta).where(along_axis(self.support, delta), delta, 0), -1)
            / 2
        )


def unit(vectors: Array) -> Array:
    """Normalise along the first axis."""
    xp = array_namespace(vectors)
    return vectors / xp.sqrt(xp.maximum(xp.square(vectors).sum(0, keepdims=True), TINY_DIVISOR))


@pytree
class _Sampled(Directions):
    """The directions of a user's measure, which draws one normal for each key."""

    measure: "Measure"

    def draw(self, seed: Seed) -> tuple[Normals, Array]:
        n_features, sample = len(self.support), self.measure.sample
        vectors = jax.vmap(lambda key: sample(key, n_features))(seed.key().ravel())
        if vectors.shape[1:] != (n_features,):
            raise ValueError(
                f"{type(self.measure).__name__}.sample returned shape {vectors.shape[1:]}; "
                f"it must return ({n_features},)."
            )
        vectors = vectors.astype(jnp.float32).T.reshape(n_features, *seed.low.shape)
        return Normals(None, unit(vectors)), jnp.zeros(seed.low.shape, jnp.float32)


class Weights(NamedTuple):
    """An array of a measure, which must be at least 0, and not all 0."""

    name: str
    values: Array
    length: int


class Measure:
    """The base class of measures.

    For a measure of your own, subclass it, register the class as a pytree and write `sample`. A
    cell is then cut at half its mean width along those normals.

    Example:
        >>> import dataclasses, jax, jaxrtp
        >>> @jax.tree_util.register_dataclass
        ... @dataclasses.dataclass(frozen=True)
        ... class Diagonals(jaxrtp.Measure):
        ...     def sample(self, key, n_features):
        ...         return jax.random.rademacher(key, (n_features,))
        >>> options = {"measure": Diagonals(), "max_cuts": 1}
        >>> draw = jaxrtp.sample_box(jax.random.key(0), [0, 0], [1, 1], **options)
        >>> abs(draw.normals).round(2).tolist()
        [[0.71, 0.71]]
    """

    def sample(self, key: PRNGKey, n_features: int) -> Float[Array, "features"]:
        """Draw one normal, of shape (n_features,). Its length is ignored."""
        if type(self)._directions is Measure._directions:
            raise NotImplementedError(f"{type(self).__name__} must define sample(key, n_features).")
        normal, _ = self._directions(jnp.ones(n_features, bool)).draw(Seed.of(jnp.asarray(key)))
        return normal.dense(n_features).values

    def _directions(self, is_real: Array) -> Directions:
        """Make the measure's tables, for the features that are not padding."""
        return _Sampled(is_real, self)

    def _is_built_in(self) -> bool:
        """Say whether it takes padded features, and draws in NumPy too."""
        return False

    def _n_terms(self, n_features: int) -> int:
        """Return the number of terms in which a normal is held."""
        return n_features

    def _has_exact_ball_rate(self) -> bool:
        """Say whether the paper's algorithm uses this measure's true rate."""
        return False

    def _parameters(self, n_features: int) -> list[Weights]:
        """List the arrays that a fit must check."""
        return []

    def _feature_weights(self) -> Float[Array, "features"] | None:
        """Return the feature weights, or None."""
        return None

    def _with_weights(self, weights: AnyArray | None) -> "Measure":
        raise TypeError(f"{type(self).__name__} has no feature weights to set or learn.")


class WeightedMeasure(Measure):
    """A dataclass measure with an optional weight for each feature."""

    weights: Parameter

    def __post_init__(self) -> None:
        object.__setattr__(self, "weights", as_leaf(self.weights))

    def _weights(self, is_real: Array) -> Array:
        """Return the weights, which are zero in the padding."""
        weights = is_real if self.weights is None else pad_to(self.weights, len(is_real))
        return weights.astype("float32")

    def _is_built_in(self) -> bool:
        return True

    def _parameters(self, n_features: int) -> list[Weights]:
        return [] if self.weights is None else [Weights("weights", self.weights, n_features)]

    def _feature_weights(self) -> Float[Array, "features"] | None:
        return self.weights

    def _with_weights(self, weights: AnyArray | None) -> Measure:
        return type(self)(**{**vars(self), "weights": weights})


def is_built_in(measure: Measure) -> bool:
    """Say whether a measure takes padded features, and draws in NumPy too."""
    return measure._is_built_in()


def weights_of(measure: Measure) -> Float[Array, "features"] | None:
    """Return a measure's feature weights, or None."""
    return measure._feature_weights()


def with_weights(measure: Measure, weights: AnyArray | None) -> Measure:
    """Return the measure with other feature weights."""
    return measure._with_weights(weights)


def directions_of(measure: Measure, is_real: Bool[Array, "features"]) -> Directions:
    """Return a measure on the features that are not padding, ready to draw from."""
    return measure._directions(is_real)


def check_measure(measure: object, n_features: int) -> Measure:
    """Return a measure for so many features, with its arrays checked and in 32 bits."""
    if not isinstance(measure, Measure):
        raise TypeError(f"measure must be a measure, such as jaxrtp.Uniform(), not {measure!r}.")
    check_pytree(measure)
    for name, parameter, length in measure._parameters(n_features):
        reason = "one for each " + ("measure" if name.endswith("proportions") else "feature of X")
        if on_host(values := fetch(check_shape(name, parameter, (length,), reason))):
            require_weights(name, values)
            if not np.any(as_float32(values) >= SMALLEST_NORMAL):
                raise ValueError(f"{name} are all zero in float32, but one must be positive.")

    def narrow(leaf: object) -> Array:
        array = fetch(as_array("measure", leaf))
        # The arrays of a user's measure may be indices.
        keeps_integers = on_host(array) and not measure._is_built_in()
        return to_32_bits(array) if keeps_integers else as_float32(array)

    return jax.tree.map(narrow, measure)
