"""`fit_additive`: checking a caller's arguments, and boosting on them."""

import numpy as np
from jaxtyping import Bool, Shaped

from jaxrtp._data.constraints import MonotonicConstraints, check_constraints
from jaxrtp._data.dataset import Dataset, prepare, require_built_in_likelihood
from jaxrtp._data.folds import folds_of
from jaxrtp._data.wild import with_tame_labels
from jaxrtp._models.additive.additive import (
    Additive,
)
from jaxrtp._models.additive.stages import BoostingOptions, boost
from jaxrtp._models.losses import POWER, QUANTILE, Loss, UserLoss
from jaxrtp._models.queries import with_spread
from jaxrtp._numerics.backend import (
    array_namespace,
    fetch,
    on_host,
)
from jaxrtp._numerics.checks import as_float32, check_seed, check_shape, require
from jaxrtp._numerics.types import Array, ArrayLike, PRNGKey, Scalar
from jaxrtp._process.likelihoods.base import Likelihood
from jaxrtp._runtime.devices import to_default_device
from jaxrtp._runtime.waiting import progress_bar


def fit_additive(
    key: PRNGKey,
    X: Shaped[ArrayLike, "rows features"],
    y: Shaped[ArrayLike, "rows"],
    *,
    likelihood: Likelihood,
    loss: UserLoss = None,
    quantile: float = QUANTILE,
    power: float = POWER,
    offset: Shaped[ArrayLike, "rows"] | None = None,
    mask: Bool[ArrayLike, "rows"] | None = None,
    sample_weight: Shaped[ArrayLike, "rows"] | None = None,
    groups: Shaped[ArrayLike, "rows"] | None = None,
    n_rounds: int | None = None,
    learning_rate: Scalar = 0.1,
    depth: int | None = None,
    monotonic_cst: MonotonicConstraints = None,
    progress: bool = True,
) -> Additive:
    """Fit a sum of tessellations by boosting. It works under `jit` and `vmap`.

    Args:
        key: A JAX random key.
        X: (n_rows, n_features) rows, taken as float32.
        y: (n_rows,) labels.
        likelihood: `Categorical(n_classes)` for the log loss, or `Gaussian()` for the squared
            error. Their priors are not used.
        loss: For numbers, "squared_error", "absolute_error", "quantile", "huber", "poisson",
            "gamma" or "tweedie"; under the last three a score is the logarithm of a mean. Or a
            function from scores and labels to each row's loss, such as optax's. Scores are
            (n_rows,); or (n_rows, n_classes) logits, and then labels are integers.
        quantile: The level that the loss "quantile" estimates.
        power: For the loss "tweedie", from 1 (Poisson) to 2 (gamma).
        offset: (n_rows,) added to the scores in the fit, such as the logarithm of an exposure.
            Predictions are for an offset of 0.
        mask: (n_rows,) bool. False removes a row, which may then hold anything.
        sample_weight: (n_rows,) weights, of which only the ratios matter.
        groups: (n_rows,) names of rows that are left out together. None means each row's copies.
        n_rounds: The most rounds. Rows left out choose how many are kept. None means 500, or up to
            1,500 on large tables.
        learning_rate: The share of its step that a tree takes in round 100. It rises from 0.6 times
            that to 2.5 times.
        depth: The hyperplanes in a tree. None means 6, or 8 past 8,192 rows.
        monotonic_cst: (n_features,) 1 where the prediction may only rise with a feature, -1 where
            it may only fall, and else 0. It cannot be traced. Of two classes it binds the second.
        progress: Whether long work shows a bar, on a terminal or in a notebook.

    Returns:
        An `Additive`.

    Raises:
        ValueError: If a shape or a value is wrong. Under a trace, a value sets `status` instead.
        TypeError: If the likelihood is one of your own.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = jaxrtp.datasets.mondrian_cube(200)
        >>> model = jaxrtp.fit_additive(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> jaxrtp.predict_proba(model, X).shape
        (200, 2)
    """
    likelihood = require_built_in_likelihood(likelihood, "fit_additive")
    data = prepare(
        X, y, likelihood=likelihood, mask=mask, sample_weight=sample_weight, groups=groups
    )
    options = BoostingOptions(
        loss=Loss.of(loss, data.n_classes, quantile, power),
        offset=None if offset is None else _check_offset(offset, data),
        n_rounds=n_rounds,
        learning_rate=learning_rate,
        depth=depth,
        directions=check_constraints(monotonic_cst, range(data.X.shape[1]), data.n_classes),
    ).checked()
    seed = check_seed(key)
    folds = folds_of(seed, data)
    with progress_bar("Boosting", progress):
        data = _with_tame_labels(data, options)
        fit = boost(seed, data, folds, options)
    # Under an offset, the held-out means are not those that a new row's would be compared with.
    model = with_spread(fit, data) if offset is None else fit.model
    return to_default_device(model, data.X)


def _with_tame_labels(data: Dataset, options: BoostingOptions) -> Dataset:
    """Clip the wild labels, as they are without an additive offset. A user's loss sees them all."""
    if options.loss.name == "user":
        return data
    if options.offset is None or options.loss.power is not None:
        return with_tame_labels(data)
    xp = array_namespace(data, options.offset)
    rest = xp.where(data.mask, data.y - options.offset, 0)
    tame = with_tame_labels(data._replace(y=rest)).y
    return data._replace(y=xp.where(tame == rest, data.y, tame + options.offset))


def _check_offset(offset: ArrayLike, data: Dataset) -> Array:
    values = as_float32(fetch(check_shape("offset", offset, data.y.shape, "one for each row of X")))
    if on_host(values, mask := fetch(data.mask)):
        require("offset", values, np.isfinite(values) | ~mask, "it must be finite")
    return values
