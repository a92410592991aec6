"""The regressor."""

from statistics import NormalDist
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin

from jaxrtp._functions.prediction import predict_with_uncertainty
from jaxrtp._steps.inputs import require
from jaxrtp._steps.likelihoods.base import Likelihood
from jaxrtp._steps.likelihoods.gaussian import Gaussian
from jaxrtp._tools.estimators.base import TessellationForest
from jaxrtp._tools.estimators.choices import Scaling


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

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the (n_rows,) predictive mean, and its standard deviation too if asked."""
        X = self._features(X)
        mean, std = map(np.asarray, predict_with_uncertainty(self.forest_, X))
        mean = self._decode(mean)
        return (mean, self.label_scaling_.scale * std) if return_std else mean

    def predict_interval(self, X: Any, coverage: float = 0.9) -> np.ndarray:
        """Return (n_rows, 2) bounds of the central interval of a Gaussian with those moments."""
        if not 0 < coverage < 1:
            raise ValueError(f"coverage must be between 0 and 1, not {coverage}.")
        mean, std = self.predict(X, return_std=True)
        half = NormalDist().inv_cdf((1 + coverage) / 2) * std
        return np.stack([mean - half, mean + half], 1)
