"""Refusing a gradient that would be wrong."""

import functools
from typing import NoReturn

import jax
import jax.numpy as jnp

from jaxrtp._numerics.backend import is_traced
from jaxrtp._numerics.types import Array, PyTree, PyTreeT


def without_gradient(values: PyTreeT, reason: str) -> PyTreeT:
    """Return a pytree as it is. Differentiating any of its floats raises a ValueError."""

    def guarded(leaf: PyTree) -> PyTree:
        is_float = is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return _refusing(reason, leaf) if is_float else leaf

    return jax.tree.map(guarded, values) if is_traced(values) else values


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing(reason: str, values: Array) -> Array:
    return values


@_refusing.defjvp
def _refuse(reason: str, primals: tuple[Array], tangents: tuple[Array]) -> NoReturn:
    raise ValueError(reason)


def without_fit_gradient(arguments: PyTreeT) -> PyTreeT:
    """Refuse to differentiate the arguments of a fit that draws cuts."""
    return without_gradient(
        arguments,
        "A fit that draws cuts has no gradient in its data or its settings, since the cuts jump. "
        "Take finite differences over many trees, or use fit_limit, which has gradients, or "
        "learn_weights for a measure's weights. To hold the fit fixed, give its arguments through "
        "jax.lax.stop_gradient.",
    )
