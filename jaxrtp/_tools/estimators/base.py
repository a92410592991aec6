"""What the classifier and the regressor share."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxrtp._functions import fitting, inspection, prediction
from jaxrtp._steps.inputs import require, shaped
from jaxrtp._steps.likelihoods.base import Likelihood
from jaxrtp._steps.status import check_count
from jaxrtp._tools.estimators.choices import Scaling, choose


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
        self.warm_start = warm_start
        self.memory = memory
        self.progress = progress
        self.random_state = random_state

    def _encode(self, y: np.ndarray, weight: Any) -> tuple[np.ndarray, Any, Likelihood]:
        """Return the labels, the weights and the likelihood that the forest is fitted with."""
        raise NotImplementedError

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
            self._fit(X, y, sample_weight)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        n_trees = check_count("n_estimators", self.n_estimators)
        if not isinstance(self.pca, bool | np.bool_):
            raise TypeError(f"pca must be True or False, not {self.pca!r}.")
        _refuse_text(X)
        reset = not self._continues
        X, y = validate_data(self, X, y, reset=reset, dtype=np.float64, ensure_all_finite=False)
        self._refuse_gaps(X)
        if sample_weight is not None:
            sample_weight = shaped("sample_weight", sample_weight, (len(X),), "one for each row")
            valid = np.isfinite(sample_weight) & (sample_weight >= 0)
            require("sample_weight", sample_weight, valid, "it must be finite and at least 0")
        y, weight, likelihood = self._encode(y, sample_weight)
        if weight is not None:
            if not weight.any():
                raise ValueError("The weights are zero for all samples, which leaves none to fit.")
            X, y, weight = X[weight > 0], y[weight > 0], weight[weight > 0].astype(float)
            weight = None if np.all(weight == weight[0]) else weight / weight.mean()

        options: dict[str, Any] = {"sample_weight": weight, "max_cuts": self.max_cuts}
        if reset:
            self.__dict__.pop("columns_", None)
            self.seed_ = int(check_random_state(self.random_state).randint(2**31 - 1))
            self.scaling_ = Scaling.of(X, self.pca)
            self.measure_, self.sampler_, learn = choose(self, len(X), self.scaling_.variances)
        X, first = self.scaling_.transform(X), 0 if reset else self.forest_.n_trees
        if reset and learn:
            from jaxrtp._functions.learning import learn_weights  # optax is slow to import

            key, measure = self._key(1), self.measure_
            learned = learn_weights(key, X, y, likelihood=likelihood, measure=measure, **options)
            self.measure_ = jax.device_get(learned)
        if n_trees < first:
            raise ValueError(f"n_estimators is {n_trees}, but warm_start keeps {first} trees.")
        grow: Callable[..., Any] = functools.partial(
            fitting.fit,
            X=X,
            y=y,
            likelihood=likelihood if reset else self.forest_.likelihood,
            measure=self.measure_,
            sampler=self.sampler_,
            budget=self.budget,
            memory=self.memory,
            progress=self.progress,
            **options,
        )
        if n_trees > first:
            forest = grow(self._key(0), n_trees=n_trees - first, first_tree=first)
            self.forest_: Any = forest if reset else fitting.merge(self.forest_, forest)
        if reset:
            self._calibrate(grow, X, y)

    def _key(self, stream: int) -> Any:
        return np.array([stream, self.seed_], np.uint32)

    def _calibrate(self, grow: Callable[..., Any], X: np.ndarray, y: np.ndarray) -> None:
        """Learn what needs held-out rows. `grow` is `fit` with all but its key and trees."""

    def _refuse_gaps(self, X: np.ndarray) -> None:
        if np.isfinite(X).all():
            return
        row, column = np.argwhere(~np.isfinite(X))[0]
        name = (
            repr(self.feature_names_in_[column]) if hasattr(self, "feature_names_in_") else column
        )
        found = "NaN" if np.isnan(X[row, column]) else "infinity"
        raise ValueError(
            f"X has {found} in column {name}, first at row {row}. Fill such cells, for example "
            "with sklearn.impute.SimpleImputer in a Pipeline, or drop their rows."
        )

    def _features(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        _refuse_text(X)
        X = validate_data(self, X, reset=False, dtype=np.float64, ensure_all_finite=False)
        self._refuse_gaps(X)
        return self.scaling_.transform(X)

    def apply(self, X: Any) -> np.ndarray:
        """Return the (n_rows, n_estimators) leaves that the rows fall in."""
        X = self._features(X)
        return np.array(prediction.apply(self.forest_, X))

    @property
    def feature_importances_(self) -> np.ndarray:
        """Each column's share of the impurity that the cuts remove.

        With `pca`, a component's share goes to the columns by the squares of its loadings.
        """
        check_is_fitted(self)
        shares = inspection.feature_importances(self.forest_)
        if self.scaling_.components is None:
            return shares
        squares = np.square(self.scaling_.components.loadings)
        return squares @ (shares / squares.sum(0))

    def describe_tree(self, tree: int = 0, *, max_depth: int = 4, max_terms: int = 4) -> str:
        """Write a tree's cuts as nested rules, in the columns' own names and units."""
        check_is_fitted(self)
        names: Sequence[Any] = getattr(self, "feature_names_in_", None)  # type: ignore[assignment]
        units = self.scaling_.centre, self.scaling_.scale
        if self.scaling_.components is not None:
            names = [f"PC{j + 1}" for j in range(self.forest_.n_features)]
            units = np.zeros(len(names)), np.ones(len(names))
        return inspection.write_rules(
            self.forest_, tree, names, self._decode, max_depth, max_terms, *units
        )


def _refuse_text(X: Any) -> None:
    """Name the column, which scikit-learn's own error would not."""
    for place, kind in enumerate(X.dtypes if hasattr(X, "iloc") and X.ndim == 2 else ()):
        if kind.kind not in "biufc":
            try:
                X.iloc[:, place].astype(float)
            except (TypeError, ValueError):
                raise ValueError(
                    f"Column {X.columns[place]!r} of X is not numeric ({kind}). Convert it, for "
                    "example with sklearn.preprocessing.OneHotEncoder, or drop it."
                ) from None
