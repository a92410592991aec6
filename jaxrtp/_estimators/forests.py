"""The forest as a classifier and as a regressor."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from jaxrtp._calibration.residuals import Misses
from jaxrtp._estimators.answers import Classifier, Regressor, held_out_scores
from jaxrtp._estimators.base import TableEstimator, Training
from jaxrtp._estimators.choices import choose
from jaxrtp._models.forest.fitting import calibrated_on, grown, merge
from jaxrtp._models.forest.forest import Forest, trim_padding
from jaxrtp._models.forest.growing.assembly import TreeRequest
from jaxrtp._models.forest.growing.holdout import period_of
from jaxrtp._models.forest.growing.sampler import Sampler
from jaxrtp._models.forest.growing.screened import needs_screening, screened
from jaxrtp._models.forest.inspection.importance import feature_importances
from jaxrtp._models.forest.inspection.rules import write_rules
from jaxrtp._models.forest.prediction.calibration import (
    LEAST_INTERVAL_ROWS,
    misses_of,
)
from jaxrtp._models.forest.prediction.predictive import leaves_reached, predict_with_uncertainty
from jaxrtp._numerics.status import check_count
from jaxrtp._process.inputs import check_arguments
from jaxrtp._process.likelihoods.base import Likelihood
from jaxrtp._process.measures.base import Measure
from jaxrtp._process.problem import ForestInputs
from jaxrtp._runtime.waiting import progress_bar
from jaxrtp._tables.encoding import Encoding
from jaxrtp._verbs.models import answers


class Recipe(NamedTuple):
    """What a forest is grown with. An estimator keeps each field as an attribute."""

    measure: Measure
    sampler: Sampler
    holdout: float
    seed: int

    def key(self, stream: int) -> Any:
        return np.array([stream, self.seed], np.uint32)


@dataclass(repr=False, eq=False)
class TessellationForest(TableEstimator):
    """The settings and fitted attributes of both estimators are described in docs/api.md."""

    n_estimators: int = 100
    _: KW_ONLY
    preset: str | None = None
    measure: Any = "auto"
    sampler: Any = "auto"
    likelihood: Likelihood | None = None
    feature_weights: Any = None
    pca: bool = False
    budget: float = math.inf
    max_cuts: int | None = None
    oob_score: Any = False
    date_order: str | None = None
    warm_start: bool = False
    memory: float | None = None
    progress: bool = True
    random_state: Any = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Any:
        """Fit the forest. If that fails or is interrupted, an earlier fit is left as it was.

        Only the ratios of `sample_weight` matter, and a row of weight zero is left out. Rows with
        one name in `groups`, such as a patient's visits, are held out together, as copies are.
        """
        earlier = getattr(self, "forest_", None) if self.warm_start else None
        _, n_trees = self._trees_to_grow(earlier)
        data = self._training(X, y, sample_weight, groups, self.pca, earlier is not None)
        if not n_trees:
            return self
        with progress_bar("Growing trees", self.progress):
            recipe, forest, held_out = self._grown(data, earlier)
            fitted = data.fitted | {f"{name}_": part for name, part in recipe._asdict().items()}
            if held_out is not None:
                fitted |= held_out_scores(data.labels, held_out[0], held_out[1], self.oob_score)
            if data.labels.n_classes is None:
                misses = self._misses(forest, data, recipe)
                fitted["misses_"] = misses._replace(floor=np.asarray(data.labels.floor, "f4"))
                fitted["error_quantiles_"] = misses.sizes()
        return self._store(fitted | {"forest_": forest})

    def _grown(self, data: Training, earlier: Forest | None) -> tuple[Recipe, Forest, Any]:
        """Grow and calibrate. Also return the answers for the rows that were held out, if any."""
        recipe = self._recipe(data) if earlier is None else self._earlier_recipe()
        given = self._given(data, recipe, earlier)
        first, n_trees = self._trees_to_grow(earlier)
        if (
            recipe.holdout
            and self._is_default()
            and needs_screening(given.X, given.y, given.sample_weight, given.likelihood)
        ):
            plain = recipe._replace(holdout=0.0)
            trees = range(first, first + n_trees)
            forest = screened(
                lambda own, *run: self._grow(own, plain, 0, *run), given, recipe.seed, trees
            )
        else:
            forest = self._grow(given, recipe, 0, first, n_trees)
        if earlier is not None:
            is_same = data.fitted["checksum_"] == getattr(self, "checksum_", None)
            forest = jax.device_get(
                merge(earlier if is_same else replace(earlier, held_out=None), forest)
            )
        if forest.held_out is None:
            return recipe, forest, None
        return recipe, *calibrated_on(forest, given)

    def _is_default(self) -> bool:
        settings = self.measure, self.sampler
        are_auto = all(isinstance(setting, str) and setting == "auto" for setting in settings)
        return are_auto and self.preset is None and self.feature_weights is None and not self.pca

    def _given(self, data: Training, recipe: Recipe, forest: Forest | None) -> ForestInputs:
        likelihood = data.labels.likelihood if forest is None else forest.likelihood
        rows = data.X, data.labels.y, None, None, data.labels.weight
        return check_arguments(
            *rows, recipe.measure, likelihood, self.budget, self.max_cuts, data.groups
        )

    def _trees_to_grow(self, earlier: Forest | None) -> tuple[int, int]:
        """Check the settings, and return the first new tree and their number."""
        n_trees = check_count("n_estimators", self.n_estimators)
        first = 0 if earlier is None else earlier.n_trees
        if n_trees < first:
            raise ValueError(f"n_estimators is {n_trees}, but warm_start keeps {first} trees.")
        if not isinstance(self.pca, bool | np.bool_):
            raise TypeError(f"pca must be True or False, not {self.pca!r}.")
        if not callable(self.oob_score) and not isinstance(self.oob_score, bool | np.bool_):
            raise TypeError(f"oob_score must be True, False or a metric, not {self.oob_score!r}.")
        return first, n_trees - first

    def _recipe(self, data: Training) -> Recipe:
        X, labels = data.X, data.labels
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        sources = None if self.pca else data.fitted["encoding_"].sources
        choices = choose(self, len(X), data.fitted["scaling_"].variances, sources)
        recipe = Recipe(*choices[:3], seed)
        if not choices.learn:
            return recipe
        from jaxrtp._models.forest.learning import learn_weights  # optax is slow to import

        learned = learn_weights(
            recipe.key(1),
            X,
            labels.y,
            likelihood=labels.likelihood,
            measure=recipe.measure,
            max_cuts=self.max_cuts,
            sample_weight=labels.weight,
            # For a few features to outweigh many, weights must range widely, which takes rows.
            prior_scale=max(1, math.log(min(X.shape[1], len(X) / 3) / 25)),
        )
        return recipe._replace(measure=jax.device_get(learned))

    def _earlier_recipe(self) -> Recipe:
        return Recipe._make(getattr(self, f"{name}_") for name in Recipe._fields)

    def _grow(self, given: ForestInputs, recipe: Recipe, stream: int, first: int, n: int) -> Forest:
        order = TreeRequest(first, n, self.max_cuts, period_of(recipe.holdout), tight=True)
        forest = grown(recipe.key(stream), given, recipe.sampler, order, self.memory, None)
        return trim_padding(jax.device_get(forest))

    def _misses(self, forest: Forest, data: Training, recipe: Recipe) -> Misses:
        """If no row was held out, grow a few trees that do leave some out."""
        if forest.calibration is not None or len(data.X) < LEAST_INTERVAL_ROWS:
            return misses_of(forest)
        given, n_trees = self._given(data, recipe, forest), min(max(16, self.n_estimators), 48)
        small = self._grow(given, recipe._replace(holdout=0.25), 2, 0, n_trees)
        mean, spread = predict_with_uncertainty(small, given.X, True)
        return Misses.of(given.y - mean, spread, ~np.isnan(mean), 0)

    def _predict(self, features: Any, with_std: bool = True) -> tuple[Any, Any]:
        return answers(self.forest_, features)

    def _importances(self, X: Any = None, y: Any = None) -> np.ndarray:
        return feature_importances(self.forest_, X, y)

    def apply(self, X: Any) -> np.ndarray:
        """Return the (n_rows, n_estimators) leaves that the rows fall in."""
        X = self._features(X)
        return np.array(leaves_reached(self.forest_, X))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "forest_" in state:
            self._complete()

    def _complete(self) -> None:
        """Supply what an estimator of 1.0 or 1.1 lacks. In 1.0, all columns were plain numbers."""
        defaults = {"oob_score": False, "date_order": None, "holdout_": 0.0, "_sample": ()}
        self.__dict__ = defaults | {"_shares": {}} | vars(self)
        if hasattr(self, "error_quantiles_") and not hasattr(self, "misses_"):
            self.misses_ = Misses.of_sizes(self.error_quantiles_)
        if not hasattr(self, "encoding_"):
            self.encoding_ = Encoding(self.scaling_.centre, np.zeros(0, int), {}, [], {})
            spreads = np.float32(self.scaling_.variances > 0)
            moments: Any = np.stack([0 * spreads, spreads])
            self.forest_: Any = replace(self.forest_, moments=moments)

    def describe_tree(self, tree: int = 0, *, max_depth: int = 4, max_terms: int = 4) -> str:
        """Write a tree's cuts as nested rules, in the columns' own names and units."""
        check_is_fitted(self)
        rest = self._decode, max_depth, max_terms
        if self.scaling_.components is not None:
            names = [f"PC{j + 1}" for j in range(self.forest_.n_features)]
            return write_rules(self.forest_, tree, names, *rest)

        def show(feature: int, value: float) -> str:
            is_time = feature in self.encoding_.times
            return str(np.datetime64(math.floor(value), "s")) if is_time else f"{value:.7g}"

        units = self.scaling_.centre, self.scaling_.scale, show
        return write_rules(self.forest_, tree, self.encoding_.names(self._names()), *rest, *units)


@dataclass(repr=False, eq=False)
class RandomTessellationForestClassifier(Classifier, TessellationForest):
    """A random tessellation forest for classes.

    X is an array, a sparse matrix, or a pandas or polars frame. It may hold numbers, text,
    categories, dates, durations and empty cells.

    Args:
        n_estimators: Trees in the forest.
        preset: One of the paper's forests: "MRTF.i", "uRTF.i", "MRTF", "uRTF", "wMRTF", "wuRTF".
        measure: "auto", "uniform", "mondrian", "sparse" or a measure.
        sampler: "auto", "smc", "prior", "layerwise" or a sampler.
        likelihood: A `Categorical`, to set its prior.
        feature_weights: "learned", "variance", or one weight for each feature.
        pca: Whether the features are all the principal components. Alone, it gives `Uniform`
            weighted by their variances, which is the paper's recipe for wide data.
        budget: As in `fit`, for the scaled features.
        max_cuts: As in `fit`.
        class_weight: "balanced", or a dictionary from classes to weights.
        oob_score: Whether trees leave rows out even under a preset or a named sampler, as they
            do by default. A function of (y, predictions) also becomes the metric of `oob_score_`.
        date_order: "dmy" or "mdy", for text such as 01/02/2024. None finds it from the dates.
        warm_start: Whether `fit` adds trees to those it has, up to `n_estimators`.
        memory: As in `fit`.
        progress: As in `fit`.
        random_state: An int, a `numpy.random.RandomState` or None.

    Attributes:
        forest_, measure_, sampler_, holdout_: What was fitted, and with what.
        oob_score_, oob_decision_function_: From the trees that left each row out, if any did.
        classes_, n_features_in_, feature_names_in_, feature_importances_: As in scikit-learn.

    Example:
        >>> from jaxrtp import RandomTessellationForestClassifier
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], ["low", "low", "high", "high"]
        >>> RandomTessellationForestClassifier().fit(X, y).predict([[5.5]]).tolist()
        ['high']
    """

    _: KW_ONLY
    class_weight: Any = None


class RandomTessellationForestRegressor(Regressor, TessellationForest):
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
