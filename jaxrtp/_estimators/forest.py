"""How an estimator fits a forest: its settings, and adding trees."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple, Self, cast

import jax
import numpy as np
from jaxtyping import Int
from sklearn.utils.validation import check_is_fitted

from jaxrtp._calibration.residuals import ResidualQuantiles, calibrate_std
from jaxrtp._data.dataset import Dataset
from jaxrtp._data.folds import folds_of
from jaxrtp._data.wild import with_tame_labels
from jaxrtp._estimators.base import Fitted, TableEstimator, draw_seed, seed_of
from jaxrtp._estimators.choices import choose
from jaxrtp._estimators.scores import Scorer
from jaxrtp._estimators.training import Features, Rows, Training
from jaxrtp._models.forest.defaults import grow_forest, table_likelihood
from jaxrtp._models.forest.fitting import merge
from jaxrtp._models.forest.forest import Forest
from jaxrtp._models.forest.growing.assembly import TreeRequest
from jaxrtp._models.forest.growing.holdout import n_folds_of
from jaxrtp._models.forest.growing.problem import ForestInputs, check_process
from jaxrtp._models.forest.growing.sampler import Sampler
from jaxrtp._models.forest.inspection.rules import write_rules
from jaxrtp._models.forest.prediction.predictive import calibrate_forest, leaves_reached
from jaxrtp._models.queries import with_spread
from jaxrtp._numerics.backend import stack_pytrees, to_32_bits
from jaxrtp._numerics.checks import check_count
from jaxrtp._numerics.types import ArrayLike, PyTree
from jaxrtp._process.likelihoods.base import Likelihood
from jaxrtp._process.measures.base import Measure, check_measure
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

    _model_name = "forest_"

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

    def _continues(self) -> bool:
        return bool(self.warm_start) and hasattr(self, "forest_")

    def _training(self, rows: Rows) -> Training:
        if not isinstance(self.pca, bool | np.bool_):
            raise TypeError(f"pca must be True or False, not {self.pca!r}.")
        return super()._training(rows)

    def _fit_features(self, training: Training, rows: Rows) -> Fitted:
        earlier = cast(Forest, self._model) if self._continues() else None
        trees, labels = self._trees_to_grow(earlier), training.labels
        data = training.dataset(labels.likelihood if earlier is None else earlier.likelihood)
        with progress_bar("Growing trees", self.progress):
            if earlier is None:
                recipe = self._recipe(training)
            else:
                recipe = Recipe._make(getattr(self, f"{name}_") for name in Recipe._fields)
                if training.fitted["checksum_"] != getattr(self, "checksum_", None):
                    earlier = replace(earlier, held_out=None, repeats=None)
            data = with_tame_labels(data) if recipe.holdout else data
            if self.likelihood is None:
                data = data._replace(likelihood=table_likelihood(data))

            forests = [] if earlier is None else [earlier]
            if trees:
                forests += [
                    self._grow(data, recipe, _TREE_STREAM, trees, n_folds_of(recipe.holdout))
                ]
            forest = jax.device_get(merge(*forests)) if forests[1:] else forests[0]
            attributes = {f"{name}_": part for name, part in recipe._asdict().items()}
            if forest.held_out is not None:
                fit = calibrate_forest(forest, data)
                return Fitted(with_spread(fit, data), fit.held_out, attributes)
            if (
                not labels.n_classes
                and forest.calibration is None
                and len(data.X) >= _MIN_INTERVAL_ROWS
            ):
                residuals = self._residuals_of_more_trees(data, recipe)
                attributes["residuals_"] = residuals._replace(floor=to_32_bits(labels.floor))
        return Fitted(forest, None, attributes)

    def _batch_arguments(
        self, n_rows: int, features: Sequence[Features]
    ) -> dict[str, PyTree] | None:
        names = "likelihood", "class_weight", "date_order"
        if any(getattr(self, name, None) is not None for name in names):
            return None
        width = max(len(each.scaling.variances) for each in features)
        choices = [
            choose(self, n_rows, each.scaling.variances, each.sources, width) for each in features
        ]
        if choices[0].learn:
            return None
        measures = [check_measure(choice.measure, width) for choice in choices]
        if len(set(map(jax.tree.structure, measures))) > 1:
            return None
        return {
            "measure": stack_pytrees(measures),
            "sampler": choices[0].sampler,
            "holdout": choices[0].holdout,
            "n_trees": self.n_estimators,
            "budget": self.budget,
            "max_cuts": self.max_cuts,
        }

    def _trees_to_grow(self, earlier: Forest | None) -> range:
        """Return the numbers of the new trees."""
        n_trees = check_count("n_estimators", self.n_estimators)
        first = 0 if earlier is None else earlier.n_trees
        if n_trees < first:
            raise ValueError(f"n_estimators is {n_trees}, but warm_start keeps {first} trees.")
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
        return jax.device_get(grow_forest(seed, inputs, request))

    def _residuals_of_more_trees(self, data: Dataset, recipe: Recipe) -> ResidualQuantiles:
        """Return the shape of the errors, from a few more trees that leave rows out."""
        trees = range(int(np.clip(self.n_estimators, *_INTERVAL_TREES)))
        small = self._grow(data, recipe, _INTERVAL_STREAM, trees, _INTERVAL_FOLDS)
        return calibrate_std(small.held_out_predictive(data.X), data)[0]

    def apply(self, X: TableLike) -> Int[np.ndarray, "rows trees"]:
        """Return the (n_rows, n_estimators) leaves that a table's rows fall in."""
        features = self._features(X)
        return np.array(leaves_reached(cast(Forest, self._model), features))

    def describe_tree(self, tree: int = 0, *, max_depth: int = 4, max_terms: int = 4) -> str:
        """Write a tree's cuts as nested rules, in the columns' own names and units."""
        check_is_fitted(self)
        forest, rest = cast(Forest, self._model), (self._decode, max_depth, max_terms)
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
