"""A step from each format version to the next.

A step changes the fields of one object, or the attributes of a fitted estimator. The objects within
have been through all the steps already. A pickle that states no version goes through every step, so
a step leaves alone what is newer than it expects. A field that was only added needs no step, since
its default stands for its absence.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias, cast

import jax
import numpy as np

from jaxrtp._calibration.residuals import ResidualQuantiles
from jaxrtp._migrations.names import by_name
from jaxrtp._models.blend.blend import Blend
from jaxrtp._models.forest.forest import Forest
from jaxrtp._models.forest.smc.sampler import SMC
from jaxrtp._models.interface import Model
from jaxrtp._models.limit.limit import Limit
from jaxrtp._models.registry import part_named, part_names
from jaxrtp._numerics.checks import as_array
from jaxrtp._numerics.types import Array, ArrayLike, PyTree, required
from jaxrtp._numerics.validation import expect
from jaxrtp._process.likelihoods.gaussian import Gaussian

State: TypeAlias = dict[str, PyTree]

_RENAMED_IN_4 = {
    "Additive": {"misses": "residuals"},
    "Limit": {
        "misses": "residuals",
        "power": "inverse_temperature",
        "mean": "target_mean",
        "spread": "target_std",
        "log_evidence": "solved_log_evidence",
    },
    "ResidualQuantiles": {"shape": "quantiles"},
    "Warp": {"inverse": "inverse_std", "softened": "value_factor", "ranked": "rank_factor"},
    "estimator": {"misses_": "residuals_"},
}
_RENAMED_IN_5 = {
    "Calibration": {
        "borrowing": "shrinkage",
        "power": "inverse_temperature",
        "labels": "label_range",
        "errors": "absolute_residuals",
        "skewed": "signed_residuals",
    }
}


def upgraded(class_name: str, state: State, version: int) -> State:
    """Take the state of an object through the steps from its version on."""
    kind = "estimator" if "scaling_" in state else class_name
    state = dict(state)
    for step in _STEPS[version - 1 :]:
        step(kind, state)
    return state


def _from_1_to_2(kind: str, state: State) -> None:
    """Give an encoding to an estimator whose columns were all plain numbers."""
    if kind != "estimator" or "encoding_" in state:
        return
    scaling, encoding = state["scaling_"], cast(type, by_name("Encoding"))
    std = np.float32(scaling.variances > 0)
    state["forest_"] = replace(state["forest_"], moments=np.stack([0 * std, std]))
    state["encoding_"] = encoding(scaling.centre, np.zeros(0, int), {}, [], {})
    for name, value in {"holdout_": 0.0, "oob_score": False, "date_order": None}.items():
        state.setdefault(name, value)


def _from_2_to_3(kind: str, state: State) -> None:
    """Give residuals a sign, and `explain` a background."""
    if kind == "Forest":
        calibration = state.get("calibration")
        if calibration and calibration.signed_residuals is None and len(calibration.label_range):
            signed = _symmetric(calibration.absolute_residuals).quantiles
            state["calibration"] = calibration._replace(signed_residuals=signed)
    if kind == "estimator":
        state.setdefault("_background", state["scaling_"].centre[None])
        if "error_quantiles_" in state and not state.keys() & {"misses_", "residuals_"}:
            state["residuals_"] = _symmetric(state["error_quantiles_"])


def _from_3_to_4(kind: str, state: State) -> None:
    """Rename fields, make a `Blend` of loose attributes, and count the held-out rows."""
    _rename(state, _RENAMED_IN_4.get(kind, {}))
    if kind != "estimator":
        return
    if state.get("_sample") and state["encoding_"].words is None:  # only a pickle has those rows
        state["_has_old_importances"] = True
    if "parts_" in state:
        _gather_blend(state)
    for name in state.keys() & {"oob_prediction_", "oob_decision_function_"}:
        first_column = state[name].reshape(len(state[name]), -1)[:, 0]
        state.setdefault("n_oob_rows_", int((~np.isnan(first_column)).sum()))


def _from_4_to_5(kind: str, state: State) -> None:
    """Rename fields, spell out what were fixed rules, and give each target its own errors."""
    _rename(state, _RENAMED_IN_5.get(kind, {}))
    if kind == "Forest" and state.get("calibration") is not None:
        prior = state["likelihood"]
        if isinstance(prior, Gaussian) and prior.reach is None:  # which meant the least reach
            state["likelihood"] = replace(prior, reach=np.zeros_like(prior.noise))
    if kind != "estimator":
        return
    state.pop("error_quantiles_", None)
    state.setdefault("_shares", {})
    if isinstance(state.get("sampler_"), SMC):  # for a warm start
        state["sampler_"] = replace(state["sampler_"], keep="heaviest")
    if "_rate_errors" in state:
        targets = [vars(regressor) for regressor in state.get("regressors_", ())] or [state]
        for target, errors in zip(targets, state.pop("_rate_errors"), strict=True):
            target["_rate_errors"] = errors


_STEPS: list[Callable[[str, State], None]] = [
    _from_1_to_2,
    _from_2_to_3,
    _from_3_to_4,
    _from_4_to_5,
]


def _rename(state: State, new_names: dict[str, str]) -> None:
    for name in state.keys() & new_names:
        state[new_names[name]] = state.pop(name)


def _symmetric(sizes: ArrayLike) -> ResidualQuantiles:
    """Return residuals with these quantiles of their size, and either sign as likely."""
    sizes = np.asarray(sizes)
    scale = np.sqrt(np.square(sizes).mean())
    signed = np.concatenate([-sizes[::-1], sizes]) / scale
    return ResidualQuantiles(*map(_floats, (scale, signed, -np.inf)))


def _gather_blend(state: State) -> None:
    """Make a `Blend` of the loose attributes of 1.2."""
    parts, weights, power = (state.pop(name) for name in ("parts_", "weights_", "power_"))
    expect(parts and set(weights) <= set(part_names()), "it is not fitted")
    residuals = jax.tree.map(np.asarray, state.get("residuals_", ResidualQuantiles.gaussian()))
    if state.pop("raw_labels_", False):  # under a loss, the additive part alone had raw labels
        scaling = state["label_scaling_"]
        parts = {name: _in_raw_units(part, scaling) for name, part in parts.items()}
        state["label_scaling_"] = scaling.shift(0)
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


def _in_raw_units(part: PyTree, scaling: PyTree) -> Model:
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
    prior = cast(Gaussian, part.likelihood)
    calibration = required(part.calibration)
    reach = None if prior.reach is None else scale * prior.reach
    return replace(
        part,
        likelihood=replace(
            prior, mean=centre + scale * prior.mean, noise=scale * prior.noise, reach=reach
        ),
        calibration=calibration._replace(label_range=centre + scale * calibration.label_range),
    )
