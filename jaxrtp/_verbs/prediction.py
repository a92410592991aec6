"""Predicting by a forest, a limit or an additive model."""

from typing import Any

import jax
from jax import Array

from jaxrtp._calibration.residuals import check_levels
from jaxrtp._models.forest.forest import Forest
from jaxrtp._models.forest.prediction.calibration import misses_of
from jaxrtp._models.forest.prediction.predictive import predict_with_uncertainty
from jaxrtp._numerics.backend import on_host, to_32_bits
from jaxrtp._runtime.devices import to_default_device
from jaxrtp._verbs.models import also_by_forest, answers, check_verb


@also_by_forest
def predict(model: Any, X: Any, *, held_out: bool = False) -> Array:
    """Return (n_rows,) predictions: the most probable class, or in regression the mean.

    A forest that is not calibrated gives the mode of its trees' labels, as in the paper, and a tie
    goes to the more probable class. Under a trace, bad input gives -1 or NaN.

    Args:
        model: A fitted `Forest`, `Limit` or `Additive`.
        X: (n_rows, n_features).
        held_out: Whether X is a forest's training data, and each row is to be predicted only by the
            trees that left it out. A row that none left out gets -1 or NaN.
    """
    return _predicted(check_verb(model, "predict"), X, held_out, 0)


@also_by_forest
def predict_proba(model: Any, X: Any, *, held_out: bool = False) -> Array:
    """Return (n_rows, n_classes) probabilities. A forest averages its trees' predictives."""
    return _predicted(check_verb(model, "predict_proba", True), X, held_out, 1)


@also_by_forest
def predict_std(model: Any, X: Any, *, held_out: bool = False) -> Array:
    """Return the (n_rows,) standard deviation of a new label, its noise included."""
    return _predicted(check_verb(model, "predict_std", False), X, held_out, 1)


def _predicted(model: Any, X: Any, held_out: bool, part: int) -> Array:
    if held_out and not isinstance(model, Forest):
        raise ValueError(f"held_out is for a Forest, and this is a {type(model).__name__}.")
    found = predict_with_uncertainty(model, X, True) if held_out else answers(model, X, part == 1)
    return to_default_device(found[part], model.status)


def predict_quantiles(model: Any, X: Any, levels: Any) -> Array:
    """Return (n_rows, len(levels)) quantiles of a new label, for levels from 0.001 to 0.999.

    They have the shape of the errors on rows left out, and are at least zero if all the labels
    were. A model that left no rows out gives a Gaussian's.
    """
    model, levels = check_verb(model, "predict_quantiles", False), check_levels(levels)
    mean, std = answers(model, X)
    misses = misses_of(model) if isinstance(model, Forest) else model.misses
    misses = jax.device_get(misses) if on_host(mean) else misses
    return to_default_device(to_32_bits(misses.quantiles(mean, std, levels)), model.status)
