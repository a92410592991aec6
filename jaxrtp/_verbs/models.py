"""Checking a model of any kind, and running it on rows."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrtp._models.additive.additive import Additive, additive_answers
from jaxrtp._models.forest.forest import Forest, check_fitted
from jaxrtp._models.forest.prediction.predictive import predict_with_uncertainty
from jaxrtp._models.limit.limit import Limit, limit_answers
from jaxrtp._models.queries import check_features, check_kind
from jaxrtp._numerics.arrays import along_axis, pad_to
from jaxrtp._numerics.backend import on_host
from jaxrtp._process.likelihoods.base import leaf_model_of
from jaxrtp._runtime.devices import default_devices, is_accelerator, n_cores
from jaxrtp._runtime.programs import jitted, run_on_device
from jaxrtp._runtime.waiting import in_threads

Verb = TypeVar("Verb", bound=Callable[..., Any])

_BATCHES = 16, 512, 4096  # few sizes, so that few programs are compiled
_MOST_BATCH_VALUES = 2**24


def also_by_forest(verb: Verb) -> Verb:
    """Let the model be given as `forest=` too, as programs for 1.0 and 1.1 may."""

    @functools.wraps(verb)
    def either(*arguments: Any, **named: Any) -> Any:
        if "forest" in named and "model" not in named:
            named["model"] = named.pop("forest")
        return verb(*arguments, **named)

    return either  # type: ignore[return-value]


def check_verb(model: Any, caller: str, classes: bool | None = None) -> Any:
    if isinstance(model, Forest):
        return check_fitted(model, caller, classes)
    if not isinstance(model, Limit | Additive):
        hint = " An estimator has methods of its own." * hasattr(model, "get_params")
        kinds = "a jaxrtp.Forest, Limit or Additive"
        raise TypeError(f"model must be {kinds}, not {type(model).__name__}.{hint}")
    if model.status.ndim:
        raise ValueError("model is a batch of models: map over it with jax.vmap.")
    check_kind(model.likelihood, caller, classes)
    return model


@jax.custom_jvp
def _in_steps(X: Array) -> Array:
    return X


@_in_steps.defjvp
def _no_slope(primals: Any, tangents: Any) -> Any:
    warnings.warn(
        "A forest or an additive model is constant between its cuts, so its gradient in X is zero. "
        "The limit, from jaxrtp.fit_limit, has gradients.",
        stacklevel=2,
    )
    return primals[0], jnp.zeros_like(tangents[0])


def answers(model: Any, X: Any, with_std: bool = True) -> tuple[Any, Any]:
    """Return classes and probabilities, or means and standard deviations.

    They are NumPy's if X is on the host. Without `with_std`, a standard deviation may be None.
    """
    if isinstance(X, jax.core.Tracer) and X.dtype.kind == "f" and not isinstance(model, Limit):
        X = _in_steps(X)
    if isinstance(model, Forest):
        return predict_with_uncertainty(model, X)
    X, device = check_features(model, X)
    with_std = (
        with_std and isinstance(model, Limit) and not leaf_model_of(model.likelihood).n_classes
    )
    static = with_std, is_accelerator(device or default_devices()[0])
    if device is None:
        return jitted(_answers, 2)(*static, model, X)
    if not on_host(X):
        return run_on_device(_answers, static, device, model, X)
    # A limit may factorise once for each batch, or spread a batch over many cells.
    whole = isinstance(model, Limit) and (static[0] or model.cells.rows.shape[1] > 1)
    sizes = (*_BATCHES, 2**15) if whole or static[1] else _BATCHES[:2]
    size = next((size for size in sizes if size >= len(X)), sizes[-1])
    size, model = min(size, max(1, _MOST_BATCH_VALUES // X.shape[1])), jax.device_put(model, device)

    def batch(first: int, _: Any = None) -> Any:
        rows = pad_to(X[first : first + size], size)
        return jax.device_get(
            run_on_device(_answers, static, device, model, rows, fast_compile=False)
        )

    found = in_threads(batch, range(0, len(X), size), n_cores()) if len(X) > size else [batch(0)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(X)], *found)


def _answers(with_std: bool, accelerator: bool, model: Any, X: Array) -> tuple[Array, Any]:
    """Bad input, which gets this far only under a trace, gives NaN or the class -1."""
    X = jnp.asarray(X, "f4")
    valid = jnp.isfinite(X).all(1) & (model.status == 0)
    X = jnp.where(valid[:, None], X, 0)
    if isinstance(model, Limit):
        found = limit_answers(with_std, model, X)
    else:
        found = additive_answers(accelerator, model, X)
    point, other = jax.tree.map(lambda a: jnp.where(along_axis(valid, a, 0), a, jnp.nan), found)
    return jnp.where(valid, other.argmax(1).astype("i4"), -1) if point is None else point, other
