"""From a caller's arguments to arrays, with errors that name the cause.

Shapes are always checked, and values in NumPy arrays. Those of JAX arrays are left where they
are, and `problem.prepare` gives their status.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrtp._numerics.backend import is_traced, on_host, to_32_bits
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.status import check_count
from jaxrtp._process.likelihoods.base import Likelihood, leaf_model_of
from jaxrtp._process.measures.base import Measure, as_leaf
from jaxrtp._process.problem import TINY, ForestInputs, is_suspect
from jaxrtp._runtime.programs import run_where_stored


def as_array(name: str, values: Any) -> Any:
    """Return a JAX array as it is, and anything else as a NumPy array of real numbers."""
    try:
        array = as_leaf(values)
        if not isinstance(array, jax.Array):
            array = np.asarray(array)
            array = array.astype(np.float64) if array.dtype.kind in "OV" and array.ndim else array
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not jnp.isdtype(array.dtype, ("bool", "integral", "real floating")):
        found = array.dtype if array.ndim else type(values).__name__
        raise TypeError(f"{name} must hold real numbers, not {found}.")
    return array


def as_float32(values: Any) -> Any:
    """Narrow a NumPy array. A JAX array is left to the program that reads it."""
    with np.errstate(over="ignore"):
        return values.astype(np.float32, copy=False) if on_host(values) else values


def require(name: str, values: Any, valid: Any, rule: str) -> None:
    """Raise an error at the first invalid value."""
    if np.all(valid):
        return
    position = np.unravel_index(np.argmin(valid), np.shape(valid))
    where = f"[{', '.join(map(str, position))}]" if position else ""
    raise ValueError(f"{name}{where} is {values[position]}, but {rule}.")


def require_weights(name: str, values: np.ndarray, exempt: Any = False) -> None:
    valid = (as_float32(values) >= 0) & (as_float32(values) < np.inf)
    require(name, values, valid | exempt, "it must be finite and at least 0")


def check_shape(name: str, values: Any, shape: tuple[int, ...], reason: str) -> Any:
    array = as_array(name, values)
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but must have shape {shape}: {reason}.")
    return array


def check_key(key: Any) -> Any:
    """Return the words of a typed or a raw key, on the host unless they are traced."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and shape == () and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key).ravel()
    elif dtype != np.uint32 or shape not in ((1,), (2,), (4,)):
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}.")
    return key if is_traced(key) else jax.device_get(key)


def check_seed(key: Any) -> Seed:
    return Seed.of(check_key(key))


def check_matrix(X: Any) -> Any:
    X = as_array("X", X)
    if X.ndim != 2 or X.shape[1] == 0:
        raise ValueError(f"X has shape {X.shape}, but must be (n_rows, n_features).")
    return X


def finite_features(X: Any, mask: Any = None) -> Any:
    """Masked rows may hold anything."""
    narrow = as_float32(X)
    if on_host(X, mask):
        valid = np.isfinite(narrow) if mask is None else np.isfinite(narrow) | ~mask[:, None]
        require("X", X, valid, "features must be finite in float32")
    return narrow


def check_flags(name: str, flags: Any, n_rows: int) -> Any:
    if flags is None:
        return np.ones(n_rows, bool)
    flags = check_shape(name, flags, (n_rows,), "one for each row of X")
    if flags.dtype != bool:
        raise TypeError(f"{name} must be boolean, not {flags.dtype}.")
    return flags


def check_groups(groups: Any, n_rows: int) -> Any:
    """Return int32 codes of names of any type, or None."""
    if groups is None:
        return None
    if not isinstance(groups, jax.Array):
        names = np.asarray(groups)
        names = names.astype(str) if names.dtype == object else names
        groups = np.unique(names, return_inverse=True)[1].astype(np.int32).reshape(names.shape)
    return check_shape("groups", groups, (n_rows,), "one for each row of X")


def _check_pytree(part: Any) -> None:
    if jax.tree_util.all_leaves([part]):
        name = type(part).__name__
        raise TypeError(f"{name} must be a pytree: see jax.tree_util.register_dataclass.")


def check_measure(measure: Any, n_features: int) -> Measure:
    if not isinstance(measure, Measure):
        raise TypeError(f"measure must be a measure, such as jaxrtp.Uniform(), not {measure!r}.")
    _check_pytree(measure)
    for name, values, length in measure._parameters(n_features):
        reason = "one for each " + ("measure" if name.endswith("proportions") else "feature of X")
        if on_host(values := check_shape(name, values, (length,), reason)):
            require_weights(name, values)
            if not np.any(as_float32(values) >= TINY):
                raise ValueError(f"{name} are all zero in float32, but one must be positive.")

    def convert(leaf: Any) -> Any:
        leaf = as_array("measure", leaf)
        # The arrays of a user's own measure may be indices.
        return as_float32(leaf) if measure._is_built_in() or not on_host(leaf) else to_32_bits(leaf)

    return jax.tree.map(convert, measure)


def check_likelihood(likelihood: Any) -> Likelihood:
    if not isinstance(likelihood, Likelihood):
        raise TypeError(
            f"likelihood must be jaxrtp.Categorical(n_classes), jaxrtp.Gaussian() or another "
            f"jaxrtp.Likelihood, not {likelihood!r}."
        )
    _check_pytree(likelihood)
    for name, values, shape, bound in leaf_model_of(likelihood).bounds():
        reason = "one for each class" if shape else "a scalar"
        if values is not None and on_host(values := check_shape(name, values, shape, reason)):
            valid = (as_float32(values) > bound) & (as_float32(values) < np.inf)
            require(name, values, valid, f"it must be finite and above {bound:g}")

    def convert(leaf: Any) -> Any:
        leaf = as_float32(as_array("likelihood", leaf))
        return leaf if leaf.dtype == np.float32 else leaf.astype(np.float32)

    return jax.tree.map(convert, likelihood)


def check_arguments(
    X: Any,
    y: Any,
    mask: Any,
    labelled: Any,
    sample_weight: Any,
    measure: Measure,
    likelihood: Likelihood | None,
    budget: Any,
    max_cuts: Any,
    groups: Any = None,
) -> ForestInputs:
    """Check the arguments of a fit. If X is on the host, all come there unless some are traced."""
    X = check_matrix(X)
    n_rows, n_features = X.shape
    if n_rows == 0:
        raise ValueError("X has no rows.")
    y = check_shape("y", y, (n_rows,), "one label for each row of X")
    mask, labelled = check_flags("mask", mask, n_rows), check_flags("labelled", labelled, n_rows)
    if sample_weight is not None:
        sample_weight = check_shape(
            "sample_weight", sample_weight, (n_rows,), "one for each row of X"
        )
    limit = n_rows if max_cuts is None else min(check_count("max_cuts", max_cuts, 0), n_rows)
    given = ForestInputs(
        X,
        y,
        mask,
        labelled,
        sample_weight,
        check_measure(measure, n_features),
        likelihood and check_likelihood(likelihood),
        check_shape("budget", budget, (), "a scalar"),
        np.int32(limit),  # type: ignore[arg-type]
        check_groups(groups, n_rows),
    )
    if on_host(X) and not on_host(given) and not is_traced(given):
        return refuse_bad_values(given)
    return _check_values(given)


def refuse_bad_values(given: ForestInputs) -> ForestInputs:
    """Fetch the arguments, and check them all."""
    fetched = jax.device_get(given)
    return check_arguments(*fetched[:-2], int(fetched.max_cuts), fetched.groups)  # type: ignore[call-arg]


def _check_values(given: ForestInputs) -> ForestInputs:
    X, y, mask, labelled, weight, _, likelihood, budget, *_ = given
    if on_host(mask) and not mask.any():
        raise ValueError("mask is False everywhere, which leaves no row to fit.")
    X = finite_features(X, mask)
    if likelihood is not None and on_host(y, mask, labelled):
        valid = likelihood.is_label(as_float32(y))
        if not is_traced(valid):
            rule = (
                f"{leaf_model_of(likelihood).label_rule}; mark an unknown one with labelled=False"
            )
            require("y", y, jax.device_get(valid) | ~(mask & labelled), rule)
    if weight is not None and on_host(weight, mask):
        require_weights("sample_weight", weight, ~mask)  # type: ignore[arg-type]
        if not np.any(weight[mask] > 0):
            raise ValueError("sample_weight is zero everywhere, which leaves no row to fit.")
    if on_host(budget):
        require("budget", budget, budget >= 0, "it must be at least 0")
    y, weight, budget = jax.tree.map(as_float32, (y, weight, budget))
    return given._replace(X=X, y=y, sample_weight=weight, budget=budget)


def vetted(given: ForestInputs, device: Any) -> ForestInputs:
    """Check the values of arrays on a device, and fetch them only to name a fault."""
    if on_host(given) or is_traced(given):
        return given
    if jax.process_count() > 1 or jax.device_get(run_where_stored(is_suspect, (), device, given)):
        return refuse_bad_values(given)
    return given
