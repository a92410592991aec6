"""What a leaf predicts.

A likelihood is conjugate: a cell's labels matter only through statistics that add over rows.
Arrays of statistics have them on the first axis.
"""

import abc
import math
from typing import Any, Self

import jax
import numpy as np

from jaxrtp._numerics.backend import array_namespace, fetch, on_host
from jaxrtp._numerics.buckets import class_bucket
from jaxrtp._numerics.checks import as_array, as_float32, check_pytree, check_shape, require
from jaxrtp._numerics.types import Array


class Likelihood(abc.ABC):
    """Base class of likelihoods.

    For one of your own, subclass it, register the class as a pytree of its prior's parameters,
    and write `statistics`, `log_marginal` and `predictive`. `is_label` and `with_defaults` are
    optional. Each works on whole arrays, in `jax.numpy`.
    """

    @abc.abstractmethod
    def statistics(self, y: Array) -> Array:
        """Return (n_stats, n_rows) float32, whose first row is all ones."""

    @abc.abstractmethod
    def log_marginal(self, stats: Array) -> Array:
        """Return the log probability of a cell's labels, from (n_stats, ...) sums."""

    @abc.abstractmethod
    def predictive(self, stats: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of a new label in a cell."""

    def is_label(self, y: Array) -> Array:
        """Say which labels are valid."""
        return abs(y) < math.inf

    def with_defaults(self, y: Array, weight: Array) -> Self:
        """Fill in what the prior takes from the labels. An unlabelled row has weight 0."""
        return self


class LeafModel:
    """How the trees' leaves make a prediction of numbers.

    A leaf's `summary` is averaged over trees, and the other methods read that average, which has
    the rows on its last axis.
    """

    n_classes: int | None = None
    scalable = False  # whether labels may be centred and scaled
    label_rule = "the likelihood does not take that label"

    def __init__(self, likelihood: Any) -> None:
        self.likelihood = likelihood

    @property
    def n_stats(self) -> int:
        label = jax.ShapeDtypeStruct((1,), np.float32)
        return jax.eval_shape(type(self.likelihood).statistics, self.likelihood, label).shape[0]

    @property
    def n_padded_stats(self) -> int:
        return self.n_stats if self.n_classes is None else class_bucket(self.n_classes)

    def bounds(self) -> list[tuple[str, Any, tuple[int, ...], float]]:
        """List (name, value, shape, bound) for each parameter that must exceed a bound."""
        return []

    def padded(self) -> Likelihood:
        """Return the likelihood with a bucket's number of statistics."""
        return self.likelihood

    def count(self, stats: Array) -> Array:
        """Return the weight of a cell's rows."""
        return stats[0]

    def units(self) -> tuple[Any, Any]:
        """Return the origin and the unit in which a summary measures labels."""
        return 0.0, 1.0

    def summary(self, stats: Array) -> Array:
        """Return the mean, the second moment and the squared mean."""
        mean, variance = self.likelihood.predictive(stats)
        return array_namespace(mean, variance).stack([mean, mean * mean + variance, mean * mean])

    def draw(self, key: Array, stats: Array) -> Array:
        """Draw a leaf's mean label, or its classes' chances, given its (n_stats,) statistics."""
        raise TypeError(
            f"A leaf cannot be drawn for a {type(self.likelihood).__name__} likelihood."
        )

    def without_outliers(self, summary: Array) -> Array:
        """Return a mean summary that a few wild leaves do not move."""
        return summary

    def estimate(self, summary: Array) -> Array:
        """Return the (·, n_rows) expectation of `target`."""
        return summary[:1]

    def target(self, y: Array) -> Array:
        origin, unit = self.units()
        return ((y - origin) / unit)[None]

    def point(self, summary: Array) -> Array:
        origin, unit = self.units()
        return origin + unit * summary[0]

    def std(self, summary: Array) -> Array:
        """Return the standard deviation."""
        xp, variance = array_namespace(summary), summary[1] - summary[0] ** 2
        return self.units()[1] * xp.sqrt(xp.maximum(variance, 1e-7 * summary[1]))


def leaf_model_of(likelihood: Likelihood) -> LeafModel:
    return getattr(likelihood, "_leaves", LeafModel)(likelihood)


def log_gamma(x: Array, scale: Array | float = 1.0) -> Array:
    """Return `log Γ(x) + x - x log(scale)`, by Stirling's series at x + 3.

    The two extra terms cancel in a ratio of gammas whose arguments have equal sums. With a scale
    near that sum, what is left is small, so float32 keeps its digits at large counts. This is
    also several times faster than `lgamma`.
    """
    xp, z = array_namespace(x, scale), x + 3
    r = 1 / z
    series = r * (1 / 12 - r * r * (1 / 360 - r * r * (1 / 1260)))
    shift = xp.log(x * r * (1 - 2 * r) * (1 - r) * xp.sqrt(z))
    return x * xp.log(z * (1 / scale)) - shift + series + (math.log(2 * math.pi) / 2 - 3)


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
