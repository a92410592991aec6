"""The regressor."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from jaxrtp._estimators.base import TessellationForest
from jaxrtp._forest.calibration import (
    GAUSSIAN_ERRORS,
    LEAST_INTERVAL_ROWS,
    LEVELS,
    capped,
    error_quantiles,
    error_scale,
)
from jaxrtp._process.inputs import require
from jaxrtp._process.likelihoods.base import Likelihood, leaves_of
from jaxrtp._process.likelihoods.gaussian import Gaussian
from jaxrtp._tables.scaling import Scaling


class RandomTessellationForestRegressor(RegressorMixin, TessellationForest):
    """A random tessellation forest for numbers, with a standard deviation and intervals.

    It takes the arguments of `RandomTessellationForestClassifier`, less `class_weight`. Labels
    are centred and scaled too, and a `Gaussian` given as `likelihood` is in those units. A
    likelihood of your own sees them as they are. Held-out predictions are in `oob_prediction_`.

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
        likelihood = Gaussian() if self.likelihood is None else self.likelihood
        if not isinstance(likelihood, Likelihood) or leaves_of(likelihood).n_classes:
            raise TypeError(f"likelihood must be a Gaussian or your own, not {likelihood!r}.")
        if not self._continues:
            scaled = counted if isinstance(likelihood, Gaussian) else np.zeros(1)
            self.label_scaling_ = Scaling.of(scaled[:, None], False)
        return self.label_scaling_.transform(y[:, None])[:, 0], weight, likelihood

    def _decode(self, predictions: np.ndarray) -> np.ndarray:
        return self.label_scaling_.centre + self.label_scaling_.scale * np.asarray(predictions)

    def _prior_for(self, y: Any, weight: Any) -> Likelihood:
        return Gaussian(mean_rows=0.01 * min(1, weight.min())).with_defaults(y, capped(weight))

    def _keep_held_out(self, point: np.ndarray, uncertainty: np.ndarray, y: np.ndarray) -> None:
        self.oob_prediction_, known = self._decode(point), ~np.isnan(point)
        metric = self.oob_score if callable(self.oob_score) else r2_score
        self.oob_score_ = (
            metric(y[known], self.oob_prediction_[known]) if known.sum() > 1 else np.nan
        )

    def _finish(self, held_out: Callable[[], tuple[Any, ...]]) -> None:
        """Keep quantiles of |error| over the spread that the forest gives."""
        if (calibration := self.forest_.calibration) is not None:
            errors = calibration.errors / error_scale(calibration.errors)
        elif (
            leaves_of(self.forest_.likelihood).count(self.forest_.node_stats[0, 0])
            < LEAST_INTERVAL_ROWS
        ):
            errors = GAUSSIAN_ERRORS
        else:
            miss, spread = held_out()
            errors = error_quantiles(miss, spread, ~np.isnan(miss))
        self.error_quantiles_ = errors.astype(float)

    def _summarised(
        self, X: Any, coverage: float, notes: list[str] | None = None
    ) -> tuple[Any, ...]:
        """Return the mean, the standard deviation and the interval's two bounds."""
        if not 0 < coverage < 1:
            raise ValueError(f"coverage must be between 0 and 1, not {coverage}.")
        mean, spread = self._predictions(X, notes)
        mean, spread = self._decode(mean), self.label_scaling_.scale * spread
        half = spread * np.interp(coverage, LEVELS, self.error_quantiles_)
        return mean, spread * error_scale(self.error_quantiles_), mean - half, mean + half

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the (n_rows,) predictive mean, and its calibrated standard deviation if asked."""
        mean, std, *_ = self._summarised(X, 0.9)
        return (mean, std) if return_std else mean

    def predict_interval(self, X: Any, coverage: float = 0.9) -> np.ndarray:
        """Return (n_rows, 2) bounds that should hold that share of new labels, up to 0.999."""
        return np.stack(self._summarised(X, coverage)[2:], 1)
