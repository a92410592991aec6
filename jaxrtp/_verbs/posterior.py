"""Drawing functions from a model, and giving it more rows."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrtp._models.additive.additive import Additive
from jaxrtp._models.forest.forest import Forest
from jaxrtp._models.forest.prediction.posterior import forest_draws, forest_updated
from jaxrtp._models.limit.cells import MOST_EXACT_ROWS
from jaxrtp._models.limit.limit import Limit, limit_draws, limit_updated
from jaxrtp._models.queries import check_features, check_width
from jaxrtp._numerics.arrays import pad_to
from jaxrtp._numerics.backend import is_traced, on_host
from jaxrtp._numerics.buckets import row_bucket
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.status import check_count
from jaxrtp._process.inputs import (
    check_arguments,
    check_matrix,
    check_seed,
    vetted,
)
from jaxrtp._process.measures.uniform import UNIFORM
from jaxrtp._process.problem import ForestInputs, input_status
from jaxrtp._runtime.devices import default_devices, in_trace, is_accelerator
from jaxrtp._runtime.programs import jitted, run_on_device, run_where_stored
from jaxrtp._verbs.models import check_verb


def sample_predictions(key: Array, model: Any, X: Any, n_draws: int) -> Array:
    """Return (n_draws, n_rows) values, or (n_draws, n_rows, n_classes) probabilities.

    A draw is one function at all the rows, with no noise. A limit's is from its Gaussian process,
    at a cost that is cubic in the rows. A forest's is one tree, with its leaves' parameters drawn.
    """
    X, device = check_features(_with_posterior(model, "sample_predictions"), X)
    static = check_count("n_draws", n_draws), is_accelerator(device or default_devices()[0])
    words = jnp.stack(check_seed(key)) if is_traced(key) else np.stack(check_seed(key))
    if device is None or is_traced(key):
        return jitted(_draws, 2)(*static, model, X, words)
    return run_on_device(_draws, static, device, model, X, words)


def _draws(n_draws: int, accelerator: bool, model: Any, X: Array, words: Array) -> Array:
    key, X = Seed(*words).key(), jnp.asarray(X, "f4")
    if isinstance(model, Forest):
        return forest_draws(n_draws, accelerator, model, X, key)
    return jnp.where(model.status == 0, limit_draws(n_draws, model, X, key), jnp.nan)


def update(model: Any, X: Any, y: Any, *, mask: Any = None, sample_weight: Any = None) -> Any:
    """Return the model, having seen more rows.

    A limit keeps its map, scale, noise and calibration, and is solved again. Under a trace its
    arrays grow by the new rows, and otherwise only when they are full.

    A forest **keeps its cuts** and its calibration, and adds the rows to its nodes' statistics, so
    it cannot learn a new boundary.
    """
    X, device = check_matrix(X), default_devices(X, _with_posterior(model, "update").status)[0]
    given = check_arguments(X, y, mask, None, sample_weight, UNIFORM, model.likelihood, 0, None)
    check_width(model, X)
    is_limit, accelerator = isinstance(model, Limit), is_accelerator(device)
    if in_trace(model, given):
        capacity = len(model.weight) + len(X) if is_limit else 0
        capacity = row_bucket(capacity) if capacity > MOST_EXACT_ROWS else capacity
        return jitted(_updated, 2)(capacity, accelerator, model, given)
    if on_host(given[:5]):
        given = given.map_rows(lambda values: pad_to(values, row_bucket(len(X))))
    else:
        given = vetted(given, device)
    capacity = 0
    if is_limit:
        n_rows = int(jax.device_get(run_where_stored(_n_used, (), device, model.weight))) + len(X)
        capacity = max(len(model.weight), row_bucket(n_rows))
    return run_on_device(_updated, (capacity, accelerator), device, model, given)


def _n_used(weight: Array) -> Array:
    return (weight > 0).sum()


def _updated(capacity: int, accelerator: bool, model: Any, given: ForestInputs) -> Any:
    given = jax.tree.map(jnp.asarray, given)
    status, weight = input_status(given), given.sample_weight
    weight = jnp.where(given.mask & (status == 0), 1 if weight is None else weight, 0).astype("f4")
    model, rows = (
        replace(model, status=model.status | status),
        (given.X.astype("f4"), given.y, weight),
    )
    if isinstance(model, Limit):
        return limit_updated(capacity, model, *rows)
    return forest_updated(accelerator, model, *rows)


def _with_posterior(model: Any, caller: str) -> Any:
    if isinstance(check_verb(model, caller), Additive):
        raise TypeError(f"{caller} takes a Forest or a Limit: boosting gives no posterior.")
    return model
