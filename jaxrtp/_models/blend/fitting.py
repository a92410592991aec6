"""Fitting a blend: fit the parts on common folds, stack them, and calibrate the whole.

All but the fits of the parts runs in NumPy or JAX.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.repeats import fit_repeats
from jaxrtp._calibration.residuals import (
    ResidualQuantiles,
    fit_residual_quantiles,
    held_out_weight,
    label_floor,
    standardise_residuals,
)
from jaxrtp._calibration.stacking import fit_stacking
from jaxrtp._calibration.temperature import calibrate_probabilities
from jaxrtp._data.constraints import MonotonicConstraints, check_constraints
from jaxrtp._data.dataset import Dataset, prepare, require_built_in_likelihood
from jaxrtp._data.folds import Folds, folds_of
from jaxrtp._data.wild import with_tame_labels
from jaxrtp._models.blend.blend import Blend, bounded_means, combine
from jaxrtp._models.blend.parts import DEFAULT_PARTS, check_options, check_parts, fit_parts
from jaxrtp._models.interface import Fit, PartSettings
from jaxrtp._models.losses import POWER, QUANTILE, Loss, UserLoss
from jaxrtp._models.queries import with_spread, with_spread_applied
from jaxrtp._models.registry import part_named
from jaxrtp._numerics.backend import array_namespace, fetch, stop_gradient
from jaxrtp._numerics.checks import check_seed
from jaxrtp._numerics.robust import effective_size, weighted_moments, weighted_quantiles
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import TINY, TINY_ROOT
from jaxrtp._numerics.types import Array, ArrayLike, PRNGKey, Scalar, required
from jaxrtp._process.likelihoods.base import Likelihood
from jaxrtp._runtime.devices import to_default_device, working_device
from jaxrtp._runtime.programs import run_where_stored
from jaxrtp._runtime.waiting import progress_bar

_TEMPERATURE_PRECISION = 20.0
"""In nats. An average of calibrated parts is only a little too cautious."""

_ENOUGH_GROUPS, _MIN_COMMON_ROWS = 600, 10
"""So many groups fix an interval's coverage within about a point. With fewer, the residuals of a
part that held out every row stand in for the rest, if there are rows to compare their sizes on."""

_SIZE_LEVELS = np.array([0.6, 0.75, 0.9], np.float32)
"""The quantiles by which two sets of residuals are compared in size."""


_MIN_POSITIVE_MEAN = 1e-3
"""As a share of the mean label, for a part that knows nothing of the loss."""


def fit_blend(
    key: PRNGKey,
    X: Shaped[ArrayLike, "rows features"],
    y: Shaped[ArrayLike, "rows"],
    *,
    likelihood: Likelihood,
    parts: Sequence[str] | None = None,
    loss: UserLoss = None,
    quantile: float = QUANTILE,
    power: float = POWER,
    monotonic_cst: MonotonicConstraints = None,
    options: Mapping[str, Scalar | None] | None = None,
    mask: Bool[ArrayLike, "rows"] | None = None,
    sample_weight: Shaped[ArrayLike, "rows"] | None = None,
    groups: Shaped[ArrayLike, "rows"] | None = None,
    memory: float | None = None,
    progress: bool = True,
) -> Blend:
    """Fit a forest, an additive model and the limit, and weigh them on rows that all left out.

    It works under `jit` and `vmap`. The features may have any units.

    Args:
        key: A JAX random key.
        X: (n_rows, n_features) rows, taken as float32.
        y: (n_rows,) labels.
        likelihood: `Categorical(n_classes)` or `Gaussian()`.
        parts: Any of "forest", "additive", "limit" and "bart". None means those of the first three
            that repay their time on this table.
        loss: "poisson", "gamma" and "tweedie" make every prediction positive, and their total that
            of the labels. "absolute_error", "quantile", "huber" or a function from (n_rows,) scores
            and labels to each row's loss leave the additive part alone in the blend, since the
            others estimate the mean.
        quantile: The level that the loss "quantile" estimates.
        power: For the loss "tweedie", from 1 (Poisson) to 2 (gamma).
        monotonic_cst: (n_features,) 1 where the prediction may only rise with a feature, -1 where
            it may only fall, and else 0. It cannot be traced, and leaves the additive part alone.
        options: Settings of the parts: "n_estimators" and "max_cuts" of the forest; "n_rounds",
            "learning_rate" and "depth" of the additive model; "noise" and "variance" of the limit.
        mask: (n_rows,) bool. False removes a row, which may then hold anything.
        sample_weight: (n_rows,) weights, of which only the ratios matter.
        groups: (n_rows,) names of rows that are left out together. None means each row's copies.
        memory: Bytes that the forest may work in. None means half of the device's.
        progress: Whether long work shows a bar, on a terminal or in a notebook.

    Returns:
        A `Blend`.

    Raises:
        ValueError: If a shape, a value or a part is wrong. Under a trace, a value sets `status`.
        TypeError: If the likelihood is one of your own.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [0, 0, 1, 1]
        >>> blend = jaxrtp.fit_blend(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> jaxrtp.predict(blend, [[0.5], [5.5]]).tolist()
        [0, 1]
    """
    likelihood = require_built_in_likelihood(likelihood, "fit_blend")
    data = prepare(
        X, y, likelihood=likelihood, mask=mask, sample_weight=sample_weight, groups=groups
    )
    settings = PartSettings(
        loss=Loss.of(loss, data.n_classes, quantile, power),
        memory=memory,
        directions=check_constraints(monotonic_cst, range(data.X.shape[1]), data.n_classes),
        options=check_options(options or {}),
    )
    names, seed = check_parts(parts, settings), check_seed(key)
    with progress_bar("Fitting the parts", progress):
        fit = blend_parts(seed, data, folds_of(seed, data), names, settings)
    return to_default_device(fit.model, data.X)


def blend_parts(
    seed: Seed,
    data: Dataset,
    folds: Folds,
    named: tuple[str, ...] | None,
    settings: PartSettings,
    validation: Dataset | None = None,
) -> Fit[Blend]:
    """Fit a blend to a data set, and predict the rows that all its parts left out.

    Those rows choose the weights and the calibration, unless a validation set is given.
    """
    device, loss = working_device(data.X, seed, data), settings.loss
    names = named or DEFAULT_PARTS
    if loss.power is not None:
        status = loss.status(data.y, data.weight > 0)
        data = run_where_stored(Dataset.with_status, (), device, data, status)
    if loss.name != "user":
        data = with_tame_labels(data)
        validation = validation and with_tame_labels(validation)
    relative = run_where_stored(Dataset.in_typical_rows, (), device, data)
    fits = fit_parts(seed, relative, folds, named, settings, device)
    judged = _Judged(
        {name: fit.held_out for name, fit in fits.items()}, relative.only_labels(), folds
    )
    training, models = judged, {name: fit.model for name, fit in fits.items()}
    if validation is not None:
        validation = validation.in_typical_rows()
        models = {n: part_named(n).validate(m, validation, settings) for n, m in models.items()}
        by_part = {n: m.predictive(validation.X, device, with_std=True) for n, m in models.items()}
        judged = _Judged(by_part, validation.only_labels(), folds_of(seed, validation))

    static = names, data.X.shape[1], loss.power
    blend = run_where_stored(_stack, static, device, judged.by_part, judged.labels)
    is_kept = dict.fromkeys(names, True)
    if device is not None:
        is_kept = dict(zip(names, fetch(blend.std_weights) > 0, strict=True))
    parts = {name: model for name, model in models.items() if is_kept[name]}
    if loss.power is not None:
        fitted = replace(blend, parts=parts).predictive(
            stop_gradient(data.X), device, with_std=False
        )
        blend = run_where_stored(
            _match_total, (), device, blend, stop_gradient(fitted.mean), training.labels
        )
    if len(names) == 1 and part_named(names[0]).has_quantiles:
        predictive = run_where_stored(combine, (), device, blend, judged.by_part)
    else:
        blend, predictive = run_where_stored(_calibrate, (), device, blend, *judged)
    blend = replace(blend, parts=parts, weight_scale=data.weight_scale)
    held_out = predictive if validation is None else combine(blend, training.by_part)
    if len(names) == 1 and part_named(names[0]).stands_alone:
        return Fit(blend, held_out)

    blend = with_spread(Fit(blend, predictive), validation or relative)
    held_out = with_spread_applied(blend, data.X, held_out, device)
    # The labels of copies estimate the mean, which another loss may not ask for, and keep no order.
    if loss.is_for_mean and settings.directions is None:
        arrays = stop_gradient((held_out, data, folds.groups))
        blend = replace(blend, repeats=run_where_stored(fit_repeats, (), device, *arrays))
    return Fit(blend, held_out)


class _Judged(NamedTuple):
    """Rows that the parts were not fitted on."""

    by_part: dict[str, Predictive]
    labels: Dataset
    folds: Folds


def _stack(
    names: tuple[str, ...],
    n_features: int,
    power: float | None,
    held_out: dict[str, Predictive],
    data: Dataset,
) -> Blend:
    """Return a blend with its weights, and as yet no parts and no calibration. In NumPy or JAX."""
    xp, fitted = array_namespace(held_out, data), [name for name in names if name in held_out]
    ones, one = xp.ones(len(names), "float32"), xp.ones((), "float32")
    blend = Blend(
        parts={},
        weights=ones,
        std_weights=ones,
        inverse_temperature=one,
        residuals=ResidualQuantiles.gaussian(label_floor(data.y, data.weight)),
        likelihood=required(data.likelihood),
        status=data.status,
        part_names=names,
        n_features=n_features,
    )
    if power is not None:
        mean_label, _ = weighted_moments(data.y, data.weight)
        shares = np.array(
            [0 if part_named(n).takes_loss else _MIN_POSITIVE_MEAN for n in names], "f4"
        )
        blend = replace(blend, least_means=xp.maximum(shares * mean_label, TINY), mean_factor=one)

    bounded = bounded_means(blend, held_out)
    chosen = dict(
        zip(fitted, fit_stacking([bounded[name] for name in fitted], data, power), strict=True)
    )
    weights = xp.stack([chosen.get(name, 0 * one) for name in names])
    is_anchor = np.array(
        [part_named(n).anchors_std and n in fitted and not data.n_classes for n in names]
    )
    shares = xp.where(
        (weights > 0) | is_anchor, np.array([part_named(n).std_share for n in names], "f4"), 0
    )
    return replace(blend, weights=weights, std_weights=shares / shares.sum())


def _match_total(blend: Blend, means: Float[Array, "rows"], data: Dataset) -> Blend:
    """Scale the means to the labels' total."""
    xp = array_namespace(means, data)
    observed, predicted = (
        weighted_moments(xp.where(data.mask, a, 0), data.weight)[0] for a in (data.y, means)
    )
    return replace(
        blend, mean_factor=xp.where(observed > 0, observed / xp.maximum(predicted, TINY), 1)
    )


def _calibrate(
    blend: Blend, by_part: dict[str, Predictive], data: Dataset, folds: Folds
) -> tuple[Blend, Predictive]:
    """Return the blend with its temperature or its residuals, and its held-out predictions."""
    xp, held_out = array_namespace(by_part, data), combine(blend, by_part)
    if data.n_classes:
        if len(by_part) == 1:
            return blend, held_out
        inverse_temperature, _ = calibrate_probabilities(held_out, data, _TEMPERATURE_PRECISION)
        blend = replace(
            blend, inverse_temperature=xp.where(blend.weights.max() < 1, inverse_temperature, 1)
        )
        return blend, combine(blend, by_part)

    def standardised(predictive: Predictive) -> tuple[Array, Array]:
        weight = held_out_weight(predictive, data)
        return standardise_residuals(
            data.y - predictive.point, required(predictive.std), weight
        ), weight

    ratio, weight = standardised(held_out)
    for anchor in [part for name, part in by_part.items() if part_named(name).anchors_std][:1]:
        others, others_weight = standardised(anchor)
        size, others_size = (
            weighted_quantiles(abs(a), weight, _SIZE_LEVELS).sum() for a in (ratio, others)
        )
        n_groups = xp.minimum(
            effective_size(weight), ((weight > 0) & folds.is_group_start).sum(dtype="float32")
        )
        stands_in = (
            (weight == 0)
            & (effective_size(weight) >= _MIN_COMMON_ROWS)
            & (n_groups < _ENOUGH_GROUPS)
        )
        ratio = xp.where(stands_in, others * (size / (others_size + TINY_ROOT)), ratio)
        weight = xp.where(stands_in, others_weight, weight)
    residuals = fit_residual_quantiles(ratio, xp.ones_like(ratio), weight, blend.residuals.floor)
    blend = replace(blend, residuals=residuals)
    return blend, combine(blend, by_part).only_where(held_out.is_known)
