"""The forest as a classifier and as a regressor."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple, Self, cast

import jax
import numpy as np
from jaxtyping import Int
from sklearn.utils.validation import check_is_fitted

from jaxrtp._calibration.residuals import ResidualQuantiles, calibrate_std
from jaxrtp._data.dataset import Dataset
from jaxrtp._data.folds import folds_of
from jaxrtp._estimators.base import Rows, TableEstimator, Training, draw_seed, for_keeping, seed_of
from jaxrtp._estimators.choices import choose, is_auto
from jaxrtp._estimators.tasks import Classifier, Regressor, Scorer, check_oob_score, held_out_scores
from jaxrtp._models.forest.fitting import merge
from jaxrtp._models.forest.forest import Forest
from jaxrtp._models.forest.growing.assembly import TreeRequest, grow
from jaxrtp._models.forest.growing.holdout import n_folds_of
from jaxrtp._models.forest.growing.problem import ForestInputs, check_process
from jaxrtp._models.forest.growing.sampler import Sampler
from jaxrtp._models.forest.growing.screened import grow_screened_if_wide
from jaxrtp._models.forest.inspection.rules import write_rules
from jaxrtp._models.forest.prediction.predictive import calibrate_forest, leaves_reached
from jaxrtp._models.queries import with_repeats
from jaxrtp._numerics.backend import to_32_bits
from jaxrtp._numerics.checks import check_count
from jaxrtp._numerics.types import ArrayLike
from jaxrtp._process.likelihoods.base import Likelihood
from jaxrtp._process.measures.base import Measure
from jaxrtp._runtime.waiting import progress_bar
from jaxrtp._tables.frames import TableLike
from jaxrtp._tables.gaps import along_knots

_TREE_STREAM, _LEARNING_STREAM, _INTERVAL_STREAM = 0, 1, 2
"""The streams of `seed_`."""

_MIN_INTERVAL_ROWS, _INTERVAL_FOLDS, _INTERVAL_TREES = 10, 4, (16, 48)
"""A regressor whose trees leave no rows out grows a few that do, if it has so many rows."""

_ROWS_PER_LEARNED_FEATURE, _FEW_FEATURES = 3, 25
"""For a few features to outweigh many, learned weights must range widely, which takes rows."""


class Recipe(NamedTuple):
    """What a forest is grown with. An estimator keeps each field as an attribute."""

    measure: Measure
    sampler: Sampler
    holdout: float
    seed: int


@dataclass(repr=False, eq=False)
class TessellationForest(TableEstimator):
    """What the classifier and the regressor share. Their docstrings describe the settings."""

    n_estimators: int = 100
    _: KW_ONLY
    preset: str | None = None
    measure: str | Measure = "auto"
    sampler: str | Sampler = "auto"
    likelihood: Likelihood | None = None
    feature_weights: ArrayLike | None = None
    pca: bool = False
    budget: float = math.inf
    max_cuts: int | None = None
    oob_score: bool | Scorer = False
    date_order: str | None = None
    warm_start: bool = False
    memory: float | None = None
    progress: bool = True
    random_state: int | np.random.RandomState | None = None

    @property
    def _model(self) -> Forest:
        return cast(Forest, self._stored("forest_"))

    def fit(
        self,
        X: TableLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the forest. If that fails or is interrupted, an earlier fit is left as it was.

        Args:
            X: A table of n_rows rows.
            y: (n_rows,) labels; or for a regressor, (n_rows, n_targets).
            sample_weight: (n_rows,) weights. Only their ratios matter, and zero leaves a row out.
            groups: (n_rows,) names of rows that are held out together, such as one patient's.

        Returns:
            The estimator.

        Raises:
            ValueError: If a setting, a cell, a label or a weight cannot be used.
        """
        return self._fit(Rows(X, y, sample_weight, groups))

    def _fit_model(self, rows: Rows) -> Self:
        earlier = getattr(self, "forest_", None) if self.warm_start else None
        trees = self._trees_to_grow(earlier)
        training = self._training(rows, self.pca, earlier is not None)
        if not trees:
            return self
        labels = training.labels
        data = training.dataset(labels.likelihood if earlier is None else earlier.likelihood)
        with progress_bar("Growing trees", self.progress):
            recipe = self._recipe(training) if earlier is None else self._earlier_recipe()
            fitted = training.fitted | {f"{name}_": part for name, part in recipe._asdict().items()}
            forest = self._grow(data, recipe, _TREE_STREAM, trees, n_folds_of(recipe.holdout))
            if earlier is not None:
                is_same = fitted["checksum_"] == getattr(self, "checksum_", None)
                earlier = earlier if is_same else replace(earlier, held_out=None, repeats=None)
                forest = jax.device_get(merge(earlier, forest))
            if forest.held_out is not None:
                fit = calibrate_forest(forest, data)
                forest = for_keeping(with_repeats(fit, data, training.groups))
                fitted |= held_out_scores(labels, fit.held_out, self.oob_score)
            if labels.n_classes is None:
                residuals = self._residuals(forest, data, recipe)
                fitted["residuals_"] = residuals._replace(floor=to_32_bits(labels.floor))
                fitted["error_quantiles_"] = residuals.sizes().astype(float)
        return self._store(fitted | {"forest_": forest})

    def _is_default(self) -> bool:
        """Say whether no setting has a say in how cuts are chosen."""
        are_auto = is_auto(self.measure) and is_auto(self.sampler)
        return are_auto and self.preset is None and self.feature_weights is None and not self.pca

    def _closes_gaps(self) -> bool:
        return self._is_default()

    def _trees_to_grow(self, earlier: Forest | None) -> range:
        """Check the settings, and return the numbers of the new trees."""
        n_trees = check_count("n_estimators", self.n_estimators)
        first = 0 if earlier is None else earlier.n_trees
        if n_trees < first:
            raise ValueError(f"n_estimators is {n_trees}, but warm_start keeps {first} trees.")
        if not isinstance(self.pca, bool | np.bool_):
            raise TypeError(f"pca must be True or False, not {self.pca!r}.")
        check_oob_score(self.oob_score)
        return range(first, n_trees)

    def _recipe(self, training: Training) -> Recipe:
        """Resolve the settings, and learn the measure's weights if that is asked for."""
        X, labels, seed = training.X, training.labels, draw_seed(self.random_state)
        sources = None if self.pca else training.encoding.sources
        measure, sampler, holdout, learns = choose(
            self, len(X), training.scaling.variances, sources
        )
        if learns:
            from jaxrtp._models.forest.learning import learn_weights  # optax is slow to import

            n_learnable = min(X.shape[1], len(X) / _ROWS_PER_LEARNED_FEATURE)
            measure = learn_weights(
                np.array([_LEARNING_STREAM, seed], np.uint32),
                X,
                labels.y,
                likelihood=labels.likelihood,
                measure=measure,
                max_cuts=self.max_cuts,
                sample_weight=labels.weight,
                prior_scale=max(1, math.log(n_learnable / _FEW_FEATURES)),
            )
        return Recipe(
            measure=jax.device_get(measure) if learns else measure,
            sampler=sampler,
            holdout=holdout,
            seed=seed,
        )

    def _earlier_recipe(self) -> Recipe:
        return Recipe._make(getattr(self, f"{name}_") for name in Recipe._fields)

    def _grow(
        self, data: Dataset, recipe: Recipe, stream: int, trees: range, n_folds: int
    ) -> Forest:
        """Grow trees with no calibration, in NumPy arrays."""
        seed = seed_of(recipe.seed, stream)
        process = check_process(recipe.measure, self.budget, self.max_cuts, data.X.shape[1])
        inputs = ForestInputs(data, process, folds_of(seed, data) if n_folds else None)
        request = TreeRequest(
            sampler=recipe.sampler,
            n_trees=len(trees),
            first_tree=trees.start,
            max_cuts=self.max_cuts,
            n_folds=n_folds,
            tight=True,
            memory=self.memory,
        )
        return jax.device_get(
            (grow_screened_if_wide if self._is_default() else grow)(seed, inputs, request)
        )

    def _residuals(self, forest: Forest, data: Dataset, recipe: Recipe) -> ResidualQuantiles:
        """Return the shape of the errors. If no row was held out, a few more trees find it."""
        if forest.calibration is not None or len(data.X) < _MIN_INTERVAL_ROWS:
            return forest.residuals
        trees = range(int(np.clip(self.n_estimators, *_INTERVAL_TREES)))
        small = self._grow(data, recipe, _INTERVAL_STREAM, trees, _INTERVAL_FOLDS)
        return calibrate_std(small.held_out_predictive(data.X), data)[0]

    def apply(self, X: TableLike) -> Int[np.ndarray, "rows trees"]:
        """Return the (n_rows, n_estimators) leaves that a table's rows fall in."""
        features = self._features(X)
        return np.array(leaves_reached(self._model, features))

    def describe_tree(self, tree: int = 0, *, max_depth: int = 4, max_terms: int = 4) -> str:
        """Write a tree's cuts as nested rules, in the columns' own names and units."""
        check_is_fitted(self)
        forest, rest = self._model, (self._decode, max_depth, max_terms)
        names = self.get_feature_names_out().tolist()
        if self.scaling_.components is not None:
            return write_rules(forest, tree, names, *rest)

        gaps = self.scaling_.gaps or {}

        def show(feature: int, value: float) -> str:
            if feature in gaps:
                value = float(along_knots(np.asarray(value), gaps[feature][::-1]))
            is_time = feature in self.encoding_.times
            return str(np.datetime64(math.floor(value), "s")) if is_time else f"{value:.7g}"

        in_sums = [f"closed({name})" if j in gaps else name for j, name in enumerate(names)]
        centre, scale = self.scaling_.centre, self.scaling_.scale
        return write_rules(forest, tree, names, *rest, centre, scale, show, in_sums)


@dataclass(repr=False, eq=False)
class RandomTessellationForestClassifier(Classifier, TessellationForest):
    """A random tessellation forest for classes.

    X is an array, a sparse matrix, or a pandas, polars or Arrow table. It may hold numbers, text,
    categories, dates, durations and empty cells. `fit` raises a ValueError for a setting that is
    wrong.

    Args:
        n_estimators: The number of trees.
        preset: One of the paper's forests: "MRTF.i", "uRTF.i", "MRTF", "uRTF", "wMRTF", "wuRTF".
        measure: "auto", "uniform", "mondrian", "sparse" or a measure.
        sampler: "auto", "smc", "prior", "layerwise" or a sampler.
        likelihood: A `Categorical`, to set its prior.
        feature_weights: "learned", "variance", or one weight for each feature.
        pca: Whether the features are all the principal components. Alone, it gives `Uniform`
            weighted by their variances, which is the paper's recipe for wide data.
        budget: The time τ at which the process stops, for the scaled features.
        max_cuts: The most cuts in a tree. None never cuts a tree short.
        class_weight: "balanced", or a dictionary from classes to weights.
        oob_score: Whether trees leave rows out even under a preset or a named sampler, as they
            do by default. A function of (y, predictions) also becomes the metric of `oob_score_`.
        date_order: "dmy" or "mdy", for text such as 01/02/2024. None finds it from the dates.
        warm_start: Whether `fit` adds trees to those it has, up to `n_estimators`.
        memory: Bytes of working memory. None means half of the device's.
        progress: Whether long work shows a bar, on a terminal or in a notebook.
        random_state: An int, a `numpy.random.RandomState` or None.

    Attributes:
        forest_: The `Forest`, which takes the features of `encode`.
        measure_, sampler_, holdout_: What it was grown with.
        oob_score_, n_oob_rows_: The held-out accuracy, and the number of rows that it rests on.
        oob_decision_function_: (n_rows, n_classes) probabilities, by the trees that left a row out.
        classes_, n_features_in_, feature_names_in_, feature_importances_: As in scikit-learn.

    Example:
        >>> from jaxrtp import RandomTessellationForestClassifier
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], ["low", "low", "high", "high"]
        >>> RandomTessellationForestClassifier().fit(X, y).predict([[5.5]]).tolist()
        ['high']
    """

    _: KW_ONLY
    class_weight: str | Mapping[Hashable, float] | None = None


class RandomTessellationForestRegressor(Regressor, TessellationForest):
    """A random tessellation forest for numbers, with a standard deviation and intervals.

    X is an array, a sparse matrix, or a pandas, polars or Arrow table. It may hold numbers, text,
    categories, dates, durations and empty cells. `fit` raises a ValueError for a setting that is
    wrong.

    Args:
        n_estimators: The number of trees.
        preset: One of the paper's forests: "MRTF.i", "uRTF.i", "MRTF", "uRTF", "wMRTF", "wuRTF".
        measure: "auto", "uniform", "mondrian", "sparse" or a measure.
        sampler: "auto", "smc", "prior", "layerwise" or a sampler.
        likelihood: A `Gaussian`, whose prior is for centred and scaled labels; or a likelihood of
            your own, which sees the labels as they are.
        feature_weights: "learned", "variance", or one weight for each feature.
        pca: Whether the features are all the principal components. Alone, it gives `Uniform`
            weighted by their variances, which is the paper's recipe for wide data.
        budget: The time τ at which the process stops, for the scaled features.
        max_cuts: The most cuts in a tree. None never cuts a tree short.
        oob_score: Whether trees leave rows out even under a preset or a named sampler, as they
            do by default. A function of (y, predictions) also becomes the metric of `oob_score_`.
        date_order: "dmy" or "mdy", for text such as 01/02/2024. None finds it from the dates.
        warm_start: Whether `fit` adds trees to those it has, up to `n_estimators`.
        memory: Bytes of working memory. None means half of the device's.
        progress: Whether long work shows a bar, on a terminal or in a notebook.
        random_state: An int, a `numpy.random.RandomState` or None.

    Attributes:
        forest_: The `Forest`, which takes the features of `encode` and predicts scaled labels.
        measure_, sampler_, holdout_: What it was grown with.
        oob_score_, n_oob_rows_: The held-out R², and the number of rows that it rests on.
        oob_prediction_: (n_rows,) predictions, by the trees that left a row out.
        regressors_: After a fit to several targets, a regressor for each, which has its forest.
        n_features_in_, feature_names_in_, feature_importances_: As in scikit-learn.

    Example:
        >>> from jaxrtp import RandomTessellationForestRegressor
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [1.0, 1.0, 9.0, 9.0]
        >>> RandomTessellationForestRegressor().fit(X, y).predict([[5.5]]).round().tolist()
        [9.0]
    """
