"""Giving an estimator from a file or a pickle of an earlier release today's attributes."""

from dataclasses import replace
from typing import cast

import jax
import numpy as np
from sklearn.base import BaseEstimator

from jaxrtp._calibration.residuals import ResidualQuantiles
from jaxrtp._models.blend.blend import Blend
from jaxrtp._models.forest.forest import Forest
from jaxrtp._models.interface import Model
from jaxrtp._models.limit.limit import Limit
from jaxrtp._models.registry import part_named, part_names
from jaxrtp._numerics.checks import as_array
from jaxrtp._numerics.types import Array, ArrayLike, PyTree, required
from jaxrtp._numerics.validation import expect
from jaxrtp._process.likelihoods.gaussian import Gaussian
from jaxrtp._tables.encoding import Encoding
from jaxrtp._tables.scaling import Scaling


def upgrade_estimator(estimator: BaseEstimator) -> None:
    """Change a fitted estimator in place. One of this release only gets its empty caches."""
    state = {"oob_score": False, "date_order": None, "_sample": (), "_shares": {}} | vars(estimator)
    if "misses_" in state:
        state["residuals_"] = state.pop("misses_")
    if "forest_" in state:
        state.setdefault("holdout_", 0.0)
        if "error_quantiles_" in state and "residuals_" not in state:
            state["residuals_"] = ResidualQuantiles.symmetric(state["error_quantiles_"])
        if "encoding_" not in state:  # in 1.0, all columns were plain numbers
            scaling = state["scaling_"]
            state["encoding_"] = Encoding(
                fills=scaling.centre,
                flagged=np.zeros(0, int),
                times={},
                durations=[],
                categories={},
            )
            std = np.float32(scaling.variances > 0)
            state["forest_"] = replace(state["forest_"], moments=np.stack([0 * std, std]))
    if state["_sample"] and state["encoding_"].words is None:  # a pickle of 1.1 or 1.2
        state["_has_old_importances"] = True
    if "parts_" in state:
        _gather_blend(state)
    for name in ("oob_prediction_", "oob_decision_function_"):
        if name in state and "n_oob_rows_" not in state:
            state["n_oob_rows_"] = int(
                (~np.isnan(state[name].reshape(len(state[name]), -1)[:, 0])).sum()
            )
    estimator.__dict__ = state


def _gather_blend(state: dict[str, PyTree]) -> None:
    """Make a `Blend` of the loose attributes of 1.2."""
    parts, weights, power = (state.pop(name) for name in ("parts_", "weights_", "power_"))
    expect(parts and set(weights) <= set(part_names()), "it is not fitted")
    residuals = jax.tree.map(np.asarray, state.get("residuals_", ResidualQuantiles.gaussian()))
    if state.pop("raw_labels_", False):  # under a loss, the additive part alone had raw labels
        scaling = state["label_scaling_"]
        parts = {name: _in_raw_units(part, scaling) for name, part in parts.items()}
        state["label_scaling_"] = Scaling.shift(0)
    shares = _floats([part_named(name).std_share * (name in parts) for name in weights])
    first = next(iter(parts.values()))
    state["blend_"] = Blend(
        parts=parts,
        weights=_floats(list(weights.values())),
        std_weights=shares / shares.sum(),
        inverse_temperature=_floats(1 if power is None else power),
        residuals=residuals._replace(floor=np.float32(-np.inf)),
        likelihood=first.likelihood,
        status=as_array("status", np.int32(0)),
        part_names=tuple(weights),
        n_features=first.n_features,
    )
    if "residuals_" in state:
        state["residuals_"] = residuals._replace(scale=np.float32(1))


def _floats(values: ArrayLike) -> Array:
    return cast(Array, np.asarray(values, np.float32))


def _in_raw_units(part: PyTree, scaling: Scaling) -> Model:
    """Return a part that was fitted to scaled labels, as if it had seen the raw ones."""
    centre, scale = np.float32(scaling.centre[0]), np.float32(scaling.scale[0])
    if isinstance(part, Limit):
        return replace(
            part,
            y=centre + scale * part.y,
            target_mean=centre + scale * part.target_mean,
            target_std=scale * part.target_std,
        )
    if not isinstance(part, Forest):
        return part
    prior, calibration = cast(Gaussian, part.likelihood), required(part.calibration)
    reach = None if prior.reach is None else scale * prior.reach
    return replace(
        part,
        likelihood=replace(
            prior, mean=centre + scale * prior.mean, noise=scale * prior.noise, reach=reach
        ),
        calibration=calibration._replace(labels=centre + scale * calibration.labels),
    )
