"""The three models as one classifier and one regressor."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import numpy as np
from sklearn.utils import check_random_state
from sklearn.utils.metaestimators import available_if

from jaxrtp._data.folds import Given, check_rows
from jaxrtp._data.screening import is_wide
from jaxrtp._estimators.answers import Classifier, Regressor, held_out_scores
from jaxrtp._estimators.base import TableEstimator, Training
from jaxrtp._estimators.forests import TessellationForest
from jaxrtp._estimators.labels import Labels, check_weights, checked_labels
from jaxrtp._estimators.weighing import blend, choose_power, misses_of_blend, weigh
from jaxrtp._models.additive.fitting import additive_of
from jaxrtp._models.additive.losses import Loss
from jaxrtp._models.forest.inspection.importance import feature_importances
from jaxrtp._models.limit.fitting import limit_of
from jaxrtp._models.limit.limit import sensitivities
from jaxrtp._process.inputs import require
from jaxrtp._process.likelihoods.categorical import Categorical
from jaxrtp._process.likelihoods.gaussian import Gaussian
from jaxrtp._runtime.devices import default_devices
from jaxrtp._runtime.waiting import progress_bar
from jaxrtp._verbs.models import answers
from jaxrtp._verbs.posterior import update

PARTS = "forest", "additive", "limit"
_MOST_FOREST_ROWS = 250_000  # beyond, it takes most of the time and gigabytes
_TREES_FOR_A_SPREAD = 40  # for numbers, a forest adds little to the others but its spread
_LEAST_ADDITIVE_ROWS = 40  # fewer cannot fill its leaves
_MOST_ADDITIVE_CLASSES = 50  # every leaf holds a value for each


@dataclass(repr=False, eq=False)
class Blend(TableEstimator):
    """The settings and fitted attributes of both estimators are described in docs/api.md."""

    parts: Any = PARTS
    _: KW_ONLY
    date_order: str | None = None
    memory: float | None = None
    progress: bool = True
    random_state: Any = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Any:
        """Fit the parts, and weigh them. The arguments are those of the forests' `fit`."""
        self._wanted()
        return self._fit(self._training(X, y, sample_weight, groups))

    def _fit(self, data: Training) -> Any:
        labels, seed = data.labels, int(check_random_state(self.random_state).randint(2**31 - 1))
        with progress_bar("Fitting the parts", self.progress):
            found = self._fit_parts(data, seed)
        held_out = {
            name: self._scaled(name, own, labels.fitted) for name, (_, own) in found.items()
        }
        weights = dict.fromkeys(self._wanted(), 0.0) | weigh(held_out, labels)
        for_spread = None if labels.n_classes else "forest"
        held_out = {n: own for n, own in held_out.items() if weights[n] > 0 or n == for_spread}

        power = 1.0 if labels.n_classes else None
        if power and len(held_out) > 1:
            power = choose_power(blend(held_out, weights, power)[1], labels)
        point, spread = blend(held_out, weights, power)
        fitted = data.fitted | held_out_scores(labels, point, spread, None)
        if not labels.n_classes:
            fitted["misses_"] = misses_of_blend(point, spread, held_out.get("forest"), labels)
        parts = {name: found[name][0] for name in held_out}
        return self._store(
            fitted | {"parts_": parts, "weights_": weights, "power_": power, "seed_": seed}
        )

    def _wanted(self) -> list[str]:
        parts = [self.parts] if isinstance(self.parts, str) else self.parts
        if not isinstance(parts, list | tuple) or not parts or any(p not in PARTS for p in parts):
            raise ValueError(f"parts is {self.parts!r}, but must be one or more of {PARTS}.")
        if callable(getattr(self, "loss", None)) and "additive" not in parts:
            raise ValueError('A loss is for the "additive" part, which is not among the parts.')
        return [name for name in PARTS if name in parts]

    def _useful(self, data: Training) -> list[str]:
        """Leave out what cannot help or cannot be afforded, unless nothing would be left."""
        n_rows, n_classes = len(data.X), data.labels.n_classes or 0
        if callable(getattr(self, "loss", None)):  # the others would pull it towards the mean
            return ["additive"]
        useless = {
            "forest": n_rows > _MOST_FOREST_ROWS,
            "additive": n_rows < _LEAST_ADDITIVE_ROWS
            or n_classes > _MOST_ADDITIVE_CLASSES
            or is_wide(10 * n_rows, data.X.shape[1]),
        }
        return [name for name in self._wanted() if not useless.get(name)] or self._wanted()

    def _fit_parts(self, data: Training, seed: int) -> dict[str, tuple[Any, Any]]:
        """Return each model, and its answers for the rows that it left out."""
        names, labels, found = self._useful(data), data.labels, {}
        likelihood = Categorical(labels.n_classes) if labels.n_classes else Gaussian()
        device, loss = default_devices()[0], getattr(self, "loss", None)

        def given(y: np.ndarray) -> Given:
            key = np.array([3, seed], np.uint32)
            return check_rows(key, data.X, y, likelihood, None, labels.weight, data.groups, "fit")

        def limit() -> Any:
            with jax.default_device(device):
                return limit_of(given(labels.y), len(data.X))

        # The limit is one program, so it can compile and run beside the others.
        pool = ThreadPoolExecutor(1, "jaxrtp")
        pending = pool.submit(limit) if "limit" in names else None
        pool.shutdown(wait=False)
        if "additive" in names:
            y = labels.y if loss is None else labels.given[labels.kept].astype(float)
            found["additive"] = additive_of(given(y), loss)
        if "forest" in names:
            try:
                found["forest"] = self._forest(len(names), data, seed)._grown(data, None)[1:]
            except MemoryError:
                if len(names) == 1:
                    raise
        if pending is not None:
            found["limit"] = pending.result()
        return {
            name: (model, jax.tree.map(lambda a: a[: len(data.X)], held_out))
            for name, (model, held_out) in jax.device_get(found).items()
        }

    def _forest(self, n_parts: int, data: Training, seed: int) -> TessellationForest:
        n_trees = 100 if data.labels.n_classes or n_parts == 1 else _TREES_FOR_A_SPREAD
        return TessellationForest(n_trees, oob_score=True, memory=self.memory, random_state=seed)

    def _scaled(self, name: str, own: Any, fitted: dict[str, Any]) -> Any:
        """Under a loss, the additive part sees the labels as they were given."""
        if name != "additive" or not fitted.get("raw_labels_"):
            return own
        centre, scale = (
            float(a[0]) for a in (fitted["label_scaling_"].centre, fitted["label_scaling_"].scale)
        )
        return (own[0] - centre) / scale, own[1] / scale

    def _predict(self, features: Any, with_std: bool = True) -> tuple[Any, Any]:
        found = {
            name: self._scaled(name, answers(model, features, with_std), self.__dict__)
            for name, model in self.parts_.items()
            if with_std or self.weights_[name] > 0
        }
        return blend(found, self.weights_, self.power_)

    def _importances(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        shares = np.zeros(X.shape[1])
        for name, model in self.parts_.items():
            if name == "additive":
                own: Any = np.bincount(model.columns, model.gains, X.shape[1])
            else:
                own = (
                    feature_importances(model, X, y)
                    if name == "forest"
                    else sensitivities(model, X)
                )
            shares += self.weights_[name] * np.asarray(own, float) / (float(own.sum()) or 1)
        return shares / (shares.sum() or 1)

    def _is_limit(self) -> bool:
        return self.parts in ("limit", ("limit",), ["limit"])

    def _partial_fit(self, X: Any, y: Any, weight: Any, classes: Any = None) -> Any:
        if not hasattr(self, "parts_"):
            return self._fit(self._training(X, y, weight, None, classes=classes))
        features, y = self._features(X), checked_labels(X, y)
        weight = check_weights(weight, len(y))
        own = self._labels(y, weight, True, self.classes_ if hasattr(self, "classes_") else None)
        limit = update(self.parts_["limit"], features[own.kept], own.y, sample_weight=own.weight)
        fitted = {"parts_": {"limit": jax.device_get(limit)}}
        if not own.n_classes:
            fitted["misses_"] = self.misses_._replace(
                floor=np.minimum(self.misses_.floor, own.floor)
            )
        self.__dict__.update(fitted)
        return self


@dataclass(repr=False, eq=False)
class TessellationClassifier(Classifier, Blend):
    """A forest, an additive model and the limit, weighed on rows that they left out.

    It takes any table that `RandomTessellationForestClassifier` takes.

    Args:
        parts: Any of "forest", "additive" and "limit". One alone is that model.
        class_weight, date_order, memory, progress, random_state: As for the forests.

    Attributes:
        parts_: The models in use by name, which take the features of `encode`.
        weights_: Each part's weight by name; 0 if it could not help or could not be afforded.
        oob_score_, oob_decision_function_: From the rows that all those parts left out.

    Example:
        >>> from jaxrtp import TessellationClassifier
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], ["low", "low", "high", "high"]
        >>> TessellationClassifier(parts=("limit",)).fit(X, y).predict([[5.5]]).tolist()
        ['high']
    """

    _: KW_ONLY
    class_weight: Any = None

    @available_if(Blend._is_limit)
    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Any:
        """Condition the limit on more rows. The first call learns the encoding and the map.

        Weights are relative to the others of the same call.
        `classes` lists all that will come, if the first rows may lack some.
        """
        return self._partial_fit(X, y, sample_weight, classes)


@dataclass(repr=False, eq=False)
class TessellationRegressor(Regressor, Blend):
    """The blend for numbers, with a standard deviation, quantiles and intervals.

    Its forest gives most of the spread, so it stays in `parts_` even at a weight of 0. It takes
    the arguments of `TessellationClassifier`, less `class_weight`, and:

    Args:
        loss: As in `fit_additive`, on the labels as they are. With a function, the additive part is
            the only one, since the others estimate the mean.
    """

    _: KW_ONLY
    loss: Any = None

    def _labels(self, y: np.ndarray, weight: Any, continues: bool, classes: Any = None) -> Labels:
        labels = super()._labels(y, weight, continues)
        Loss.of(self.loss, labels.likelihood)
        if self.loss == "poisson":
            require("y", y, y.astype(float) >= 0, "the Poisson loss needs labels of at least 0")
        return labels._replace(fitted=labels.fitted | {"raw_labels_": self.loss is not None})

    @available_if(Blend._is_limit)
    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Condition the limit on more rows. The first call learns the encoding and the map."""
        return self._partial_fit(X, y, sample_weight)


def estimator_named(name: str, regression: bool, **settings: Any) -> Any:
    """Return the blend, or one of its parts alone."""
    kind = TessellationRegressor if regression else TessellationClassifier
    return kind(PARTS if name == "blend" else (name,), **settings)
