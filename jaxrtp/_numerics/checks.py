"""From a caller's arguments to arrays in NumPy or JAX, with errors that name the cause."""

import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Shaped, UInt32

from jaxrtp._numerics.backend import fetch, is_traced, on_host
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import AnyArray, Array, PRNGKey, PyTree

_DETAIL_ROWS = 256
"""So many rows show a column's range, and how it is rounded."""

_FLOAT64_NOISE = 1e-14
"""A column that varies by less than this share of its size is a constant, rounded in two ways."""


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


def check_detail(
    name: str, values: Shaped[Array, "..."], mask: Bool[Array, "rows"], tolerance: float
) -> None:
    """Raise a ValueError if float32 rounds a column by over some share of its middle 80%."""
    is_wider = values.dtype.itemsize > 4 or (values.dtype.kind in "iu" and on_host(values))
    if not is_wider or is_traced(values, mask):
        return
    rows = np.flatnonzero(fetch(mask))
    rows = rows[:: len(rows) // _DETAIL_ROWS + 1]
    columns = np.moveaxis(np.asarray(fetch(values)), max(0, values.ndim - 2), 0)[rows]
    ordered = np.sort(np.asarray(columns, float), 0)
    middle = ordered[len(rows) // 10 : len(rows) - len(rows) // 10]
    with np.errstate(invalid="ignore", over="ignore"):
        span, error = middle[-1] - middle[0], abs(middle.astype("float32") - middle).max(0)
        is_lost = (error > tolerance * span) & (span > _FLOAT64_NOISE * abs(middle[0]))
    if is_lost.any():
        place = np.unravel_index(is_lost.argmax(), is_lost.shape)
        which = f"Column {place[-1]} of {name}" if place else name
        raise ValueError(
            f"{which} varies by {span[place]:.3g} around {middle[0][place]:.6g}, and float32 would "
            f"round it by {error[place]:.3g}. Subtract a number such as its mean from it first, "
            "and from new rows too; or use an estimator, which does."
        )


def check_pytree(choice: object) -> None:
    """Raise a TypeError if JAX would take a user's measure or likelihood for one leaf."""
    if jax.tree_util.all_leaves([choice]):
        name = type(choice).__name__
        raise TypeError(f"{name} must be a pytree: see jax.tree_util.register_dataclass.")
