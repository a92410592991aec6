"""Checking what a fitted model of any kind is asked."""

from typing import Any

import jax
from jax import Array

from jaxrtp._numerics.backend import array_namespace, is_traced, on_host
from jaxrtp._process.inputs import check_matrix, finite_features
from jaxrtp._process.likelihoods.base import leaf_model_of
from jaxrtp._runtime.devices import default_devices, in_trace
from jaxrtp._runtime.programs import run_where_stored


def check_kind(likelihood: Any, caller: str, classes: bool | None) -> None:
    """`classes` says whether the labels must be classes, or must be numbers."""
    if classes == (leaf_model_of(likelihood).n_classes is None):
        needed = "Categorical likelihood" if classes else "Gaussian likelihood or your own"
        raise ValueError(f"{caller} needs a {needed}, not a {type(likelihood).__name__} one.")


def check_width(model: Any, X: Any) -> None:
    if X.shape[1] != model.n_features:
        fitted = f"the {type(model).__name__.lower()} was fitted on {model.n_features}"
        raise ValueError(f"X has {X.shape[1]} features, but {fitted}.")


def check_features(model: Any, X: Any, held_out: Any = None) -> tuple[Any, Any]:
    """Return the rows, and the device to take them to, which is None under a trace.

    Given a forest's `held_out`, the rows that no tree left out may hold anything.
    """
    traced, X = in_trace(model, X), check_matrix(X)
    check_width(model, X)
    device = None if traced else default_devices(X, model.status)[0]
    if on_host(X) and not is_traced(held_out):
        used = None if held_out is None else _is_used(jax.device_get(held_out))
        return finite_features(X, used), device
    if not traced and not jax.device_get(run_where_stored(_is_finite, (), device, X, held_out)):
        check_features(model, jax.device_get(X), held_out)  # which names the value
    return X, device


def _is_used(held_out: Array) -> Array:
    return (held_out >= 0).any(0)


def _is_finite(X: Array, held_out: Array | None) -> Array:
    finite = array_namespace(X).isfinite(X.astype("float32")).all(1)
    return (finite if held_out is None else finite | ~_is_used(held_out)).all()
