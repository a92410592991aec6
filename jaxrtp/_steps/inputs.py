"""From a caller's arguments to a `Problem`, with errors that name the cause.

Shapes are always checked. Values are checked unless they are traced; `sanitise` covers those.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrtp._steps.arrays import WORD, namespace
from jaxrtp._steps.forest import Forest
from jaxrtp._steps.likelihoods.base import Likelihood
from jaxrtp._steps.measures.base import Measure, as_leaf
from jaxrtp._steps.problem import Problem


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def bucket(n_rows: int) -> int:
    """Round up by at most a quarter or to a word, so that similar sizes share a compilation."""
    step = max(WORD, 2 ** (max(n_rows - 1, 1).bit_length() - 3))
    return max(1, -(-n_rows // step)) * step


def as_array(name: str, values: Any) -> Any:
    """Return a tracer as it is, and anything else as a NumPy array of real numbers."""
    try:
        values = as_leaf(values)
        if is_traced(values):
            return values
        array = np.asarray(values)
        if array.dtype.kind in "OV" and array.ndim:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        found = array.dtype if array.ndim else type(values).__name__
        raise TypeError(f"{name} must hold real numbers, not {found}.")
    return array


def as_float32(values: Any) -> Any:
    with np.errstate(over="ignore"):
        return values if values.dtype == np.float32 else values.astype(np.float32)


def require(name: str, values: Any, valid: Any, rule: str) -> None:
    """Raise an error at the first invalid value, unless it is traced."""
    if is_traced(valid) or np.all(valid):
        return
    position = np.unravel_index(np.argmin(valid), np.shape(valid))
    where = f"[{', '.join(map(str, position))}]" if position else ""
    raise ValueError(f"{name}{where} is {values[position]}, but {rule}.")


def shaped(name: str, values: Any, shape: tuple[int, ...], reason: str) -> Any:
    array = as_array(name, values)
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but must have shape {shape}: {reason}.")
    return array


def check_forest(forest: Any) -> Forest:
    if not isinstance(forest, Forest):
        raise TypeError(f"forest must be a jaxrtp.Forest, not {type(forest).__name__}.")
    if forest.n_cuts.ndim != 1:
        raise ValueError("forest is a batch of forests: map over it with jax.vmap.")
    return forest


def check_fitted(forest: Any, caller: str, kind: type = Likelihood) -> Forest:
    if check_forest(forest).likelihood is None:
        raise ValueError(f"{caller} needs labels, and a draw from the prior has none: use apply.")
    if not isinstance(forest.likelihood, kind):
        found = type(forest.likelihood).__name__
        raise ValueError(f"{caller} needs a {kind.__name__} likelihood, not a {found} one.")
    return forest


def check_key(key: Any) -> Any:
    """Return the words of a typed or a raw key."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and shape == () and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
        dtype, shape = key.dtype, key.shape
    if dtype == np.uint32 and shape in ((2,), (4,)):
        return key if is_traced(key) else np.asarray(key)
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}.")


def check_matrix(X: Any) -> Any:
    X = as_array("X", X)
    if X.ndim != 2 or X.shape[1] == 0:
        raise ValueError(f"X has shape {X.shape}, but must be (n_rows, n_features).")
    return X


def finite_features(X: Any, mask: Any = None) -> Any:
    """Return X as float32. Masked rows may hold anything."""
    single = as_float32(X)
    if not is_traced(X, mask):
        valid = np.isfinite(single) if mask is None else np.isfinite(single) | ~mask[:, None]
        require("X", X, valid, "features must be finite in float32")
    return single


def check_flags(name: str, flags: Any, n_rows: int) -> Any:
    if flags is None:
        return np.ones(n_rows, bool)
    flags = shaped(name, flags, (n_rows,), "one for each row of X")
    if flags.dtype != bool:
        raise TypeError(f"{name} must be boolean, not {flags.dtype}.")
    return flags


def check_measure(measure: Any, n_features: int) -> Measure:
    if not isinstance(measure, Measure):
        raise TypeError(f"measure must be a measure, such as jaxrtp.Uniform(), not {measure!r}.")
    if jax.tree_util.all_leaves([measure]):
        raise TypeError(
            f"{type(measure).__name__} must be a pytree: see jax.tree_util.register_dataclass."
        )
    for name, values, length in measure._parameters(n_features):
        reason = "one for each " + ("measure" if name.endswith("proportions") else "feature of X")
        values = shaped(name, values, (length,), reason)
        single = as_float32(values)
        require(name, values, (single >= 0) & (single < np.inf), "it must be finite and at least 0")
        if not is_traced(values) and not np.any(single >= np.finfo(np.float32).tiny):
            raise ValueError(f"{name} are all zero in float32, but one must be positive.")

    def convert(leaf: Any) -> Any:
        # The arrays of a user's own measure may be indices.
        leaf = as_array("measure", leaf)
        return as_float32(leaf) if measure._parameters(n_features) or leaf.dtype == float else leaf

    return jax.tree.map(convert, measure)


def check_likelihood(likelihood: Any) -> Likelihood:
    if not isinstance(likelihood, Likelihood):
        raise TypeError(
            f"likelihood must be jaxrtp.Categorical(n_classes) or jaxrtp.Gaussian(), "
            f"not {likelihood!r}."
        )
    for name, values, shape, bound in likelihood._parameters():
        if values is not None:
            values = shaped(name, values, shape, "one for each class" if shape else "a scalar")
            valid = (as_float32(values) > bound) & (as_float32(values) < np.inf)
            require(name, values, valid, f"it must be finite and above {bound:g}")
    return jax.tree.map(lambda leaf: as_float32(as_array("likelihood", leaf)), likelihood)


def make_problem(
    X: Any,
    y: Any,
    *,
    likelihood: Likelihood | None,
    measure: Measure,
    budget: Any,
    mask: Any = None,
    labelled: Any = None,
    sample_weight: Any = None,
) -> Problem:
    """Check the arguments of a fit. The rows are not yet padded."""
    X = check_matrix(X)
    n_rows, n_features = X.shape
    if n_rows == 0:
        raise ValueError("X has no rows.")
    y = shaped("y", y, (n_rows,), "one label for each row of X")
    mask, labelled = check_flags("mask", mask, n_rows), check_flags("labelled", labelled, n_rows)
    if not is_traced(mask) and not mask.any():
        raise ValueError("mask is False everywhere, which leaves no row to fit.")
    X = finite_features(X, mask)
    if likelihood is not None:
        valid = likelihood._is_label(as_float32(y)) | ~(mask & labelled)
        require("y", y, valid, f"{likelihood._label_rule}; mark an unknown one with labelled=False")
    if sample_weight is not None:
        weight = shaped("sample_weight", sample_weight, (n_rows,), "one for each row of X")
        sample_weight = as_float32(weight)
        valid = (sample_weight >= 0) & (sample_weight < np.inf) | ~mask
        require("sample_weight", weight, valid, "it must be finite and at least 0")
        if not is_traced(weight, mask) and not np.any(weight[mask] > 0):
            raise ValueError("sample_weight is zero everywhere, which leaves no row to fit.")
    budget = shaped("budget", budget, (), "a scalar")
    require("budget", budget, budget >= 0, "it must be at least 0")
    measure = check_measure(measure, n_features)
    return Problem(
        X, as_float32(y), mask, labelled, sample_weight, measure, likelihood, as_float32(budget)
    )


def pad_rows(values: Any, n_rows: int) -> Any:
    if len(values) == n_rows:
        return values
    widths = [(0, n_rows - len(values))] + [(0, 0)] * (values.ndim - 1)
    return namespace(values).pad(values, widths)


def padded(problem: Problem) -> Problem:
    return problem.map_rows(lambda values: pad_rows(values, bucket(len(problem.X))))
