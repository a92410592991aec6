"""Predicting by any model."""

import numpy as np
from jaxtyping import Float, Shaped

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.residuals import check_levels
from jaxrtp._data.dataset import Dataset, prepare
from jaxrtp._models.importance import importance_shares
from jaxrtp._models.interface import Model
from jaxrtp._models.queries import (
    check_features,
    check_model,
    check_width,
    predictive_of,
    residuals_after_spread,
)
from jaxrtp._numerics.backend import fetch, on_host
from jaxrtp._numerics.checks import check_matrix
from jaxrtp._numerics.types import Array, ArrayLike, required
from jaxrtp._runtime.devices import to_default_device


def predict(
    model: Model, X: Shaped[ArrayLike, "rows features"], *, held_out: bool = False
) -> Shaped[Array, "rows"]:
    """Predict the most probable class, or for numbers the mean.

    A forest that is not calibrated gives the mode of its trees' labels, as in the paper, and a tie
    goes to the more probable class.

    Args:
        model: A fitted `Forest`, `Limit`, `Additive`, `Bart` or `Blend`.
        X: (n_rows, n_features) rows.
        held_out: Whether X is a forest's training data, and each row is to be predicted only by the
            trees that left it out. A row that none left out gets -1 or NaN.

    Returns:
        (n_rows,) classes or means. Under a trace, bad input gives -1 or NaN.

    Raises:
        ValueError: If X has other features than the fit, or is not finite.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [0, 0, 1, 1]
        >>> forest = jaxrtp.fit(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> jaxrtp.predict(forest, [[0.5], [5.5]]).tolist()
        [0, 1]
    """
    predictive = _predictive(check_model(model, "predict"), X, held_out, with_std=False)
    return to_default_device(predictive.point, model.status)


def predict_proba(
    model: Model, X: Shaped[ArrayLike, "rows features"], *, held_out: bool = False
) -> Float[Array, "rows classes"]:
    """Predict the probability of each class.

    Args:
        model: A `Forest`, `Limit`, `Additive`, `Bart` or `Blend` that was fitted to classes.
        X: (n_rows, n_features) rows.
        held_out: Whether X is a forest's training data, and each row is to be predicted only by the
            trees that left it out. A row that none left out gets NaN.

    Returns:
        (n_rows, n_classes) probabilities. Under a trace, bad input gives NaN.

    Raises:
        ValueError: If the model predicts numbers, or X does not suit it.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [0, 0, 1, 1]
        >>> forest = jaxrtp.fit(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> jaxrtp.predict_proba(forest, [[6.0]]).round().tolist()
        [[0.0, 1.0]]
    """
    model = check_model(model, "predict_proba", classes=True)
    return to_default_device(
        _predictive(model, X, held_out, with_std=False).expectation, model.status
    )


def predict_std(
    model: Model,
    X: Shaped[ArrayLike, "rows features"],
    *,
    held_out: bool = False,
    noise: bool = True,
) -> Float[Array, "rows"]:
    """Predict the standard deviation of a new label, or of the function.

    Args:
        model: A `Forest`, `Limit`, `Additive`, `Bart` or `Blend` that was fitted to numbers.
        X: (n_rows, n_features) rows.
        held_out: Whether X is a forest's training data, and each row is to be predicted only by the
            trees that left it out. A row that none left out gets NaN.
        noise: Whether the noise of a new label is included. False is for a `Limit` or a `Bart`.

    Returns:
        (n_rows,) standard deviations. Under a trace, bad input gives NaN.

    Raises:
        ValueError: If the model predicts classes, or X does not suit it.
        TypeError: If `noise` is False, and the model is neither of those.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [1.0, 2.0, 8.0, 9.0]
        >>> forest = jaxrtp.fit(jax.random.key(0), X, y, likelihood=jaxrtp.Gaussian())
        >>> jaxrtp.predict_std(forest, [[3.0]]).shape
        (1,)
    """
    model = check_model(model, "predict_std", classes=False)
    if not noise and not held_out:
        return to_default_device(model.function_std(*check_features(model, X)), model.status)
    if not noise:
        raise ValueError("noise=False is for a Limit or a Bart, and held_out for a Forest.")
    return to_default_device(
        required(_predictive(model, X, held_out, with_std=True).std), model.status
    )


def predict_covariance(
    model: Model, X: Shaped[ArrayLike, "rows features"], *, noise: bool = True
) -> Float[Array, "rows rows"]:
    """Predict the joint covariance of new labels, or of a limit's function.

    Past 3,072 training rows, two new rows that fall in different cells have a covariance of 0.

    Args:
        model: A `Limit` that was fitted to numbers.
        X: (n_rows, n_features) rows.
        noise: Whether the diagonal includes the noise of a new label.

    Returns:
        (n_rows, n_rows) covariances, in the square of the labels' unit.

    Raises:
        TypeError: If the model is not a `Limit`.
        ValueError: If it predicts classes, or X does not suit it.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [1.0, 2.0, 8.0, 9.0]
        >>> limit = jaxrtp.fit_limit(jax.random.key(0), X, y, likelihood=jaxrtp.Gaussian())
        >>> jaxrtp.predict_covariance(limit, [[2.0], [3.0]], noise=False).shape
        (2, 2)
    """
    model = check_model(model, "predict_covariance", classes=False)
    return model.covariance(*check_features(model, X), with_noise=noise)


def _predictive(model: Model, X: ArrayLike, held_out: bool, with_std: bool) -> Predictive:
    return model.held_out_predictive(X) if held_out else predictive_of(model, X, with_std=with_std)


def predict_quantiles(
    model: Model, X: Shaped[ArrayLike, "rows features"], levels: Float[ArrayLike, "levels"]
) -> Float[Array, "rows levels"]:
    """Predict quantiles of a new label.

    They have the shape of the errors on rows left out, and are at least zero if all the labels
    were. A model that left no rows out gives a Gaussian's, and a `Bart` its posterior's.

    Args:
        model: A `Forest`, `Limit`, `Additive`, `Bart` or `Blend` that was fitted to numbers.
        X: (n_rows, n_features) rows.
        levels: (n_levels,) probabilities, from 0.001 to 0.999.

    Returns:
        (n_rows, n_levels) quantiles.

    Raises:
        ValueError: If the model predicts classes, X does not suit it, or a level is out of range.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [1.0, 2.0, 8.0, 9.0]
        >>> forest = jaxrtp.fit(jax.random.key(0), X, y, likelihood=jaxrtp.Gaussian())
        >>> jaxrtp.predict_quantiles(forest, [[3.0]], [0.05, 0.95]).shape
        (1, 2)
    """
    model = check_model(model, "predict_quantiles", classes=False)
    checked = check_levels(levels)
    rows, device = check_features(model, X)
    if (own := model.quantiles(rows, checked, device)) is not None:
        return to_default_device(own, model.status)
    mean, std, *_ = predictive_of(model, rows)
    residuals = residuals_after_spread(model)
    residuals = fetch(residuals) if on_host(mean) else residuals
    quantiles = residuals.label_quantiles(
        required(mean), required(std), checked.astype(model.dtype)
    )
    return to_default_device(quantiles.astype(model.dtype), model.status)


def feature_importances(
    model: Model,
    X: Shaped[ArrayLike, "rows features"] | None = None,
    y: Shaped[ArrayLike, "rows"] | None = None,
) -> Float[np.ndarray, "features"]:
    """Return each feature's share of what a model has learned. It does not run under a trace.

    Given rows of up to 200 features, it is how much the predictions change when one feature is
    redrawn from those rows, which agrees with permutation importance. Otherwise a forest counts the
    impurity that its cuts remove, an additive model what its cuts gained, and the limit its squared
    gradients. A blend then averages its parts' shares.

    Args:
        model: A fitted `Forest`, `Limit`, `Additive`, `Bart` or `Blend`.
        X: (n_rows, n_features) rows, such as those of the fit.
        y: (n_rows,) their labels.

    Returns:
        (n_features,) shares that sum to 1, or zeros if the model has learned nothing.

    Raises:
        ValueError: If only one of X and y is given, or they do not suit the model.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0, 1.0], [1.0, 1.0], [5.0, 1.0], [6.0, 1.0]], [0, 0, 1, 1]
        >>> forest = jaxrtp.fit(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> jaxrtp.feature_importances(forest, X, y).tolist()
        [1.0, 0.0]
    """
    return importance_shares(check_model(model, "feature_importances"), labelled_rows(model, X, y))


def labelled_rows(model: Model, X: ArrayLike | None, y: ArrayLike | None) -> Dataset | None:
    """Return a caller's rows for the importances, in NumPy."""
    if (X is None) != (y is None):
        raise ValueError("feature_importances takes both X and y, or neither.")
    if X is None or y is None:
        return None
    data = prepare(fetch(check_matrix(X)), y, likelihood=model.likelihood, may_round=True)
    check_width(model, data.X)
    return data
