"""What a leaf predicts. The built-in likelihoods run in NumPy or JAX.

A likelihood is conjugate: a cell's labels matter only through statistics that add over rows.
Arrays of statistics have them on the first axis.
"""

import abc
import math
from typing import NamedTuple, Self, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree, Shaped

from jaxrtp._numerics.backend import array_namespace, fetch, on_host
from jaxrtp._numerics.buckets import class_bucket
from jaxrtp._numerics.checks import as_array, as_float32, check_pytree, check_shape, require
from jaxrtp._numerics.tolerances import RESOLUTION
from jaxrtp._numerics.types import Array, PRNGKey, Scalar


class Likelihood(abc.ABC):
    """The base class of likelihoods.

    For one of your own, subclass it, register the class as a pytree of its prior's parameters, and
    write `statistics`, `log_marginal` and `predictive`. `is_label` and `with_defaults` are
    optional. Each works on whole arrays, in `jax.numpy`.

    Example:
        >>> import dataclasses, jax, jax.numpy as jnp, jaxrtp
        >>> @jax.tree_util.register_dataclass
        ... @dataclasses.dataclass(frozen=True)
        ... class Waits(jaxrtp.Likelihood):  # exponential labels, whose rate is Gamma(3, 1)
        ...     def statistics(self, y):
        ...         return jnp.stack([jnp.ones_like(y), y])
        ...     def log_marginal(self, stats):
        ...         shape, rate = 3 + stats[0], 1 + stats[1]
        ...         return jax.lax.lgamma(shape) - jnp.log(2) - shape * jnp.log(rate)
        ...     def predictive(self, stats):
        ...         shape, mean = 3 + stats[0], (1 + stats[1]) / (2 + stats[0])
        ...         return mean, mean**2 * shape / (shape - 2)
        >>> jaxrtp.fit(jax.random.key(0), [[0.0], [1.0]], [0.5, 4.0], likelihood=Waits()).n_trees
        100
    """

    @abc.abstractmethod
    def statistics(self, y: Float[Array, "rows"]) -> Float[Array, "stats rows"]:
        """Return each label's sufficient statistics, of which the first is 1."""

    @abc.abstractmethod
    def log_marginal(self, stats: Float[Array, "stats *cells"]) -> Float[Array, "*cells"]:
        """Return the log probability of each cell's labels, from their summed statistics."""

    @abc.abstractmethod
    def predictive(
        self, stats: Float[Array, "stats *cells"]
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """Return the mean and the variance of a new label in a cell."""

    def is_label(self, y: Float[Array, "rows"]) -> Bool[Array, "rows"]:
        """Say which labels are valid."""
        return abs(y) < math.inf

    def with_defaults(self, y: Float[Array, "rows"], weight: Float[Array, "rows"]) -> Self:
        """Fill in what the prior takes from the labels. An unlabelled row has weight 0."""
        return self


class Bound(NamedTuple):
    """A parameter of a prior, and the number that it must exceed."""

    name: str
    value: Array | None
    shape: tuple[int, ...]
    minimum: float


class LeafModel:
    """How the trees' leaves make a prediction of numbers.

    A leaf's `summary` is averaged over trees, and the other methods read that average, which has
    the rows on its last axis.
    """

    n_classes: int | None = None
    scalable = False  # whether labels may be centred and scaled
    label_rule = "the likelihood does not take that label"

    def __init__(self, likelihood: PyTree) -> None:
        self.likelihood = likelihood

    @property
    def n_stats(self) -> int:
        """The number of statistics."""
        label = jax.ShapeDtypeStruct((1,), np.float32)
        return jax.eval_shape(type(self.likelihood).statistics, self.likelihood, label).shape[0]

    @property
    def n_padded_stats(self) -> int:
        """The same, with the classes rounded up to a bucket."""
        return self.n_stats if self.n_classes is None else class_bucket(self.n_classes)

    def bounds(self) -> list[Bound]:
        """List the parameters that must exceed a bound."""
        return []

    def padded(self) -> Likelihood:
        """Return the likelihood with a bucket's number of statistics."""
        return self.likelihood

    def count(self, stats: Float[Array, "stats *cells"]) -> Float[Array, "*cells"]:
        """Return the weight of a cell's rows."""
        return stats[0]

    def units(self) -> tuple[Scalar, Scalar]:
        """Return the origin and the unit in which a summary measures labels."""
        return 0.0, 1.0

    def summary(self, stats: Float[Array, "stats *cells"]) -> Float[Array, "summary *cells"]:
        """Return the mean, the second moment and the squared mean."""
        mean, variance = self.likelihood.predictive(stats)
        return array_namespace(mean, variance).stack([mean, mean * mean + variance, mean * mean])

    def draw(self, key: PRNGKey, stats: Float[Array, "stats"]) -> Array:
        """Draw a leaf's mean label, or its classes' probabilities, from their posterior."""
        raise TypeError(
            f"A leaf cannot be drawn for a {type(self.likelihood).__name__} likelihood."
        )

    def without_outliers(self, summary: Array) -> Array:
        """Return a mean summary that a few outlying leaves do not move."""
        return summary

    def summary_without_votes(
        self, stats: Float[Array, "stats *cells"]
    ) -> Float[Array, "summary *cells"]:
        """Return the part of the summary that a calibrated forest reads."""
        return self.summary(stats)

    def estimate(self, summary: Float[Array, "summary *rows"]) -> Float[Array, "targets *rows"]:
        """Return the expectation of `target`."""
        return summary[:1]

    def target(self, y: Float[Array, "*rows"]) -> Float[Array, "targets *rows"]:
        """Return labels in the summary's units, or the indicators of classes."""
        origin, unit = self.units()
        return cast(Array, (y - origin) / unit)[None]

    def point(self, summary: Float[Array, "summary *rows"]) -> Shaped[Array, "*rows"]:
        """Return the predicted label."""
        origin, unit = self.units()
        return cast(Array, origin + unit * summary[0])

    def std(self, summary: Float[Array, "summary *rows"]) -> Float[Array, "*rows"]:
        """Return the standard deviation."""
        xp, variance = array_namespace(summary), summary[1] - summary[0] ** 2
        return self.units()[1] * xp.sqrt(xp.maximum(variance, RESOLUTION * summary[1]))


def leaf_model_of(likelihood: Likelihood) -> LeafModel:
    """Return how leaves with this likelihood make a prediction."""
    return getattr(likelihood, "_leaves", LeafModel)(likelihood)


def log_gamma(x: Array, scale: Array | float = 1.0) -> Array:
    """Return `log Γ(x) + x - x log(scale)`, by Stirling's series at x + 3.

    The two extra terms cancel in a ratio of gammas whose arguments have equal sums. With a scale
    near that sum, what is left is small, so float32 keeps its digits at large counts. This is
    also several times faster than `lgamma`.
    """
    xp, shifted = array_namespace(x, scale), x + 3
    inverse = 1 / shifted
    series = inverse * (1 / 12 - inverse * inverse * (1 / 360 - inverse * inverse * (1 / 1260)))
    shift = xp.log(x * inverse * (1 - 2 * inverse) * (1 - inverse) * xp.sqrt(shifted))
    return x * xp.log(shifted * (1 / scale)) - shift + series + (math.log(2 * math.pi) / 2 - 3)


def n_classes_of(likelihood: Likelihood | None) -> int | None:
    """Return the number of classes, or None if the labels are numbers or there are none."""
    return None if likelihood is None else leaf_model_of(likelihood).n_classes


def check_likelihood(likelihood: object) -> Likelihood:
    """Return a likelihood with its parameters checked and in float32."""
    if not isinstance(likelihood, Likelihood):
        raise TypeError(
            f"likelihood must be jaxrtp.Categorical(n_classes), jaxrtp.Gaussian() or another "
            f"jaxrtp.Likelihood, not {likelihood!r}."
        )
    check_pytree(likelihood)
    for name, parameter, shape, bound in leaf_model_of(likelihood).bounds():
        reason = "one for each class" if shape else "a scalar"
        if parameter is None:
            continue
        if on_host(values := fetch(check_shape(name, parameter, shape, reason))):
            is_valid = (as_float32(values) > bound) & (as_float32(values) < np.inf)
            require(name, values, is_valid, f"it must be finite and above {bound:g}")

    def narrow(leaf: object) -> Array:
        array = as_float32(fetch(as_array("likelihood", leaf)))
        return array if array.dtype == np.float32 else array.astype(np.float32)

    return jax.tree.map(narrow, likelihood)
