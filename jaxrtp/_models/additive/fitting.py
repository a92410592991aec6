"""Fitting a sum of tessellations."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrtp._data.folds import Given, check_rows
from jaxrtp._models.additive import chains
from jaxrtp._models.additive.additive import Additive
from jaxrtp._models.additive.chains import SLICE, Settings
from jaxrtp._models.additive.losses import Loss
from jaxrtp._numerics.arrays import pad_to
from jaxrtp._numerics.status import check_count
from jaxrtp._process.inputs import as_float32, check_shape, require
from jaxrtp._process.likelihoods.base import Likelihood
from jaxrtp._runtime.devices import default_devices, in_trace, is_accelerator, n_cores
from jaxrtp._runtime.programs import (
    abstract_arrays,
    jitted,
    program,
    run_on_device,
    run_where_stored,
    sharding_on,
)
from jaxrtp._runtime.waiting import in_threads, progress_bar

_MOST_DEPTH = 10


def fit_additive(
    key: Array,
    X: Any,
    y: Any,
    *,
    likelihood: Likelihood,
    loss: Any = None,
    offset: Any = None,
    mask: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    n_rounds: int = 500,
    learning_rate: Any = 0.1,
    depth: int | None = None,
    progress: bool = True,
) -> Additive:
    """Fit a sum of tessellations by boosting. It works under `jit` and `vmap`.

    Args:
        key: A JAX random key.
        X: (n_rows, n_features), taken as float32.
        y: (n_rows,) labels.
        likelihood: `Categorical(n_classes)` for the log loss, or `Gaussian()` for the squared
            error. Their priors are not used.
        loss: "poisson", or a function from scores and labels to each row's loss, such as optax's.
            Scores are (n_rows,); or (n_rows, n_classes) logits, and then labels are integers.
        offset: (n_rows,) added to the scores in the fit, such as the logarithm of an exposure.
            Predictions are for an offset of 0.
        mask, sample_weight, groups, progress: As in `fit`.
        n_rounds: The most rounds. Rows left out choose how many are kept.
        learning_rate: The share of its step that a tree takes in round 100. It rises from 0.6 times
            that to 2.5 times.
        depth: The hyperplanes in a tree. None means 6, or 8 past 8,192 rows.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = jaxrtp.datasets.mondrian_cube(200)
        >>> model = jaxrtp.fit_additive(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> jaxrtp.predict_proba(model, X).shape
        (200, 2)
    """
    given = check_rows(key, X, y, likelihood, mask, sample_weight, groups, "fit_additive")
    if offset is not None:
        offset = as_float32(check_shape("offset", offset, (len(y),), "one for each row of X"))
    with progress_bar("Boosting", progress):
        return additive_of(given, loss, offset, n_rounds, learning_rate, depth)[0]


def additive_of(
    given: Given,
    loss: Any = None,
    offset: Any = None,
    n_rounds: int = 500,
    rate: Any = 0.1,
    depth: int | None = None,
) -> Any:
    """Return the model, and its answers for the given rows: NaN unless they were left out."""
    n_rows, device = len(given.leaders), default_devices(given.arguments.X)[0]
    n_rounds = check_count("n_rounds", n_rounds)
    if depth is not None and (depth := check_count("depth", depth)) > _MOST_DEPTH:
        raise ValueError(f"depth must be at most {_MOST_DEPTH}, not {depth}.")
    settings = Settings.of(Loss.of(loss, given.arguments.likelihood), n_rounds, depth, n_rows)
    offset = (
        np.zeros(n_rows, "f4")
        if offset is None
        else run_where_stored(_longer, (n_rows,), device, offset)
    )
    rate = as_float32(check_shape("learning_rate", rate, (), "a scalar"))
    if in_trace(given, offset, rate):
        return jitted(_whole, 1)(settings, given, offset, rate)

    data, own = run_on_device(chains.start, (settings,), device, given, offset, rate)
    if jax.device_get(data.rows.status):
        _refuse(*jax.device_get((given.arguments, offset, rate)))
    # A CPU's cores take a chain each, and an accelerator takes them all at once.
    groups = [own] if is_accelerator(device) else [[chain] for chain in own]
    types = abstract_arrays((data, groups[0], np.int32(0)), sharding_on(device))
    advance = program(chains.advance, (settings, SLICE), *types, fast_compile=given.fast_compile)

    def one_slice(work: Any, _: Any) -> Any:
        return jax.block_until_ready(advance(data, *jax.device_put(work, device)))

    for first in range(0, n_rounds, SLICE):
        work = [(group, np.int32(first)) for group in groups]
        groups = in_threads(one_slice, work, n_cores(), (first // SLICE, -(-n_rounds // SLICE)))
        own = [chain for group in groups for chain in group]
        losses = [chain.losses for chain in own]
        if (
            jax.device_get(run_on_device(chains.rounds_to_keep, (), device, losses, data.chain)[1])
            <= first + SLICE
        ):
            break
    return run_on_device(chains.finish, (settings,), device, data, own)


def _longer(size: int, values: Array) -> Array:
    return pad_to(values.astype("f4"), size)


def _whole(settings: Settings, given: Given, offset: Array, rate: Array) -> Any:
    """A trace makes all the rounds, and keeps those that an eager call would."""
    data, own = chains.start(settings, *jax.lax.stop_gradient((given, offset, rate)))
    own = chains.advance(settings, settings.n_rounds, data, own, np.int32(0))  # type: ignore[arg-type]
    return chains.finish(settings, data, own)


def _refuse(given: Any, offset: Any, rate: Any) -> None:
    spared = given.sample_weight == 0
    require("learning_rate", rate, (rate > 0) & (rate <= 1), "it must be above 0 and at most 1")
    require("offset", offset, np.isfinite(offset) | spared, "it must be finite")
    require("y", given.y, (given.y >= 0) | spared, "the Poisson loss needs labels of at least 0")
