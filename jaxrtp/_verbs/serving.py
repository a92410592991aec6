"""Compiling a fitted model's predictions before they are asked for."""

import numpy as np

from jaxrtp._models.interface import Model
from jaxrtp._models.queries import check_features, check_model, predictive_of
from jaxrtp._numerics.checks import check_count
from jaxrtp._process.likelihoods.base import n_classes_of

_GROWTH = 4
"""From one batch that is tried to the next. Each program serves a wider range of sizes."""

_INTERVAL_LEVELS = np.array([0.05, 0.95], np.float32)


def warm_up(model: object, max_rows: int = 10_000) -> None:
    """Compile all that a model needs to predict tables or NumPy arrays, so that no request waits.

    That covers means, probabilities, standard deviations and intervals. It predicts made-up batches
    of many sizes, so it takes a little longer than one request of `max_rows` rows.

    Args:
        model: A fitted model or estimator, such as one from `load`.
        max_rows: The largest batch that is expected.

    Raises:
        TypeError: If the model is neither of those.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [0, 0, 1, 1]
        >>> limit = jaxrtp.fit_limit(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> jaxrtp.warm_up(limit, max_rows=100)
    """
    sizes = [check_count("max_rows", max_rows)]
    while sizes[-1] > 1:
        sizes.append(max(1, sizes[-1] // _GROWTH))
    for of_target in getattr(model, "regressors_", [model]):
        if not isinstance(fitted := getattr(of_target, "_model", of_target), Model):
            raise TypeError(
                f"warm_up takes a fitted model or estimator, not this {type(model).__name__}."
            )
        check_model(fitted, "warm_up")
        for size in sizes:
            rows, device = check_features(fitted, np.zeros((size, fitted.n_features), np.float32))
            predictive_of(fitted, rows, with_std=False)
            if not n_classes_of(fitted.likelihood):
                predictive_of(fitted, rows, with_std=True)
                fitted.quantiles(rows, _INTERVAL_LEVELS, device)
