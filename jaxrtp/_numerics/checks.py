"""From a caller's arguments to arrays in NumPy or JAX, with errors that name the cause."""

import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Shaped, UInt32

from jaxrtp._numerics.backend import fetch, on_host
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import AnyArray, Array, PRNGKey, PyTree


def as_leaf(values: PyTree) -> PyTree:
    """Make one array of a sequence or a series, which JAX would not take as one leaf."""
    if isinstance(values, list | tuple | range):
        traced = any(isinstance(value, jax.core.Tracer) for value in values)
        return jnp.asarray(values) if traced else np.asarray(values)
    return values.to_numpy() if hasattr(values, "to_numpy") else values


def as_array(name: str, values: object) -> Array:
    """Return a JAX array as it is, and anything else as a NumPy array of real numbers."""
    try:
        array = as_leaf(values)
        if not isinstance(array, jax.Array):
            array = np.asarray(array)
            array = array.astype(np.float64) if array.dtype.kind in "OV" and array.ndim else array
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not jnp.isdtype(array.dtype, ("bool", "integral", "real floating")):
        held = array.dtype if array.ndim else type(values).__name__
        raise TypeError(f"{name} must hold real numbers, not {held}.")
    return array


def as_float32(values: Array) -> Array:
    """Narrow a NumPy array to float32. A JAX array is left to the program that reads it."""
    with np.errstate(over="ignore"):
        return values.astype(np.float32, copy=False) if on_host(values) else values


def require(name: str, values: AnyArray, is_valid: AnyArray | bool, rule: str) -> None:
    """Raise a ValueError that shows the first invalid value, and the rule that it breaks."""
    if np.all(is_valid):
        return
    position = np.unravel_index(np.argmin(is_valid), np.shape(is_valid))
    index = f"[{', '.join(map(str, position))}]" if position else ""
    raise ValueError(f"{name}{index} is {np.asarray(values)[position]}, but {rule}.")


def require_weights(name: str, values: Array, exempt: AnyArray | bool = False) -> None:
    """Raise a ValueError unless the values are finite and at least 0 in float32."""
    is_valid = (as_float32(values) >= 0) & (as_float32(values) < np.inf)
    require(name, values, is_valid | exempt, "it must be finite and at least 0")


def check_shape(name: str, values: object, shape: tuple[int, ...], reason: str) -> Array:
    """Return the values as an array, which must have the shape."""
    array = as_array(name, values)
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but must have shape {shape}: {reason}.")
    return array


def check_count(name: str, value: object, least: int = 1) -> int:
    """Return a setting that fixes a shape, as an int."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer (static under jit), not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def check_key(key: PRNGKey) -> UInt32[Array, "words"]:
    """Return the words of a typed or a raw key, on the host unless they are traced."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and shape == () and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return fetch(jax.random.key_data(key).ravel())
    if dtype != np.uint32 or shape not in ((1,), (2,), (4,)):
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}.")
    return fetch(as_array("key", key))


def check_seed(key: PRNGKey) -> Seed:
    """Return the seed of a caller's key."""
    return Seed.of(check_key(key))


def check_matrix(X: object) -> Shaped[Array, "rows features"]:
    """Return X as an array of two axes, with a feature or more."""
    matrix = as_array("X", X)
    if matrix.ndim != 2 or matrix.shape[1] == 0:
        raise ValueError(f"X has shape {matrix.shape}, but must be (n_rows, n_features).")
    return matrix


def check_finite_features(
    X: Shaped[Array, "rows features"], mask: Bool[Array, "rows"] | None = None
) -> Shaped[Array, "rows features"]:
    """Return NumPy rows in float32, in which all but the masked ones must be finite."""
    narrow = as_float32(X)
    if on_host(X, mask):
        is_valid = np.isfinite(narrow) if mask is None else np.isfinite(narrow) | ~mask[:, None]
        require("X", X, is_valid, "features must be finite in float32")
    return narrow


def check_pytree(choice: object) -> None:
    """Raise a TypeError if JAX would take a user's measure or likelihood for one leaf."""
    if jax.tree_util.all_leaves([choice]):
        name = type(choice).__name__
        raise TypeError(f"{name} must be a pytree: see jax.tree_util.register_dataclass.")
