"""Checking what a fitted model is asked, and running it on the rows."""

import enum
import functools
import weakref
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import export
from jaxtyping import Bool, Shaped

from jaxrtp._calibration.predictive import Predictive, only_rows
from jaxrtp._calibration.repeats import Repeats
from jaxrtp._calibration.residuals import ResidualQuantiles
from jaxrtp._calibration.spread import Spread, fit_spread
from jaxrtp._data.dataset import Dataset
from jaxrtp._models.interface import Fit, Model, ModelT
from jaxrtp._numerics.arrays import pad_to
from jaxrtp._numerics.backend import fetch, is_traced, on_host, stop_gradient
from jaxrtp._numerics.buckets import class_bucket
from jaxrtp._numerics.checks import check_finite_features, check_matrix
from jaxrtp._numerics.status import BAD_INPUT
from jaxrtp._numerics.types import Array, ArrayLike, Device, PyTreeT
from jaxrtp._numerics.validation import expect
from jaxrtp._process.likelihoods.base import Likelihood, check_likelihood, n_classes_of
from jaxrtp._process.likelihoods.categorical import Categorical
from jaxrtp._runtime.batching import map_any_rows, map_batches
from jaxrtp._runtime.devices import is_accelerator, n_cores, working_device
from jaxrtp._runtime.programs import Effort, run_on_device, run_where_stored
from jaxrtp._runtime.warning_filters import warn_caller

_SMALL_BATCHES, _LARGE_BATCHES = (16, 512), (4096, 2**15)
"""In rows. Few sizes mean few programs. A CPU's cache holds a small batch."""

_MAX_SPLIT = 6
"""So many large batches cost less than one of the next size, which would be mostly padding."""

_MAX_BATCH_VALUES = 2**24
"""A batch of wide rows is shortened to so many values."""

_padded: weakref.WeakKeyDictionary[Model, dict[Device, Model]] = weakref.WeakKeyDictionary()


class Batching(enum.Enum):
    """The batches that suit a prediction on a CPU, by what it costs to begin one."""

    SMALL = enum.auto()
    LARGE = enum.auto()
    FEWEST = enum.auto()


def check_model(model: object, caller: str, classes: bool | None = None) -> Model:
    """Return one model with labels. `classes` says if they must be classes, or must be numbers."""
    if not isinstance(model, Model):
        hint = " An estimator has methods of its own." * hasattr(model, "get_params")
        kinds = "a jaxrtp.Forest, Limit, Additive, Bart or Blend"
        raise TypeError(f"model must be {kinds}, not {type(model).__name__}.{hint}")
    if model.is_batch:
        name = type(model).__name__.lower()
        raise ValueError(f"model is a batch of {name}s: map over it with jax.vmap.")
    if model.likelihood is None:
        raise ValueError(f"{caller} needs labels, and a draw from the prior has none: use apply.")
    if classes == (n_classes_of(model.likelihood) is None):
        needed = "Categorical likelihood" if classes else "Gaussian likelihood or your own"
        raise ValueError(f"{caller} needs a {needed}, not a {type(model.likelihood).__name__} one.")
    return model


def check_width(model: Model, X: Shaped[Array, "rows features"]) -> None:
    """Raise a ValueError unless the rows have the model's number of features."""
    if X.shape[1] != model.n_features:
        fitted = f"the {type(model).__name__.lower()} was fitted on {model.n_features}"
        raise ValueError(f"X has {X.shape[1]} features, but {fitted}.")


def check_features(
    model: Model, X: ArrayLike, is_used: Bool[Array, "rows"] | None = None
) -> tuple[Shaped[Array, "rows features"], Device | None]:
    """Return the rows, and the device to take them to. Unused rows may hold anything."""
    rows = check_matrix(X)
    check_width(model, rows)
    device = working_device(rows, model, model=model.status)
    if on_host(rows) and not is_traced(is_used):
        narrow = check_finite_features(rows, fetch(is_used))
        return (narrow if model.dtype == np.float32 else rows.astype(model.dtype)), device
    if device is not None and not jax.device_get(
        run_on_device(_are_finite, (), device, rows, is_used)
    ):
        check_finite_features(fetch(rows), fetch(is_used))  # which names the value
    return rows, device


def _are_finite(X: Array, is_used: Array | None) -> Bool[Array, ""]:
    is_finite = jnp.isfinite(X.astype("float32")).all(1)
    return (is_finite if is_used is None else is_finite | ~is_used).all()


def predictive_of(model: Model, X: ArrayLike, *, with_std: bool = True) -> Predictive:
    """Check a caller's rows and predict them, in NumPy if they are on the host."""
    if isinstance(X, jax.core.Tracer) and X.ndim == 2 and export.is_symbolic_dim(X.shape[0]):
        size = _SMALL_BATCHES[with_std]  # a limit's standard deviation factorises for each batch
        return map_any_rows(functools.partial(predictive_of, model, with_std=with_std), size, X)
    rows, device = check_features(model, X)
    predictive = model.predictive(rows, device, with_std=with_std)
    predictive = with_spread_applied(model, rows, predictive, device) if with_std else predictive
    return with_copies_recalled(model, rows, predictive, device)


def with_spread_applied(
    model: Model, X: Shaped[Array, "rows features"], predictive: Predictive, device: Device | None
) -> Predictive:
    """Rescale the standard deviations by what the model has learned of which rows are noisy."""
    if model.spread is None:
        return predictive
    spread = fetch(model.spread) if on_host(predictive) else model.spread
    return run_where_stored(Spread.applied, (), device, spread, X, predictive)


def with_copies_recalled(
    model: Model, X: Shaped[Array, "rows features"], predictive: Predictive, device: Device | None
) -> Predictive:
    """Move the predictions of rows that copy training rows towards those rows' labels."""
    if model.repeats is None:
        return predictive
    repeats = fetch(model.repeats) if on_host(predictive) else model.repeats
    return run_where_stored(Repeats.recall, (), device, repeats, X, predictive)


def to_predict(model: ModelT, X: Array, device: Device | None) -> ModelT:
    """Return the copy of a model for `run_predictive`.

    For rows in NumPy it is padded, so that similar models share programs, and kept on the device.
    """
    if device is None or not on_host(X):
        return bare(model)
    if device not in (by_device := _padded.setdefault(model, {})):
        by_device[device] = jax.device_put(jax.device_get(bare(model)).padded(), device)
    return cast(ModelT, by_device[device])


def padded_likelihood(likelihood: Likelihood) -> Likelihood:
    """Return the likelihood of a padded model, which reads no prior of classes."""
    n_classes = n_classes_of(likelihood)
    return Categorical(class_bucket(n_classes)) if n_classes else likelihood


def run_predictive(
    predict: Callable[..., PyTreeT],
    static: tuple[Hashable, ...],
    model: Model,
    X: Shaped[Array, "rows features"],
    device: Device | None,
    batching: Batching = Batching.SMALL,
    effort: Effort = Effort.USUAL,
    arrays: tuple[Array, ...] = (),
) -> PyTreeT:
    """Run `predict(*static, model, X, *arrays)`, written in plain JAX, wherever the rows are."""
    model, static = bare(model), (predict, static)
    if device is None or not on_host(X):
        return run_on_device(_predict_sound_rows, static, device, model, X, *arrays)
    sizes = _SMALL_BATCHES + _LARGE_BATCHES * (batching != Batching.SMALL or is_accelerator(device))
    n_batches = 1 if batching == Batching.FEWEST else _MAX_SPLIT
    reach = {size: size * (n_batches if size in _LARGE_BATCHES else 1) for size in sizes}
    size = next((size for size in sizes if reach[size] >= len(X)), sizes[-1])
    size = min(size, max(1, _MAX_BATCH_VALUES // model.n_features))

    def batch(_: int, rows: Array) -> PyTreeT:
        rows = pad_to(rows, model.n_features, 1)
        return run_on_device(
            _predict_sound_rows, static, device, model, rows, *arrays, effort=effort
        )

    return map_batches(batch, size, X, n_threads=n_cores())


def _predict_sound_rows(
    predict: Callable[..., PyTreeT],
    static: tuple[Hashable, ...],
    model: Model,
    X: Array,
    *arrays: Array,
) -> PyTreeT:
    """Predict, with NaN or the class -1 for bad input, which gets this far only under a trace."""
    X = jnp.asarray(X, model.dtype)
    is_sound = jnp.isfinite(X).all(1) & (model.status == 0)
    return only_rows(predict(*static, model, jnp.where(is_sound[:, None], X, 0), *arrays), is_sound)


def with_fields(model: ModelT, **fields: object) -> ModelT:
    """Return a copy of a model of any kind, with some fields changed."""
    return replace(model, **fields)  # type: ignore[type-var]


def bare(model: ModelT) -> ModelT:
    """Return a copy without its spread and its table of copies, which no model's program reads."""
    present = [name for name in ("spread", "repeats") if getattr(model, name) is not None]
    return with_fields(model, **dict.fromkeys(present))


def with_spread(fit: Fit[ModelT], data: Dataset) -> ModelT:
    """Return a model of numbers, having learned from its held-out rows which are noisy."""
    if data.n_classes:
        return fit.model
    own = fetch(fit.model.residuals.quantiles)
    arrays = stop_gradient((fit.held_out, data._replace(groups=None), own))
    spread = run_where_stored(fit_spread, (), working_device(data.X, fit), *arrays)
    return with_fields(fit.model, spread=spread)


def residuals_after_spread(model: Model) -> ResidualQuantiles:
    """Return the shape of the errors, against the standard deviations of `predictive_of`."""
    if model.spread is None:
        return model.residuals
    return model.residuals._replace(quantiles=model.spread.quantiles)


def warn_of_zero_gradient(X: Array) -> Array:
    """Return the rows of a piecewise constant model. Differentiating through them warns."""
    return _constant(X) if isinstance(X, jax.core.Tracer) and X.dtype.kind == "f" else X


@jax.custom_jvp
def _constant(X: Array) -> Array:
    return X


@_constant.defjvp
def _zero_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warn_caller(
        "A model made of trees is constant between its cuts, so its gradient in X is zero. "
        "The limit, from jaxrtp.fit_limit, has gradients."
    )
    return primals[0], jnp.zeros_like(tangents[0])


def validate_model(model: Model) -> None:
    """Raise a ValueError if a model that is saved or loaded is inconsistent."""
    if model.is_batch:
        check_model(model, "save")
    model = jax.tree.map(np.asarray, jax.device_get(model))
    expect(model.status & BAD_INPUT == 0, "it had bad input")
    if model.likelihood is not None:
        check_likelihood(model.likelihood)
    model.validate()
    if model.spread is not None:
        model.spread.validate(model.n_features)
    if model.repeats is not None:
        model.repeats.validate(n_classes_of(model.likelihood) or 1)
