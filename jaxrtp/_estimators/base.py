"""What the classifier and the regressor share."""

import math
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

from jaxrtp._core.status import check_count
from jaxrtp._estimators.choices import choose
from jaxrtp._forest import fitting, prediction
from jaxrtp._forest.forest import Forest, trimmed
from jaxrtp._forest.growing import Order
from jaxrtp._forest.holdout import period_of
from jaxrtp._forest.importance import feature_importances
from jaxrtp._forest.rules import write_rules
from jaxrtp._process.inputs import check_arguments, require, shaped
from jaxrtp._process.likelihoods.base import Likelihood, leaves_of
from jaxrtp._runtime.waiting import displaying
from jaxrtp._tables.encoding import Encoding, as_target
from jaxrtp._tables.frames import as_table
from jaxrtp._tables.scaling import Scaling

_MOST_IMPORTANCE_ROWS = 2000
_OF_ONE_FIT = ("columns_", "roles_", "oob_score_", "oob_decision_function_", "oob_prediction_")


class TessellationForest(BaseEstimator):
    """The settings and fitted attributes of both estimators are described in docs/api.md."""

    def __init__(
        self,
        n_estimators: int = 100,
        *,
        preset: str | None = None,
        measure: Any = "auto",
        sampler: Any = "auto",
        likelihood: Likelihood | None = None,
        feature_weights: Any = None,
        pca: bool = False,
        budget: float = math.inf,
        max_cuts: int | None = None,
        oob_score: Any = False,
        date_order: str | None = None,
        warm_start: bool = False,
        memory: float | None = None,
        progress: bool = True,
        random_state: Any = None,
    ) -> None:
        self.n_estimators = n_estimators
        self.preset = preset
        self.measure = measure
        self.sampler = sampler
        self.likelihood = likelihood
        self.feature_weights = feature_weights
        self.pca = pca
        self.budget = budget
        self.max_cuts = max_cuts
        self.oob_score = oob_score
        self.date_order = date_order
        self.warm_start = warm_start
        self.memory = memory
        self.progress = progress
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _encode(self, y: np.ndarray, weight: Any) -> tuple[np.ndarray, Any, Likelihood]:
        """Return the labels, the weights and the likelihood that the forest is fitted with."""
        raise NotImplementedError

    def _prior_for(self, y: np.ndarray, weight: np.ndarray) -> Likelihood:
        """Return a default prior that the heaviest rows do not set, nor the lightest drown in."""
        raise NotImplementedError

    def _keep_held_out(self, point: np.ndarray, uncertainty: np.ndarray, y: np.ndarray) -> None:
        """Set the `oob_` attributes. The predictions are -1 or NaN for rows that have none."""
        raise NotImplementedError

    def _finish(self, held_out: Callable[[], tuple[np.ndarray, ...]]) -> None:
        """`held_out()` grows a small forest, and returns its held-out errors and spreads."""

    def _decode(self, predictions: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    @property
    def _continues(self) -> bool:
        return self.warm_start and hasattr(self, "forest_")

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Fit the forest. If that fails or is interrupted, an earlier fit is left as it was.

        Only the ratios of `sample_weight` matter, and a row of weight zero is left out.
        """
        before = dict(vars(self))
        try:
            with displaying("Growing trees", self.progress):
                self._fit(X, y, sample_weight)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        n_trees = check_count("n_estimators", self.n_estimators)
        reset, first = not self._continues, self.forest_.n_trees if self._continues else 0
        if n_trees < first:
            raise ValueError(f"n_estimators is {n_trees}, but warm_start keeps {first} trees.")
        if not isinstance(self.pca, bool | np.bool_):
            raise TypeError(f"pca must be True or False, not {self.pca!r}.")
        if not callable(self.oob_score) and not isinstance(self.oob_score, bool | np.bool_):
            raise TypeError(f"oob_score must be True, False or a metric, not {self.oob_score!r}.")
        X, labels = self._checked(X, y, reset)
        y, weight, likelihood = self._encode(labels, _check_weights(sample_weight, len(labels)))
        kept, weight = _relative(weight, len(y))
        X, y = (X, y) if kept.all() else (X[kept], y[kept])
        if weight is not None and self.likelihood is None:
            likelihood = self._prior_for(y, weight)
        X, is_same_data = self._learn_features(X, y, leaves_of(likelihood).n_classes, reset)
        if reset:
            self._choose(X, y, weight, likelihood)

        model = self.measure_, likelihood if reset else self.forest_.likelihood, self.budget
        given = check_arguments(X, y, None, None, weight, *model, self.max_cuts)

        def grow(stream: int, first: int, n_trees: int, holdout: float) -> Forest:
            order = Order(first, n_trees, self.max_cuts, period_of(holdout), tight=True)
            options = self.sampler_, order, self.memory, None
            return trimmed(jax.device_get(fitting.grown(self._key(stream), given, *options)))

        if n_trees == first:
            return
        forest = grow(0, first, n_trees - first, self.holdout_)
        if not reset:
            earlier = self.forest_ if is_same_data else replace(self.forest_, held_out=None)
            forest = jax.device_get(fitting.merge(earlier, forest))
        if forest.held_out is not None:
            forest, held_out = jax.device_get(fitting.calibrated_on(forest, given))
            self._keep_held_out(*(_scattered(part, kept) for part in held_out), labels)  # type: ignore[call-arg]
        self.forest_: Any = forest

        def errors() -> tuple[np.ndarray, ...]:
            small = grow(2, 0, min(max(16, n_trees), 48), 0.25)
            mean, spread = jax.device_get(prediction.predict_with_uncertainty(small, X, True))
            return y - mean, spread

        self._finish(errors)
        rows = np.random.default_rng(0).permutation(len(y))[:_MOST_IMPORTANCE_ROWS]
        self._sample = X[rows], y[rows]
        self._shares: dict[str, np.ndarray] = {}

    def _checked(self, X: Any, y: Any, reset: bool) -> tuple[Any, np.ndarray]:
        X = as_table(X)
        validate_data(self, X, y, reset=reset, skip_check_array=True)
        y = column_or_1d(check_array(y, dtype=None, ensure_2d=False, input_name="y"), warn=True)
        check_consistent_length(X, y)
        return X, y

    def _learn_features(self, X: Any, y: Any, n_classes: Any, reset: bool) -> tuple[Any, bool]:
        """Return the features, and whether they are those of the last fit."""
        encoding, encoded = Encoding.of(X, as_target(y, n_classes), self.date_order)
        sample = encoded[:: len(y) // 1000 + 1, :: encoded.shape[1] // 1000 + 1]
        checksum = zlib.crc32(sample.tobytes() + y.tobytes())
        is_same_data = reset or checksum == getattr(self, "checksum_", None)
        if reset:
            for name in _OF_ONE_FIT:
                self.__dict__.pop(name, None)
            self.encoding_, self.scaling_ = encoding, Scaling.of(encoded, self.pca)
        elif not is_same_data:
            encoded = self.encoding_.transform(X)
        self.checksum_ = checksum
        return self.scaling_.transform(encoded), is_same_data

    def _choose(self, X: np.ndarray, y: np.ndarray, weight: Any, likelihood: Likelihood) -> None:
        self.seed_ = int(check_random_state(self.random_state).randint(2**31 - 1))
        sources = None if self.pca else self.encoding_.sources
        choices = choose(self, len(X), self.scaling_.variances, sources)
        self.measure_, self.sampler_, self.holdout_ = choices[:3]
        if choices.learn:
            from jaxrtp._forest.learning import learn_weights  # optax is slow to import

            model: Any = {"likelihood": likelihood, "measure": self.measure_}
            # For a few features to outweigh many, weights must range widely, which takes rows.
            scale = max(1, math.log(min(X.shape[1], len(X) / 3) / 25))
            options: Any = {
                "max_cuts": self.max_cuts,
                "sample_weight": weight,
                "prior_scale": scale,
            }
            learned = learn_weights(self._key(1), X, y, **model, **options)
            self.measure_ = jax.device_get(learned)

    def _key(self, stream: int) -> Any:
        return np.array([stream, self.seed_], np.uint32)

    def _features(self, X: Any, notes: list[str] | None = None) -> np.ndarray:
        check_is_fitted(self)
        X = as_table(X)
        validate_data(self, X, reset=False, skip_check_array=True)
        return self.scaling_.transform(self.encoding_.transform(X, notes))

    def _predictions(self, X: Any, notes: list[str] | None = None) -> tuple[np.ndarray, np.ndarray]:
        X = self._features(X, notes)
        return jax.device_get(prediction.predict_with_uncertainty(self.forest_, X))

    def apply(self, X: Any) -> np.ndarray:
        """Return the (n_rows, n_estimators) leaves that the rows fall in."""
        X = self._features(X)
        return np.array(prediction.leaves_reached(self.forest_, X))

    def _feature_shares(self) -> np.ndarray:
        """They take about as long as the fit, so they wait until they are wanted."""
        if "found" not in self._shares:
            self._shares["found"] = feature_importances(self.forest_, *self._sample)
        return self._shares["found"]

    def __getstate__(self) -> dict[str, Any]:
        """Training rows stay out of a pickle."""
        state = dict(super().__getstate__())
        if "_sample" in state:
            state |= {"_shares": {"found": self._feature_shares()}, "_sample": ()}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "forest_" in state:
            self._complete()

    def _complete(self) -> None:
        """Supply what an estimator of version 1.0 lacks. Its columns were all plain numbers."""
        defaults = {"oob_score": False, "date_order": None, "holdout_": 0.0, "_sample": ()}
        self.__dict__ = defaults | {"_shares": {}} | vars(self)
        if not hasattr(self, "encoding_"):
            self.encoding_ = Encoding(self.scaling_.centre, np.zeros(0, int), {}, [], {})
            spreads = np.float32(self.scaling_.variances > 0)
            moments: Any = np.stack([0 * spreads, spreads])
            self.forest_ = replace(self.forest_, moments=moments)

    @property
    def feature_importances_(self) -> np.ndarray:
        """Each column's share of the impurity that the cuts remove.

        With `pca`, a component's share goes to the columns by the squares of its loadings.
        """
        check_is_fitted(self)
        shares = self._feature_shares()
        if self.scaling_.components is not None:
            squares = np.square(self.scaling_.components.loadings)
            shares = squares @ (shares / squares.sum(0))
        return np.bincount(self.encoding_.sources, shares)

    def describe_tree(self, tree: int = 0, *, max_depth: int = 4, max_terms: int = 4) -> str:
        """Write a tree's cuts as nested rules, in the columns' own names and units."""
        check_is_fitted(self)
        columns = getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])
        rest = self._decode, max_depth, max_terms
        if self.scaling_.components is not None:
            names = [f"PC{j + 1}" for j in range(self.forest_.n_features)]
            return write_rules(self.forest_, tree, names, *rest)

        def show(feature: int, value: float) -> str:
            is_time = feature in self.encoding_.times
            return str(np.datetime64(math.floor(value), "s")) if is_time else f"{value:.7g}"

        units = self.scaling_.centre, self.scaling_.scale, show
        return write_rules(self.forest_, tree, self.encoding_.names(columns), *rest, *units)


def _check_weights(weight: Any, n_rows: int) -> np.ndarray | None:
    if weight is not None:
        weight = np.asarray(shaped("sample_weight", weight, (n_rows,), "one for each row"), float)
        valid = np.isfinite(weight) & (weight >= 0)
        require("sample_weight", weight, valid, "it must be finite and at least 0")
    return weight


def _relative(weight: np.ndarray | None, n_rows: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the rows that count, and their weights over the median, within float32's reach."""
    if weight is None:
        return np.ones(n_rows, bool), None
    if not weight.any():
        raise ValueError("The weights are zero for all samples, which leaves none to fit.")
    own = weight[weight > 0]
    return weight > 0, None if np.all(own == own[0]) else np.clip(own / np.median(own), 1e-6, 1e6)


def _scattered(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    is_class = values.dtype.kind == "i"
    everywhere = np.full((len(kept), *values.shape[1:]), -1 if is_class else np.nan)
    everywhere[kept] = values
    return everywhere
