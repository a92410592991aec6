"""From an estimator's labels and weights to those that its models are fitted with."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_consistent_length, column_or_1d

from jaxrtp._numerics.robust import capped, median_and_clip_radius
from jaxrtp._process.inputs import check_shape, require
from jaxrtp._process.likelihoods.base import Likelihood, leaf_model_of
from jaxrtp._process.likelihoods.categorical import Categorical
from jaxrtp._process.likelihoods.gaussian import Gaussian
from jaxrtp._tables.scaling import Scaling

_HEAVY_ROWS = 3.0


class Labels(NamedTuple):
    given: np.ndarray  # (n_given_rows,), as the user has them
    kept: np.ndarray  # (n_given_rows,) bool: the rows whose weight is above zero
    y: np.ndarray  # (n_rows,) of those: numbers of classes, or scaled numbers
    weight: np.ndarray | None  # (n_rows,): over their median; None if all are equal
    likelihood: Likelihood
    decode: Callable[[np.ndarray], np.ndarray]  # from predictions to the user's terms
    fitted: dict[str, Any]  # attributes for the estimator
    floor: float = -np.inf  # or 0, if no given label is negative

    @property
    def n_classes(self) -> int | None:
        return leaf_model_of(self.likelihood).n_classes


def as_classes(
    given: np.ndarray,
    weight: Any = None,
    likelihood: Any = None,
    class_weight: Any = None,
    classes: Any = None,
) -> Labels:
    """`classes` lists them, if some may be absent."""
    check_classification_targets(given)
    classes = np.unique(given if classes is None else classes)
    require("y", given, np.isin(given, classes), f"the classes are {classes}")
    codes = np.searchsorted(classes, given)
    unit = _unit(weight)
    if class_weight is not None:
        by_class = compute_class_weight(class_weight, classes=classes, y=given)
        if class_weight == "balanced" and weight is not None:
            totals = np.bincount(codes, weight)
            by_class = totals.sum() / len(classes) / np.where(totals > 0, totals, np.inf)
        if not np.all(np.isfinite(by_class) & (by_class >= 0)):
            raise ValueError(f"class_weight must be finite and at least 0: {class_weight}.")
        weight = by_class[codes] * (1 if weight is None else weight)
    kept, weight = _relative(weight, len(given), unit)
    if likelihood is None:
        alpha = None if weight is None else _alpha_for(codes[kept], weight, len(classes))
        likelihood = Categorical(len(classes), alpha)
    if leaf_model_of(likelihood).n_classes != len(classes):
        raise ValueError(f"likelihood must be a Categorical({len(classes)}), not {likelihood}.")
    return Labels(given, kept, codes[kept], weight, likelihood, classes.take, {"classes_": classes})


def _alpha_for(y: np.ndarray, weight: Any, n_classes: int) -> np.ndarray:
    """Return a default prior that the heaviest rows do not set, nor the lightest drown in."""
    shares = np.maximum(np.bincount(y, capped(weight), n_classes), 1e-3)
    return min(1, len(y) / 1000) * min(1, weight.min()) * shares / shares.sum()


def as_scaled(
    given: np.ndarray, weight: Any = None, likelihood: Any = None, scaling: Scaling | None = None
) -> Labels:
    """`scaling` is that of an earlier fit, which this one continues."""
    try:
        y: Any = given.astype(float)
    except ValueError as error:
        raise ValueError(f"y must be numbers; for classes use the classifier: {error}") from None
    require("y", y, np.isfinite(y), "labels must be finite")
    own: Any = Gaussian() if likelihood is None else likelihood
    if not hasattr(own, "log_marginal") or leaf_model_of(own).n_classes:
        raise TypeError(f"likelihood must be a Gaussian or your own, not {likelihood!r}.")
    kept, weight = _relative(weight, len(y), _unit(weight))
    if scaling is None:
        scaling = Scaling.of(
            (y[kept] if leaf_model_of(own).scalable else np.zeros(1))[:, None], False
        )
    floor = -np.inf if y[kept].min() < 0 else 0.0
    y = scaling.transform(y[kept, None])[:, 0]
    if likelihood is None:
        # The prior's mean is the median, or else a long tail would lift every small label.
        middle, reach = median_and_clip_radius(y, np.ones(len(y), bool))  # type: ignore[arg-type]
        own = Gaussian(middle, reach=reach)
        if weight is not None:
            own = replace(own, mean_rows=0.01 * min(1, weight.min())).with_defaults(
                y, capped(weight)
            )
    return Labels(given, kept, y, weight, own, scaling.restore, {"label_scaling_": scaling}, floor)


def checked_labels(X: Any, y: Any) -> np.ndarray:
    y = column_or_1d(check_array(y, dtype=None, ensure_2d=False, input_name="y"), warn=True)
    check_consistent_length(X, y)
    return y


def check_weights(weight: Any, n_rows: int) -> np.ndarray | None:
    if weight is not None:
        weight = np.asarray(
            check_shape("sample_weight", weight, (n_rows,), "one for each row"), float
        )
        valid = np.isfinite(weight) & (weight >= 0)
        require("sample_weight", weight, valid, "it must be finite and at least 0")
    return weight


def _unit(weight: Any) -> float:
    """Return the rows that the median weight counts as: few, if a good many rows far outweigh it.

    Leaves of light rows can then borrow from cells that hold heavy ones.
    """
    own = np.ones(1) if weight is None or not weight.any() else weight[weight > 0]
    return min(1.0, _HEAVY_ROWS * np.median(own) / np.quantile(own, 0.95))


def _relative(weight: np.ndarray | None, n_rows: int, unit: float) -> tuple[np.ndarray, Any]:
    """Return the rows that count, and their weights over the median, within float32's reach."""
    if weight is None:
        return np.ones(n_rows, bool), None
    if not weight.any():
        raise ValueError("The weights are zero for all samples, which leaves none to fit.")
    own = weight[weight > 0]
    return weight > 0, None if np.all(own == own[0]) else np.clip(
        own / np.median(own) * unit, 1e-6, 1e6
    )
