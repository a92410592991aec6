"""From an estimator's labels and weights to those that its models are fitted with."""

from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float, Shaped
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_consistent_length, column_or_1d

from jaxrtp._data.dataset import check_class_count
from jaxrtp._data.weights import weight_scale
from jaxrtp._numerics.checks import check_shape, require
from jaxrtp._numerics.tolerances import FLOAT64_TINY
from jaxrtp._numerics.types import Array, ArrayLike
from jaxrtp._process.likelihoods.base import Likelihood, leaf_model_of, n_classes_of
from jaxrtp._process.likelihoods.categorical import Categorical
from jaxrtp._process.likelihoods.gaussian import Gaussian
from jaxrtp._tables.scaling import Scaling


class Labels(NamedTuple):
    """The labels of a fit, for the user and for the models."""

    original: Shaped[np.ndarray, "all_rows"]
    is_kept: Bool[np.ndarray, "all_rows"]
    """The rows whose weight is above zero."""
    y: Shaped[np.ndarray, "rows"]
    """Numbers of classes, or scaled numbers."""
    weight: Float[np.ndarray, "rows"] | None
    """In typical rows; None if all are equal."""
    likelihood: Likelihood
    decode: Callable[[np.ndarray], np.ndarray]
    """From predictions to the user's terms."""
    fitted: dict[str, object]
    """Attributes for the estimator."""
    floor: float = -np.inf
    """0 if no label is negative."""

    @property
    def n_classes(self) -> int | None:
        """The number of classes, or None for numbers."""
        return n_classes_of(self.likelihood)


def as_classes(
    labels: np.ndarray,
    weight: np.ndarray | None = None,
    likelihood: Likelihood | None = None,
    class_weight: str | Mapping[Hashable, float] | None = None,
    classes: ArrayLike | None = None,
) -> Labels:
    """Number the classes. `classes` lists them, if some may be absent."""
    check_classification_targets(labels)
    names = np.unique(labels if classes is None else classes)
    require("y", labels, np.isin(labels, names), f"the classes are {names}")
    check_class_count(len(names))
    codes = np.searchsorted(names, labels)
    fitted: dict[str, object] = {"classes_": names}
    if class_weight is None:
        is_kept, weight = _in_typical_rows(weight, len(labels))
    else:
        weight = np.ones(len(codes)) if weight is None else relative_to_mean(weight)
        by_class = _class_weights(class_weight, names, codes, weight)
        both = by_class[codes] * weight
        is_kept, weight = _in_typical_rows(both, len(labels))
        # Later rows get these, so they are in the unit that the model has.
        unit = np.median(both[is_kept] / (1 if weight is None else weight))
        fitted["class_weight_"] = by_class / unit
    likelihood = Categorical(len(names)) if likelihood is None else likelihood
    if n_classes_of(likelihood) != len(names):
        raise ValueError(f"likelihood must be a Categorical({len(names)}), not {likelihood}.")
    return Labels(
        original=labels,
        is_kept=is_kept,
        y=codes[is_kept],
        weight=weight,
        likelihood=likelihood,
        decode=names.take,
        fitted=fitted,
    )


def _class_weights(
    class_weight: str | Mapping[Hashable, float],
    names: np.ndarray,
    codes: np.ndarray,
    weight: np.ndarray,
) -> Float[np.ndarray, "classes"]:
    """Return each class's weight. A "balanced" class that has no row yet counts as the rarest."""
    if isinstance(class_weight, str) and class_weight == "balanced":
        totals = np.bincount(codes, weight, len(names))
        return totals.sum() / np.where(
            totals > 0, totals, totals.min(initial=np.inf, where=totals > 0)
        )
    by_class = compute_class_weight(class_weight, classes=names, y=names)
    if not np.all(np.isfinite(by_class) & (by_class >= 0)):
        raise ValueError(f"class_weight must be finite and at least 0: {class_weight}.")
    return by_class


def relative_to_mean(weight: Float[np.ndarray, "rows"]) -> Float[np.ndarray, "rows"]:
    """Scale weights to a mean of 1, unless all are zero."""
    return weight / weight.max() / (weight / weight.max()).mean() if weight.any() else weight


def numeric_labels(labels: np.ndarray) -> Float[np.ndarray, "rows"]:
    """Return a regressor's labels in float64."""
    try:
        y = labels.astype(float)
    except ValueError as error:
        raise ValueError(f"y must be numbers; for classes use the classifier: {error}") from None
    require("y", y, np.isfinite(y), "labels must be finite")
    return y


def as_scaled(
    labels: np.ndarray,
    weight: np.ndarray | None = None,
    likelihood: Likelihood | None = None,
    scaling: Scaling | None = None,
) -> Labels:
    """Centre and scale numbers, as `scaling` says if it is given."""
    y = numeric_labels(labels)
    chosen = Gaussian() if likelihood is None else likelihood
    if not hasattr(chosen, "log_marginal") or n_classes_of(chosen):
        raise TypeError(f"likelihood must be a Gaussian or your own, not {likelihood!r}.")
    is_kept, weight = _in_typical_rows(weight, len(y))
    if scaling is None:
        is_scalable = leaf_model_of(chosen).scalable
        scaling = Scaling.of(y[is_kept, None], closed=False) if is_scalable else Scaling.shift(0)
    scaled = scaling.transform(y[is_kept, None])[:, 0]
    return Labels(
        original=labels,
        is_kept=is_kept,
        y=scaled,
        weight=weight,
        likelihood=chosen,
        decode=scaling.restore,
        fitted={"label_scaling_": scaling},
        floor=-np.inf if y[is_kept].min() < 0 else 0.0,
    )


def checked_labels(X: ArrayLike, y: ArrayLike) -> np.ndarray:
    """Return one label for each row, of any type."""
    labels = column_or_1d(check_array(y, dtype=None, ensure_2d=False, input_name="y"), warn=True)
    check_consistent_length(X, labels)
    return labels


def check_weights(weight: ArrayLike | None, n_rows: int) -> Float[np.ndarray, "rows"] | None:
    """Return a user's weights in float64."""
    if weight is None:
        return None
    values = np.asarray(check_shape("sample_weight", weight, (n_rows,), "one for each row"), float)
    require(
        "sample_weight",
        values,
        np.isfinite(values) & (values >= 0),
        "it must be finite and at least 0",
    )
    return values


def _in_typical_rows(
    weight: np.ndarray | None, n_rows: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the rows that count, and their relative weights, which float32 can hold."""
    if weight is None:
        return np.ones(n_rows, bool), None
    if not weight.any():
        raise ValueError("The weights are zero for all samples, which leaves none to fit.")
    is_kept = weight > 0
    if np.ptp(weight[is_kept]) == 0:
        return is_kept, None
    kept = cast(Array, np.maximum(weight[is_kept] / weight.max(), FLOAT64_TINY))
    kept /= weight_scale(kept).cap
    return is_kept, np.asarray(weight_scale(kept).relative(kept))
