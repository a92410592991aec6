"""What a sampler needs of a likelihood.

A likelihood is conjugate: a cell's labels matter only through statistics that add over rows.
Arrays of statistics have them on the first axis.
"""

import abc
import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array


class Likelihood(abc.ABC):
    """A pytree of prior parameters, where None stands for a default taken from the data."""

    _counts: ClassVar[bool]
    """Whether a row's statistics are all 0 or 1, so that cells can be tallied on bits."""

    _label_rule: ClassVar[str]

    @property
    @abc.abstractmethod
    def _n_stats(self) -> int: ...

    @abc.abstractmethod
    def _is_label(self, y: Any) -> Any:
        """Say which labels are valid, for a NumPy or a JAX array."""

    @abc.abstractmethod
    def _parameters(self) -> list[tuple[str, Any, tuple[int, ...], float]]:
        """List (name, value, shape, bound) for each parameter; it must exceed its bound."""

    @abc.abstractmethod
    def _with_defaults(self, y: Array, weight: Array) -> Self:
        """Fill in the parameters that are None, from labels and their weights."""

    @abc.abstractmethod
    def _row_stats(self, y: Array) -> Array:
        """Return (n_stats, n_rows) float32."""

    @abc.abstractmethod
    def _log_marginal(self, stats: Array) -> Array:
        """Return the log probability of a cell's labels."""

    @abc.abstractmethod
    def _summary(self, stats: Array) -> Array:
        """Return the values of a leaf whose mean over trees makes a prediction."""

    @abc.abstractmethod
    def _point(self, summary: Array) -> Array:
        """Return the prediction, from the mean summary."""

    @abc.abstractmethod
    def _uncertainty(self, summary: Array) -> Array:
        """Return what goes with the prediction, with rows on the first axis."""

    @abc.abstractmethod
    def _log_loss(self, summary: Array, y: Array) -> Array:
        """Return minus the log predictive probability of each label."""


def log_gamma(x: Array, scale: Array | float = 1.0) -> Array:
    """Return `log Γ(x) + x - x log(scale)`, by Stirling's series at x + 3.

    The two extra terms cancel in a ratio of gammas whose arguments have equal sums. With a scale
    near that sum, what is left is small, so float32 keeps its digits at large counts. This is
    also several times faster than `lgamma`.
    """
    z = x + 3
    r = 1 / z
    series = r * (1 / 12 - r * r * (1 / 360 - r * r / 1260))
    shift = jnp.log(x * r * (1 - 2 * r) * (1 - r) * jnp.sqrt(z))
    return x * jnp.log(z / scale) - shift + series + (math.log(2 * math.pi) / 2 - 3)
