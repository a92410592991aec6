"""Drawing functions from a model, and giving it more rows."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.repeats import Repeats
from jaxrtp._data.dataset import in_float64, prepare
from jaxrtp._models.interface import Model, ModelT
from jaxrtp._models.queries import (
    bare,
    check_features,
    check_model,
    check_width,
    with_copies_recalled,
    with_fields,
)
from jaxrtp._numerics.backend import fetch, on_host
from jaxrtp._numerics.checks import check_count, check_seed
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import Array, ArrayLike, PRNGKey
from jaxrtp._process.likelihoods.base import n_classes_of
from jaxrtp._runtime.devices import is_accelerator, to_default_device, working_device
from jaxrtp._runtime.programs import run_on_device, run_where_stored


def sample_predictions(
    key: PRNGKey, model: Model, X: Shaped[ArrayLike, "rows features"], n_draws: int
) -> Float[Array, "draws rows *classes"]:
    """Draw functions from a model's posterior, and evaluate each at all the rows, with no noise.

    A limit's draw is from its Gaussian process, at a cost that is cubic in the rows. A forest's is
    one tree, with its leaves' parameters drawn. A `Bart`'s are its kept draws in a random order, so
    more than it kept repeat. A blend combines one draw of each part.

    Args:
        key: A JAX random key.
        model: A `Forest`, a `Limit`, a `Bart`, or a `Blend` of those.
        X: (n_rows, n_features) rows.
        n_draws: The number of functions.

    Returns:
        (n_draws, n_rows) values, or (n_draws, n_rows, n_classes) probabilities.

    Raises:
        TypeError: If the model is or holds an `Additive`, which has no posterior.
        ValueError: If X has other features than the fit, or is not finite.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [1.0, 2.0, 8.0, 9.0]
        >>> forest = jaxrtp.fit(jax.random.key(0), X, y, likelihood=jaxrtp.Gaussian())
        >>> jaxrtp.sample_predictions(jax.random.key(1), forest, X, 3).shape
        (3, 4)
    """
    rows, device = check_features(check_model(model, "sample_predictions"), X)
    static = check_count("n_draws", n_draws), is_accelerator(device)
    return run_on_device(_draw, static, device, model, rows, check_seed(key))


def _draw(n_draws: int, accelerator: bool, model: Model, X: Array, seed: Seed) -> Array:
    X = jnp.asarray(X, model.dtype)
    n_classes = n_classes_of(model.likelihood)

    def recalled(draw: Array) -> Array:
        predictive = Predictive.of_probabilities(draw) if n_classes else Predictive(mean=draw[:, 0])
        return with_copies_recalled(model, X, predictive, None).expectation

    draws = jax.vmap(recalled)(model.sample(seed.key(), X, n_draws, accelerator))
    return draws if n_classes else draws[..., 0]


def update(
    model: ModelT,
    X: Shaped[ArrayLike, "rows features"],
    y: Shaped[ArrayLike, "rows"],
    *,
    mask: Bool[ArrayLike, "rows"] | None = None,
    sample_weight: Shaped[ArrayLike, "rows"] | None = None,
    censored: Bool[ArrayLike, "rows"] | None = None,
) -> ModelT:
    """Return a model that has seen more rows.

    A limit keeps its kernel, noise and calibration, and is solved again. Under a trace its arrays
    grow by the new rows, and otherwise only when they are full. Outside a trace, a limit that
    learned its map without `groups` learns again if its rows have more than doubled, or if a
    feature or the label varies for the first time.

    A forest **keeps its cuts** and its calibration, and adds the rows to its nodes' statistics, so
    it cannot learn a new boundary. A `Bart` runs its chains on with all the rows, for as long
    again, so its trees grow with the data. A blend updates its parts, and keeps their weights.

    Args:
        model: A `Forest`, a `Limit`, a `Bart`, or a `Blend` of those.
        X: (n_rows, n_features) new rows.
        y: (n_rows,) their labels.
        mask: (n_rows,) bool. False removes a row, which may then hold anything.
        sample_weight: (n_rows,) weights, in the units of those of the fit.
        censored: (n_rows,) bool, as in `fit_bart`, for a `Bart` alone.

    Returns:
        A new model of the same kind.

    Raises:
        TypeError: If the model is or holds an `Additive`, which has no posterior.
        ValueError: If a shape or a value is wrong. Under a trace, a value sets `status` instead.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [0, 0, 1, 1]
        >>> forest = jaxrtp.fit(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> jaxrtp.predict(jaxrtp.update(forest, [[0.0]] * 5, [1] * 5), [[0.0]]).tolist()
        [1]
    """
    data = prepare(
        X,
        y,
        likelihood=check_model(model, "update").likelihood,
        mask=mask,
        sample_weight=sample_weight,
        may_round=True,  # a few new rows may well lie close together
    )
    check_width(model, data.X)
    if censored is not None and not model.takes_censoring:
        raise TypeError(f"censored is for a Bart, and this is a {type(model).__name__}.")
    data = data.censor(censored)
    device = working_device(data.X, model, data, model=model.status)
    data = data._replace(weight_scale=None)
    if model.dtype == np.float64:
        data = in_float64(data, X, y, sample_weight)
    data = data.padded() if device is not None and on_host(data) else data
    repeats = model.repeats
    if repeats is not None:
        repeats = run_where_stored(
            Repeats.with_rows, (), device, fetch(repeats) if on_host(data) else repeats, data
        )
    kept = {"spread": model.spread, "repeats": repeats}
    kept = {name: value for name, value in kept.items() if value is not None}
    updated = with_fields(bare(model).condition(data, device), **kept)
    return to_default_device(updated, updated.status)
