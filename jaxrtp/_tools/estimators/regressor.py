"""The regressor."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri
from sklearn.base import RegressorMixin

from jaxrtp._functions.prediction import predict_with_uncertainty
from jaxrtp._steps.inputs import require
from jaxrtp._steps.likelihoods.base import Likelihood
from jaxrtp._steps.likelihoods.gaussian import Gaussian
from jaxrtp._tools.estimators.base import TessellationForest
from jaxrtp._tools.estimators.choices import Scaling

_FOLDS = 4
_LEAST_CALIBRATION_ROWS = 30
_ENOUGH_CALIBRATION_ROWS = 400
_LEVELS = (np.arange(500) + 0.5) / 500


class RandomTessellationForestRegressor(RegressorMixin, TessellationForest):
    """A random tessellation forest for numbers, with a standard deviation and intervals.

    It takes the arguments of `RandomTessellationForestClassifier`, less `class_weight`. Labels
    are centred and scaled too, and a `Gaussian` given as `likelihood` is in those units.

    Example:
        >>> from jaxrtp import RandomTessellationForestRegressor
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [1.0, 1.0, 9.0, 9.0]
        >>> RandomTessellationForestRegressor().fit(X, y).predict([[5.5]]).round().tolist()
        [9.0]
    """

    def _encode(self, y: np.ndarray, weight: Any) -> tuple[np.ndarray, Any, Likelihood]:
        try:
            y = y.astype(float)
        except ValueError as error:
            raise ValueError(
                f"y must be numbers; for classes use the classifier: {error}"
            ) from None
        require("y", y, np.isfinite(y), "labels must be finite")
        counted = y if weight is None or not weight.any() else y[weight > 0]
        if not self._continues:
            self.label_scaling_ = Scaling.of(counted[:, None], False)
        if not isinstance(likelihood := self.likelihood or Gaussian(), Gaussian):
            raise TypeError(f"likelihood must be a Gaussian, not {likelihood!r}.")
        return self.label_scaling_.transform(y[:, None])[:, 0], weight, likelihood

    def _decode(self, predictions: np.ndarray) -> np.ndarray:
        return self.label_scaling_.centre + self.label_scaling_.scale * np.asarray(predictions)

    def _calibrate(self, grow: Callable[..., Any], X: np.ndarray, y: np.ndarray) -> None:
        """Keep quantiles of |error| / spread, from small forests that each leave out a fold.

        The spread of a forest's predictive tells easy rows from hard ones, but its size depends
        on the prior's guess of the noise. Held-out errors set it from the data.
        """
        if len(y) < _LEAST_CALIBRATION_ROWS:
            self.error_quantiles_ = ndtri((1 + _LEVELS) / 2)
            return
        fold, errors = np.random.default_rng(self.seed_).permutation(len(y)) % _FOLDS, []
        for index in range(min(_FOLDS, -(-_FOLDS * _ENOUGH_CALIBRATION_ROWS // len(y)))):
            key, n_trees = self._key(2 + index), min(self.n_estimators, 25)
            forest = grow(key, n_trees=n_trees, mask=fold != index)
            mean, spread = map(np.asarray, predict_with_uncertainty(forest, X))
            errors.append((np.abs(y - mean) / spread)[fold == index])
        self.error_quantiles_ = np.quantile(np.concatenate(errors), _LEVELS).astype(float)

    def _mean_and_spread(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        X = self._features(X)
        mean, spread = map(np.asarray, predict_with_uncertainty(self.forest_, X))
        return self._decode(mean), self.label_scaling_.scale * spread

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the (n_rows,) predictive mean, and its calibrated standard deviation if asked."""
        mean, spread = self._mean_and_spread(X)
        if not return_std:
            return mean
        return mean, spread * np.sqrt(np.square(self.error_quantiles_).mean())

    def predict_interval(self, X: Any, coverage: float = 0.9) -> np.ndarray:
        """Return (n_rows, 2) bounds that should hold that share of new labels, up to 0.999."""
        if not 0 < coverage < 1:
            raise ValueError(f"coverage must be between 0 and 1, not {coverage}.")
        mean, spread = self._mean_and_spread(X)
        half = spread * np.interp(coverage, _LEVELS, self.error_quantiles_)
        return np.stack([mean - half, mean + half], 1)
