"""The types that annotations use.

An array states its dtype and axes with jaxtyping, as in `Float[Array, "rows features"]`. Axes of
one name have one length within a call or a record, and "" is a scalar.
"""

from typing import TYPE_CHECKING, TypeAlias, TypeVar

import jax
import numpy as np
import numpy.typing as npt
from jaxtyping import PyTree as PyTree

if TYPE_CHECKING:
    # Code that takes both kinds of array uses only JAX's interface, which is the narrower.
    # `AnyArray` is for an argument that may be a table in NumPy, even inside a JAX function.
    Array: TypeAlias = jax.Array
    ArrayLike: TypeAlias = npt.ArrayLike
    AnyArray: TypeAlias = jax.Array | np.ndarray
else:
    Array = jax.Array | np.ndarray | np.generic
    ArrayLike = AnyArray = Array

Scalar: TypeAlias = AnyArray | float
"""A number, which may be traced."""

Parameter: TypeAlias = PyTree
"""A field of a measure or a likelihood. A caller gives numbers, an array or None, and a fit makes
it a float32 array."""

PRNGKey: TypeAlias = jax.Array | np.ndarray
"""A JAX random key, typed or as raw uint32 words."""

Device: TypeAlias = jax.Device  # type: ignore[name-defined,unused-ignore]

PyTreeT = TypeVar("PyTreeT")
"""A pytree that a function returns with the structure that it was given."""


ArrayT = TypeVar("ArrayT", bound=AnyArray)
"""An array that a function returns in the library that it came from."""


def required(value: PyTreeT | None) -> PyTreeT:
    """Return an optional field that the caller knows to be there."""
    assert value is not None
    return value
